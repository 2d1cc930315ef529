//! A replay's clock, when stamps lack a year or are out of order.

use crate::program::{failures, run};

const CLIENT: &str = "203.0.113.5";
const OTHER: &str = "203.0.113.6";
const DAY: u64 = 86_400;

/// Five wrong passwords in the first seconds of this minute.
pub fn yearless(minute: &str, address: &str) -> String {
    failures(address, 0..5).replace("2026-01-01T00:00", minute).replace("Z gate", " gate")
}

#[test]
fn a_log_that_crosses_29_february_is_of_a_leap_year() {
    let minutes = ["Feb 28 23:00", "Feb 29 12:00", "Mar  1 12:00"];
    let outcome = run("-replay -ban 1d", minutes.map(|it| yearless(it, CLIENT)).concat());
    let year: u32 = outcome.stdout[..4].parse().unwrap();
    assert_eq!(year % 4, 0);
    // Each burst restarts the ban, and none comes a whole day after the one before.
    assert_eq!(outcome.columns(&[0, 1]), [format!("{year}-02-28T23:00:04Z block")]);
    assert!(outcome.stderr.starts_with(&format!("{year}-02-28 23:00 to {year}-03-01 12:00\n")));
    assert!(outcome.stderr.contains(&format!("{year}-02-29 12:00")), "{}", outcome.stderr);

    let rows = run("-replay", minutes.map(|it| yearless(it, CLIENT)).concat()).columns(&[0]);
    assert_eq!(rows, ["02-28T23", "02-29T12", "03-01T12"].map(|it| format!("{year}-{it}:00:04Z")));
}

#[test]
fn lines_with_a_stray_time_change_no_decision() {
    let start = 9 * DAY;
    let log = |strays: String| {
        failures(CLIENT, start..start + 5)
            + &failures(OTHER, start + 5..start + 8)
            + &strays
            + &failures(CLIENT, start + 100..start + 105)
            + &failures(OTHER, start + 105..start + 107)
    };
    for flags in ["-replay", "-replay -ban 1h"] {
        let clean = run(flags, log(String::new()));
        assert_eq!(clean.columns(&[2]), [CLIENT, OTHER]);
        for strays in [
            failures(CLIENT, [DAY]),
            failures(CLIENT, [DAY, 5 * DAY, 2 * DAY]),
            failures(CLIENT, DAY..DAY + 80),
            failures(CLIENT, [start - 3600]),
            failures(CLIENT, [start + 7200]),
            failures(CLIENT, 300 * DAY..300 * DAY + 20),
        ] {
            let outcome = run(flags, log(strays.clone()));
            assert_eq!(outcome.stdout, clean.stdout, "{strays}");
            assert_eq!(outcome.stderr.lines().next(), clean.stderr.lines().next(), "{strays}");
        }
    }
}

#[test]
fn a_stray_line_does_not_change_the_year() {
    let stray = yearless("Jan  1 00:00", CLIENT);
    let log = yearless("Jun 10 12:00", CLIENT) + &stray + &yearless("Jun 10 12:05", OTHER);
    let rows = run("-replay", log).columns(&[0]);
    assert_eq!(rows, ["00", "05"].map(|it| format!("{}-06-10T12:{it}:04Z", &rows[0][..4])));
}

#[test]
fn held_lines_keep_their_order_and_numbers() {
    let log = failures(CLIENT, [9 * DAY, 1, 9 * DAY + 1, 20 * DAY, 2]);
    assert_eq!(run("-replay -explain", log).columns(&[0]), ["1", "2", "3", "4", "5"]);
}

#[test]
fn an_older_log_between_two_others_keeps_its_own_times() {
    let slow = failures(OTHER, (0..30).map(|it| it * 4000));
    let log = failures(CLIENT, [9 * DAY]) + &slow + &failures(CLIENT, [9 * DAY + 1]);
    assert_eq!(run("-replay", log).stdout, "");
}

#[test]
fn logs_joined_newest_first_have_their_whole_span() {
    let outcome = run("-replay", failures(CLIENT, [7 * DAY, 9 * DAY, 0, 2 * DAY]));
    assert!(
        outcome.stderr.contains("2026-01-01 00:00 to 2026-01-10 00:00\n"),
        "{}",
        outcome.stderr
    );
    assert!(outcome.stderr.contains("the time steps back by 9d"), "{}", outcome.stderr);
}
