//! Runs a compiled pattern on a message, by backtracking that remembers its dead ends.

use super::pattern::{Part, Pattern, Place, Span, Step, SPAN_LIMIT};
use crate::base::bytes::{count_digits, find_last, has_prefix, length_before};
use crate::base::network::{leading_ipv4, parse_address};
use crate::input::{saturating_number, stamp};
use std::net::IpAddr;
use std::ops::Range;

/// Each text place tries each position about once, so only a pattern with very many alternatives
/// can come near this.
const RETRY_LIMIT: u32 = 1 << 20;
/// The longest IPv6 address.
const ADDRESS_LENGTH: usize = 45;

/// What a rule of any form has read from a message. Of two places of one kind, the later counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Captures<'a> {
    pub address: Option<IpAddr>,
    pub port: Option<u16>,
    pub count: Option<u32>,
    pub prefix: Option<u32>,
    pub seconds: Option<u32>,
    pub user: Option<&'a [u8]>,
    pub id: Option<&'a [u8]>,
    pub service: Option<&'a [u8]>,
}

#[derive(Clone, Copy)]
enum Value {
    None,
    Address(IpAddr),
    Port(u16),
    Text(Place),
}

/// A place that has matched, or a choice whose other way has yet to be tried. That way starts at the
/// end of `extent`.
struct Mark {
    step: usize,
    extent: Range<usize>,
    value: Value,
    /// Where else the place might end.
    other_ends: Range<usize>,
}

/// The number of a step, and the position in the message after its literal text.
type Way = (usize, usize);

#[derive(Default)]
pub struct Matcher {
    /// The marks along the way so far. To go back is to drop some, so what is left after a match is
    /// what it has captured.
    trail: Vec<Mark>,
    /// For each span, a range of positions at which it need not end again. A message is no longer
    /// than a line may be, so a position fits 16 bits.
    dead_ends: [(u16, u16); SPAN_LIMIT],
    retries: u32,
}

impl Matcher {
    /// After a match, adds what it has read to `captures`, and gives the time stamp if it has read one.
    #[inline(always)]
    pub fn capture<'a: 'c, 'c>(
        &self,
        message: &'a [u8],
        captures: &mut Captures<'c>,
    ) -> Option<&'a [u8]> {
        let mut stamp = None;
        for mark in &self.trail {
            let text = || message.get(mark.extent.clone());
            match mark.value {
                Value::Address(address) => captures.address = Some(address),
                Value::Port(port) => captures.port = Some(port),
                Value::Text(Place::User) => captures.user = text(),
                Value::Text(Place::Id) => captures.id = text(),
                Value::Text(Place::Service) => captures.service = text(),
                Value::Text(Place::Time) => stamp = text(),
                Value::Text(Place::Count) => captures.count = text().map(saturating_number),
                Value::Text(Place::Prefix) => captures.prefix = text().map(saturating_number),
                Value::Text(Place::Seconds) => captures.seconds = text().map(saturating_number),
                Value::Text(_) | Value::None => {}
            }
        }
        stamp
    }

    fn address_mark(&self) -> Option<usize> {
        self.trail.iter().rposition(|mark| matches!(mark.value, Value::Address(_)))
    }

    /// After a match, where its address ends.
    pub fn address_end(&self) -> Option<usize> {
        self.address_mark().map(|index| self.trail[index].extent.end)
    }

    /// After a match of a message of this length: whether the whole message would have given the
    /// same, had this one been cut. The match must end in free text, and no free text before the
    /// address may take all that it can, since the cut may have taken the true last address.
    #[cold]
    pub fn survives_a_cut(&self, pattern: &Pattern, length: usize) -> bool {
        let is_open_end = |mark: &Mark| {
            matches!(mark.value, Value::Text(Place::Text)) && mark.extent.end == length
        };
        let takes_all = |mark: &Mark| match &pattern.steps[mark.step].part {
            Part::Span(span) => !span.shortest && span.excluded.is_empty(),
            _ => false,
        };
        let before_address = &self.trail[..self.address_mark().unwrap_or(0)];
        self.trail.iter().any(is_open_end) && !before_address.iter().any(takes_all)
    }

    /// Whether the pattern matches all of the message.
    #[inline(never)]
    pub fn matches(&mut self, pattern: &Pattern, message: &[u8]) -> bool {
        let steps = &pattern.steps[..];
        let Some(mut way) = enter(steps, message, 0, 0) else { return false };
        self.trail.clear();
        self.dead_ends = [(0, 0); SPAN_LIMIT];
        self.retries = 0;
        loop {
            let (index, at) = way;
            let (step, rest) = (&steps[index], &message[at..]);
            let mut mark = |end, value, other_ends| {
                self.trail.push(Mark { step: index, extent: at..end, value, other_ends });
            };
            let onward = match step.part {
                Part::Choice(other) => {
                    let first = enter(steps, message, step.next, at);
                    let second = enter(steps, message, other, at);
                    if let (Some(_), Some((_, end))) = (first, second) {
                        mark(end, Value::None, 0..0);
                    }
                    first.or(second)
                }
                Part::Token(Place::Address) => match leading_ipv4(rest) {
                    Some((address, length)) => {
                        mark(at + length, Value::Address(address), 0..0);
                        enter(steps, message, step.next, at + length)
                    }
                    None => {
                        mark(at, Value::None, at + 2..at + ipv6_length(rest) + 1);
                        None
                    }
                },
                Part::Token(place) => match token(place, rest) {
                    Some((value, length @ 1..)) => {
                        mark(at + length, value, 0..0);
                        enter(steps, message, step.next, at + length)
                    }
                    _ => None,
                },
                Part::Span(ref span) => {
                    let mut ends = span_ends(span, message, at, &mut self.dead_ends[span.index]);
                    end_span(span, &steps[step.next].text, message, &mut ends).map(|(end, at)| {
                        mark(end, Value::Text(span.place), ends);
                        (step.next, at)
                    })
                }
                Part::End if rest.is_empty() => return true,
                Part::End | Part::Jump => None,
            };
            let Some(next) = onward.or_else(|| self.go_back(steps, message)) else { return false };
            way = next;
        }
    }

    /// Goes back to the last mark that has another way to try.
    #[inline(never)]
    fn go_back(&mut self, steps: &[Step], message: &[u8]) -> Option<Way> {
        self.retries += 1;
        while let Some(mark) = self.trail.last_mut().filter(|_| self.retries < RETRY_LIMIT) {
            let Step { part, next, .. } = &steps[mark.step];
            let way = match part {
                &Part::Choice(other) => return self.trail.pop().map(|it| (other, it.extent.end)),
                _ if mark.other_ends.is_empty() => None,
                Part::Span(span) => {
                    let found = end_span(span, &steps[*next].text, message, &mut mark.other_ends);
                    found.inspect(|&(end, _)| mark.extent.end = end).map(|(_, at)| (*next, at))
                }
                _ => end_ipv6(steps, message, mark),
            };
            if way.is_some() {
                return way;
            }
            self.trail.pop();
        }
        None
    }
}

