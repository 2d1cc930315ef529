//! SIGHUP reads the configuration again.

use crate::common::process::Process;
use crate::common::setup::{Running, Setup, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, login, many_addresses, wrong_passwords};
use crate::common::state_file::HOUR;
use crate::common::wait::wait_until;
use std::process::{Command, Stdio};

#[track_caller]
fn reload(setup: &Setup, filter: &Running, text: &str) {
    let reloads = setup.messages_with("reloaded ");
    setup.configure(text);
    filter.0.signal("HUP");
    wait_until("the reload", || setup.messages_with("reloaded ") > reloads);
}

#[test]
fn new_settings_hold_and_counts_stay_for_the_owner_and_for_a_second_filter() {
    for is_second in [false, true] {
        let setup = Setup::configured("LIMIT 5/1h\n");
        let _owner = is_second.then(|| setup.join(""));
        let mut filter = setup.join("");
        setup.feed(&mut filter, &(attacks(&[OTHER]) + &wrong_passwords(CLIENT, 2)));
        setup.wait_for_table(&[OTHER]);
        reload(&setup, &filter, &format!("LIMIT 3/1h\nBAN 1h\nIGNORE {OTHER}\n"));
        setup.wait_for_table(&[]);
        filter.feed(&wrong_passwords(CLIENT, 1));
        setup.log.wait_for("blocked 203.0.113.5 for 3600 seconds");
        assert_eq!(filter.finish(), 0);
    }
}

#[test]
fn no_line_is_lost_or_cut_in_two() {
    let setup = Setup::configured("LIMIT 255/1h\n");
    let mut filter = setup.join("");
    for round in 0..10 {
        let lines = wrong_passwords(CLIENT, 20);
        let (before, after) = lines.split_at(lines.len() / 2 + round * 7);
        filter.feed(before);
        reload(&setup, &filter, &format!("LIMIT 255/1h\nMAX {}\n", 100 + round));
        filter.feed(after);
    }
    assert_eq!(filter.finish(), 0);
    let status = setup.status();
    assert_eq!((status.number("lines"), status.number("failures")), (200, 200));
    assert_eq!(setup.messages_with("the reader has ended"), 0);
}

#[test]
fn a_bad_file_is_reported_and_the_old_settings_stay() {
    let setup = Setup::configured("LIMIT 2/1h\n");
    let mut filter = setup.join("");
    setup.configure("LIMIT 9/1h\nLIMT 3\n");
    filter.0.signal("HUP");
    setup.log.wait_for("conf:2: unknown directive LIMT (LIMIT?); the old settings stay");
    filter.feed(&wrong_passwords(CLIENT, 2));
    assert_eq!(filter.finish(), 0);
    assert_eq!(setup.table(), [CLIENT]);
}

#[test]
fn rules_sources_and_the_firewalls_settings_can_change() {
    let setup = Setup::configured("SERVICE sshd\n");
    let mut filter = setup.join("");
    setup.feed(&mut filter, &wrong_passwords(CLIENT, 4));
    setup.append("wiki.log", "");
    let wiki = "RULESET wiki\nFAILURE password \"bad login from <addr>\"\n";
    reload(&setup, &filter, &format!("SERVICE sshd\nKILL\nFOLLOW wiki FILE @wiki.log\n{wiki}"));
    setup.append("wiki.log", &format!("bad login from {CLIENT}\n"));
    wait_until("the block's states to be killed", || setup.firewall.sorted("killed") == [CLIENT]);
    assert_eq!(setup.table(), [CLIENT]);

    // Without its FOLLOW, the end of stdin ends it again.
    reload(&setup, &filter, "SERVICE sshd\n");
    assert_eq!(filter.finish(), 0);
}

#[test]
fn a_lower_max_and_a_removed_trust_take_effect() {
    let setup = Setup::configured("TRUST 1d\n");
    let mut filter = setup.join("");
    let failures = String::from_iter(many_addresses(0..30).iter().map(|it| wrong_passwords(it, 1)));
    setup.feed(&mut filter, &(login("alice", CLIENT) + &failures));
    setup.wait_for_status("Trusted: 1\n");
    reload(&setup, &filter, "MAX 10\n");
    setup.feed(&mut filter, &login("alice", OTHER));
    filter.kill();
    let status = setup.run_command("-status -max 100 -trust 1d");
    assert!(status.contains("Pending: 10\n") && !status.contains("Trusted"), "{status}");
}

/// A filter whose state file is named only by its configuration, and that has banned `CLIENT`.
fn with_state_directive(setup: &Setup, state: &str) -> Running {
    setup.configure(&format!("BAN 1h\nSTATE {state}\n"));
    let plain = setup.command("");
    let mut arguments = Vec::from_iter(plain.get_args());
    let at = arguments.iter().position(|it| *it == "-state").unwrap();
    arguments.drain(at..at + 2);
    let mut command = Command::new(plain.get_program());
    command.args(arguments).envs(plain.get_envs().map(|(name, it)| (name, it.unwrap())));
    let mut filter = Running(Process::spawn(command.stdin(Stdio::piped())));
    filter.feed(&(wrong_passwords(OTHER, 4) + &attacks(&[CLIENT])));
    setup.log.wait_for("blocked 203.0.113.5");
    filter
}

#[test]
fn bans_and_counts_go_with_the_filter_to_another_state_file() {
    for states in [&["@old"][..], &["none"], &["@folder/state", "@old"]] {
        let setup = Setup::configured("");
        let mut filter = with_state_directive(&setup, states[0]);
        for state in states[1..].iter().chain(&["@folder/state"]) {
            reload(&setup, &filter, &format!("BAN 1h\nSTATE {state}\n"));
            wait_until("the move", || setup.state().exists() == (*state == "@folder/state"));
        }
        setup.wait_for_number("running", 1);
        filter.feed(&wrong_passwords(OTHER, 1));
        assert_eq!(filter.finish(), 0);
        assert_eq!(setup.table(), [CLIENT, OTHER]);
        assert!(!setup.scratch.path("old").exists());
        setup.assert_ban_ends_in(CLIENT, HOUR);
    }
}

#[test]
fn a_reload_that_would_strand_bans_is_refused() {
    let setup = Setup::configured("");
    setup.filter(&wrong_passwords("203.0.113.7", 1));
    let before = std::fs::read(setup.state()).unwrap();
    let filter = with_state_directive(&setup, "@old");
    setup.configure("BAN 1h\nSTATE @folder/state\n");
    filter.0.signal("HUP");
    setup.log.wait_for("since that state file exists already; the old settings stay");
    setup.configure("BAN 1h\nSTATE none\nKILL\n");
    filter.0.signal("HUP");
    setup.log.wait_for("a change of the firewall takes a restart; the old settings stay");
    assert_eq!(filter.finish(), 0);
    assert_eq!(std::fs::read(setup.state()).unwrap(), before);
    assert!(setup.scratch.lines("old").iter().any(|it| it.starts_with("block 203.0.113.5 banned")));
}
