//! The headers of macOS's `log show` and `log stream`, in their three styles of plain text.

use super::line::Line;
use super::{split_digits, split_word};

/// `rest` is what follows the stamp and one space.
pub fn parse<'a>(stamp: &'a [u8], rest: &'a [u8]) -> Option<Line<'a>> {
    let line = match (stamp.get(10), stamp.len()) {
        (Some(b' '), 31) => syslog_style(rest).or_else(|| default_style(rest)),
        (Some(b' '), 23) => compact_style(rest),
        _ => None,
    }?;
    Some(Line { stamp, message: without_library(line.message), ..line })
}

/// ` HOST TAG[PID]: MESSAGE`, and then perhaps `<LEVEL>: ` in place of the colon.
fn syslog_style(text: &[u8]) -> Option<Line<'_>> {
    let (host, rest) = split_word(text.strip_prefix(b" ")?)?;
    let (tag, pid, message) = super::fields::split_tag(rest)?;
    Some(Line {
        host,
        tag,
        pid,
        message: super::fields::without_preamble(message),
        ..Line::default()
    })
}

/// `THREAD LEVEL ACTIVITY PID TTL TAG: MESSAGE`, in padded columns.
fn default_style(mut text: &[u8]) -> Option<Line<'_>> {
    let mut columns = [&text[..0]; 5];
    for column in &mut columns {
        (*column, text) = split_word(text)?;
        text = text.trim_ascii_start();
    }
    let [[b'0', b'x', ..], _, [b'0', b'x', ..], pid, _] = columns else {
        return None;
    };
    let (tag, _, message) = super::fields::split_tag(text)?;
    Some(Line { tag, pid, message, ..Line::default() })
}

/// `LEVEL TAG[PID:THREAD] MESSAGE`.
fn compact_style(text: &[u8]) -> Option<Line<'_>> {
    let ([b'D', b'f' | b'b', b' '] | [b'I' | b'E' | b'F', b' ', b' '], rest) =
        text.split_first_chunk()?
    else {
        return None;
    };
    let (process, message) = split_word(rest)?;
    let (tag, inside) = process.split_at(process.iter().position(|&byte| byte == b'[')?);
    let (pid, [b':', .., b']']) = split_digits(&inside[1..]) else {
        return None;
    };
    Some(Line { tag, pid, message, ..Line::default() })
}

/// Drops `(libpam.2.dylib) ` or `(pam_opendirectory.so.2) `.
fn without_library(message: &[u8]) -> &[u8] {
    match split_word(message) {
        Some(([b'(', name @ .., b')'], rest))
            if name.ends_with(b".dylib") || name.ends_with(b".so.2") =>
        {
            rest
        }
        _ => message,
    }
}
