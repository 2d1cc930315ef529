//! The `LOG` file, whose lines are worded as in lockout, the program that rlockout replaces.

use crate::base::calendar::Date;
use crate::base::event::RuleName;
use crate::base::network::Network;
use crate::base::time::{self, Millis, DAY, SECOND};
use crate::ledger::block::{Block, BlockState};
use crate::ledger::change::Listing;
use std::fs::{File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

/// The local time, as in `Mar  5 01:02:03`.
pub fn stamp() -> String {
    let date = Date::local(time::wall_clock());
    format!("{} {:2} {}", date.month_name(), date.day, date.time_of_day())
}

/// A length of time in days and the rest, as in `02 01:02:03`.
fn span(length: Millis) -> String {
    let length = length.max(0);
    format!("{:02} {}", length / DAY, Date::from_seconds(length / SECOND).time_of_day())
}

pub fn decision(network: Network, block: &Block) -> String {
    match block.state {
        BlockState::Over => {
            format!("Expired {network} from blocked after {}", span(block.changed - block.since))
        }
        BlockState::Untimed | BlockState::Banned => {
            format!("Moved {network} to blocked (matched {})", block.rule)
        }
    }
}

pub fn counted(
    network: Network,
    rule: RuleName,
    failures: u32,
    pending: usize,
    verbose: bool,
) -> Option<String> {
    match pending {
        0 => verbose.then(|| format!("Blocked {network} (matched {rule})")),
        _ if pending <= failures as usize => {
            Some(format!("Added {network} to pending (matched {rule})"))
        }
        _ => verbose.then(|| format!("Pending {network} (matched {rule})")),
    }
}

pub fn lapsed(network: Network, after: Millis) -> String {
    format!("Expired {network} from pending after {}", span(after))
}

/// Lists the pending and the blocked addresses, each with its count and the time since it was seen.
pub fn dump(listing: &Listing, now: Millis) -> String {
    let entry = |network: Network, count: usize, seen: Millis| {
        format!("      {network:15} {count:3} {}", span(now - seen))
    };
    let mut lines = vec![format!("Pending ({} entries)", listing.pending.len())];
    lines.extend(listing.pending.iter().map(|it| entry(it.network, it.failures, it.last_seen)));
    lines.push(format!("Blocked ({} entries)", listing.blocked.len()));
    let blocked = listing.blocked.iter();
    lines.extend(blocked.map(|(network, it)| entry(*network, it.failures as usize, it.changed)));
    lines.join("\n")
}

pub struct LogFile {
    path: PathBuf,
    file: Option<File>,
    is_failing: bool,
}

impl LogFile {
    pub fn new(path: PathBuf) -> Self {
        Self { path, file: None, is_failing: false }
    }

    /// Gives a warning when writing starts to fail.
    pub fn reopen(&mut self) -> Option<String> {
        self.file = None;
        self.write("")
    }

    /// Gives a warning when writing starts to fail.
    pub fn write(&mut self, text: &str) -> Option<String> {
        let mut options = OpenOptions::new();
        options.append(true).create(true).mode(0o640).custom_flags(libc::O_NONBLOCK);
        let file = self.file.take().map_or_else(|| options.open(&self.path), Ok);
        let written = file.and_then(|mut file| file.write_all(text.as_bytes()).map(|()| file));
        let was_failing = std::mem::replace(&mut self.is_failing, written.is_err());
        let cause = written.map(|file| self.file = Some(file)).err().filter(|_| !was_failing)?;
        Some(format!("{}: cannot write the log: {cause}", self.path.display()))
    }
}
