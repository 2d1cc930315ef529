//! Splits a syslog line into its parts. Each is taken from its place, never searched for, so a
//! message that quotes another line cannot pass for it.

use super::fields::{after_tag, is_facility_and_level, split_tag, without_preamble};
use super::line::Line;
use super::{macos, repeat, split_word, stamp};
use crate::base::bytes::{has_prefix, length_before};

/// BusyBox's syslogd reads this much of a datagram, of which priority and time take 20 bytes.
const BUSYBOX_LIMIT: usize = 255 - 20;

pub fn parse(text: &[u8]) -> Option<Line<'_>> {
    parse_commonest(text).or_else(|| parse_any(text))
}

/// `STAMP HOST TAG[PID]: MESSAGE`, which nearly every line is.
fn parse_commonest(text: &[u8]) -> Option<Line<'_>> {
    let (stamp, rest) = text.split_at_checked(stamp::common_length(text)?)?;
    let (host, rest) = split_word(rest.get(1..)?)?;
    if matches!(host, [b'<', ..] | [.., b':' | b']']) || rest.starts_with(b"/") {
        return None;
    }
    let (tag, pid, message) = split_tag(rest)?;
    Some(Line { stamp, host, tag, pid, message: without_preamble(message), ..Line::default() })
}

/// The start of an earlier line, up to the end of its tag. Under attack, most lines share it.
#[derive(Default)]
pub struct HeaderCache {
    text: Vec<u8>,
    stamp_end: usize,
    host_end: usize,
}

impl HeaderCache {
    pub fn is_start_of(&self, text: &[u8]) -> bool {
        has_prefix(text, &self.text) && matches!(text.get(self.text.len()), Some(b'[' | b':'))
    }

    /// Keeps the start of a line of the commonest form, and gives its tag.
    pub fn set<'a>(&mut self, text: &'a [u8]) -> Option<&'a [u8]> {
        let line = parse_commonest(text)?;
        (self.stamp_end, self.host_end) =
            (line.stamp.len(), line.stamp.len() + 1 + line.host.len());
        text[..self.host_end + 1 + line.tag.len()].clone_into(&mut self.text);
        Some(line.tag)
    }

    /// Gives what `parse` would, for a line that has the cached start.
    pub fn split<'a>(&self, text: &'a [u8]) -> Option<Line<'a>> {
        let (start, rest) = text.split_at_checked(self.text.len())?;
        let (stamp, host, tag) = (
            start.get(..self.stamp_end)?,
            start.get(self.stamp_end + 1..self.host_end)?,
            start.get(self.host_end + 1..)?,
        );
        let (pid, message) = after_tag(rest)?;
        Some(Line { stamp, host, tag, pid, message: without_preamble(message), ..Line::default() })
    }
}

fn parse_any(text: &[u8]) -> Option<Line<'_>> {
    let mut line = Line::default();
    let (text, versioned) = match after_priority(text) {
        Some(rest) => rest.strip_prefix(b"1 ").map_or((rest, false), |rest| (rest, true)),
        None => (text, false),
    };
    let length = if let Some(length) = stamp::common_length(text) {
        length
    } else if versioned && text.starts_with(b"- ") {
        1
    } else {
        let (stamp, length) = stamp::parse(text)?;
        line.doubtful = !stamp.is_syslog_form;
        length
    };
    line.stamp = &text[..length];
    let mut rest = text[length..].strip_prefix(b" ")?;
    if let Some(after) = after_priority(rest) {
        rest = after.strip_prefix(b" ")?;
    }
    if let Some(line) = macos::parse(line.stamp, rest) {
        return Some(line);
    }
    if versioned || !(read_metalog(rest, &mut line) || read_traditional(rest, &mut line)) {
        read_rfc5424(rest, versioned, &mut line)?;
    }
    line.tag = program_of_unit(line.tag).unwrap_or(line.tag);
    if line.tag.starts_with(b"/") {
        line.tag = line.tag.rsplit(|&byte| byte == b'/').next()?;
    }
    line.message = without_preamble(line.message);
    Some(line)
}

/// Skips `<38>`, `<4.6>` or `<auth.info>`.
fn after_priority(text: &[u8]) -> Option<&[u8]> {
    let inside = text.strip_prefix(b"<")?;
    let length = inside.iter().take(20).position(|&byte| byte == b'>')?;
    Some(&inside[length + 1..])
}

