//! Runs a compiled pattern on a message, by backtracking that remembers its dead ends.

use super::pattern::Pattern;
use super::steps::{Role, Span, Step, Token, SPAN_LIMIT};
use crate::base::bytes::{are_equal, count_digits, find_last, has_prefix, length_before};
use crate::base::network::{leading_ipv4, parse_address};
use crate::input::{saturating_number, stamp};
use std::net::IpAddr;
use std::ops::Range;

/// Each text place tries each position about once, so only a pattern with very many alternatives
/// can come near this.
const WORK_LIMIT: u32 = 1 << 20;
/// The longest IPv6 address.
const ADDRESS_LENGTH: usize = 45;

/// Where in the message a place matched.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    start: u16,
    past_end: u16,
}

impl Extent {
    const NONE: Self = Self { start: 0, past_end: 0 };

    fn new(start: usize, end: usize) -> Self {
        Self { start: start as u16, past_end: end as u16 + 1 }
    }

    pub fn of(self, message: &[u8]) -> Option<&[u8]> {
        message.get(usize::from(self.start)..usize::from(self.past_end.checked_sub(1)?))
    }

    pub fn number(self, message: &[u8]) -> Option<u32> {
        self.of(message).map(saturating_number)
    }
}

/// What a match has read. It is kept small, since it is saved wherever the matcher may have to come back to.
#[derive(Clone, Copy, Debug)]
pub struct Captures {
    /// Of several addresses in one pattern, the last.
    pub address: Option<IpAddr>,
    pub address_ends_message: bool,
    pub port: Option<u16>,
    pub count: Extent,
    pub prefix: Extent,
    pub seconds: Extent,
    pub user: Extent,
    pub id: Extent,
    pub service: Extent,
    pub stamp: Extent,
    /// The match ended in free text, so it did not rely on where the message ends.
    open_ended: bool,
    /// A place for free text has taken as much as it could.
    took_all_it_could: bool,
    /// The address was the last of its kind, and a cut may have taken the true last one.
    counted_from_end: bool,
}

impl Captures {
    /// A constant is copied faster than `Default` builds its value.
    pub const NONE: Self = Self {
        address: None,
        address_ends_message: false,
        port: None,
        count: Extent::NONE,
        prefix: Extent::NONE,
        seconds: Extent::NONE,
        user: Extent::NONE,
        id: Extent::NONE,
        service: Extent::NONE,
        stamp: Extent::NONE,
        open_ended: false,
        took_all_it_could: false,
        counted_from_end: false,
    };

    /// Whether the whole message would have given the same, had this one been cut.
    pub fn survives_a_cut(&self) -> bool {
        self.open_ended && !self.counted_from_end
    }
}

pub struct Matcher<'a> {
    /// A message is no longer than a line may be, so a position fits 16 bits.
    message: &'a [u8],
    /// What the latest match captured.
    pub captures: Captures,
    /// For each span, a range of positions at which it is known that it cannot end.
    dead_ends: [(u16, u16); SPAN_LIMIT],
    work: u32,
}

impl<'a> Matcher<'a> {
    pub fn new(message: &'a [u8]) -> Self {
        Self { message, captures: Captures::NONE, dead_ends: [(0, 0); SPAN_LIMIT], work: 0 }
    }

    /// Whether the pattern matches all of the message.
    pub fn matches(&mut self, pattern: &Pattern) -> bool {
        if !pattern.may_match(self.message) {
            return false;
        }
        if self.work > 0 {
            *self = Self::new(self.message);
        }
        self.run(pattern, 0, 0)
    }

