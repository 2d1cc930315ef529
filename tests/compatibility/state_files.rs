//! The sample of each format in `state-files` opens whole. A new format adds a sample, and none is
//! ever changed.

use crate::common::setup::Setup;
use crate::common::sshd_log::{attacks, login, wrong_passwords};
use crate::common::state_file::wall_clock;

const FORMAT_1: &str = include_str!("state-files/format-1.state");
const FORMAT_2: &str = include_str!("state-files/format-2.state");

/// The samples ban 2001:db8::/64, which the machine may be in. This puts in its place a reserved
/// network whose name is as long, so that recorded columns stay where they are.
pub fn off_the_machines_network(text: &str) -> String {
    text.replace("2001:db8::/", "2001:2:f::/")
}

/// The sample of format 1, as if it had been saved so long ago, in another boot.
pub fn format_1_saved_ago(milliseconds: i64) -> String {
    let saved: i64 = FORMAT_1.lines().nth(1).unwrap().split(' ').nth(1).unwrap().parse().unwrap();
    let shift = wall_clock() as i64 - milliseconds - saved;
    let moved = |piece: &str| {
        let (field, separator) = piece.split_at(piece.len() - 1);
        match field.parse::<i64>() {
            Ok(time) if field.len() == 13 => format!("{}{separator}", time + shift),
            _ => piece.to_owned(),
        }
    };
    off_the_machines_network(FORMAT_1).split_inclusive([' ', ',', ':', '\n']).map(moved).collect()
}

#[test]
fn a_file_of_format_1_opens_whole_and_becomes_format_2() {
    let setup = Setup::new("-ban 30m,2h,1d");
    setup.write_state(format_1_saved_ago(60_000));
    let status = setup.run_command("-status");
    assert!(
        status.contains("In all: 1200 lines, 28 failures (2 forgiven), 4 blocks, 1 unblock"),
        "{status}"
    );
    assert!(status.contains("Blocked: 3\n") && status.contains("Pending: 1\n"), "{status}");
    let login = login("alice", "203.0.113.4");
    setup.filter(&(attacks(&["203.0.113.3"]) + &login + &wrong_passwords("203.0.113.4", 1)));
    setup.log.wait_for("blocked 203.0.113.3 for 7200 seconds");
    assert_eq!(setup.scratch.lines("folder/state")[0], "rlockout state 2");
    assert_eq!(setup.table(), ["2001:2:f::/64", "203.0.113.1", "203.0.113.3"]);
    setup.filter(&wrong_passwords("203.0.113.4", 1));
    setup.log.wait_for("blocked 203.0.113.4 for 1800 seconds");
}

#[test]
fn a_step_of_the_wall_clock_neither_frees_nor_holds_for_years() {
    let ten_years = 3650 * 86_400_000;
    for step in [ten_years, -ten_years] {
        let setup = Setup::new("");
        setup.write_state(format_1_saved_ago(step));
        setup.filter("");
        assert!(setup.table().contains(&"203.0.113.1".to_owned()));
        let status = setup.run_command("-status");
        let row = status.lines().find(|row| row.contains("203.0.113.1 ")).unwrap();
        let days: u32 = row.split('(').nth(1).unwrap().split('d').next().unwrap().parse().unwrap();
        assert!((1..=700).contains(&days), "{row}");
    }
}

#[test]
fn the_sample_of_format_2_opens_whole() {
    let clock = FORMAT_2.lines().rfind(|line| line.starts_with("clock ")).unwrap();
    let now = clock.split(' ').nth(1).unwrap();
    let setup = Setup::new("-ban 30m,2h,1d");
    // As if it had been saved a minute ago, in another boot.
    let sample = off_the_machines_network(FORMAT_2);
    setup.write_state(format!("{sample}clock {now} {} 0 -\n", wall_clock() - 60_000));
    let status = setup.run_command("-status");
    assert!(
        status.contains("In all: 32 lines, 31 failures (2 forgiven), 5 blocks, 1 unblock"),
        "{status}"
    );
    assert!(status.contains("Blocked: 3\n") && status.contains("Pending: 1\n"), "{status}");

    setup.write_table(&["203.0.113.2"]);
    setup.filter(&(attacks(&["203.0.113.3"]) + &login("alice", "203.0.113.4")));
    setup.log.wait_for("blocked 203.0.113.3 for 7200 seconds");
    setup.filter(&wrong_passwords("203.0.113.4", 3));
    assert_eq!(setup.table(), ["2001:2:f::/64", "203.0.113.1", "203.0.113.2", "203.0.113.3"]);
    setup.filter(&wrong_passwords("203.0.113.4", 1));
    setup.log.wait_for("blocked 203.0.113.4 for 1800 seconds");
    assert_eq!(setup.messages_with("damaged"), 0);
}

#[test]
fn the_format_that_is_written_today_has_a_sample() {
    let setup = Setup::new("");
    setup.filter(&wrong_passwords("203.0.113.1", 1));
    assert_eq!(setup.scratch.lines("folder/state")[0], FORMAT_2.lines().next().unwrap());
}
