//! The parts that many forms of header have in common.

use super::{split_digits, split_word};
use crate::base::bytes::length_before;

pub fn is_facility_and_level(word: &[u8]) -> bool {
    const LEVELS: [&str; 10] = [
        ".emerg", ".alert", ".crit", ".err", ".error", ".warn", ".warning", ".notice", ".info",
        ".debug",
    ];
    LEVELS.iter().any(|level| word.ends_with(level.as_bytes()))
}

/// Gives tag, pid and message.
pub fn split_tag(text: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let (tag, rest) = text.split_at(length_before(text, *b"[: "));
    after_tag(rest).filter(|_| !tag.is_empty()).map(|(pid, message)| (tag, pid, message))
}

/// Gives pid and message.
pub fn after_tag(text: &[u8]) -> Option<(&[u8], &[u8])> {
    match text {
        [b'[', inside @ ..] => match split_digits(inside) {
            (pid, [b']', b':', b' ', message @ ..] | [b']', b':' | b' ', message @ ..]) => {
                Some((pid, message))
            }
            _ => None,
        },
        [b':', b' ', message @ ..] => Some((&[], message)),
        _ => None,
    }
}

/// Drops what syslog daemons put before a message: rsyslog's second space, RFC 5424's byte-order
/// mark, Solaris's `[ID 800047 auth.info] ` and macOS's `<Notice>: `.
pub fn without_preamble(message: &[u8]) -> &[u8] {
    if matches!(message.first(), Some(0xef | b' ' | b'[' | b'<')) {
        strip_preamble(message)
    } else {
        message
    }
}

pub fn strip_preamble(message: &[u8]) -> &[u8] {
    let message = message.strip_prefix(b"\xef\xbb\xbf").unwrap_or(message);
    let message = message.strip_prefix(b" ").unwrap_or(message);
    let after_solaris_id = || {
        let (_number, rest) = split_word(message.strip_prefix(b"[ID ")?)?;
        let (level, rest) = split_word(rest)?;
        is_facility_and_level(level.strip_suffix(b"]")?).then_some(rest)
    };
    after_solaris_id().or_else(|| after_level(message)).unwrap_or(message)
}

/// Skips `<Notice>: `, which macOS's older `syslog` command writes.
pub fn after_level(message: &[u8]) -> Option<&[u8]> {
    const LEVELS: [&[u8]; 5] = [b"<Info>:", b"<Notice>:", b"<Warning>:", b"<Error>:", b"<Debug>:"];
    split_word(message).filter(|(level, _)| LEVELS.contains(level)).map(|(_, rest)| rest)
}
