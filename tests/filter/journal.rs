//! Format 2 of the state file, to which each change is appended.

use crate::common::setup::{Setup, CLIENT, OTHER};
use crate::common::sshd_log::{
    attacks, login, many_addresses, wrong_passwords, wrong_passwords_for,
};
use crate::common::state_file::bans_of_a_day;
use crate::common::wait::wait_until;
use std::fs;
use std::os::unix::fs::MetadataExt;

fn contents(setup: &Setup) -> String {
    fs::read_to_string(setup.state()).unwrap_or_default()
}

#[test]
fn failures_logins_and_bans_reach_the_disk_unasked_and_survive_a_kill() {
    let setup = Setup::new("-ban 1h");
    let mut filter = setup.start();
    filter.feed(&(wrong_passwords_for("alice", "203.0.113.7", 4) + &attacks(&[CLIENT])));
    setup.log.wait_for("blocked 203.0.113.5");
    filter.feed(&(login("alice", "203.0.113.7") + &wrong_passwords(OTHER, 3)));
    filter.feed(&wrong_passwords("203.0.113.8", 1));
    wait_until("the last failure to be saved", || contents(&setup).contains("203.0.113.8"));
    filter.kill();

    setup.empty_the_table();
    setup.filter(&(wrong_passwords(OTHER, 2) + &wrong_passwords("203.0.113.7", 4)));
    assert_eq!(setup.table(), [CLIENT, OTHER]);
}

/// A file with a ban of `CLIENT` and four failures of `OTHER`, and the ban's record.
fn with_a_ban_and_four_failures() -> (String, String) {
    let setup = Setup::new("-ban 1h");
    setup.filter(&(attacks(&[CLIENT]) + &wrong_passwords(OTHER, 4)));
    let text = contents(&setup);
    let ban = text.lines().rfind(|line| line.starts_with("block ")).unwrap().to_owned();
    (text, ban)
}

#[test]
fn a_torn_last_record_loses_only_itself() {
    let (whole, ban) = with_a_ban_and_four_failures();
    // Part of this record names another address, and part of its rule is another rule.
    let record = ban.replace(CLIENT, "203.0.113.77");
    for length in [1, 6, 17, 30, record.len() - 4, record.len()] {
        let setup = Setup::new("-ban 1h");
        setup.write_state(whole.clone() + &record[..length]);
        setup.filter(&wrong_passwords(OTHER, 1));
        assert_eq!(setup.table(), [CLIENT, OTHER], "{length}");
        setup.empty_the_table();
        setup.filter("");
        assert_eq!(setup.table(), [CLIENT, OTHER], "{length}: what followed it was lost");
        assert_eq!(setup.messages_with("damaged"), 0, "{length}");
    }
}

#[test]
fn a_bad_line_is_reported_once_and_loses_only_itself() {
    let (whole, ban) = with_a_ban_and_four_failures();
    for bad in ["block 203.0.113.9 banned", "\0\0\0\0", "failure 203.0.113.6 x sshd.password"] {
        let setup = Setup::new("-ban 1h");
        setup.write_state(format!("{whole}{bad}\n{}\n", ban.replace(CLIENT, "203.0.113.7")));
        setup.filter(&wrong_passwords(OTHER, 1));
        setup.filter("");
        assert_eq!(setup.table(), [CLIENT, OTHER, "203.0.113.7"], "{bad:?}");
        assert_eq!(setup.messages_with("damaged"), 1, "{bad:?}");
    }
}

#[test]
fn a_change_is_appended_by_a_running_filter_and_by_the_next() {
    let setup = Setup::new("-ban 1d");
    let banned = many_addresses(0..2000);
    setup.write_state(bans_of_a_day(&banned));
    setup.write_table(&banned.iter().map(String::as_str).collect::<Vec<_>>());
    setup.filter(&wrong_passwords(OTHER, 1));

    let file = || (fs::metadata(setup.state()).unwrap().ino(), contents(&setup));
    let (inode, before) = file();
    let mut filter = setup.join("");
    setup.feed(&mut filter, &wrong_passwords(OTHER, 1));
    setup.feed(&mut filter, &attacks(&[CLIENT]));
    assert_eq!(filter.finish(), 0);
    setup.filter(&wrong_passwords(OTHER, 1));
    let (same_inode, after) = file();
    assert_eq!(same_inode, inode);
    let appended = after.strip_prefix(&before).expect("the old records, unchanged");
    assert!(appended.contains("block 203.0.113.5 banned") && appended.len() < 3000, "{appended}");
}
