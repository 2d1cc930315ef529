//! The tab-separated rows of `-n`, `-replay` and `-explain`, and the line of progress among them.

use crate::base::calendar;
use crate::base::event::RuleName;
use crate::base::network::Network;
use crate::base::text::counted;
use crate::base::time::{whole_seconds, Millis};
use crate::ledger::block::{Block, BlockState};
use crate::ledger::change::Effect;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

/// `drift` turns the block's time into the wall clock's.
pub fn decision(
    out: &mut impl Write,
    network: Network,
    block: &Block,
    drift: Millis,
) -> io::Result<()> {
    let (time, rule) = (calendar::iso(block.changed + drift), block.rule);
    match block.state {
        BlockState::Untimed => writeln!(out, "{time}\tblock\t{network}\t-\t{rule}"),
        BlockState::Banned => {
            writeln!(out, "{time}\tblock\t{network}\t{}\t{rule}", whole_seconds(block.length))
        }
        BlockState::Over => writeln!(out, "{time}\tunblock\t{network}\t-\t{rule}"),
    }
}

pub fn explanation(
    out: &mut impl Write,
    line_number: u64,
    effect: &Effect,
    rule: RuleName,
) -> io::Result<()> {
    match effect.address {
        Some(address) => writeln!(out, "{line_number}\t{address}\t{}\t{rule}", effect.failures),
        None => writeln!(out, "{line_number}\t-\t{}\t{rule}", effect.failures),
    }
}

/// One line on a terminal that shows how far a long replay has come.
pub struct Progress {
    /// The input's size, if it is a file.
    size: Option<u64>,
    /// None if there is no one to show it to.
    next_due: Option<Instant>,
    shown: String,
}

impl Progress {
    pub fn new(is_wanted: bool, size: Option<u64>) -> Self {
        let next_due =
            (is_wanted && io::stderr().is_terminal()).then(|| Instant::now() + PROGRESS_INTERVAL);
        Self { size, next_due, shown: String::new() }
    }

    pub fn show(&mut self, bytes: u64, lines: u64, blocks: u64) {
        if self.next_due.is_some_and(|due| due <= Instant::now()) {
            let share =
                self.size.map(|size| format!("{}%, ", (bytes * 100 / size.max(1)).min(100)));
            self.clear();
            let (lines, blocks) = (counted(lines, "line"), counted(blocks, "block"));
            self.shown = format!("replaying: {}{lines}, {blocks}", share.unwrap_or_default());
            let _ = io::stderr().write_all(self.shown.as_bytes());
            self.next_due = Some(Instant::now() + PROGRESS_INTERVAL);
        }
    }

    /// Erases the line, to make way for other output.
    pub fn clear(&mut self) {
        if let width @ 1.. = std::mem::take(&mut self.shown).len() {
            let _ = io::stderr().write_all(format!("\r{:width$}\r", "").as_bytes());
        }
    }
}
