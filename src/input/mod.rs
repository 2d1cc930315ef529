//! Bytes into lines: reading, wrappers, syslog headers, repeat notices and time stamps.

pub mod header;
pub mod journal;
pub mod json;
pub mod lines;
pub mod log_file;
pub mod parser;
pub mod replay_clock;
pub mod source;
pub mod stamp;
pub mod wrapper;

use crate::base::bytes::{count_digits, length_before};

/// A message, with what its headers and wrappers said of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Line<'a> {
    pub stamp: &'a [u8],
    pub host: &'a [u8],
    pub tag: &'a [u8],
    pub pid: &'a [u8],
    pub message: &'a [u8],
    /// A syslog daemon may have cut the message.
    pub cut: bool,
    /// The time is in a form that daemons use in their own files, so this may be no header at all.
    pub doubtful: bool,
    /// The bytes of colour codes and line ends that have been taken out of the message.
    pub removed: usize,
}

impl Line<'_> {
    /// The message's length when it was logged, which tells whether it may have been cut.
    pub fn logged_length(&self) -> usize {
        self.message.len() + self.removed
    }
}

/// Splits off the digits at the start of `text`.
#[inline]
pub fn split_digits(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(count_digits(text))
}

/// Splits off a word and the space after it.
#[inline]
fn split_word(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (word, rest) = text.split_at(length_before(text, [b' ']));
    Some((word, rest.get(1..)?)).filter(|_| !word.is_empty())
}

/// The value of some digits, or the largest value if they are more than nine.
pub fn saturating_number(digits: &[u8]) -> u32 {
    if digits.len() > 9 {
        return u32::MAX;
    }
    digits.iter().fold(0, |sum, digit| sum * 10 + u32::from(digit & 15))
}

/// Drops a CR, an editor's byte-order mark, and the NULs that a crash or a truncation leaves in a file.
pub fn without_stray_bytes(text: &[u8]) -> &[u8] {
    let mut text = if let [text @ .., b'\r'] = text { text } else { text };
    while let [0, rest @ ..] | [0xef, 0xbb, 0xbf, rest @ ..] = text {
        text = rest;
    }
    text
}

/// Drops CRs and newlines from the end: as they are, and as rsyslog and BSD's syslogd write them.
fn without_line_end(mut text: &[u8]) -> &[u8] {
    const LINE_ENDS: [&[u8]; 6] = [b"\r", b"\n", b"#015", b"#012", b"^M", b"^J"];
    while let Some(rest) = LINE_ENDS.iter().find_map(|end| text.strip_suffix(*end)) {
        text = rest;
    }
    text
}
