//! `-status`, `-unblock` and `-expire`, with a filter running and without.

use crate::common::site::{Site, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::state_file::MINUTE;
use crate::common::wait::wait_until;

#[test]
fn status_is_what_the_running_filter_knows_now() {
    let site = Site::new("-ban 2h");
    assert!(site.operate("-status").starts_with("No filter is running"));
    let mut filter = site.start();
    filter.feed(&(attacks(&[CLIENT]) + &wrong_passwords("203.0.113.6", 2)));
    site.log.wait_for("blocked");
    site.wait_for_status("Pending: 1");
    let live = site.operate("-status");
    assert_eq!(filter.finish(), 0);
    for (status, first) in
        [(live, "1 filter running"), (site.operate("-status"), "No filter is running")]
    {
        let words = status.split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(words.starts_with(first) && words.contains("7 failures, 1 block"), "{status}");
        assert!(
            words.contains("Blocked: 1 ADDRESS FAILURES RULE UNTIL 203.0.113.5 5 sshd.password 20"),
            "{status}"
        );
        assert!(
            words.contains("Pending: 1 ADDRESS FAILURES RULE UNTIL 203.0.113.6 2 sshd.password 20"),
            "{status}"
        );
    }
}

#[test]
fn unblock_frees_an_address_in_the_firewall_the_file_and_the_filter() {
    let site = Site::new("-ban 1h,1d");
    let mut filter = site.start();
    filter.feed(&attacks(&["2001:db8::1"]));
    site.log.wait_for("blocked");
    site.operate("-unblock 2001:db8::1");
    assert!(site.table().is_empty());
    assert_eq!(site.messages_with("unblocked 2001:db8::/64"), 1);
    filter.feed(&wrong_passwords("2001:db8::1", 4));
    site.wait_for_status("Pending: 1");
    assert_eq!(filter.finish(), 0);
    site.filter("");
    assert!(site.table().is_empty());
    site.filter(&wrong_passwords("2001:db8::1", 1));
    assert_eq!(site.messages_with("for 3600 seconds"), 2, "the rung is forgotten too");
}

#[test]
fn unblock_works_with_no_filter_and_with_no_record() {
    let site = Site::new("");
    site.filter(&attacks(&[CLIENT]));
    site.firewall.create_table("lockout", &[CLIENT, "203.0.113.6", "203.0.113.7"]);
    site.operate("-unblock 203.0.113.5");
    site.operate("-unblock 203.0.113.6");
    assert_eq!(site.table(), ["203.0.113.7"]);
    assert!(site.operate("-status").contains("Blocked: 0"));
    site.filter(&attacks(&[CLIENT]));
    assert_eq!(site.table(), [CLIENT, "203.0.113.7"]);
}

#[test]
fn expire_ends_only_the_bans_that_are_over() {
    let mut site = Site::new("-ban 1h");
    site.filter(&attacks(&["203.0.113.6"]));
    site.flags = "-ban 10m".to_owned();
    site.filter(&attacks(&[CLIENT]));
    site.pass_time(20 * MINUTE);
    site.wait_for_status("over, but not yet taken out");
    site.operate("-expire");
    site.operate("-expire");
    assert_eq!(site.table(), ["203.0.113.6"]);
    assert_eq!(site.messages_with("unblocked"), 1);
}

#[test]
fn a_command_beside_a_filter_blocks_nobody_whom_the_filter_spares() {
    for command in ["-expire", "-unblock 203.0.113.6", "-expire -limit 1/1h"] {
        let site = Site::new("-ban 1h");
        let mut filters = [(); 2].map(|()| site.join("-ignore 203.0.113.5"));
        filters.iter_mut().for_each(|filter| site.feed(filter, &wrong_passwords(CLIENT, 3)));
        site.operate(command);
        assert_eq!(filters.map(|filter| filter.finish()), [0, 0]);
        site.operate(command);
        assert_eq!(site.firewall.add_calls(), 0, "{command}");
    }
}

#[test]
fn unblock_during_a_slow_addition_leaves_no_entry() {
    let site = Site::new("-ban 1h");
    site.filter(&attacks(&[CLIENT]));
    site.empty_the_table();
    site.firewall.lay("hold", "add");
    let filter = site.start();
    site.firewall.wait_until_held();
    let unblock = site.start_with("-unblock 203.0.113.5");
    wait_until("the ban to be over", || !site.operate("-status").contains(" left)"));
    site.firewall.release();
    assert_eq!((unblock.finish(), filter.finish()), (0, 0));
    assert!(site.table().is_empty());
    assert_eq!(site.status().blocked(), []);
}

#[test]
fn unblock_during_a_refused_addition_leaves_no_entry() {
    let site = Site::new("-ban 1h");
    site.filter(&attacks(&[CLIENT]));
    site.empty_the_table();
    site.firewall.lay("full", "");
    let mut filter = site.start();
    site.log.wait_for("cannot block 203.0.113.5");
    site.operate("-unblock 203.0.113.5");
    site.firewall.lift("full");
    filter.feed(&attacks(&[OTHER]));
    assert_eq!(filter.finish(), 0);
    assert_eq!(site.table(), [OTHER]);
    assert_eq!(site.status().blocked(), [(OTHER.into(), Some(3600))]);
}