/// `journalctl -o with-unit` has `NAME.service` or `NAME@INSTANCE.service` for a tag.
fn program_of_unit(tag: &[u8]) -> Option<&[u8]> {
    let name = tag.strip_suffix(b".service")?.split(|&byte| byte == b'@').next()?;
    Some(if name == b"ssh" { b"sshd" } else { name })
}

/// Whether its stamp is in the form of `journalctl -o with-unit`.
pub fn may_name_its_unit(line: &Line<'_>) -> bool {
    matches!(line.stamp, [_, _, _, b' ', _, _, _, _, b'-', ..])
}

/// `[TAG] MESSAGE`.
fn read_metalog<'a>(text: &'a [u8], line: &mut Line<'a>) -> bool {
    let Some(([b'[', tag @ .., b']'], message)) = split_word(text).filter(|_| !line.doubtful)
    else {
        return false;
    };
    (line.tag, line.message) = (tag, message);
    true
}

/// `[HOST ][FACILITY.LEVEL ]TAG[[PID]]: MESSAGE`.
fn read_traditional<'a>(text: &'a [u8], line: &mut Line<'a>) -> bool {
    let Some((first, rest)) = split_word(text) else {
        return false;
    };
    let may_be_tag = matches!(first.last(), Some(b':' | b']')) || repeat::count_in(text).is_some();
    if may_be_tag && read_tagged(text, line) {
        return true;
    }
    // OpenWrt's logread has the level where others have the host, after a stamp of its own form.
    if !(line.doubtful && is_facility_and_level(first)) {
        line.host = first;
    }
    if read_tagged(rest, line) {
        return true;
    }
    let Some((level, tagged)) = split_word(rest) else {
        return false;
    };
    // nginx sends its host's name to the local socket, where rsyslog expects none and adds its own.
    if level.split(|&byte| byte == b'.').next() == first.split(|&byte| byte == b'.').next() {
        return read_tagged(tagged, line);
    }
    let is_busybox = is_facility_and_level(level) && read_tagged(tagged, line);
    line.cut = is_busybox && tagged.len() == BUSYBOX_LIMIT;
    is_busybox
}

fn read_tagged<'a>(text: &'a [u8], line: &mut Line<'a>) -> bool {
    // The unit of one connection is named after its addresses and ports.
    let of_instance = || {
        let (tag, rest) = text.split_at(length_before(text, *b"[ "));
        program_of_unit(tag).and(after_tag(rest)).map(|(pid, message)| (tag, pid, message))
    };
    split_tag(text)
        .or_else(of_instance)
        .or_else(|| repeat::count_in(text).map(|_| (&[][..], &[][..], text)))
        .map(|parts| (line.tag, line.pid, line.message) = parts)
        .is_some()
}

/// `HOST TAG PID MSGID DATA MESSAGE`. NetBSD leaves out the priority and version before it.
fn read_rfc5424<'a>(text: &'a [u8], versioned: bool, line: &mut Line<'a>) -> Option<()> {
    let (host, rest) = split_word(text)?;
    let (tag, rest) = split_word(rest)?;
    let (pid, rest) = split_word(rest)?;
    let (_message_id, rest) = split_word(rest)?;
    let is_number = pid.iter().all(u8::is_ascii_digit);
    if !versioned && !(line.stamp.get(10) == Some(&b'T') && (is_number || pid == b"-")) {
        return None;
    }
    let message = match after_structured_data(rest)? {
        [] => &[][..],
        [b' ', message @ ..] => message,
        _ => return None,
    };
    (line.host, line.message) = (host, message);
    line.tag = if tag == b"-" { &[] } else { tag };
    line.pid = if is_number { pid } else { &[] };
    Some(())
}

