//! The forms of `journalctl -o` that list an entry's fields: verbose, export and the four of json.

use super::json::{self, Value};
use super::{stamp, Line};
use crate::base::lru_map::LruMap;

/// The journal's fields that are read, in the order of the constants below.
pub const FIELDS: [&str; 9] = [
    "MESSAGE",
    "__REALTIME_TIMESTAMP",
    "_HOSTNAME",
    "SYSLOG_IDENTIFIER",
    "_PID",
    "_COMM",
    "SYSLOG_PID",
    "_LINE_BREAK",
    "CONTAINER_PARTIAL_MESSAGE",
];
const MESSAGE: usize = 0;
const STAMP: usize = 1;
const HOST: usize = 2;
const TAG: usize = 3;
const PID: usize = 4;
/// These two stand in for a missing tag or pid.
const COMMAND: usize = 5;
const CLAIMED_PID: usize = 6;
/// These two tell that the message goes on in the process's next entry.
const LINE_BREAK: usize = 7;
const PARTIAL: usize = 8;

const CURSOR: &[u8] = b"__CURSOR=";
/// `__CURSOR=s=` and the journal's id, which no client knows.
const CURSOR_START_LENGTH: usize = CURSOR.len() + 34;
/// The most that is kept of a json-pretty entry, or of a binary field.
const SIZE_LIMIT: usize = 256 * 1024;
/// How many processes may be in the middle of a message at once.
const SENDER_LIMIT: usize = 64;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Place {
    #[default]
    Outside,
    Verbose,
    Export,
    /// In export's form for a field that is not plain text: a line with its name, eight bytes of
    /// length, and then any bytes at all.
    Binary(Option<usize>),
    /// In such a field, after its length has stopped being a guide.
    Lost,
    Pretty,
}

pub enum Outcome {
    NotAnEntry,
    Unfinished,
    /// `Journal::line` gives the entry.
    Complete,
}

/// Each sender is a tag and a pid.
struct Senders(LruMap<Vec<u8>, ()>);

impl Default for Senders {
    fn default() -> Self {
        Self(LruMap::new(SENDER_LIMIT))
    }
}

#[derive(Default)]
pub struct Journal {
    place: Place,
    fields: [Vec<u8>; FIELDS.len()],
    /// The fields of the latest complete entry.
    complete: [Vec<u8>; FIELDS.len()],
    /// The text so far of a json-pretty entry or a binary field.
    pending: Vec<u8>,
    cursor_start: Vec<u8>,
    unfinished_senders: Senders,
    /// How many messages have been dropped for being split.
    pub dropped: u64,
}

