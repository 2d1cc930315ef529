//! Finds the message in each line of one source. It may lie several layers deep: under a wrapper,
//! colour codes, a container's name, a logger's stamp, and the header of the container's own syslog.

use super::header::{self, is_facility_and_level, LatestSender};
use super::wrapper::{self, Wrappers};
use super::{lines, split_digits, split_word, stamp, without_line_end, Line};
use crate::base::network::parse_address;
use memchr::memchr3;

const LAYER_LIMIT: usize = 6;
/// journalctl indents a message's later lines, which a client may have written, by more than this.
const INDENT: &[u8] = &[b' '; 17];
/// ESC and `[`: as they are, from rsyslog, and from BSD's syslogd.
const COLOUR_STARTS: [&[u8]; 3] = [b"\x1b[", b"#033[", b"^[["];
/// How far beyond a line colour codes are looked for, so that one search serves many lines.
const LOOK_AHEAD: usize = 2048;

/// What is known about a source's lines.
#[derive(Clone, Copy, Debug, Default)]
pub struct Expected {
    /// They may be a daemon's own, in which the words after a stamp only look like a header.
    pub bare_lines: bool,
    /// They are one service's whatever their tag, which may be the name of its container.
    pub any_tag: bool,
}

#[derive(Default)]
pub struct Parser {
    expected: Expected,
    /// The longest message that a wrapper's records are joined into.
    message_limit: usize,
    latest_sender: LatestSender,
    wrappers: Wrappers,
    uncoloured: Vec<u8>,
    /// The line before may have been the first piece of a message.
    follows_a_piece: bool,
    /// Some line has had colours, or a unit's name for a tag.
    has_altered_text: bool,
    /// No colour code or escaped line end comes before the last so many bytes of the block.
    plain_until: usize,
}

impl Parser {
    pub fn new(expected: Expected, message_limit: usize) -> Self {
        Self { expected, message_limit, ..Self::default() }
    }

    pub fn start_block(&mut self) {
        self.plain_until = usize::MAX;
    }

    /// Whether every line has a syslog header, and no wrapper around that.
    fn has_only_headers(&self) -> bool {
        !(self.expected.bare_lines || self.expected.any_tag || self.wrappers.are_in_use)
    }

    /// Whether a line can be skipped for lacking every tag and text that the rules know.
    pub fn allows_skipping(&self) -> bool {
        self.has_only_headers() && !self.has_altered_text
    }

    /// Messages that were too long, though none of their lines was.
    pub fn dropped(&self) -> u64 {
        self.wrappers.dropped()
    }

    /// Splits a line that has the commonest header and no wrapper, as nearly all do.
    #[inline(always)]
    pub fn split_common<'a>(&mut self, text: &'a [u8]) -> Option<Line<'a>> {
        self.has_only_headers().then_some(())?;
        self.latest_sender.parse(text)
    }

    /// False if the message from `split_common` is sure to be as the daemon wrote it. The line is the
    /// first `length` bytes of `block`.
    #[inline]
    pub fn may_have_layers(&mut self, line: &Line<'_>, block: &[u8], length: usize) -> bool {
        let after_line = block.len() - length;
        if self.plain_until > after_line {
            let ahead = &block[..length + after_line.min(LOOK_AHEAD)];
            self.plain_until = block.len() - find_escape(ahead).unwrap_or(ahead.len());
        }
        (self.plain_until > after_line && find_escape(line.message).is_some()) || is_nginx(line.tag)
    }

    /// The ways to read any line, the likeliest first. A piece of a longer message has none, and a
    /// record that completes no message gives None. `is_known` says whether a rule set reads a tag.
    #[inline(never)]
    pub fn readings<'a>(
        &'a mut self,
        raw: &'a [u8],
        is_cut: bool,
        mut is_known: impl FnMut(&[u8]) -> bool,
    ) -> Option<Vec<Line<'a>>> {
        let follows_a_piece = std::mem::replace(&mut self.follows_a_piece, lines::is_dropped(raw));
        let outer = self.wrappers.take_off(raw, self.message_limit)?;
        let uncoloured = without_colours(outer.message, &mut self.uncoloured);
        // A client's word that is all colour codes must not vanish and hide the line's guess, so a
        // coloured line is also read as it came.
        let coloured = Some(outer.message).filter(|text| text.len() > uncoloured.len());
        self.has_altered_text |= coloured.is_some();
        let mut readings = Vec::new();
        for message in [uncoloured].into_iter().chain(coloured).map(without_line_end) {
            let removed = outer.message.len() - message.len();
            let line = Line { message, removed, cut: is_cut, ..outer };
            add_readings(line, self.expected, &mut is_known, &mut readings);
        }
        readings.retain(|line| {
            let may_be_split = self.expected.any_tag && !line.tag.is_empty();
            self.follows_a_piece |= may_be_split && wrapper::may_go_on(line);
            self.has_altered_text |= header::may_name_its_unit(line);
            !(may_be_split && follows_a_piece)
        });
        Some(readings)
    }
}