/// Passes a step's literal text, if the message has that at `at`.
#[inline(always)]
fn enter(steps: &[Step], message: &[u8], index: usize, at: usize) -> Option<Way> {
    let text = &steps[index].text;
    has_prefix(message.get(at..)?, text).then(|| (index, at + text.len()))
}

/// Reads a token other than `<addr>` from the start of the text, and gives it with its length.
fn token(place: Place, text: &[u8]) -> Option<(Value, usize)> {
    Some(match place {
        Place::Port => {
            let (mut port, mut length) = (0, 0);
            while let Some(digit @ b'0'..=b'9') = text.get(length) {
                (port, length) = (port * 10 + u32::from(digit & 15), length + 1);
                (port <= u16::MAX.into() && length < 10).then_some(())?;
            }
            (Value::Port(port as u16), length)
        }
        Place::Host => {
            let length = host_length(text);
            (parse_address(&text[..length]).map_or(Value::None, Value::Address), length)
        }
        Place::Time => (Value::Text(place), stamp::length(text)?),
        _ => (Value::Text(place), count_digits(text)),
    })
}

/// Where a span that starts at `at` may end, without the ends that it has had before. From now on
/// these are dead too, since the matcher comes here again only when all of them have failed.
fn span_ends(span: &Span, message: &[u8], at: usize, dead: &mut (u16, u16)) -> Range<usize> {
    let (dead_from, dead_to) = (usize::from(dead.0), usize::from(dead.1));
    let (first, rest) = (at + span.least_length(), &message[at..]);
    if (dead_from..dead_to).contains(&at) && first < dead_to {
        return 0..0;
    }
    let longest = match span.excluded[..] {
        [] => rest.len(),
        [a] => length_before(rest, [a]),
        [a, b] => length_before(rest, [a, b]),
        _ => rest.iter().take_while(|byte| !span.excluded.contains(byte)).count(),
    };
    let last = at + longest;
    *dead = (first as u16, last as u16 + 1);
    let start = if span.ends_only_at_its_longest { first.max(last) } else { first };
    start..if dead_to == last + 1 { dead_from } else { last + 1 }
}

/// Takes from `ends`, in the span's order, up to the next at which the pattern can go on with this
/// literal text. Gives that end, and the position after the text.
#[inline(always)]
fn end_span(
    span: &Span,
    text: &[u8],
    message: &[u8],
    ends: &mut Range<usize>,
) -> Option<(usize, usize)> {
    loop {
        if let Some((offset, byte)) = span.anchor_byte.filter(|_| ends.len() > 1) {
            let signs = message.get(ends.start + offset..message.len().min(ends.end + offset))?;
            if span.shortest {
                ends.start += length_before(signs, [byte]);
            } else {
                ends.end = ends.start + find_last(signs, byte)? + 1;
            }
        }
        let end = if span.shortest { ends.next() } else { ends.next_back() }?;
        let at = end + text.len();
        if has_prefix(message.get(end..)?, text) && span.after_literal.admits(message.get(at)) {
            return Some((end, at));
        }
    }
}

