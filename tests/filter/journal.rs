//! Format 2 of the state file, to which each change is appended.

use crate::common::site::{Site, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, crowd, login, typos, wrong_passwords};
use crate::common::state_file::{bans_of_a_day, wall_clock};
use crate::common::wait::wait_until;
use crate::common::PROJECT;
use std::fs;
use std::os::unix::fs::MetadataExt;

fn contents(site: &Site) -> String {
    fs::read_to_string(site.state()).unwrap_or_default()
}

#[test]
fn failures_logins_and_bans_reach_the_disk_unasked_and_survive_a_kill() {
    let site = Site::new("-ban 1h");
    let mut filter = site.start();
    filter.feed(&(typos("alice", "203.0.113.7", 4) + &attacks(&[CLIENT])));
    site.log.wait_for("blocked 203.0.113.5");
    filter.feed(&(login("alice", "203.0.113.7") + &wrong_passwords(OTHER, 3)));
    filter.feed(&wrong_passwords("203.0.113.8", 1));
    wait_until("the last failure to be saved", || contents(&site).contains("203.0.113.8"));
    filter.kill();

    site.empty_the_table();
    site.filter(&(wrong_passwords(OTHER, 2) + &wrong_passwords("203.0.113.7", 4)));
    assert_eq!(site.table(), [CLIENT, OTHER]);
}

/// A file with a ban of `CLIENT` and four failures of `OTHER`, and the ban's record.
fn with_a_ban_and_four_failures() -> (String, String) {
    let site = Site::new("-ban 1h");
    site.filter(&(attacks(&[CLIENT]) + &wrong_passwords(OTHER, 4)));
    let text = contents(&site);
    let ban = text.lines().rfind(|line| line.starts_with("block ")).unwrap().to_owned();
    (text, ban)
}

#[test]
fn a_torn_last_record_loses_only_itself() {
    let (whole, ban) = with_a_ban_and_four_failures();
    // Part of this record names another address, and part of its rule is another rule.
    let record = ban.replace(CLIENT, "203.0.113.77");
    for length in [1, 6, 17, 30, record.len() - 4, record.len()] {
        let site = Site::new("-ban 1h");
        site.lay_state(whole.clone() + &record[..length]);
        site.filter(&wrong_passwords(OTHER, 1));
        assert_eq!(site.table(), [CLIENT, OTHER], "{length}");
        site.empty_the_table();
        site.filter("");
        assert_eq!(site.table(), [CLIENT, OTHER], "{length}: what followed it was lost");
        assert_eq!(site.messages_with("damaged"), 0, "{length}");
    }
}

#[test]
fn a_bad_line_is_reported_once_and_loses_only_itself() {
    let (whole, ban) = with_a_ban_and_four_failures();
    for bad in ["block 203.0.113.9 banned", "\0\0\0\0", "failure 203.0.113.6 x sshd.password"] {
        let site = Site::new("-ban 1h");
        site.lay_state(format!("{whole}{bad}\n{}\n", ban.replace(CLIENT, "203.0.113.7")));
        site.filter(&wrong_passwords(OTHER, 1));
        site.filter("");
        assert_eq!(site.table(), [CLIENT, OTHER, "203.0.113.7"], "{bad:?}");
        assert_eq!(site.messages_with("damaged"), 1, "{bad:?}");
    }
}

#[test]
fn a_change_is_appended_by_a_running_filter_and_by_the_next() {
    let site = Site::new("-ban 1d");
    let banned = crowd(0..2000);
    site.lay_state(bans_of_a_day(&banned));
    site.lay_table(&banned.iter().map(String::as_str).collect::<Vec<_>>());
    site.filter(&wrong_passwords(OTHER, 1));

    let file = || (fs::metadata(site.state()).unwrap().ino(), contents(&site));
    let (inode, before) = file();
    let mut filter = site.join("");
    site.feed(&mut filter, &wrong_passwords(OTHER, 1));
    site.feed(&mut filter, &attacks(&[CLIENT]));
    assert_eq!(filter.finish(), 0);
    site.filter(&wrong_passwords(OTHER, 1));
    let (same_inode, after) = file();
    assert_eq!(same_inode, inode);
    let appended = after.strip_prefix(&before).expect("the old records, unchanged");
    assert!(appended.contains("block 203.0.113.5 banned") && appended.len() < 3000, "{appended}");
}

#[test]
fn the_sample_of_format_2_opens_whole() {
    let sample =
        fs::read_to_string(format!("{PROJECT}/tests/compatibility/state-files/format-2.state"))
            .unwrap();
    let clock = sample.lines().rfind(|line| line.starts_with("clock ")).unwrap();
    let now = clock.split(' ').nth(1).unwrap();
    let site = Site::new("-ban 30m,2h,1d");
    // As if it had been saved a minute ago, in another boot.
    site.lay_state(format!("{sample}clock {now} {} 0 -\n", wall_clock() - 60_000));
    let status = site.operate("-status");
    assert!(
        status.contains("In all: 32 lines, 31 failures (2 forgiven), 5 blocks, 1 unblock"),
        "{status}"
    );
    assert!(status.contains("Blocked: 3\n") && status.contains("Pending: 1\n"), "{status}");

    site.lay_table(&["203.0.113.2"]);
    site.filter(&(attacks(&["203.0.113.3"]) + &login("alice", "203.0.113.4")));
    site.log.wait_for("blocked 203.0.113.3 for 7200 seconds");
    site.filter(&wrong_passwords("203.0.113.4", 3));
    assert_eq!(site.table(), ["2001:db8::/64", "203.0.113.1", "203.0.113.2", "203.0.113.3"]);
    site.filter(&wrong_passwords("203.0.113.4", 1));
    site.log.wait_for("blocked 203.0.113.4 for 1800 seconds");
    assert_eq!(site.messages_with("damaged"), 0);
}
