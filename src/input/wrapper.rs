//! Takes a message out of the records in which the journal and container runtimes keep it.

use super::journal::{Journal, Outcome};
use super::json::{self, Value};
use super::{header, lines, parser, split_word, stamp, without_stray_bytes, Line};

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
        .or_else(|| parser::split_stamp(text).map(|(stamp, _)| stamp))
        .or_else(|| Record::parse(text).map(|record| record.stamp))
        .or_else(of_entry)
}

#[derive(Default)]
struct Stream {
    text: Vec<u8>,
    is_unfinished: bool,
    is_too_long: bool,
}

/// What container runtimes keep of a container's output: Docker's json-file and CRI's. Both split a
/// long line into records. A later one starts wherever a client likes, so it is joined to those
/// before it, or dropped with them.
#[derive(Default)]
struct Records {
    /// The standard output and the standard error, whose records alternate freely.
    streams: [Stream; 2],
    decoded: Vec<u8>,
    /// Lines dropped for their length.
    dropped: u64,
}

/// One record's parts.
pub struct Record<'a> {
    pub stamp: &'a [u8],
    stream: usize,
    content: Content<'a>,
}

enum Content<'a> {
    /// A line's last record ends in a newline.
    Json(Value<'a>),
    Plain {
        text: &'a [u8],
        is_last: bool,
    },
}

fn stream_number(name: &[u8]) -> Option<usize> {
    [b"stdout", b"stderr"].iter().position(|known| *known == name)
}

impl<'a> Record<'a> {
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        if text.starts_with(b"{") {
            let [log @ Value::String(_), Value::String(stream), Value::String(stamp)] =
                json::pick(text, ["log", "stream", "time"])?
            else {
                return None;
            };
            return Some(Self {
                stamp,
                stream: stream_number(stream)?,
                content: Content::Json(log),
            });
        }
        // `STAMP STREAM F MESSAGE`, with `P` in place of `F` if more is to come.
        let (stamp, rest) = split_word(text)?;
        let (stream, rest) = split_word(rest)?;
        let stream = stream_number(stream).filter(|_| stamp::length(stamp) == Some(stamp.len()))?;
        let ([flag @ (b'F' | b'P'), b' ', text @ ..] | [flag @ (b'F' | b'P'), text @ ..]) = rest
        else {
            return None;
        };
        Some(Self { stamp, stream, content: Content::Plain { text, is_last: *flag == b'F' } })
    }
}

impl Records {
    /// A record was too long to be read. It was the start of a line, in a stream that is not known.
    fn note_dropped_line(&mut self) {
        for stream in &mut self.streams {
            (stream.is_unfinished, stream.is_too_long) = (true, true);
        }
    }

    /// Gives the line that this record completes, if that is no longer than `limit`.
    fn add<'a>(&'a mut self, record: Record<'a>, limit: usize) -> Option<Line<'a>> {
        let (piece, is_last) = match record.content {
            Content::Plain { text, is_last } => (text, is_last),
            Content::Json(value) => {
                self.decoded.clear();
                value.append_text(&mut self.decoded);
                let line = self.decoded.strip_suffix(b"\n");
                (line.unwrap_or(&self.decoded), line.is_some())
            }
        };
        let stream = &mut self.streams[record.stream];
        if !std::mem::replace(&mut stream.is_unfinished, !is_last) {
            stream.text.clear();
            stream.is_too_long = false;
        }
        if !stream.is_too_long && stream.text.len() + piece.len() > limit {
            stream.is_too_long = true;
            self.dropped += 1;
        }
        if stream.is_too_long {
            return None;
        }
        stream.text.extend_from_slice(piece);
        is_last.then_some(Line { stamp: record.stamp, message: &stream.text, ..Line::default() })
    }
}