    /// Goes on from a step for as long as there is only one way, and calls itself where there are more.
    fn run(&mut self, pattern: &Pattern, mut step: usize, mut at: usize) -> bool {
        self.work += 1;
        if self.work > WORK_LIMIT {
            return false;
        }
        loop {
            let rest = &self.message[at..];
            let length = match &pattern.steps[step] {
                Step::Literal(text) if has_prefix(rest, text) => text.len(),
                Step::Literal(_) => return false,
                Step::Jump(target) => {
                    step = *target;
                    continue;
                }
                &Step::Choice(other) => {
                    step = match self.may_go_on(pattern, step + 1, at) {
                        true if !pattern.starts[other].admits(rest.first()) => step + 1,
                        true if self.try_from(pattern, step + 1, at, |_| ()) => return true,
                        _ => other,
                    };
                    continue;
                }
                Step::Token(Token::Address) => match leading_ipv4(rest) {
                    Some((address, length)) => {
                        self.captures.keep_address(Some(address), length == rest.len());
                        length
                    }
                    None => return self.ipv6(pattern, step + 1, at),
                },
                &Step::Token(token) => match self.token(token, at) {
                    0 => return false,
                    length => length,
                },
                Step::Span(span) => return self.span(pattern, span, step + 1, at),
                Step::End => return rest.is_empty(),
            };
            (step, at) = (step + 1, at + length);
        }
    }

    /// A cheap test that spares most calls which would fail at once.
    #[inline(always)]
    fn may_go_on(&self, pattern: &Pattern, step: usize, at: usize) -> bool {
        match &pattern.steps[step] {
            Step::Literal(text) => {
                match self.message.get(at..).and_then(|rest| rest.split_at_checked(text.len())) {
                    Some((start, rest)) => {
                        are_equal(start, text) && pattern.starts[step + 1].admits(rest.first())
                    }
                    None => false,
                }
            }
            _ => pattern.starts[step].admits(self.message.get(at)),
        }
    }

    /// Tries one of several ways, for which `may_go_on` holds. If it fails, it leaves no trace.
    fn try_from(
        &mut self,
        pattern: &Pattern,
        step: usize,
        at: usize,
        capture: impl FnOnce(&mut Captures),
    ) -> bool {
        let saved = self.captures;
        capture(&mut self.captures);
        let matched = match &pattern.steps[step] {
            Step::Literal(text) => self.run(pattern, step + 1, at + text.len()),
            _ => self.run(pattern, step, at),
        };
        if !matched {
            self.captures = saved;
        }
        matched
    }

    /// Captures a token at `at`, and gives its length, which is 0 if it is not there.
    fn token(&mut self, token: Token, at: usize) -> usize {
        let rest = &self.message[at..];
        let length = match token {
            Token::Host => host_length(rest),
            Token::Time => stamp::length(rest).unwrap_or(0),
            _ => count_digits(rest),
        };
        let captures = &mut self.captures;
        match token {
            Token::Host => {
                captures.keep_address(parse_address(&rest[..length]), length == rest.len())
            }
            Token::Port => match u16::try_from(saturating_number(&rest[..length])) {
                Ok(port) => captures.port = Some(port),
                Err(_) => return 0,
            },
            Token::Count => captures.count = Extent::new(at, at + length),
            Token::Prefix => captures.prefix = Extent::new(at, at + length),
            Token::Seconds => captures.seconds = Extent::new(at, at + length),
            Token::Time => captures.stamp = Extent::new(at, at + length),
            Token::Address | Token::Number => {}
        }
        length
    }

    /// A colon or a dot may belong to what follows, as in `2001:db8::1:22`. Longest first.
    fn ipv6(&mut self, pattern: &Pattern, next: usize, at: usize) -> bool {
        let rest = &self.message[at..];
        let is_part = |byte: &&u8| byte.is_ascii_hexdigit() || matches!(byte, b':' | b'.');
        let run = rest.iter().take(ADDRESS_LENGTH + 1).take_while(is_part).count();
        let is_boundary = |&length: &usize| length == run || !rest[length].is_ascii_hexdigit();
        (2..=run).rev().filter(is_boundary).any(|length| {
            let with_zone = match &rest[length..] {
                [b'%', name @ ..] => length + 1 + zone_length(name),
                _ => length,
            };
            let address = self
                .may_go_on(pattern, next, at + with_zone)
                .then(|| parse_address(&rest[..length]))
                .flatten();
            address.is_some()
                && self.try_from(pattern, next, at + with_zone, |it| {
                    it.keep_address(address, with_zone == rest.len())
                })
        })
    }

