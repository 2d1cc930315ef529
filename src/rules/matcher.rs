//! Runs a compiled pattern on a message, by backtracking that remembers its dead ends.

use super::pattern::{Part, Pattern, Place, Span, Step, SPAN_LIMIT};
use crate::base::bytes::{are_equal, count_digits, find_last, has_prefix, length_before};
use crate::base::network::{leading_ipv4, parse_address};
use crate::input::{saturating_number, split_digits, stamp};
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

/// A place that has matched, or a choice whose other way has yet to be tried.
struct Mark {
    step: usize,
    extent: Range<usize>,
    value: Value,
    /// Where else the place might end.
    other_ends: Range<usize>,
}

/// The number of a step, and the position in the message at which it is to match.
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
    latest_ipv4: LatestIpv4,
}

impl Matcher {
    /// After a match, adds what it has read to `captures`, and gives the time stamp if it has read one.
    #[inline(never)]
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
        let (steps, mut way) = (&pattern.steps[..], (0, 0));
        self.trail.clear();
        (self.dead_ends, self.retries) = ([(0, 0); SPAN_LIMIT], 0);
        while !self.follow(steps, message, way) {
            let Some(other) = self.go_back(steps, message) else { return false };
            way = other;
        }
        true
    }

    /// Goes on to the end of a match or to a mismatch, by the first of any several ways.
    #[inline(always)]
    fn follow(&mut self, steps: &[Step], message: &[u8], (mut index, mut at): Way) -> bool {
        loop {
            let step = &steps[index];
            let rest = match message[at..].split_at_checked(step.text.len()) {
                Some((text, rest)) if are_equal(text, &step.text) => rest,
                _ => return false,
            };
            at += step.text.len();
            let mut mark = |end, value, other_ends| {
                self.trail.push(Mark { step: index, extent: at..end, value, other_ends });
                end
            };
            at = match step.part {
                Part::Choice(other) => {
                    let may_match =
                        |it: &Step| it.text.is_empty() || it.text.first() == rest.first();
                    if !may_match(&steps[step.next]) {
                        index = other;
                        continue;
                    }
                    if may_match(&steps[other]) {
                        mark(at, Value::None, 0..0);
                    }
                    at
                }
                Part::Token(Place::Address) => {
                    let Some((address, length)) = self.latest_ipv4.read(rest) else {
                        mark(at, Value::None, at + 2..at + ipv6_length(rest) + 1);
                        return false;
                    };
                    mark(at + length, Value::Address(address), 0..0)
                }
                Part::Token(Place::Port) => match leading_port(rest) {
                    Some((port, length)) => mark(at + length, Value::Port(port), 0..0),
                    None => return false,
                },
                Part::Token(Place::Number) => match count_digits(rest) {
                    0 => return false,
                    length => at + length,
                },
                Part::Token(place) => match other_token(place, rest) {
                    (_, 0) => return false,
                    (value, length) => mark(at + length, value, 0..0),
                },
                Part::Span(ref span) => {
                    let mut ends = span_ends(span, message, at, &mut self.dead_ends[span.index]);
                    match end_span(span, &steps[step.next].text, message, &mut ends) {
                        Some(end) => mark(end, Value::Text(span.place), ends),
                        None => return false,
                    }
                }
                Part::End => return rest.is_empty(),
                Part::Jump => at,
            };
            index = step.next;
        }
    }

    /// Goes back to the last mark that has another way to try.
    #[inline(never)]
    fn go_back(&mut self, steps: &[Step], message: &[u8]) -> Option<Way> {
        self.retries += 1;
        while let Some(mark) = self.trail.last_mut().filter(|_| self.retries < RETRY_LIMIT) {
            let Step { part, next, .. } = &steps[mark.step];
            let end = match part {
                &Part::Choice(other) => return self.trail.pop().map(|it| (other, it.extent.start)),
                _ if mark.other_ends.is_empty() => None,
                Part::Span(span) => {
                    end_span(span, &steps[*next].text, message, &mut mark.other_ends)
                }
                _ => end_ipv6(&steps[*next].text, message, mark),
            };
            if let Some(end) = end {
                mark.extent.end = end;
                return Some((*next, end));
            }
            self.trail.pop();
        }
        None
    }
}

/// The IPv4 address that was read last, with its text. A connection's lines come together, and
/// comparing takes a fraction of the time of reading.
#[derive(Default)]
struct LatestIpv4 {
    address: Option<IpAddr>,
    text: [u8; 16],
    length: usize,
}

impl LatestIpv4 {
    /// Gives what `leading_ipv4` would.
    #[inline(always)]
    fn read(&mut self, text: &[u8]) -> Option<(IpAddr, usize)> {
        let is_same = has_prefix(text, &self.text[..self.length])
            && !text.get(self.length).is_some_and(u8::is_ascii_digit);
        if let Some(address) = self.address.filter(|_| is_same) {
            return Some((address, self.length));
        }
        let (address, length) = leading_ipv4(text)?;
        self.text[..length].copy_from_slice(&text[..length]);
        (self.address, self.length) = (Some(address), length);
        Some((address, length))
    }
}

fn leading_port(text: &[u8]) -> Option<(u16, usize)> {
    let digits = split_digits(text).0;
    let port = saturating_number(digits).try_into().ok().filter(|_| !digits.is_empty())?;
    Some((port, digits.len()))
}

/// Reads one of the rarer tokens from the start of the text. Its length is 0 if it is not there.
#[inline(never)]
fn other_token(place: Place, text: &[u8]) -> (Value, usize) {
    match place {
        Place::Host => {
            let length = host_length(text);
            (parse_address(&text[..length]).map_or(Value::None, Value::Address), length)
        }
        Place::Time => (Value::Text(place), stamp::length(text).unwrap_or(0)),
        _ => (Value::Text(place), count_digits(text)),
    }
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
/// literal text.
#[inline(always)]
fn end_span(span: &Span, text: &[u8], message: &[u8], ends: &mut Range<usize>) -> Option<usize> {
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
            return Some(end);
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
fn end_ipv6(next_text: &[u8], message: &[u8], mark: &mut Mark) -> Option<usize> {
    mark.other_ends.by_ref().rev().find_map(|end| {
        let with_zone = match &message[end..] {
            [b'%', name @ ..] => end + 1 + zone_length(name),
            [digit, ..] if digit.is_ascii_hexdigit() => return None,
            _ => end,
        };
        message[with_zone..].starts_with(next_text).then_some(())?;
        mark.value = Value::Address(parse_address(&message[mark.extent.start..end])?);
        Some(with_zone)
    })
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
    fn an_earlier_address_changes_no_result() {
        let texts =
            ["192.0.2.1", "192.0.2.1 x", "192.0.2.10", "192.0.2.1000", "192.0.2.", "::1", ""];
        for (first, second) in
            texts.iter().flat_map(|it| texts.iter().map(move |other| (it, other)))
        {
            let mut latest = LatestIpv4::default();
            for text in [first.as_bytes(), second.as_bytes()] {
                assert_eq!(latest.read(text), leading_ipv4(text), "{first} and then {second}");
            }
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
