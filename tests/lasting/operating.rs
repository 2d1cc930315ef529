//! `-status`, `-unblock` and `-expire`, with a filter running and without.

use crate::common::site::{Site, CLIENT};
use crate::common::sshd_log::{attacks, wrong_passwords};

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
    site.pf.create_table("lockout", &[CLIENT, "203.0.113.6", "203.0.113.7"]);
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
    site.flags = "-ban 1".to_owned();
    site.filter(&attacks(&[CLIENT]));
    site.wait_for_status("over, but not yet taken out");
    site.operate("-expire");
    site.operate("-expire");
    assert_eq!(site.table(), ["203.0.113.6"]);
    assert_eq!(site.messages_with("unblocked"), 1);
}