impl Journal {
    pub fn line(&self) -> Line<'_> {
        let field = |number: usize| &self.complete[number][..];
        let either = |first: usize, second: usize| match field(first) {
            [] => field(second),
            value => value,
        };
        Line {
            stamp: field(STAMP),
            host: field(HOST),
            tag: either(TAG, COMMAND),
            pid: either(PID, CLAIMED_PID),
            message: field(MESSAGE),
            ..Line::default()
        }
    }

    /// `raw` is the line as it came, and `text` the same without stray bytes.
    pub fn read(&mut self, raw: &[u8], text: &[u8]) -> Outcome {
        match self.place {
            Place::Binary(field) => self.read_binary(field, raw),
            Place::Lost if !text.starts_with(&self.cursor_start) => {}
            Place::Export if text.is_empty() => return self.end_entry(Place::Outside),
            Place::Export if !text.starts_with(CURSOR) => self.read_field(text),
            Place::Verbose if text.starts_with(b" ") || text.is_empty() => {
                // A value's later lines are indented further, and so name no field.
                self.read_field(text.get(4..).unwrap_or_default());
                // Nothing marks an entry's end, and the next may be long in coming.
                if self.fields[..=PID].iter().all(|field| !field.is_empty()) {
                    return self.end_entry(Place::Verbose);
                }
            }
            Place::Pretty if text.starts_with(b"\t") || text == b"}" => {
                self.pending.extend(text.iter().take(SIZE_LIMIT - self.pending.len()));
                if text == b"}" {
                    let document = std::mem::take(&mut self.pending);
                    self.place = Place::Outside;
                    return self.read_json(&document);
                }
            }
            _ => return self.start_entry(text),
        }
        Outcome::Unfinished
    }

    fn start_entry(&mut self, text: &[u8]) -> Outcome {
        let verbose_stamp = || {
            let (stamp, rest) = text.split_at(stamp::length(text)?);
            (rest.starts_with(b" [s=") && rest.ends_with(b"]")).then_some(stamp)
        };
        if text.starts_with(CURSOR) {
            self.cursor_start = text[..text.len().min(CURSOR_START_LENGTH)].to_vec();
            self.end_entry(Place::Export)
        } else if let Some(stamp) = verbose_stamp() {
            let outcome = self.end_entry(Place::Verbose);
            self.fields[STAMP].extend_from_slice(stamp);
            outcome
        } else if text == b"{" {
            self.pending = text.to_vec();
            self.end_entry(Place::Pretty)
        } else {
            self.place = Place::Outside;
            let framed = text.strip_prefix(b"data: ").or_else(|| text.strip_prefix(b"\x1e"));
            self.read_json(framed.unwrap_or(text))
        }
    }

    fn read_json(&mut self, text: &[u8]) -> Outcome {
        let is_entry = |values: &[Value<'_>; FIELDS.len()]| {
            values[MESSAGE] != Value::Missing
                && [STAMP, TAG, COMMAND].iter().any(|&number| values[number] != Value::Missing)
        };
        let values = text.starts_with(b"{").then(|| json::pick(text, FIELDS)).flatten();
        let Some(values) = values.filter(is_entry) else {
            return Outcome::NotAnEntry;
        };
        for (field, value) in self.fields.iter_mut().zip(values) {
            field.clear();
            value.append_bytes(field);
        }
        self.end_entry(Place::Outside)
    }

    /// `NAME=VALUE`, or in an export the name alone.
    fn read_field(&mut self, text: &[u8]) {
        let mut parts = text.splitn(2, |&byte| byte == b'=');
        let name = parts.next().unwrap_or_default();
        let number = FIELDS.iter().position(|known| known.as_bytes() == name);
        match (parts.next(), number) {
            (Some(value), Some(number)) => value.clone_into(&mut self.fields[number]),
            (None, _) if self.place == Place::Export => {
                self.pending.clear();
                self.place = Place::Binary(number);
            }
            _ => {}
        }
    }

    fn read_binary(&mut self, field: Option<usize>, raw: &[u8]) {
        self.pending.extend_from_slice(raw);
        if let Some((length, value)) = self.pending.split_first_chunk() {
            match u64::from_le_bytes(*length) {
                // It may hold a line that is dropped for its length, and then cannot be measured.
                length if length > super::lines::LINE_LIMIT as u64 - 8 => {
                    self.fields[MESSAGE].clear();
                    self.place = Place::Lost;
                }
                length if length <= value.len() as u64 => {
                    field.into_iter().for_each(|it| value.clone_into(&mut self.fields[it]));
                    self.place = Place::Export;
                }
                _ => {}
            }
        }
        self.pending.push(b'\n');
    }

    /// A message that journald or Docker has split is dropped whole: its later pieces start wherever
    /// a client likes.
    fn end_entry(&mut self, next: Place) -> Outcome {
        self.place = next;
        std::mem::swap(&mut self.fields, &mut self.complete);
        self.fields.iter_mut().for_each(Vec::clear);
        let line = self.line();
        let (sender, is_empty) = ([line.tag, line.pid].concat(), line.message.is_empty());
        let is_later_piece = self.unfinished_senders.0.remove(&sender);
        let goes_on = self.complete[LINE_BREAK] == b"line-max" || self.complete[PARTIAL] == b"true";
        if goes_on {
            self.dropped += u64::from(!is_later_piece);
            self.unfinished_senders.0.entry(sender);
        }
        if is_empty || is_later_piece || goes_on {
            Outcome::Unfinished
        } else {
            Outcome::Complete
        }
    }
}
