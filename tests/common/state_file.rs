//! Makes and changes state files, to stand for a history that would take too long to run.

use super::setup::Setup;
use std::fs;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

/// In seconds.
pub const MINUTE: u64 = 60;
pub const HOUR: u64 = 60 * MINUTE;
pub const DAY: u64 = 24 * HOUR;
pub const WEEK: u64 = 7 * DAY;

/// In milliseconds since 1970.
pub fn wall_clock() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64
}

/// A file in which each address has just been banned, and the firewall has taken the ban.
pub fn bans_of_a_day(addresses: &[String]) -> String {
    let (now, length) = (wall_clock(), DAY * 1000);
    let fields = format!("{now} {} {now} {now} {length} {length} 5 0", now + length);
    let ban = |address| format!("block {address} banned {fields} sshd.password\n");
    let bans: String = addresses.iter().map(ban).collect();
    format!("rlockout state 1\nsaved {now} 0 -\nkey 1 2\ntotals 0 0 0 0 0 0\n{bans}end\n")
}

/// Moves a state file's clock on. No filter may be running.
#[track_caller]
pub fn pass_time(state: &Path, seconds: u64) {
    let text = fs::read_to_string(state).unwrap();
    let clock = text.lines().rev().find_map(|line| line.strip_prefix("clock "));
    let (now, others) = clock.expect("a clock record").split_once(' ').unwrap();
    let later = now.parse::<u64>().unwrap() + seconds * 1000;
    fs::write(state, format!("{text}clock {later} {others}\n")).unwrap();
}

impl Setup {
    #[track_caller]
    pub fn pass_time(&self, seconds: u64) {
        pass_time(&self.state(), seconds);
    }

    /// Passes time to show that the address is banned for so long from now, within ten minutes.
    #[track_caller]
    pub fn assert_ban_ends_in(&self, address: &str, seconds: u64) {
        for (step, is_banned) in [(seconds - 10 * MINUTE, true), (20 * MINUTE, false)] {
            self.pass_time(step);
            self.filter("");
            let fault = if is_banned { "ended early" } else { "did not end" };
            assert_eq!(self.table().contains(&address.into()), is_banned, "the ban {fault}");
        }
    }
}
