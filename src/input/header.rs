//! What syslog daemons write around a message: the header, and notices of repeats. Each part is
//! taken from its place, never searched for, so a message that quotes another line cannot pass for it.

use super::{saturating_number, split_digits, split_word, stamp, without_line_end, Line};
use crate::base::bytes::{has_prefix, length_before};
use crate::base::event::COUNT_LIMIT;

/// BusyBox's syslogd reads this much of a datagram, of which priority and time take 20 bytes.
const BUSYBOX_LIMIT: usize = 255 - 20;
/// rsyslog cuts the message that it quotes to this length, with the space before it.
const QUOTE_LIMIT: usize = 800;
const METALOG_NOTICE: &[u8] = b"                - Last output repeated ";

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

/// The host and tag of an earlier line, which under attack most lines share.
#[derive(Default)]
pub struct LatestSender {
    text: Vec<u8>,
    host_length: usize,
}

impl LatestSender {
    /// Gives what `parse` would for a line of the commonest form, and None for any other.
    #[inline(always)]
    pub fn parse<'a>(&mut self, text: &'a [u8]) -> Option<Line<'a>> {
        let (stamp, rest) = text.split_at_checked(stamp::common_length(text)?)?;
        let rest = rest.get(1..)?;
        if !(matches!(rest.get(self.text.len()), Some(b'[' | b':')) && has_prefix(rest, &self.text))
        {
            self.set(text)?;
        }
        let (sender, rest) = rest.split_at_checked(self.text.len())?;
        let (host, tag) = (sender.get(..self.host_length)?, sender.get(self.host_length + 1..)?);
        let (pid, message) = after_tag(rest)?;
        Some(Line { stamp, host, tag, pid, message: without_preamble(message), ..Line::default() })
    }

    #[inline(never)]
    fn set(&mut self, text: &[u8]) -> Option<()> {
        let Line { stamp, host, tag, .. } = parse_commonest(text)?;
        text[stamp.len() + 1..][..host.len() + 1 + tag.len()].clone_into(&mut self.text);
        self.host_length = host.len();
        Some(())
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
    if let Some(line) = parse_macos(line.stamp, rest) {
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
    let may_be_tag = matches!(first.last(), Some(b':' | b']')) || repeat_count(text).is_some();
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
        .or_else(|| repeat_count(text).map(|_| (&[][..], &[][..], text)))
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

pub fn is_facility_and_level(word: &[u8]) -> bool {
    const LEVELS: [&str; 10] = [
        ".emerg", ".alert", ".crit", ".err", ".error", ".warn", ".warning", ".notice", ".info",
        ".debug",
    ];
    LEVELS.iter().any(|level| word.ends_with(level.as_bytes()))
}

/// Gives tag, pid and message.
fn split_tag(text: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let (tag, rest) = text.split_at(length_before(text, *b"[: "));
    after_tag(rest).filter(|_| !tag.is_empty()).map(|(pid, message)| (tag, pid, message))
}

/// Gives pid and message.
#[inline(always)]
fn after_tag(text: &[u8]) -> Option<(&[u8], &[u8])> {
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
#[inline(always)]
fn without_preamble(message: &[u8]) -> &[u8] {
    if matches!(message.first(), Some(0xef | b' ' | b'[' | b'<')) {
        strip_preamble(message)
    } else {
        message
    }
}

#[cold]
fn strip_preamble(message: &[u8]) -> &[u8] {
    let message = message.strip_prefix(b"\xef\xbb\xbf").unwrap_or(message);
    let message = message.strip_prefix(b" ").unwrap_or(message);
    let after_solaris_id = || {
        let (_number, rest) = split_word(message.strip_prefix(b"[ID ")?)?;
        let (level, rest) = split_word(rest)?;
        is_facility_and_level(level.strip_suffix(b"]")?).then_some(rest)
    };
    let after_macos_level = || {
        let (level, rest) = split_word(message)?;
        matches!(level, b"<Info>:" | b"<Notice>:" | b"<Warning>:" | b"<Error>:" | b"<Debug>:")
            .then_some(rest)
    };
    after_solaris_id().or_else(after_macos_level).unwrap_or(message)
}

/// The three styles of plain text from macOS's `log show` and `log stream`. `rest` is what follows
/// the stamp and one space.
fn parse_macos<'a>(stamp: &'a [u8], rest: &'a [u8]) -> Option<Line<'a>> {
    let line = match (stamp.get(10), stamp.len()) {
        (Some(b' '), 31) => macos_syslog_style(rest).or_else(|| macos_default_style(rest)),
        (Some(b' '), 23) => macos_compact_style(rest),
        _ => None,
    }?;
    Some(Line { stamp, message: without_library(line.message), ..line })
}

/// ` HOST TAG[PID]: MESSAGE`, and then perhaps `<LEVEL>: ` in place of the colon.
fn macos_syslog_style(text: &[u8]) -> Option<Line<'_>> {
    let (host, rest) = split_word(text.strip_prefix(b" ")?)?;
    let (tag, pid, message) = split_tag(rest)?;
    Some(Line { host, tag, pid, message: without_preamble(message), ..Line::default() })
}

/// `THREAD LEVEL ACTIVITY PID TTL TAG: MESSAGE`, in padded columns.
fn macos_default_style(mut text: &[u8]) -> Option<Line<'_>> {
    let mut columns = [&text[..0]; 5];
    for column in &mut columns {
        (*column, text) = split_word(text)?;
        text = text.trim_ascii_start();
    }
    let [[b'0', b'x', ..], _, [b'0', b'x', ..], pid, _] = columns else {
        return None;
    };
    let (tag, _, message) = split_tag(text)?;
    Some(Line { tag, pid, message, ..Line::default() })
}

/// `LEVEL TAG[PID:THREAD] MESSAGE`.
fn macos_compact_style(text: &[u8]) -> Option<Line<'_>> {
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

fn split_count(text: &[u8]) -> Option<(u32, &[u8])> {
    let (digits, rest) = split_digits(text);
    let rest = rest.strip_prefix(b" time")?;
    let count = saturating_number(digits).min(COUNT_LIMIT);
    (count > 0).then_some((count, rest.strip_prefix(b"s").unwrap_or(rest)))
}

/// `last message repeated 3 times`, as BSD, macOS, sysklogd and metalog each word it.
#[cold]
fn repeat_count(message: &[u8]) -> Option<u32> {
    let counted = match message.strip_prefix(METALOG_NOTICE) {
        // This includes the line itself, unlike metalog's numbers.
        Some(b"twice -") => return Some(1),
        Some(rest) => rest,
        None => {
            let rest = message.strip_prefix(b"--- ").unwrap_or(message);
            let rest = rest.strip_prefix(b"last message ")?;
            rest.strip_prefix(b"repeated ").or_else(|| rest.strip_prefix(b"buffered "))?
        }
    };
    let (count, rest) = split_count(counted)?;
    matches!(rest.trim_ascii(), b"" | b"-" | b"---").then_some(count)
}

/// How many more times the line before this one was logged, if it is such a notice.
#[inline(always)]
pub fn repeats_of_previous_line(line: &Line<'_>) -> Option<u32> {
    matches!(line.tag, b"" | b"syslogd" | b"rsyslogd" | b"syslog")
        .then(|| repeat_count(line.message))?
}

/// `message repeated 3 times: [ text]`: replaces the message with the text, and gives the count.
#[inline(always)]
pub fn unfold(line: &mut Line<'_>) -> Option<u32> {
    let (count, rest) = split_count(line.message.strip_prefix(b"message repeated ")?)?;
    let quoted = rest.strip_prefix(b": [")?;
    let whole = quoted.trim_ascii_end().strip_suffix(b"]");
    let text = whole.unwrap_or(quoted);
    line.cut |= whole.is_none() || text.len() + line.removed >= QUOTE_LIMIT;
    let bare = without_line_end(text);
    line.removed += text.len() - bare.len();
    line.message = without_preamble(bare);
    Some(count)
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
    fn an_earlier_sender_changes_no_result() {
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
            lines.iter().flat_map(|it| lines.iter().map(move |other| (it, other)))
        {
            let mut sender = LatestSender::default();
            assert_eq!(sender.parse(first), parse_commonest(first));
            assert_eq!(sender.parse(second), parse_commonest(second));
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