/// The most that an IPv6 address could take of the text.
#[cold]
fn ipv6_length(text: &[u8]) -> usize {
    let is_part = |byte: &&u8| byte.is_ascii_hexdigit() || matches!(byte, b':' | b'.');
    text.iter().take(ADDRESS_LENGTH + 1).take_while(is_part).count()
}

/// A colon or a dot may belong to what follows, as in `2001:db8::1:22`. Longest first.
#[cold]
fn end_ipv6(steps: &[Step], message: &[u8], mark: &mut Mark) -> Option<Way> {
    let (start, next) = (mark.extent.start, steps[mark.step].next);
    let (way, address, end) = mark.other_ends.by_ref().rev().find_map(|end| {
        let with_zone = match &message[end..] {
            [b'%', name @ ..] => end + 1 + zone_length(name),
            [digit, ..] if digit.is_ascii_hexdigit() => return None,
            _ => end,
        };
        let way = enter(steps, message, next, with_zone)?;
        Some((way, parse_address(&message[start..end])?, with_zone))
    })?;
    (mark.value, mark.extent.end) = (Value::Address(address), end);
    Some(way)
}

/// An interface's name may hold a dot, but one at its end belongs to the sentence.
fn zone_length(text: &[u8]) -> usize {
    let is_part = |byte: &&u8| byte.is_ascii_alphanumeric() || b"._-".contains(byte);
    let word = &text[..text.iter().take(64).take_while(is_part).count()];
    word.iter().rposition(|&byte| byte != b'.').map_or(0, |last| last + 1)
}

fn host_length(text: &[u8]) -> usize {
    let is_part = |byte: &&u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte);
    let word = &text[..text.iter().take(256).take_while(is_part).count()];
    word.strip_suffix(b":").filter(|_| !word.ends_with(b"::")).unwrap_or(word).len()
}

#[cfg(test)]
#[path = "differential.rs"]
mod differential;

#[cfg(test)]
mod tests {
    use super::*;

    fn run(pattern: &str, message: &str) -> Option<Matcher> {
        let mut matcher = Matcher::default();
        matcher.matches(&Pattern::compile(pattern).unwrap(), message.as_bytes()).then_some(matcher)
    }

    fn address_in(pattern: &str, message: &str) -> Option<IpAddr> {
        let mut captures = Captures::default();
        run(pattern, message).expect(pattern).capture(message.as_bytes(), &mut captures);
        captures.address
    }

    #[test]
    fn finds_the_address_that_the_pattern_means() {
        let two = "x from 192.0.2.1 y from 192.0.2.2 z";
        for (pattern, message, address) in [
            ("<text> from <addr> <text>", two, "192.0.2.2"),
            ("<text?> from <addr> <text>", two, "192.0.2.1"),
            ("<text^y> from <addr> <text>", two, "192.0.2.1"),
            ("<addr>:<port>", "2001:db8::1:2222", "2001:db8::1"),
            ("<addr>: bye", "2001:db8::: bye", "2001:db8::"),
            ("[<addr>]", "[fe80::1%eth0]", "fe80::1"),
            ("<addr>. bye", "fe80::1%eth0.5. bye", "fe80::1"),
            ("<addr>:<port>", "::ffff:192.0.2.1:22", "192.0.2.1"),
            ("{a|ab|}c <host>: x", "abc 192.0.2.1: x", "192.0.2.1"),
        ] {
            assert_eq!(address_in(pattern, message), address.parse().ok(), "{pattern}");
        }
    }

    #[test]
    fn matches_whole_messages_only() {
        for (pattern, message) in [
            ("from <addr>", "x from 192.0.2.1"),
            ("from <addr>", "from 192.0.2.1.example.org"),
            ("from <addr> port <port>", "from 192.0.2.1 port 65536"),
            ("a <word> b", "a  b"),
        ] {
            assert!(run(pattern, message).is_none(), "{message}");
        }
        assert_eq!(address_in("from <host>", "from 192.0.2.1.example.org"), None);
    }

    #[test]
    fn knows_which_matches_survive_a_cut() {
        let message = "x from 192.0.2.1: y";
        let survives = |source| {
            let pattern = Pattern::compile(source).unwrap();
            run(source, message).unwrap().survives_a_cut(&pattern, message.len())
        };
        assert!(survives("<user^:> from <addr>: <text>"));
        assert!(!survives("<user> from <addr>: <text>"));
        assert!(!survives("<user^:> from <addr>: y"));
    }

    #[test]
    fn a_long_name_full_of_separators_cannot_hide_the_match() {
        let message = format!("a b c d from 192.0.2.1 {}", " ".repeat(16_000));
        let found = address_in("<text> <text> <text> <text> from <addr> <text>", &message);
        assert_eq!(found, "192.0.2.1".parse().ok());
    }
}