/// Whether the text starts with a later line of a message, as journalctl shows one.
pub fn is_continuation(text: &[u8]) -> bool {
    text.first() == Some(&b' ') && text.starts_with(INDENT)
}

/// Takes off prefixes and headers. Nothing in a line tells whether a stamp is the daemon's own, so
/// there may be several readings.
fn add_readings<'a>(
    mut line: Line<'a>,
    expected: Expected,
    mut is_known: impl FnMut(&[u8]) -> bool,
    readings: &mut Vec<Line<'a>>,
) {
    if is_continuation(line.message) || lines::is_dropped(line.message) {
        return;
    }
    let mut doubtful = None;
    for _ in 0..LAYER_LIMIT {
        if let Some(message) = after_nginx_header(&line) {
            line.message = message;
        }
        if !line.tag.is_empty() && (!expected.any_tag || is_known(line.tag)) {
            return readings.push(line);
        }
        let unprefixed = without_prefix(&line);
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
        return readings.push(doubtful.unwrap_or(line));
    }
    let after_stamp =
        split_stamp(line.message).map(|(stamp, message)| Line { stamp, message, ..line });
    let could_be_syslogs =
        |it: &Line<'_>| !it.pid.is_empty() || !(it.doubtful || it.host.is_empty());
    readings.extend([line].into_iter().chain(after_stamp).chain(doubtful.filter(could_be_syslogs)));
}

/// Dovecot's own file has `auth(USER,...): `, and a user's name must not pass for a host or a tag.
fn has_plausible_names(line: &Line<'_>) -> bool {
    match line.host {
        [] => !line.tag.contains(&b'('),
        // A host may also be an address, or syslog-ng's chain of names.
        host => is_name(host, b".-_:%@/") || parse_address(host).is_some(),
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

/// Takes off the first of the things that loggers and container tools put before a line, short of a
/// syslog header. Each is known only at the very start, where no client writes.
fn without_prefix<'a>(line: &Line<'a>) -> Option<Line<'a>> {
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

fn is_nginx(tag: &[u8]) -> bool {
    tag.starts_with(b"nginx") || tag.starts_with(b"openresty")
}

/// nginx sends `HOST TAG: ` to the local socket, where journald expects no host and so leaves both
/// in the message.
fn after_nginx_header<'a>(line: &Line<'a>) -> Option<&'a [u8]> {
    if !line.tag.is_empty() && !is_nginx(line.tag) {
        return None;
    }
    let (host, rest) = split_word(line.message)?;
    let (tag, message) = split_word(rest)?;
    let tag = tag.strip_suffix(b":").filter(|tag| is_name(tag, b"_"))?;
    (is_name(host, b".-_") && (is_nginx(line.tag) || is_nginx(tag))).then_some(message)
}

/// The first byte that may begin a colour code or an escaped line end.
fn find_escape(text: &[u8]) -> Option<usize> {
    memchr3(0x1b, b'#', b'^', text)
}

/// `buffer` is used only if the text has colour codes.
fn without_colours<'a>(text: &'a [u8], buffer: &'a mut Vec<u8>) -> &'a [u8] {
    buffer.clear();
    let (mut kept, mut at) = (0, 0);
    while let Some(ahead) = find_escape(&text[at..]) {
        at += ahead;
        match after_code(&text[at..]) {
            Some(rest) => {
                buffer.extend_from_slice(&text[kept..at]);
                kept = text.len() - rest.len();
                at = kept;
            }
            None => at += 1,
        }
    }
    if kept == 0 {
        return text;
    }
    buffer.extend_from_slice(&text[kept..]);
    buffer
}

/// Only a code that sets colours, or clears the rest of the line. Others may end in any letter, so
/// that half of one at the end of a client's text could take the daemon's next word with it.
fn after_code(text: &[u8]) -> Option<&[u8]> {
    let inside = COLOUR_STARTS.iter().find_map(|start| text.strip_prefix(*start))?;
    let length = inside.iter().take_while(|byte| byte.is_ascii_digit() || **byte == b';').count();
    matches!(inside.get(length), Some(b'm' | b'K')).then(|| &inside[length + 1..])
}
