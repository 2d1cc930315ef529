//! Small helpers for the wording of messages.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

/// Foreign text made fit for one line of our log: printable ASCII, single spaces, bounded.
pub fn printable(bytes: &[u8], limit: usize) -> String {
    let mut line = String::new();
    let words = bytes.split(u8::is_ascii_whitespace);
    for word in words.filter(|word| !word.is_empty()) {
        if !line.is_empty() {
            line.push(' ');
        }
        for &byte in word {
            if line.len() >= limit {
                return line + "...";
            }
            line.push(if byte.is_ascii_graphic() { char::from(byte) } else { '?' });
        }
    }
    line
}

/// A value from the command line or a file, made fit to quote in an error.
pub fn shown(value: &str) -> String {
    match printable(value.as_bytes(), 60) {
        empty if empty.is_empty() => "\"\"".to_owned(),
        text => text,
    }
}

/// `1 address`, `2 addresses`.
pub fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    match count.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        count if noun.ends_with('s') => format!("{count} {noun}es"),
        count => format!("{count} {noun}s"),
    }
}

/// The known name that a mistyped one was most likely meant to be.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed: Vec<u8> = typed.bytes().take(64).map(|b| b.to_ascii_lowercase()).collect();
    known.into_iter().min_by_key(|name| {
        let name = name.to_ascii_lowercase().into_bytes();
        let is_stem = typed.len() > 2 && name.starts_with(&typed) || typed.starts_with(&name);
        let distance = edit_distance(&typed, &name);
        (if is_stem { distance.min(2) } else { distance }, distance)
    })
}

/// `unknown directive LIMT (LIMIT?)`.
pub fn unknown<'a>(kind: &str, typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    match nearest(typed, known) {
        Some(name) => format!("unknown {kind} {} ({name}?)", shown(typed)),
        None => format!("unknown {kind} {}", shown(typed)),
    }
}

fn edit_distance(a: &[u8], b: &[u8]) -> usize {
    let mut row: Vec<usize> = (0..=b.len()).collect();
    for (i, from) in a.iter().enumerate() {
        let mut diagonal = std::mem::replace(&mut row[0], i + 1);
        for (j, to) in b.iter().enumerate() {
            let best = (diagonal + usize::from(from != to)).min(row[j].min(row[j + 1]) + 1);
            diagonal = std::mem::replace(&mut row[j + 1], best);
        }
    }
    row[b.len()]
}

pub fn parse_count(text: &str) -> Result<u8, String> {
    let count = text.parse().ok().filter(|&count| count > 0);
    count.ok_or_else(|| format!("the count must be 1 to 255, not {}", shown(text)))
}

pub fn number<T: FromStr + PartialOrd + Display>(
    text: &str,
    range: RangeInclusive<T>,
) -> Result<T, String> {
    let value = text.parse().ok().filter(|value| range.contains(value));
    value.ok_or_else(|| {
        format!("{} is not a number from {} to {}", shown(text), range.start(), range.end())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn foreign_text_becomes_one_bounded_line() {
        assert_eq!(printable(b" a\n\tb\x1b[0m\xff\n", 80), "a b?[0m?");
        assert_eq!(printable(b"abcdef", 3), "abc...");
    }

    #[test]
    fn suggests_the_likely_name() {
        let known = ["pam", "postfix", "postgresql", "sshd", "sshd-probes"];
        assert_eq!(nearest("postgres", known), Some("postgresql"));
        assert_eq!(nearest("POSTFX", known), Some("postfix"));
        assert_eq!(nearest("ssh", known), Some("sshd"));
    }
}
