//! Format 2 of the state file, to which each change is appended.

use crate::common::site::{Site, CLIENT, OTHER};
use crate::common::sshd_log::{
    attacks, login, many_addresses, wrong_passwords, wrong_passwords_for,
};
use crate::common::state_file::bans_of_a_day;
use crate::common::wait::wait_until;
use std::fs;
use std::os::unix::fs::MetadataExt;

fn contents(site: &Site) -> String {
    fs::read_to_string(site.state()).unwrap_or_default()
}

#[test]
fn failures_logins_and_bans_reach_the_disk_unasked_and_survive_a_kill() {
    let site = Site::new("-ban 1h");
    let mut filter = site.start();
    filter.feed(&(wrong_passwords_for("alice", "203.0.113.7", 4) + &attacks(&[CLIENT])));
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
        site.write_state(whole.clone() + &record[..length]);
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
        site.write_state(format!("{whole}{bad}\n{}\n", ban.replace(CLIENT, "203.0.113.7")));
        site.filter(&wrong_passwords(OTHER, 1));
        site.filter("");
        assert_eq!(site.table(), [CLIENT, OTHER, "203.0.113.7"], "{bad:?}");
        assert_eq!(site.messages_with("damaged"), 1, "{bad:?}");
    }
}

#[test]
fn a_change_is_appended_by_a_running_filter_and_by_the_next() {
    let site = Site::new("-ban 1d");
    let banned = many_addresses(0..2000);
    site.write_state(bans_of_a_day(&banned));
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
