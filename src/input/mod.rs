//! Bytes into lines: reading, wrappers, syslog headers, repeat notices and time stamps.

mod container;
mod decoration;
mod fields;
pub mod header;
pub mod journal;
pub mod json;
pub mod layers;
pub mod line;
pub mod lines;
pub mod log_file;
mod macos;
mod month;
pub mod not_text;
pub mod parser;
pub mod prefix;
pub mod repeat;
pub mod replay_clock;
pub mod rotation;
pub mod source;
pub mod stamp;
pub mod timeline;
pub mod wrapper;

/// Splits off the digits at the start of `text`.
pub fn split_digits(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(crate::base::bytes::count_digits(text))
}

/// Splits off a word and the space after it.
fn split_word(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (word, rest) = text.split_at(crate::base::bytes::length_before(text, [b' ']));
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
