//! SIGHUP reads the configuration again.

use crate::common::site::{Running, Site, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::wait::wait_until;

#[track_caller]
fn reload(site: &Site, filter: &Running, text: &str) {
    let reloads = site.messages_with("reloaded ");
    site.configure(text);
    filter.0.signal("HUP");
    wait_until("the reload", || site.messages_with("reloaded ") > reloads);
}

#[test]
fn new_settings_hold_and_counts_stay_for_the_owner_and_for_a_second_filter() {
    for is_second in [false, true] {
        let site = Site::configured("LIMIT 5/1h\n");
        let _owner = is_second.then(|| site.join(""));
        let mut filter = site.join("");
        site.feed(&mut filter, &(attacks(&[OTHER]) + &wrong_passwords(CLIENT, 2)));
        site.wait_for_table(&[OTHER]);
        reload(&site, &filter, &format!("LIMIT 3/1h\nBAN 1h\nIGNORE {OTHER}\n"));
        site.wait_for_table(&[]);
        filter.feed(&wrong_passwords(CLIENT, 1));
        site.log.wait_for("blocked 203.0.113.5 for 3600 seconds");
        assert_eq!(filter.finish(), 0);
    }
}

#[test]
fn no_line_is_lost_or_cut_in_two() {
    let site = Site::configured("LIMIT 255/1h\n");
    let mut filter = site.join("");
    for round in 0..10 {
        let lines = wrong_passwords(CLIENT, 20);
        let (before, after) = lines.split_at(lines.len() / 2 + round * 7);
        filter.feed(before);
        reload(&site, &filter, &format!("LIMIT 255/1h\nMAX {}\n", 100 + round));
        filter.feed(after);
    }
    assert_eq!(filter.finish(), 0);
    let status = site.status();
    assert_eq!((status.number("lines"), status.number("failures")), (200, 200));
    assert_eq!(site.messages_with("the reader has ended"), 0);
}

#[test]
fn a_bad_file_is_reported_and_the_old_settings_stay() {
    let site = Site::configured("LIMIT 2/1h\n");
    let mut filter = site.join("");
    site.configure("LIMIT 9/1h\nLIMT 3\n");
    filter.0.signal("HUP");
    site.log.wait_for("conf:2: unknown directive LIMT (LIMIT?); the old settings stay");
    filter.feed(&wrong_passwords(CLIENT, 2));
    assert_eq!(filter.finish(), 0);
    assert_eq!(site.table(), [CLIENT]);
}

#[test]
fn rules_sources_and_the_firewalls_settings_can_change() {
    let mut site = Site::configured("SERVICE sshd\n");
    site.may_spare = false;
    let mut filter = site.join("");
    site.feed(&mut filter, &wrong_passwords(CLIENT, 4));
    site.append("wiki.log", "");
    let wiki = "RULESET wiki\nFAILURE password \"bad login from <addr>\"\n";
    reload(&site, &filter, &format!("SERVICE sshd\nKILL\nFOLLOW wiki FILE @wiki.log\n{wiki}"));
    site.append("wiki.log", &format!("bad login from {CLIENT}\n"));
    wait_until("the block's states to be killed", || site.firewall.sorted("killed") == [CLIENT]);
    assert_eq!(site.table(), [CLIENT]);

    // Without its FOLLOW, the end of stdin ends it again.
    reload(&site, &filter, "SERVICE sshd\n");
    assert_eq!(filter.finish(), 0);
}
