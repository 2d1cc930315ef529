//! One line on a terminal that shows how far a long replay has come.

use crate::base::text::counted;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_millis(250);

pub struct Progress {
    /// The input's size, if it is a file.
    size: Option<u64>,
    /// None if there is no one to show it to.
    next_due: Option<Instant>,
    shown: String,
}

impl Progress {
    pub fn new(is_wanted: bool, size: Option<u64>) -> Self {
        let next_due = (is_wanted && io::stderr().is_terminal()).then(|| Instant::now() + INTERVAL);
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
            self.next_due = Some(Instant::now() + INTERVAL);
        }
    }

    /// Erases the line, to make way for other output.
    pub fn clear(&mut self) {
        if let width @ 1.. = std::mem::take(&mut self.shown).len() {
            let _ = io::stderr().write_all(format!("\r{:width$}\r", "").as_bytes());
        }
    }
}
