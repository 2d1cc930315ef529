//! Who is blocked, and when.

use crate::program::{command, failures, feed, line, run};
use std::io::{BufRead, BufReader, Write};

const CLIENT: &str = "203.0.113.10";

fn blocked(flags: &str, log: String) -> Vec<String> {
    run(&format!("-replay {flags}"), log).columns(&[2])
}

#[test]
fn the_fifth_failure_in_an_hour_blocks() {
    assert!(blocked("", failures(CLIENT, 0..4)).is_empty());
    let outcome = run("-replay", failures(CLIENT, 0..5));
    assert_eq!(outcome.stdout, "2026-01-01T00:00:04Z\tblock\t203.0.113.10\t-\tsshd.password\n");
    assert!(outcome.stderr.contains("5 lines, 5 failures, 1 block\n"), "{}", outcome.stderr);
}

#[test]
fn the_window_slides() {
    assert!(blocked("", failures(CLIENT, [0, 900, 1800, 2700, 3600, 4500])).is_empty());
    assert_eq!(blocked("", failures(CLIENT, [0, 3500, 3550, 3590, 3700, 3710])), [CLIENT]);
}

#[test]
fn without_replay_the_clock_is_arrival_time() {
    let days_apart = failures(CLIENT, (0..5).map(|day| day * 86_400));
    assert_eq!(run("-n -pf lockout", days_apart).columns(&[1, 2]), ["block 203.0.113.10"]);
}

#[test]
fn a_block_is_announced_again_once_a_window_has_passed() {
    let log = failures(CLIENT, (0..5).chain(100..105).chain(3700..3705));
    assert_eq!(run("-replay", log).columns(&[0]), ["2026-01-01T00:00:04Z", "2026-01-01T01:01:44Z"]);
}

#[test]
fn files_joined_newest_first_do_not_add_up() {
    let log = failures(CLIENT, [900_000, 900_001, 900_002])
        + &failures(CLIENT, [0, 4000, 8000, 12_000, 16_000]);
    assert!(blocked("", log).is_empty());
}

#[test]
fn ipv6_is_counted_by_network() {
    let log = || (0..5).map(|host| failures(&format!("2001:db8:f::{host}"), [host])).collect();
    assert_eq!(blocked("", log()), ["2001:db8:f::/64"]);
    assert!(blocked("-prefix6 128", log()).is_empty());
    assert_eq!(blocked("-prefix4 24", failures("203.0.113.9", 0..5)), ["203.0.113.0/24"]);
}

#[test]
fn ignored_addresses_are_never_blocked() {
    for address in ["127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1", "0.0.0.0", "198.51.100.77"]
    {
        assert!(
            blocked("-ignore 198.51.100.0/24", failures(address, 0..9)).is_empty(),
            "{address}"
        );
    }
    assert_eq!(
        blocked("-ignore 2001:db8:f::1", failures("2001:db8:f::2", 0..5)),
        ["2001:db8:f::2"]
    );
}

#[test]
fn explain_does_not_depend_on_the_ignore_list() {
    let log = failures(CLIENT, 0..5)
        + &line(9, "Accepted password for root from 203.0.113.10 port 2 ssh2");
    let rows = run("-explain", &log).stdout;
    assert!(rows.ends_with("6\t203.0.113.10\t-5\tsshd.accepted\n"), "{rows}");
    assert_eq!(run("-explain -ignore 203.0.113.10", &log).stdout, rows);
}

#[test]
fn one_valid_account_buys_no_guesses_at_another() {
    let own = |second| {
        line(second, "Failed publickey for mallory from 203.0.113.10 port 2 ssh2: RSA x")
            + &line(second, "Accepted password for mallory from 203.0.113.10 port 2 ssh2")
    };
    let log = (0..5)
        .map(|round| failures(CLIENT, [round * 10]) + &own(round * 10 + 1) + &own(round * 10 + 2));
    assert_eq!(blocked("", log.collect()), [CLIENT]);
}

#[test]
fn parallel_logins_that_offer_a_wrong_key_first_are_not_blocked() {
    let each =
        |message: &'static str| (0..9).map(move |pid| line(pid, message)).collect::<String>();
    let refused = each("Failed publickey for alice from 203.0.113.10 port 2 ssh2: RSA x");
    assert!(blocked(
        "",
        refused.clone()
            + &each("Accepted publickey for alice from 203.0.113.10 port 2 ssh2: RSA y")
    )
    .is_empty());
    assert_eq!(
        blocked("", refused + &each("Connection closed by 203.0.113.10 port 2 [preauth]")),
        [CLIENT]
    );
}

#[test]
fn the_least_recently_seen_address_is_evicted() {
    let log = || {
        failures(CLIENT, 0..4)
            + &failures("203.0.113.1", [5])
            + &failures("203.0.113.2", [6])
            + &failures(CLIENT, [7])
    };
    assert!(blocked("-max 2", log()).is_empty());
    assert_eq!(blocked("-max 3", log()), [CLIENT]);
}

#[test]
fn a_line_past_the_limit_is_dropped_whole() {
    let long = "x".repeat(1 << 20) + &failures("203.0.113.9", [0]);
    let outcome = run("-explain", long + &failures(CLIENT, [1]));
    assert_eq!(outcome.columns(&[0, 1]), ["2 203.0.113.10"]);
    assert!(outcome.stderr.contains("dropped 1 line longer than"));
}

#[test]
fn times_are_read_and_written_in_the_local_zone() {
    let mut replay = command("-replay -limit 1/1h");
    replay.env("TZ", "EST5");
    let log = failures(CLIENT, [0])
        + "2026-01-01T09:00:00 gate sshd[1]: Invalid user a from 203.0.113.11 port 1\n";
    assert_eq!(
        feed(replay, log).columns(&[0]),
        ["2025-12-31T19:00:00-05:00", "2026-01-01T09:00:00-05:00"]
    );
}

#[test]
fn rows_come_as_they_happen() {
    let mut child = command("-n -limit 2/1h:1s").spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    stdin.write_all(failures(CLIENT, 0..2).as_bytes()).unwrap();
    let mut rows = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(rows.next().unwrap().unwrap().contains("\tblock\t203.0.113.10\t1\t"));
    assert!(rows.next().unwrap().unwrap().contains("\tunblock\t203.0.113.10\t-\t"));
    drop(stdin);
    assert!(child.wait().unwrap().success());
}
