//! Takes a message out of the records in which the journal and container runtimes keep it.

use super::container::{Record, Records};
use super::journal::{Journal, Outcome};
use super::json::{self, Value};
use super::line::Line;
use super::{header, lines, prefix, without_stray_bytes};

/// Where Docker's log drivers and journald split a long line of a program's output.
const PIECE_LENGTHS: [usize; 2] = [16 * 1024, 48 * 1024];

#[derive(Default)]
pub struct Wrappers {
    journal: Journal,
    records: Records,
    /// Some line has had a wrapper. Later lines may then depend on each other, so none can be skipped.
    pub are_in_use: bool,
}

impl Wrappers {
    /// A line without a wrapper is given as a bare message. None if no message is complete.
    pub fn take_off<'a>(&'a mut self, raw: &'a [u8], limit: usize) -> Option<Line<'a>> {
        let text = without_stray_bytes(raw);
        match self.journal.read(raw, text) {
            Outcome::NotAnEntry => {}
            outcome => {
                self.are_in_use = true;
                return matches!(outcome, Outcome::Complete).then(|| self.journal.line());
            }
        }
        if let Some(record) = Record::parse(text) {
            self.are_in_use = true;
            return self.records.add(record, limit);
        }
        if lines::is_dropped(raw) {
            self.records.note_dropped_line();
        }
        Some(Line { message: text, ..Line::default() })
    }

    /// Messages dropped for their length.
    pub fn dropped(&self) -> u64 {
        self.records.dropped + self.journal.dropped
    }
}

/// Whether the next line may be the rest of this one's message, under a header of its own.
pub fn may_go_on(line: &Line<'_>) -> bool {
    PIECE_LENGTHS.contains(&line.logged_length())
}

/// The time stamp of a line by itself, whether or not a rule knows the line.
pub fn stamp_of(line: &[u8]) -> Option<&[u8]> {
    let text = without_stray_bytes(line);
    let of_entry = || match json::pick(text, ["__REALTIME_TIMESTAMP"])? {
        [Value::String(stamp)] => Some(stamp),
        _ => None,
    };
    (header::parse(text).map(|line| line.stamp))
        .or_else(|| prefix::split_stamp(text).map(|(stamp, _)| stamp))
        .or_else(|| Record::parse(text).map(|record| record.stamp))
        .or_else(of_entry)
}
