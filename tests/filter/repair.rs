//! A firewall that loses entries, or holds them and lets the client through all the same.

use crate::common::setup::{Setup, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::state_file::{DAY, MINUTE};
use crate::common::wait::wait_until;

const NOT_PROTECTING: &str =
    "not protecting: 203.0.113.5 is blocked, but goes on opening connections; ";

/// Each setup mostly waits for the filter's next look at the table, so they run side by side.
fn on_each_firewall(flags: &str, test: fn(Setup)) {
    std::thread::scope(|scope| {
        for setup in Setup::on_each_firewall(flags) {
            scope.spawn(move || test(setup));
        }
    });
}

#[test]
fn one_banned_addresss_failure_brings_back_every_ban() {
    on_each_firewall("-ban 1h", |setup| {
        let mut filter = setup.start();
        filter.feed(&attacks(&[CLIENT, OTHER]));
        wait_until("both bans", || setup.log.blocked().len() == 2);
        setup.write_table(&["198.51.100.1"]);
        filter.feed(&wrong_passwords(CLIENT, 1));
        setup.wait_for_table(&["198.51.100.1", CLIENT, OTHER]);
        assert_eq!(filter.finish(), 0);
        assert_eq!(setup.log.blocked(), [CLIENT, OTHER], "announced once each");
        assert_eq!(setup.status().number("blocks"), 2);
    });
}

#[test]
fn so_does_the_failure_of_an_address_without_a_ban_time_which_itself_stays_out() {
    on_each_firewall("", |setup| {
        let (mut untimed, mut timed) = (setup.join(""), setup.join("-ban 1h"));
        untimed.feed(&attacks(&[CLIENT]));
        timed.feed(&attacks(&[OTHER]));
        wait_until("both blocks", || setup.log.blocked().len() == 2);
        setup.empty_the_table();
        untimed.feed(&wrong_passwords(CLIENT, 1));
        setup.wait_for_table(&[OTHER]);
        assert_eq!((timed.finish(), untimed.finish()), (0, 0));
        assert_eq!(setup.table(), [OTHER]);
    });
}

#[test]
fn bans_come_back_to_a_table_that_was_destroyed() {
    on_each_firewall("-ban 1h", |setup| {
        let mut filter = setup.start();
        filter.feed(&attacks(&[CLIENT, OTHER]));
        wait_until("both bans", || setup.log.blocked().len() == 2);
        setup.destroy_the_table();
        filter.feed(&wrong_passwords(CLIENT, 1));
        // pf and FreeBSD's ipfw make a table at the first addition. The others need the administrator.
        wait_until("an addition", || {
            let is_refused = setup.messages_with("cannot block") > 0;
            if is_refused {
                setup.empty_the_table();
            }
            is_refused || !setup.table().is_empty()
        });
        setup.wait_for_table(&[CLIENT, OTHER]);
    });
}

#[test]
#[ignore = "waits most of a minute"]
fn bans_come_back_with_no_input() {
    on_each_firewall("-ban 1h", |setup| {
        let mut filter = setup.start();
        filter.feed(&attacks(&[CLIENT, OTHER]));
        wait_until("both bans", || setup.log.blocked().len() == 2);
        setup.empty_the_table();
        // The filter looks every 45 seconds, which is longer than a test waits for a condition.
        std::thread::sleep(std::time::Duration::from_secs(30));
        setup.wait_for_table(&[CLIENT, OTHER]);
    });
}

#[test]
fn a_start_adds_only_the_bans_that_are_missing() {
    on_each_firewall("-ban 1h", |setup| {
        setup.filter(&attacks(&[CLIENT, OTHER]));
        setup.write_table(&[OTHER]);
        let calls = setup.firewall.add_calls();
        setup.filter("");
        setup.filter("");
        assert_eq!(setup.table(), [CLIENT, OTHER]);
        assert_eq!(setup.firewall.add_calls(), calls + 1);
    });
}

#[test]
fn a_table_that_cannot_be_listed_gets_every_ban_and_no_block_is_forgotten() {
    let setup = Setup::new("");
    setup.filter(&attacks(&[CLIENT]));
    let mut filter = setup.start_with("-ban 1h");
    filter.feed(&attacks(&[OTHER]));
    assert_eq!(filter.finish(), 0);
    setup.write_table(&[CLIENT]);
    setup.firewall.write("unlistable", "");
    setup.filter("");
    assert_eq!(setup.table(), [CLIENT, OTHER]);
    assert_eq!(setup.status().blocked().len(), 2);
}

#[test]
fn an_entry_without_a_ban_time_that_a_person_removed_stays_out_until_it_earns_another() {
    on_each_firewall("", |setup| {
        setup.filter(&attacks(&[CLIENT, OTHER]));
        setup.write_table(&[OTHER]);
        setup.filter(&wrong_passwords(CLIENT, 1));
        assert_eq!(setup.table(), [OTHER]);
        assert_eq!(setup.status().blocked(), [(OTHER.into(), None)]);
        setup.filter(&wrong_passwords(CLIENT, 4));
        assert_eq!(setup.table(), [CLIENT, OTHER]);
    });
}

#[test]
fn an_attack_right_after_a_person_removed_the_entry_earns_another() {
    let setup = Setup::new("");
    let mut filter = setup.start();
    filter.feed(&attacks(&[CLIENT]));
    setup.log.wait_for("blocked 203.0.113.5");
    setup.empty_the_table();
    filter.feed(&attacks(&[CLIENT]));
    setup.wait_for_table(&[CLIENT]);
}

/// `CLIENT` was blocked a minute ago.
fn blocked_a_while(flags: &str) -> Setup {
    let setup = Setup::new(flags);
    setup.filter(&attacks(&[CLIENT]));
    setup.pass_time(MINUTE);
    setup
}

#[test]
fn a_blocked_address_that_goes_on_connecting_is_reported_and_counted() {
    for flags in ["", "-ban 1h"] {
        let setup = blocked_a_while(flags);
        let mut filter = setup.join("");
        filter.feed(&wrong_passwords(CLIENT, 3));
        setup.log.wait_for(NOT_PROTECTING);
        assert_eq!(filter.finish(), 0);
        assert_eq!(setup.status().number("not_protecting"), 3, "one for each connection");
        assert!(setup
            .run_command("-status -prometheus")
            .contains("\nrlockout_not_protecting_total 3\n"));
    }
}

#[test]
fn an_open_connection_a_burst_and_a_lost_entry_are_not_reported() {
    let on_one_connection = wrong_passwords(CLIENT, 1).repeat(6);
    let burst = wrong_passwords(CLIENT, 50);
    for (lines, is_old, is_lost) in
        [(&on_one_connection, true, false), (&burst, false, false), (&burst, true, true)]
    {
        let setup = if is_old { blocked_a_while("-ban 1h") } else { Setup::new("-ban 1h") };
        let mut filter = setup.join("");
        // A ban that is lost and comes back shows that the filter has looked at the table.
        filter.feed(&attacks(&[OTHER]));
        setup.log.wait_for("blocked 203.0.113.6");
        setup.write_table(if is_old && !is_lost { &[CLIENT] } else { &[] });
        filter.feed(&(lines.clone() + &wrong_passwords(OTHER, 1)));
        setup.wait_for_table(&[CLIENT, OTHER]);
        assert_eq!(filter.finish(), 0);
        assert_eq!(setup.messages_with(NOT_PROTECTING), 0, "{is_old} {is_lost}");
        assert_eq!(setup.status().number("not_protecting"), 0);
    }
}

#[test]
fn a_newly_ignored_address_is_freed_by_a_start_and_by_a_second_filter() {
    for (flags, has_owner) in [("", false), ("", true), ("-ban 1w", false), ("-ban 1w", true)] {
        let setup = Setup::new(flags);
        setup.filter(&attacks(&[CLIENT, OTHER, "2001:db8:f::1"]));
        setup.pass_time(DAY / 2);
        let _owner = has_owner.then(|| setup.join(""));
        let _filter = setup.join("-ignore 203.0.113.5 -ignore 2001:db8:f::7");
        setup.wait_for_table(&[OTHER]);
        setup.wait_for_status("Blocked: 1\n");
    }
}
