//! SIGHUP reads the configuration again.

use crate::common::setup::{Running, Setup, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::wait::wait_until;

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
