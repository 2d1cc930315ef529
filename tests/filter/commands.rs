//! `-status`, `-unblock` and `-expire`, with a filter running and without.

use crate::common::setup::{Setup, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::state_file::MINUTE;
use crate::common::wait::wait_until;

#[test]
fn status_is_what_the_running_filter_knows_now() {
    let setup = Setup::new("-ban 2h");
    assert!(setup.run_command("-status").starts_with("No filter is running"));
    let mut filter = setup.start();
    filter.feed(&(attacks(&[CLIENT]) + &wrong_passwords("203.0.113.6", 2)));
    setup.log.wait_for("blocked");
    setup.wait_for_status("Pending: 1");
    let live = setup.run_command("-status");
    assert_eq!(filter.finish(), 0);
    for (status, first) in
        [(live, "1 filter running"), (setup.run_command("-status"), "No filter is running")]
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
    let setup = Setup::new("-ban 1h,1d");
    let mut filter = setup.start();
    filter.feed(&attacks(&["2001:db8:f::1"]));
    setup.log.wait_for("blocked");
    setup.run_command("-unblock 2001:db8:f::1");
    assert!(setup.table().is_empty());
    filter.feed(&wrong_passwords("2001:db8:f::1", 4));
    setup.wait_for_status("Pending: 1");
    assert_eq!(filter.finish(), 0);
    // The filter answers the command without waiting for syslog. Only its exit does that.
    assert_eq!(setup.messages_with("unblocked 2001:db8:f::/64"), 1);
    setup.filter("");
    assert!(setup.table().is_empty());
    setup.filter(&wrong_passwords("2001:db8:f::1", 1));
    assert_eq!(setup.messages_with("for 3600 seconds"), 2, "the rung is forgotten too");
}

#[test]
fn unblock_works_with_no_filter_and_with_no_record() {
    let setup = Setup::new("");
    setup.filter(&attacks(&[CLIENT]));
    setup.firewall.create_table("lockout", &[CLIENT, "203.0.113.6", "203.0.113.7"]);
    setup.run_command("-unblock 203.0.113.5");
    setup.run_command("-unblock 203.0.113.6");
    assert_eq!(setup.table(), ["203.0.113.7"]);
    assert!(setup.run_command("-status").contains("Blocked: 0"));
    setup.filter(&attacks(&[CLIENT]));
    assert_eq!(setup.table(), [CLIENT, "203.0.113.7"]);
}

#[test]
fn expire_ends_only_the_bans_that_are_over() {
    let mut setup = Setup::new("-ban 1h");
    setup.filter(&attacks(&["203.0.113.6"]));
    setup.flags = "-ban 10m".to_owned();
    setup.filter(&attacks(&[CLIENT]));
    setup.pass_time(20 * MINUTE);
    setup.wait_for_status("over, but not yet taken out");
    setup.run_command("-expire");
    setup.run_command("-expire");
    assert_eq!(setup.table(), ["203.0.113.6"]);
    assert_eq!(setup.messages_with("unblocked"), 1);
}

#[test]
fn a_command_beside_a_filter_blocks_nobody_whom_the_filter_spares() {
    for command in ["-expire", "-unblock 203.0.113.6", "-expire -limit 1/1h"] {
        let setup = Setup::new("-ban 1h");
        let mut filters = [(); 2].map(|()| setup.join("-ignore 203.0.113.5"));
        filters.iter_mut().for_each(|filter| setup.feed(filter, &wrong_passwords(CLIENT, 3)));
        setup.run_command(command);
        assert_eq!(filters.map(|filter| filter.finish()), [0, 0]);
        setup.run_command(command);
        assert_eq!(setup.firewall.add_calls(), 0, "{command}");
    }
}

#[test]
fn unblock_during_a_slow_addition_leaves_no_entry() {
    let setup = Setup::new("-ban 1h");
    setup.filter(&attacks(&[CLIENT]));
    setup.empty_the_table();
    setup.firewall.write("hold", "add");
    let filter = setup.start();
    setup.firewall.wait_until_held();
    let unblock = setup.start_with("-unblock 203.0.113.5");
    wait_until("the ban to be over", || !setup.run_command("-status").contains(" left)"));
    setup.firewall.release();
    assert_eq!((unblock.finish(), filter.finish()), (0, 0));
    assert!(setup.table().is_empty());
    assert_eq!(setup.status().blocked(), []);
}

#[test]
fn unblock_during_a_refused_addition_leaves_no_entry() {
    let setup = Setup::new("-ban 1h");
    setup.filter(&attacks(&[CLIENT]));
    setup.empty_the_table();
    setup.firewall.write("full", "");
    let mut filter = setup.start();
    setup.log.wait_for("cannot block 203.0.113.5");
    setup.run_command("-unblock 203.0.113.5");
    setup.firewall.remove("full");
    filter.feed(&attacks(&[OTHER]));
    assert_eq!(filter.finish(), 0);
    assert_eq!(setup.table(), [OTHER]);
    assert_eq!(setup.status().blocked(), [(OTHER.into(), Some(3600))]);
}
