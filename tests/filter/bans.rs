//! Bans that rlockout ends itself.

use crate::common::site::{Site, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::state_file::{DAY, HOUR};

#[test]
fn a_ban_ends_with_no_input() {
    let site = Site::new("-ban 1");
    let mut filter = site.start();
    filter.feed(&attacks(&[CLIENT]));
    site.log.wait_for("blocked 203.0.113.5 for 1 seconds by sshd.password");
    site.log.wait_for("unblocked 203.0.113.5");
    assert!(site.table().is_empty());
    assert_eq!(filter.finish(), 0);
}

#[test]
fn exit_leaves_a_ban_and_the_next_start_puts_it_back_in_one_call() {
    let site = Site::new("-ban 1h");
    let clients = ["203.0.113.1", "203.0.113.2", "203.0.113.3"];
    site.filter(&attacks(&clients));
    assert_eq!(site.table(), clients);
    site.empty_the_table();
    let calls = site.firewall.add_calls();
    site.filter("");
    assert_eq!(site.table(), clients);
    assert_eq!(site.firewall.add_calls(), calls + 1);
    assert_eq!(site.log.blocked(), clients, "announced once each");
}

#[test]
fn a_failure_during_a_ban_puts_a_lost_entry_back() {
    let site = Site::new("-ban 1h");
    let mut filter = site.start();
    filter.feed(&attacks(&[CLIENT]));
    site.log.wait_for("blocked");
    site.empty_the_table();
    filter.feed(&wrong_passwords(CLIENT, 1));
    site.wait_for_table(&[CLIENT]);
    assert_eq!(filter.finish(), 0);
    assert_eq!(site.log.blocked(), [CLIENT]);
}

#[test]
fn the_rung_outlives_a_restart() {
    let site = Site::new("-ban 30m,1h");
    site.filter(&attacks(&[CLIENT]));
    site.pass_time(HOUR);
    site.wait_for_status("over, but not yet taken out");
    site.filter(&attacks(&[CLIENT]));
    site.log.wait_for("blocked 203.0.113.5 for 3600 seconds");
    assert_eq!(site.table(), [CLIENT]);
}

#[test]
fn ignoring_a_banned_address_frees_it_at_the_next_start() {
    let mut site = Site::new("-ban 1h");
    site.filter(&attacks(&[CLIENT, "2001:db8::1"]));
    site.flags += " -ignore 203.0.113.0/24";
    site.filter("");
    assert_eq!(site.table(), ["2001:db8::/64"]);
}

#[test]
fn a_block_that_the_firewall_refused_is_made_by_the_next_run() {
    for flags in ["", "-ban 1h"] {
        let site = Site::new(flags);
        site.firewall.lay("down", "/dev/pf: Permission denied");
        let mut filter = site.start();
        filter.feed(&attacks(&[CLIENT]));
        site.wait_for_status("NOT YET IN THE FIREWALL");
        filter.kill();
        assert!(site.log.blocked().is_empty());
        site.firewall.lift("down");
        site.filter("");
        assert_eq!(site.table(), [CLIENT]);
        assert_eq!(site.log.blocked(), [CLIENT]);
    }
}

#[test]
fn a_block_that_was_refused_100_days_ago_is_not_made() {
    for flags in ["", "-ban 1h"] {
        let site = Site::new(flags);
        site.firewall.lay("full", "");
        let mut filter = site.start();
        filter.feed(&attacks(&[CLIENT]));
        assert_eq!(filter.finish(), 69);
        site.firewall.lift("full");
        site.pass_time(100 * DAY);
        site.filter(&attacks(&[OTHER]));
        assert_eq!(site.table(), [OTHER], "{flags}");
        assert_eq!(site.log.blocked(), [OTHER], "{flags}");
    }
}

#[test]
fn the_unblock_of_a_ban_that_ended_two_days_ago_survives_a_refusal() {
    let site = Site::new("-ban 1h");
    site.filter(&attacks(&[CLIENT]));
    site.pass_time(2 * DAY + HOUR);
    site.firewall.lay("down", "/dev/pf: Device busy");
    let _filter = site.start();
    site.log.wait_for("cannot unblock 203.0.113.5");
    site.firewall.lift("down");
    site.log.wait_for("unblocked 203.0.113.5");
    assert!(site.table().is_empty());
}