fn after_structured_data(text: &[u8]) -> Option<&[u8]> {
    if !text.starts_with(b"[") {
        return text.strip_prefix(b"-");
    }
    let (mut quoted, mut at) = (false, 0);
    loop {
        match text.get(at)? {
            b'\\' if quoted => at += 1,
            b'"' => quoted = !quoted,
            b']' if !quoted && text.get(at + 1) != Some(&b'[') => return Some(&text[at + 1..]),
            _ => {}
        }
        at += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(text: &str) -> Option<String> {
        let line = parse(text.as_bytes())?;
        Some(String::from_utf8([line.host, line.tag, line.pid, line.message].join(&b'|')).unwrap())
    }

    #[test]
    fn every_shape_gives_the_same_parts() {
        for header in [
            "Mar  5 01:02:03 gate sshd[42]: ",
            "Mar 5 01:02:03 gate sshd[42]: ",
            "Mar  5 01:02:03.250 gate sshd[42]: ",
            "Mar  5 01:02:03 <4.6> gate sshd[42]: ",
            "Mar  5 01:02:03 <auth.info> gate sshd[42]: ",
            "<4.6>Mar  5 01:02:03 gate sshd[42]: ",
            "Mar  5 01:02:03 gate auth.info sshd[42]: ",
            "Mar  5 01:02:03 gate gate.example.org sshd[42]: ",
            "Mar  5 01:02:03 gate /usr/sbin/sshd[42]: ",
            "Mar  5 01:02:03 gate sshd[42]: [ID 800047 auth.info] ",
            "Mär 05 01:02:03 gate sshd[42]: ",
            "févr. 05 01:02:03 gate sshd[42]: ",
            "3月 05 01:02:03 gate sshd[42]: ",
            "2026-03-05T01:02:03.123Z gate sshd[42]: ",
            "2026-03-05 01:02:03 gate sshd[42]: ",
            "<38>2026-03-05T01:02:03.123456+00:00 gate sshd[42]: ",
            "<38>1 2026-03-05T01:02:03+01:00 gate sshd 42 - - ",
            "<38>1 2026-03-05T01:02:03+01:00 gate sshd 42 - -  ",
            "<38>1 - gate sshd 42 ID7 [a k=\"] \\\"\"][b] \u{feff}",
            "2026-03-05T01:02:03Z gate sshd 42 - - ",
        ] {
            assert_eq!(
                parts(&format!("{header}a b: c")).as_deref(),
                Some("gate|sshd|42|a b: c"),
                "{header}"
            );
        }
    }

    #[test]
    fn hosts_tags_and_pids_may_be_odd_or_absent() {
        for (rest, expected) in [
            ("sshd[42]: a", "|sshd|42|a"),
            ("alice: sshd[42]: a", "|alice||sshd[42]: a"),
            ("192.0.2.1 sshd: a", "192.0.2.1|sshd||a"),
            ("2001:db8:: sshd: a", "2001:db8::|sshd||a"),
            ("gate last message repeated 2 times", "gate|||last message repeated 2 times"),
            ("last message repeated 2 times", "|||last message repeated 2 times"),
        ] {
            assert_eq!(parts(&format!("Mar  5 01:02:03 {rest}")).as_deref(), Some(expected));
        }
    }

    #[test]
    fn the_cache_changes_no_result() {
        let rests = [
            "gate sshd[1]: a",
            "gate sshd[22]: b",
            "gate sshd: c",
            "gate sshd2[1]: d",
            "gate sshd e",
            "sshd[1]: f",
            "<4.6> gate sshd: g",
        ];
        let lines = rests.map(|rest| format!("Mar  5 01:02:03 {rest}").into_bytes());
        for (first, second) in
            lines.iter().flat_map(|first| lines.iter().map(move |second| (first, second)))
        {
            let mut header_cache = HeaderCache::default();
            for text in [first, second] {
                let is_cached = header_cache.is_start_of(text) || header_cache.set(text).is_some();
                let line = is_cached.then(|| header_cache.split(text)).flatten();
                assert_eq!(line, parse_commonest(text));
            }
        }
    }

    #[test]
    fn a_quoted_header_is_none() {
        assert_eq!(parts("  Mar  5 01:02:03 gate sshd[42]: a"), None);
        assert_eq!(parts("Mar  5 01:02:03 gate said sshd[42]: a"), None);
        assert_eq!(parts("Mar  5 01:02:03 gate sshd 42 - - a"), None);
    }

    #[test]
    fn busybox_cuts_at_255_bytes() {
        let line = |length: usize| {
            format!("Mar  5 01:02:03 gate auth.info sshd[42]: {}", "x".repeat(length))
        };
        assert!(parse(line(225).as_bytes()).unwrap().cut);
        assert!(!parse(line(224).as_bytes()).unwrap().cut);
    }
}
