//! The state file across restarts, kills, overlaps and damage.

use crate::common::setup::{Setup, CLIENT};
use crate::common::sshd_log::{attacks, many_addresses, wrong_passwords};
use crate::common::state_file::bans_of_a_day;
use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

#[test]
fn four_failures_a_restart_and_one_more_make_a_block() {
    let setup = Setup::new("");
    setup.filter(&wrong_passwords(CLIENT, 4));
    assert!(setup.table().is_empty());
    assert_eq!(fs::metadata(setup.state()).unwrap().mode() & 0o777, 0o600);
    setup.filter(&wrong_passwords(CLIENT, 1));
    assert_eq!(setup.table(), [CLIENT]);
}

#[test]
fn a_login_forgives_across_a_restart_and_the_file_holds_no_name() {
    let setup = Setup::new("");
    let line = |verb| {
        format!(
            "Mar  5 01:02:03 gate sshd[1]: {verb} password for alice from {CLIENT} port 1 ssh2\n"
        )
    };
    setup.filter(&line("Failed").repeat(4));
    assert!(!fs::read_to_string(setup.state()).unwrap().contains("alice"));
    setup.filter(&line("Accepted"));
    setup.filter(&wrong_passwords(CLIENT, 4));
    assert!(setup.table().is_empty());
}

#[test]
fn a_ban_is_on_disk_before_the_firewall_has_it() {
    let setup = Setup::new("-ban 1h");
    setup.firewall.hold();
    let mut filter = setup.start();
    filter.feed(&attacks(&[CLIENT]));
    setup.firewall.wait_until_held();
    filter.kill();
    setup.firewall.release();
    assert!(setup.run_command("-status").contains("Blocked: 1"));
}

#[test]
fn two_copies_add_up_what_each_saw_and_no_more() {
    for (second_sees, blocks) in [(1, false), (2, true)] {
        let setup = Setup::new("");
        let mut first = setup.start();
        first.feed(&wrong_passwords(CLIENT, 3));
        setup.wait_for_status("3 failures");
        let mut second = setup.start();
        setup.wait_for_status("2 filters running");
        second.feed(&wrong_passwords(CLIENT, second_sees));
        assert_eq!((second.finish(), first.finish()), (0, 0));
        assert_eq!(setup.table() == [CLIENT], blocks);
        assert_eq!(setup.log.blocked().len(), usize::from(blocks));
    }
}

#[test]
fn a_copy_that_exits_hands_its_counts_to_the_one_that_stays() {
    let setup = Setup::new("");
    let (mut old, mut new) = (setup.start(), setup.start());
    setup.wait_for_status("2 filters running");
    new.feed(&wrong_passwords(CLIENT, 1));
    old.feed(&wrong_passwords(CLIENT, 4));
    assert_eq!(old.finish(), 0);
    setup.log.wait_for("blocked 203.0.113.5");
    assert_eq!(new.finish(), 0);
}

#[test]
fn an_idle_filter_writes_nothing() {
    let setup = Setup::new("-ban 1h");
    setup.filter(&attacks(&[CLIENT]));
    let before = fs::read(setup.state()).unwrap();
    let filter = setup.join("");
    assert_eq!(filter.finish(), 0);
    assert_eq!(fs::read(setup.state()).unwrap(), before);

    // Lines that count for nothing are saved only at exit.
    let mut filter = setup.join("");
    filter.feed("Mar  5 01:02:03 gate cron[1]: nothing of note\n");
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(fs::read(setup.state()).unwrap(), before);
}

#[test]
fn a_flood_evicts_no_ban_and_the_file_stays_small() {
    let setup = Setup::new("-ban 1h -max 10");
    let flood: String =
        (0..9000).map(|n| wrong_passwords(&format!("100.64.{}.{}", n / 256, n % 256), 1)).collect();
    setup.filter(&(attacks(&[CLIENT]) + &flood));
    let status = setup.run_command("-status");
    assert!(status.contains("Blocked: 1\n") && status.contains("Pending: 10\n"), "{status}");
    // The file is rewritten when it has 4096 lines more than four times its records.
    assert!(fs::read_to_string(setup.state()).unwrap().lines().count() < 4300);
}

#[test]
fn a_damaged_file_is_kept_aside_and_reported() {
    for damaged in [&b""[..], b"\x00\xff junk", b"rlockout state 1\nsav"] {
        let setup = Setup::new("");
        setup.write_state(damaged);
        setup.filter(&attacks(&[CLIENT]));
        assert_eq!(setup.table(), [CLIENT]);
        assert_eq!(setup.messages_with("is damaged, and is kept as"), 1);
        assert_eq!(fs::read(setup.scratch.path("folder/state.damaged")).unwrap(), damaged);
        assert!(setup.run_command("-status").contains("Blocked: 1"));
    }
}

#[test]
fn damage_loses_only_the_bans_that_it_touches() {
    let banned = many_addresses(0..3000);
    let whole = bans_of_a_day(&banned);
    let third_line = whole.match_indices('\n').nth(1).unwrap().0 + 1;
    for zeros in [0..1, third_line..third_line + 1, 4096..4096 + (128 << 10)] {
        let mut damaged = whole.clone().into_bytes();
        damaged[zeros.clone()].fill(0);
        let setup = Setup::new("-ban 1d");
        setup.write_state(&damaged);
        setup.filter(&attacks(&[CLIENT]));
        let mut end = 0;
        let intact = whole.split_inclusive('\n').filter(|line| {
            end += line.len();
            line.starts_with("block ") && (end <= zeros.start || zeros.end <= end - line.len())
        });
        let expected = intact.map(|line| line.split(' ').nth(1).unwrap()).chain([CLIENT]);
        let expected: BTreeSet<String> = expected.map(str::to_owned).collect();
        assert!(expected.len() > 1500);
        assert_eq!(BTreeSet::from_iter(setup.table()), expected, "{zeros:?}");
        assert_eq!(setup.messages_with("only the damaged records are lost"), 1);
        assert_eq!(fs::read(setup.scratch.path("folder/state.damaged")).unwrap(), damaged);
    }
}

#[test]
fn a_file_from_a_newer_version_is_left_untouched() {
    let setup = Setup::new("-ban 1h");
    setup.write_state("rlockout state 3\nwho knows\n");
    setup.filter(&attacks(&[CLIENT]));
    assert_eq!(setup.table(), [CLIENT]);
    assert_eq!(setup.messages_with("from a newer rlockout"), 1);
    assert_eq!(fs::read_to_string(setup.state()).unwrap(), "rlockout state 3\nwho knows\n");
}

#[test]
fn with_nowhere_to_write_it_warns_once_and_protects() {
    let setup = Setup::new("-ban 1h");
    fs::write(setup.scratch.path("folder"), "a file, where a directory should be").unwrap();
    setup.filter(&attacks(&[CLIENT, "203.0.113.6"]));
    assert_eq!(setup.table(), [CLIENT, "203.0.113.6"]);
    assert_eq!(setup.messages_with("folder/state"), 1);
}
