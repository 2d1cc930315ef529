//! Bans that rlockout ends itself.

use crate::common::setup::{Setup, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::state_file::{DAY, HOUR};

#[test]
fn a_ban_ends_with_no_input() {
    let setup = Setup::new("-ban 1h");
    setup.filter(&attacks(&[CLIENT]));
    setup.log.wait_for("blocked 203.0.113.5 for 3600 seconds by sshd.password");
    setup.pass_time(HOUR - 2);
    let filter = setup.start();
    setup.log.wait_for("unblocked 203.0.113.5");
    assert!(setup.table().is_empty());
    assert_eq!(filter.finish(), 0);
}

#[test]
fn exit_leaves_a_ban_and_the_next_start_puts_it_back_in_one_call() {
    let setup = Setup::new("-ban 1h");
    let clients = ["203.0.113.1", "203.0.113.2", "203.0.113.3"];
    setup.filter(&attacks(&clients));
    assert_eq!(setup.table(), clients);
    setup.empty_the_table();
    let calls = setup.firewall.add_calls();
    setup.filter("");
    assert_eq!(setup.table(), clients);
    assert_eq!(setup.firewall.add_calls(), calls + 1);
    assert_eq!(setup.log.blocked(), clients, "announced once each");
}

#[test]
fn a_failure_during_a_ban_puts_a_lost_entry_back() {
    let setup = Setup::new("-ban 1h");
    let mut filter = setup.start();
    filter.feed(&attacks(&[CLIENT]));
    setup.log.wait_for("blocked");
    setup.empty_the_table();
    filter.feed(&wrong_passwords(CLIENT, 1));
    setup.wait_for_table(&[CLIENT]);
    assert_eq!(filter.finish(), 0);
    assert_eq!(setup.log.blocked(), [CLIENT]);
}

#[test]
fn the_rung_outlives_a_restart() {
    let setup = Setup::new("-ban 30m,1h");
    setup.filter(&attacks(&[CLIENT]));
    setup.pass_time(HOUR);
    setup.wait_for_status("over, but not yet taken out");
    setup.filter(&attacks(&[CLIENT]));
    setup.log.wait_for("blocked 203.0.113.5 for 3600 seconds");
    assert_eq!(setup.table(), [CLIENT]);
}

#[test]
fn ignoring_a_banned_address_frees_it_at_the_next_start() {
    let mut setup = Setup::new("-ban 1h");
    setup.filter(&attacks(&[CLIENT, "2001:db8:f::1"]));
    setup.flags += " -ignore 203.0.113.0/24";
    setup.filter("");
    assert_eq!(setup.table(), ["2001:db8:f::/64"]);
}

#[test]
fn a_block_that_the_firewall_refused_is_made_by_the_next_run() {
    for flags in ["", "-ban 1h"] {
        let setup = Setup::new(flags);
        setup.firewall.write("down", "/dev/pf: Permission denied");
        let mut filter = setup.start();
        filter.feed(&attacks(&[CLIENT]));
        setup.wait_for_status("NOT YET IN THE FIREWALL");
        filter.kill();
        assert!(setup.log.blocked().is_empty());
        setup.firewall.remove("down");
        setup.filter("");
        assert_eq!(setup.table(), [CLIENT]);
        assert_eq!(setup.log.blocked(), [CLIENT]);
    }
}

#[test]
fn a_block_that_was_refused_100_days_ago_is_not_made() {
    for flags in ["", "-ban 1h"] {
        let setup = Setup::new(flags);
        setup.firewall.write("full", "");
        let mut filter = setup.start();
        filter.feed(&attacks(&[CLIENT]));
        assert_eq!(filter.finish(), 69);
        setup.firewall.remove("full");
        setup.pass_time(100 * DAY);
        setup.filter(&attacks(&[OTHER]));
        assert_eq!(setup.table(), [OTHER], "{flags}");
        assert_eq!(setup.log.blocked(), [OTHER], "{flags}");
    }
}

#[test]
fn the_unblock_of_a_ban_that_ended_two_days_ago_survives_a_refusal() {
    let setup = Setup::new("-ban 1h");
    setup.filter(&attacks(&[CLIENT]));
    setup.pass_time(2 * DAY + HOUR);
    setup.firewall.write("down", "/dev/pf: Device busy");
    let _filter = setup.start();
    setup.log.wait_for("cannot unblock 203.0.113.5");
    setup.firewall.remove("down");
    setup.log.wait_for("unblocked 203.0.113.5");
    assert!(setup.table().is_empty());
}
