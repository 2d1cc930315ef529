//! Finds the message under the prefixes and headers of a line, which may lie several deep: a
//! container's name, a logger's stamp, and then the header of the container's own syslog daemon.

use super::line::Line;
use super::{header, lines, prefix};

const LAYER_LIMIT: usize = 6;
/// journalctl indents a message's later lines, which a client may have written, by more than this.
const INDENT: &[u8] = &[b' '; 17];

/// What is known about a source's lines.
#[derive(Clone, Copy, Debug, Default)]
pub struct Expected {
    /// They may be a daemon's own, in which the words after a stamp only look like a header.
    pub bare_lines: bool,
    /// They are one service's whatever their tag, which may be the name of its container.
    pub any_tag: bool,
}

/// The ways to read a line, the likeliest first. Nothing in a line tells whether a stamp is the
/// daemon's own, so the first reading that a rule knows is taken.
pub type Readings<'a> = [Option<Line<'a>>; 3];

pub fn is_continuation(text: &[u8]) -> bool {
    text.first() == Some(&b' ') && text.starts_with(INDENT)
}

pub fn readings<'a>(
    mut line: Line<'a>,
    expected: Expected,
    mut is_known: impl FnMut(&[u8]) -> bool,
) -> Readings<'a> {
    if is_continuation(line.message) || lines::is_dropped(line.message) {
        return [None; 3];
    }
    let mut doubtful = None;
    for _ in 0..LAYER_LIMIT {
        if let Some(message) = prefix::after_nginx_header(&line) {
            line.message = message;
        }
        if !line.tag.is_empty() && (!expected.any_tag || is_known(line.tag)) {
            return [Some(line), None, None];
        }
        let unprefixed = prefix::take_off(&line);
        let is_plausible = |inner: &Line<'_>| !expected.bare_lines || has_plausible_names(inner);
        if let Some(inner) = header::parse(line.message).filter(is_plausible) {
            let inner = inside(&line, inner);
            let is_whole = !inner.doubtful && !inner.host.is_empty() && !inner.pid.is_empty();
            if inner.tag.is_empty() || is_known(inner.tag) || (is_whole && unprefixed.is_none()) {
                (line, doubtful) = (inner, None);
                continue;
            }
            doubtful = Some(inner);
        }
        match unprefixed {
            Some(inner) => line = inner,
            None => break,
        }
    }
    if line.tag.is_empty() && !expected.bare_lines {
        return [doubtful.or(Some(line)), None, None];
    }
    let after_stamp =
        prefix::split_stamp(line.message).map(|(stamp, message)| Line { stamp, message, ..line });
    let could_be_syslogs =
        |it: &Line<'_>| !it.pid.is_empty() || !(it.doubtful || it.host.is_empty());
    [Some(line), after_stamp, doubtful.filter(could_be_syslogs)]
}

/// Dovecot's own file has `auth(USER,...): `, and a user's name must not pass for a host or a tag.
fn has_plausible_names(line: &Line<'_>) -> bool {
    match line.host {
        [] => !line.tag.contains(&b'('),
        host => prefix::is_host_name(host),
    }
}

/// The outer stamp is the likelier to have a year and a zone.
fn inside<'a>(outer: &Line<'a>, inner: Line<'a>) -> Line<'a> {
    Line {
        stamp: if outer.stamp.is_empty() { inner.stamp } else { outer.stamp },
        host: if inner.host.is_empty() { outer.host } else { inner.host },
        cut: outer.cut || inner.cut,
        removed: outer.removed,
        ..inner
    }
}