    fn span(&mut self, pattern: &Pattern, span: &Span, next: usize, at: usize) -> bool {
        let message = self.message;
        let (dead_from, dead_to) = self.dead_ends[span.index];
        let (dead_from, dead_to) = (usize::from(dead_from), usize::from(dead_to));
        let first = at + span.least_length();
        if (dead_from..dead_to).contains(&at) && first < dead_to {
            return false;
        }
        let last = at + span.longest(&message[at..]);
        let mut ends = first..if dead_to == last + 1 { dead_from } else { last + 1 };
        if span.ends_only_at_its_longest {
            ends.start = ends.start.max(last);
        }
        while let Some(end) = next_end(span, message, &mut ends) {
            if self.may_go_on(pattern, next, end)
                && self.try_from(pattern, next, end, |it| {
                    it.keep_span(span, Extent::new(at, end), end == message.len())
                })
            {
                return true;
            }
        }
        self.dead_ends[span.index] = (first as u16, last as u16 + 1);
        false
    }
}

impl Captures {
    fn keep_address(&mut self, address: Option<IpAddr>, ends_message: bool) {
        if address.is_some() {
            (self.address, self.address_ends_message) = (address, ends_message);
            self.counted_from_end = self.took_all_it_could;
        }
    }

    fn keep_span(&mut self, span: &Span, extent: Extent, ends_message: bool) {
        self.took_all_it_could |= !span.shortest && span.excluded.is_empty();
        match span.role {
            Role::User => self.user = extent,
            Role::Id => self.id = extent,
            Role::Service => self.service = extent,
            Role::Text => self.open_ended |= ends_message,
            Role::Word => {}
        }
    }
}

/// Takes from `ends` the next that is worth a try, in the span's order.
fn next_end(span: &Span, message: &[u8], ends: &mut Range<usize>) -> Option<usize> {
    if let Some((offset, byte)) = span.anchor_byte.filter(|_| ends.len() > 1) {
        let signs = message.get(ends.start + offset..message.len().min(ends.end + offset))?;
        if span.shortest {
            ends.start += length_before(signs, [byte]);
        } else {
            ends.end = ends.start + find_last(signs, byte)? + 1;
        }
    }
    if span.shortest {
        ends.next()
    } else {
        ends.next_back()
    }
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

    fn run(pattern: &str, message: &str) -> Option<Captures> {
        let mut matcher = Matcher::new(message.as_bytes());
        matcher.matches(&Pattern::compile(pattern).unwrap()).then_some(matcher.captures)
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
            assert_eq!(
                run(pattern, message).expect(pattern).address,
                address.parse().ok(),
                "{pattern}"
            );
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
        assert_eq!(run("from <host>", "from 192.0.2.1.example.org").unwrap().address, None);
    }

    #[test]
    fn knows_which_matches_survive_a_cut() {
        let message = "x from 192.0.2.1: y";
        assert!(run("<user^:> from <addr>: <text>", message).unwrap().survives_a_cut());
        assert!(!run("<user> from <addr>: <text>", message).unwrap().survives_a_cut());
        assert!(!run("<user^:> from <addr>: y", message).unwrap().survives_a_cut());
    }

    #[test]
    fn a_long_name_full_of_separators_cannot_hide_the_match() {
        let message = format!("a b c d from 192.0.2.1 {}", " ".repeat(16_000));
        let found = run("<text> <text> <text> <text> from <addr> <text>", &message);
        assert_eq!(found.unwrap().address, "192.0.2.1".parse().ok());
    }
}
