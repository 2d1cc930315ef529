//! Ban times: the ladder, restarts, and the two recipes that it replaces.

use crate::program::{failures, line, run};

const CLIENT: &str = "203.0.113.5";
const ESCALATION: &str =
    "-replay -ban 30m,2h,1d,1w,30d -limit 6/1m -limit 11/10m:2h -limit 31/1h:1d";
const DAY: u64 = 86_400;

fn bans(flags: &str, log: String) -> Vec<u64> {
    run(flags, log)
        .columns(&[1, 3])
        .iter()
        .filter_map(|row| row.strip_prefix("block ")?.parse().ok())
        .collect()
}

#[test]
fn all_fifteen_cells_of_the_escalation_table() {
    let (half_hour, two_hours, week, month) = (1800, 7200, 7 * DAY, 30 * DAY);
    for (tries, gap, column) in [
        (6, 1, [half_hour, two_hours, DAY, week, month]),
        (11, 50, [two_hours, DAY, week, month, month]),
        (31, 110, [DAY, week, month, month, month]),
    ] {
        let offences = (0..5)
            .map(|offence| failures(CLIENT, (0..tries).map(|n| offence * 40 * DAY + n * gap)));
        assert_eq!(bans(ESCALATION, offences.collect()), column);
        assert!(bans(ESCALATION, failures(CLIENT, (1..tries).map(|n| n * gap))).is_empty());
    }
}

#[test]
fn a_rung_is_forgotten_after_ninety_quiet_days() {
    let again_after = |days: u64| {
        bans("-replay -ban 1h,1d", failures(CLIENT, (0..5).chain(days * DAY..days * DAY + 5)))
    };
    assert_eq!(again_after(89), [3600, DAY]);
    assert_eq!(again_after(91), [3600, 3600]);
}

#[test]
fn a_failure_during_a_ban_restarts_it_and_does_not_climb() {
    let log =
        failures(CLIENT, [0, 10, 20, 29, 100, 101, 102, 103, 200]) + &line(999, "Server listening");
    assert_eq!(
        run("-replay -limit 4/30s -ban 120,1d", log).columns(&[0, 1, 3]),
        ["2026-01-01T00:00:29Z block 120", "2026-01-01T00:05:20Z unblock -"]
    );
}

#[test]
fn a_ban_uses_up_the_failures_that_led_to_it() {
    assert_eq!(bans("-replay -ban 1m", failures(CLIENT, (0..5).chain(100..104))), [60]);
}

#[test]
fn a_limit_with_a_ban_is_reached_past_one_without() {
    let rows = run("-replay -limit 2/1m -limit 5/1h:1d", failures(CLIENT, 0..5)).columns(&[3]);
    assert_eq!(rows, ["-", "86400"]);
}
