//! Bans that rlockout ends itself.

use crate::common::site::{Site, CLIENT};
use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::wait::wait_until;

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
    let calls = site.pf.add_calls();
    site.filter("");
    assert_eq!(site.table(), clients);
    assert_eq!(site.pf.add_calls(), calls + 1);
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
    wait_until("the entry to be back", || site.table() == [CLIENT]);
    assert_eq!(filter.finish(), 0);
    assert_eq!(site.log.blocked(), [CLIENT]);
}

#[test]
fn the_rung_outlives_a_restart() {
    let site = Site::new("-ban 1,1h");
    site.filter(&attacks(&[CLIENT]));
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
        site.pf.lay("down", "/dev/pf: Permission denied");
        let mut filter = site.start();
        filter.feed(&attacks(&[CLIENT]));
        site.wait_for_status("NOT YET IN THE FIREWALL");
        filter.kill();
        assert!(site.log.blocked().is_empty());
        site.pf.lift("down");
        site.filter("");
        assert_eq!(site.table(), [CLIENT]);
        assert_eq!(site.log.blocked(), [CLIENT]);
    }
}
