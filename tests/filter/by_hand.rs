//! `-block`, and what `-unblock` says.

use crate::common::setup::{Setup, CLIENT};
use crate::common::sshd_log::attacks;
use crate::common::state_file::{DAY, HOUR, WEEK};

/// The exit status, and what it said.
fn ask(setup: &Setup, flags: &str) -> (i32, String) {
    let output = setup.command(flags).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn a_block_lasts_as_long_as_asked_or_as_a_first_offence() {
    for (settings, length, said) in [
        ("", "", "blocked 203.0.113.0/28 by -block"),
        ("-ban 1h,1d", "", "blocked 203.0.113.0/28 for 3600 seconds by -block"),
        ("", "-for 2h", "blocked 203.0.113.0/28 for 7200 seconds by -block"),
        ("-ban 1h", "-for ever", "blocked 203.0.113.0/28 for ever by -block"),
    ] {
        for is_running in [false, true] {
            let setup = Setup::new(settings);
            let _filter = is_running.then(|| setup.join(""));
            assert_eq!(
                ask(&setup, &format!("-block 203.0.113.5/28 {length}")),
                (0, format!("rlockout: {said}\n"))
            );
            assert_eq!(setup.table(), ["203.0.113.0/28"]);
        }
    }
}

#[test]
fn a_block_by_hand_ends_on_time_and_never_shortens_a_ban() {
    let setup = Setup::new("-ban 1d");
    setup.filter(&attacks(&[CLIENT]));
    let (status, said) = ask(&setup, "-block 203.0.113.5 -for 1h");
    assert!(status == 0 && said.contains("is already blocked for another"), "{said}");
    setup.pass_time(2 * HOUR);
    setup.filter("");
    assert_eq!(setup.table(), [CLIENT]);
    setup.run_command("-block 203.0.113.5 -for 1w");
    setup.assert_ban_ends_in(CLIENT, WEEK);
}

#[test]
fn for_ever_survives_decades_and_a_lost_table_until_it_is_unblocked() {
    let setup = Setup::new("");
    setup.run_command("-block 203.0.113.5 -for ever");
    for _ in 0..3 {
        setup.pass_time(3000 * DAY);
        setup.empty_the_table();
        setup.filter("");
        assert_eq!(setup.table(), [CLIENT]);
    }
    setup.run_command("-unblock 203.0.113.5");
    setup.filter("");
    assert!(setup.table().is_empty());
}

#[test]
fn what_must_not_be_blocked_is_refused() {
    let setup = Setup::new("-ignore 198.51.100.7");
    let _filter = setup.join("-ignore 203.0.113.5");
    for (flags, status, cause) in [
        ("-block 198.51.100.0/24", 69, "an ignored address"),
        ("-block 203.0.113.5 -for 1h", 69, "an ignored address"),
        ("-block 127.0.0.1", 69, "an ignored address"),
        ("-block 64.0.0.0/2", 64, "no network wider than /8"),
        ("-block 203.0.113.9 -for never", 64, "not a time"),
        ("-unblock 203.0.113.9 -for 1h", 64, "-for goes with -block"),
    ] {
        let (got, said) = ask(&setup, flags);
        assert!(got == status && said.contains(cause), "{flags}: {got}: {said}");
    }
    assert!(setup.table().is_empty());
}

#[test]
fn unblock_says_what_it_has_really_done() {
    for is_running in [false, true] {
        let setup = Setup::new("");
        setup.write_table(&["198.51.100.0/24", "2001:db8:f::/64", CLIENT]);
        let _filter = is_running.then(|| setup.join(""));
        for (address, said) in [
            ("203.0.113.50", "203.0.113.50 is not blocked"),
            (CLIENT, "unblocked 203.0.113.5 on request"),
            (CLIENT, "203.0.113.5 is not blocked"),
            ("2001:db8:f::9", "unblocked 2001:db8:f::/64 on request"),
            ("198.51.100.9", "198.51.100.9 is still blocked by the entry 198.51.100.0/24; to take that out, give -unblock 198.51.100.0/24"),
        ] {
            assert_eq!(ask(&setup, &format!("-unblock {address}")), (0, format!("rlockout: {said}\n")));
        }
        assert_eq!(setup.table(), ["198.51.100.0/24"]);
        assert_eq!(setup.status().number("unblocks"), 2);
    }
}
