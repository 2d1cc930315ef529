//! When the owner of a state file ends, another filter takes its place.

use crate::common::setup::{Running, Setup, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, harmless_lines, many_addresses, wrong_passwords};

/// The ways in which an owner ends.
const ENDINGS: [fn(Running); 2] = [|owner| assert_eq!(owner.finish(), 0), Running::kill];

#[test]
fn counts_go_on_with_the_survivors_own_settings() {
    for end in ENDINGS {
        let setup = Setup::new("");
        let (mut owner, mut second) = (setup.join("-ignore 203.0.113.6"), setup.join("-ban 1h"));
        setup.feed(&mut owner, &wrong_passwords(CLIENT, 2));
        setup.feed(&mut second, &wrong_passwords(CLIENT, 2));
        end(owner);
        setup.wait_for_number("running", 1);
        assert_eq!(setup.status().number("failures"), 4);
        second.feed(&(wrong_passwords(CLIENT, 1) + &attacks(&[OTHER])));
        assert_eq!(second.finish(), 0);
        assert_eq!(setup.table(), [CLIENT, OTHER]);
        assert_eq!(setup.messages_with("for 3600 seconds"), 2);
        assert!(!setup.scratch.path("folder/state.sock").exists());
    }
}

#[test]
fn no_line_of_a_stream_is_lost_or_counted_twice() {
    const ROUNDS: usize = 100;
    for end in ENDINGS {
        let setup = Setup::new("");
        let owners = [setup.join(""), setup.join("")];
        let mut last = setup.join("");
        let lines = many_addresses(0..ROUNDS as u32)
            .into_iter()
            .map(|it| wrong_passwords(&it, 4) + &harmless_lines(100));
        let mut owners = owners.into_iter();
        for (round, lines) in lines.enumerate() {
            last.feed(&lines);
            std::thread::sleep(std::time::Duration::from_millis(8));
            if round % 40 == 39 {
                end(owners.next().unwrap());
            }
        }
        assert_eq!(last.finish(), 0);
        let status = setup.status();
        assert_eq!((status.number("failures"), status.number("lines")), (4 * ROUNDS, 5 * ROUNDS));
        assert!(setup.table().is_empty());
    }
}

#[test]
fn lines_that_a_killed_owner_never_read_are_counted() {
    let setup = Setup::new("");
    let (owner, mut second) = (setup.join(""), setup.join(""));
    owner.0.signal("STOP");
    // More than a pipe holds, so that the failures have been read when the owner is killed.
    second.feed(&(attacks(&[CLIENT]) + &wrong_passwords(OTHER, 4) + &harmless_lines(100_000)));
    drop(second.0 .0.stdin.take());
    owner.kill();
    assert_eq!(second.finish(), 0);
    assert_eq!(setup.table(), [CLIENT]);
    assert_eq!(setup.status().number("failures"), 9);
}

#[test]
fn a_connection_that_spans_the_takeover_counts_once() {
    let line = |message| format!("Mar  5 01:02:03 gate sshd[77]: {message}\n");
    for end in ENDINGS {
        let setup = Setup::new("");
        let (owner, mut second) = (setup.join(""), setup.join(""));
        setup.feed(&mut second, &line("Invalid user bob from 203.0.113.5 port 4000"));
        assert_eq!(setup.status().number("failures"), 1);
        end(owner);
        second.feed(&line("Failed password for invalid user bob from 203.0.113.5 port 4000 ssh2"));
        second.feed(&wrong_passwords(CLIENT, 3));
        assert_eq!(second.finish(), 0);
        assert_eq!(setup.status().number("failures"), 4);
        assert!(setup.table().is_empty());
    }
}

#[test]
fn of_two_survivors_one_becomes_the_owner_and_ignores_what_the_other_ignores() {
    for end in ENDINGS {
        let setup = Setup::new("");
        let owner = setup.join("");
        let ignored = ["203.0.113.1", "203.0.113.2"];
        let mut survivors = ignored.map(|address| setup.join(&format!("-ignore {address}")));
        end(owner);
        // At once: the new owner must not judge a line before it has heard from the other.
        for (filter, failures) in survivors.iter_mut().zip([2, 3]) {
            filter.feed(&(attacks(&ignored) + &wrong_passwords(CLIENT, failures)));
        }
        setup.wait_for_number("failures", 25);
        setup.wait_for_number("running", 2);
        assert_eq!(survivors.map(Running::finish), [0, 0]);
        assert_eq!(setup.firewall.sorted("stdin"), [CLIENT]);
        assert_eq!(setup.log.blocked(), [CLIENT]);
    }
}

#[test]
fn the_survivor_makes_the_block_that_a_killed_owner_was_refused() {
    let setup = Setup::new("");
    let (mut owner, _second) = (setup.join(""), setup.join(""));
    setup.firewall.write("full", "");
    owner.feed(&attacks(&[CLIENT]));
    setup.log.wait_for("cannot block 203.0.113.5");
    owner.kill();
    setup.firewall.remove("full");
    setup.log.wait_for("blocked 203.0.113.5");
    assert_eq!(setup.table(), [CLIENT]);
}
