//! What loggers and container tools put before a line, short of a syslog header. Each is known
//! only at the very start, where no client writes.

use super::fields::is_facility_and_level;
use super::line::Line;
use super::{split_digits, split_word, stamp};
use crate::base::network::parse_address;

/// Takes off the first prefix, if there is one.
pub fn take_off<'a>(line: &Line<'a>) -> Option<Line<'a>> {
    let text = line.message;
    if let Some((stamp, message)) = split_loggers_stamp(text) {
        return Some(Line { stamp, message, ..*line });
    }
    if let Some((host, message)) = split_container(text) {
        return Some(Line { host, message, ..*line });
    }
    after_socklogs_fields(text).map(|message| Line { message, ..*line })
}

/// A stamp that a daemon does not write itself: TAI64N, svlogd's five decimals, or the nine of
/// `docker logs -t`, s6-log and tai64nlocal.
fn split_loggers_stamp(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let decimals = text.get(19..)?.strip_prefix(b".").map_or(0, |it| split_digits(it).0.len());
    (text.starts_with(b"@") || matches!(decimals, 5 | 9)).then(|| split_stamp(text))?
}

/// Any stamp, and the one or two spaces after it.
pub fn split_stamp(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (stamp, rest) = text.split_at(stamp::parse(text)?.1);
    let rest = rest.strip_prefix(b" ")?;
    // Only s6-log writes two. After any other stamp the second is the line's own.
    Some((stamp, rest.strip_prefix(b" ").filter(|_| stamp.len() == 29).unwrap_or(rest)))
}

fn is_name(word: &[u8], signs: &[u8]) -> bool {
    word.first().is_some_and(u8::is_ascii_alphanumeric)
        && word.iter().all(|byte| byte.is_ascii_alphanumeric() || signs.contains(byte))
}

/// Also an address, or syslog-ng's chain of names.
pub fn is_host_name(word: &[u8]) -> bool {
    is_name(word, b".-_:%@/") || parse_address(word).is_some()
}

/// `NAME  | ` from compose and swarm, `[NAME] | ` from podman-compose, `[pod/POD/NAME] ` from kubectl.
fn split_container(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (word, rest) = split_word(text)?;
    let name = if let [b'[', name @ .., b']'] = word { name } else { word };
    let message = if word.starts_with(b"[pod/") {
        rest
    } else {
        rest.trim_ascii_start().strip_prefix(b"| ")?
    };
    is_name(name, b".-_@/").then_some((name, message))
}

/// `[SENDER: ]auth.info: `. What follows is as the daemon sent it to syslog, and starts with a stamp.
fn after_socklogs_fields(text: &[u8]) -> Option<&[u8]> {
    fn split_field(text: &[u8]) -> Option<(&[u8], &[u8])> {
        let (word, rest) = split_word(text)?;
        Some((word.strip_suffix(b":")?, rest))
    }
    let mut field = split_field(text)?;
    while parse_address(field.0).is_some() || matches!(split_digits(field.0), ([_, ..], [])) {
        field = split_field(field.1)?;
    }
    (is_facility_and_level(field.0) && stamp::length(field.1).is_some()).then_some(field.1)
}

pub fn is_nginx(tag: &[u8]) -> bool {
    tag.starts_with(b"nginx") || tag.starts_with(b"openresty")
}

/// nginx sends `HOST TAG: ` to the local socket, where journald expects no host and so leaves both
/// in the message.
pub fn after_nginx_header<'a>(line: &Line<'a>) -> Option<&'a [u8]> {
    if !line.tag.is_empty() && !is_nginx(line.tag) {
        return None;
    }
    let (host, rest) = split_word(line.message)?;
    let (tag, message) = split_word(rest)?;
    let tag = tag.strip_suffix(b":").filter(|tag| is_name(tag, b"_"))?;
    (is_name(host, b".-_") && (is_nginx(line.tag) || is_nginx(tag))).then_some(message)
}
