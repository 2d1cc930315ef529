//! `-trust`: higher limits for an address that has logged in.

use crate::common::setup::{Setup, CLIENT};
use crate::common::sshd_log::{login, many_addresses, wrong_passwords};
use crate::common::state_file::DAY;

/// Fails unless `CLIENT` is blocked at exactly this many failures.
#[track_caller]
fn is_blocked_at(setup: &Setup, count: usize) {
    setup.filter(&wrong_passwords(CLIENT, count - 1));
    assert!(setup.table().is_empty(), "blocked before the {count}th");
    setup.filter(&wrong_passwords(CLIENT, 1));
    assert_eq!(setup.table(), [CLIENT]);
}

#[test]
fn a_login_makes_every_count_four_times_as_high_across_restarts() {
    for (flags, count) in [
        ("", 5),
        ("-trust 30d", 20),
        ("-trust 30d -limit 9/1h -limit 3/1d", 12),
        ("-trust 30d -limit 100/1h", 255),
    ] {
        let setup = Setup::new(flags);
        setup.filter(&login("alice", CLIENT));
        is_blocked_at(&setup, count);
    }
}

#[test]
fn trust_is_for_the_network_that_an_address_is_counted_as_and_no_other() {
    let setup = Setup::new("-trust 30d");
    let guesses = wrong_passwords("2001:db8:f::2", 19) + &wrong_passwords("2001:db8:1::1", 5);
    setup.filter(&(login("alice", "2001:db8:f::1") + &guesses));
    assert_eq!(setup.table(), ["2001:db8:1::/64"]);
}

#[test]
fn trust_runs_from_the_latest_login_and_then_ends() {
    for (days, count) in [(29, 20), (31, 5)] {
        let setup = Setup::new("-trust 30d");
        for pause in [20, days] {
            setup.filter(&login("alice", CLIENT));
            setup.pass_time(pause * DAY);
        }
        assert_eq!(setup.run_command("-status").contains("Trusted: 1\n"), count == 20);
        is_blocked_at(&setup, count);
    }
}

#[test]
fn failures_push_no_trusted_address_out_and_a_kill_loses_none() {
    let setup = Setup::new("-trust 30d -max 10");
    let flood: String = many_addresses(0..20_000).iter().map(|it| wrong_passwords(it, 1)).collect();
    let mut filter = setup.start();
    setup.feed(&mut filter, &(login("alice", CLIENT) + &flood));
    filter.kill();
    assert!(setup
        .run_command("-status -json")
        .contains(&format!(r#""address": "{CLIENT}", "last_login""#)));
    is_blocked_at(&setup, 20);
}

#[test]
fn the_earliest_logins_make_room_for_later_ones() {
    let setup = Setup::new("-trust 30d");
    let logins: String = many_addresses(0..20_000).iter().map(|it| login("alice", it)).collect();
    setup.filter(&(login("alice", CLIENT) + &logins));
    assert!(setup.run_command("-status -prometheus").contains("rlockout_trusted 16384\n"));
    is_blocked_at(&setup, 5);
}

#[test]
fn a_filter_without_trust_keeps_its_own_limit() {
    let setup = Setup::new("");
    let (mut trusting, mut strict) = (setup.join("-trust 30d"), setup.join(""));
    setup.feed(&mut strict, &login("alice", CLIENT));
    setup.feed(&mut trusting, &wrong_passwords(CLIENT, 10));
    assert!(setup.status().blocked().is_empty());
    strict.feed(&wrong_passwords(CLIENT, 1));
    setup.wait_for_table(&[CLIENT]);
}
