//! Runs a compiled pattern on a message, by backtracking that remembers its dead ends.

use super::pattern::{Pattern, Role, Span, Step, Token, SPAN_LIMIT};
use crate::input::{saturating_number, split_digits, stamp};
use crate::network::{leading_ipv4, parse_address};
use memchr::{memchr, memchr2};
use std::net::IpAddr;

/// Each text place tries each position about once, so only a pattern with very many alternatives
/// can come near this.
const WORK_LIMIT: u32 = 1 << 20;
/// The longest IPv6 address.
const ADDRESS_LENGTH: usize = 45;

#[derive(Debug, Default)]
pub struct Captures<'a> {
    pub address: Option<IpAddr>,
    pub address_ends_message: bool,
    pub port: Option<u16>,
    pub count: Option<u32>,
    pub user: Option<&'a [u8]>,
    pub id: Option<&'a [u8]>,
    pub service: Option<&'a [u8]>,
    pub stamp: &'a [u8],
    /// The match ended in free text, so it did not rely on where the message ends.
    open_ended: bool,
    /// The address was the last of its kind, and a cut may have taken the true last one.
    counted_from_end: bool,
}

impl Captures<'_> {
    /// Whether the whole message would have given the same, had this one been cut.
    pub fn survives_a_cut(&self) -> bool {
        self.open_ended && !self.counted_from_end
    }
}

/// Matches all of `message`, which is no longer than a line may be. `captures` changes only if it does.
pub fn matches<'a>(pattern: &Pattern, message: &'a [u8], captures: &mut Captures<'a>) -> bool {
    let (step, at) = match pattern.steps.first() {
        Some(Step::Literal(text)) if !has_prefix(message, text) => return false,
        Some(Step::Literal(text)) => (1, text.len()),
        _ => (0, 0),
    };
    Matcher { pattern, message, captures, dead_ends: [(0, 0); SPAN_LIMIT], work: 0 }.from(step, at)
}

/// `starts_with`, without the call to memcmp that would cost more than these short comparisons.
#[inline]
fn has_prefix(text: &[u8], prefix: &[u8]) -> bool {
    let Some(text) = text.get(..prefix.len()) else {
        return false;
    };
    match prefix.len() {
        0..4 => text.iter().zip(prefix).all(|(a, b)| a == b),
        4..8 => {
            text.first_chunk::<4>() == prefix.first_chunk()
                && text.last_chunk::<4>() == prefix.last_chunk()
        }
        _ => {
            text.last_chunk::<8>() == prefix.last_chunk()
                && text.chunks_exact(8).zip(prefix.chunks_exact(8)).all(|(a, b)| a == b)
        }
    }
}

/// Places are captured on the way back from a successful match, so a failed try leaves no trace.
struct Matcher<'p, 'a> {
    pattern: &'p Pattern,
    message: &'a [u8],
    captures: &'p mut Captures<'a>,
    /// For each span, a range of positions at which it is known that it cannot end.
    dead_ends: [(u16, u16); SPAN_LIMIT],
    work: u32,
}

impl<'a> Matcher<'_, 'a> {
    fn from(&mut self, mut step: usize, mut at: usize) -> bool {
        self.work += 1;
        let (pattern, message) = (self.pattern, self.message);
        while self.work < WORK_LIMIT {
            match &pattern.steps[step] {
                Step::Literal(text) if has_prefix(&message[at..], text) => {
                    (step, at) = (step + 1, at + text.len())
                }
                Step::Literal(_) => return false,
                Step::Choice(_) if self.goes_on(step + 1, at) => return true,
                Step::Choice(other) | Step::Jump(other) => step = *other,
                Step::Token(token) => return self.token(*token, step + 1, at),
                Step::Span(span) => return self.span(span, step + 1, at),
                Step::End => return at == message.len(),
            }
        }
        false
    }

    #[inline]
    fn goes_on(&mut self, step: usize, at: usize) -> bool {
        self.pattern.starts[step].admits(self.message.get(at)) && self.from(step, at)
    }

    fn token(&mut self, token: Token, next: usize, at: usize) -> bool {
        let rest = &self.message[at..];
        let length = match token {
            Token::Address => return self.address(next, at),
            Token::Host => {
                let is_part = |byte: &&u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte);
                let word = &rest[..rest.iter().take(256).take_while(is_part).count()];
                word.strip_suffix(b":").filter(|_| !word.ends_with(b"::")).unwrap_or(word).len()
            }
            Token::Time => stamp::parse(rest).map_or(0, |(_, length)| length),
            Token::Port | Token::Count | Token::Number => split_digits(rest).0.len(),
        };
        let text = &rest[..length];
        let port = if token == Token::Port {
            u16::try_from(saturating_number(text)).ok()
        } else {
            Some(0)
        };
        if length == 0 || port.is_none() || !self.goes_on(next, at + length) {
            return false;
        }
        match token {
            Token::Host => self.keep_address(parse_address(text), at + length),
            Token::Port => self.captures.port = port,
            Token::Count => self.captures.count = Some(saturating_number(text)),
            Token::Time => self.captures.stamp = text,
            Token::Address | Token::Number => {}
        }
        true
    }

    fn address(&mut self, next: usize, at: usize) -> bool {
        let rest = &self.message[at..];
        if let Some((address, length)) = leading_ipv4(rest) {
            return self.goes_on_after(address, next, at + length);
        }
        let is_part = |byte: &&u8| byte.is_ascii_hexdigit() || matches!(byte, b':' | b'.');
        let run = rest.iter().take(ADDRESS_LENGTH + 1).take_while(is_part).count();
        if !rest[..run].contains(&b':') {
            return false;
        }
        // A colon or a dot may belong to what follows, as in `2001:db8::1:22`. Longest first.
        let lengths =
            (2..=run).rev().filter(|&length| length == run || !rest[length].is_ascii_hexdigit());
        for length in lengths {
            let is_zone = |byte: &&u8| byte.is_ascii_alphanumeric() || b"._-".contains(byte);
            let zone = match &rest[length..] {
                [b'%', name @ ..] => 1 + name.iter().take(64).take_while(is_zone).count(),
                _ => 0,
            };
            if parse_address(&rest[..length])
                .is_some_and(|it| self.goes_on_after(it, next, at + length + zone))
            {
                return true;
            }
        }
        false
    }

    fn goes_on_after(&mut self, address: IpAddr, next: usize, end: usize) -> bool {
        let matched = self.goes_on(next, end);
        if matched {
            self.keep_address(Some(address), end);
        }
        matched
    }

    /// Of several addresses in one pattern, the last one counts.
    fn keep_address(&mut self, address: Option<IpAddr>, end: usize) {
        if self.captures.address.is_none() {
            self.captures.address = address;
            self.captures.address_ends_message = end == self.message.len();
        }
    }

    fn span(&mut self, span: &Span, next: usize, at: usize) -> bool {
        let rest = &self.message[at..];
        let (dead_from, dead_to) = self.dead_ends[span.index];
        let (dead_from, dead_to) = (usize::from(dead_from), usize::from(dead_to));
        let first = at + span.least_length();
        if (dead_from..dead_to).contains(&at) && first < dead_to {
            return false;
        }
        let stop = match span.excluded[..] {
            [] => None,
            [a] => memchr(a, rest),
            [a, b] => memchr2(a, b, rest),
            _ => rest.iter().position(|byte| span.excluded.contains(byte)),
        };
        let past_last = at + stop.unwrap_or(rest.len()) + 1;
        let mut ends = first..if dead_to == past_last { dead_from } else { past_last };
        let found = if span.shortest {
            ends.find(|&end| self.goes_on(next, end))
        } else {
            ends.rfind(|&end| self.goes_on(next, end))
        };
        let Some(end) = found else {
            self.dead_ends[span.index] = (first as u16, past_last as u16);
            return false;
        };
        let text = &self.message[at..end];
        match span.role {
            Role::User => self.captures.user = Some(text),
            Role::Id => self.captures.id = Some(text),
            Role::Text => self.captures.open_ended |= end == self.message.len(),
            Role::Service => self.captures.service = Some(text),
            Role::Word => {}
        }
        let is_unbounded = !span.shortest && span.excluded.is_empty();
        self.captures.counted_from_end |= is_unbounded && self.captures.address.is_some();
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run<'a>(pattern: &str, message: &'a str) -> Option<Captures<'a>> {
        let mut captures = Captures::default();
        matches(&Pattern::compile(pattern).unwrap(), message.as_bytes(), &mut captures)
            .then_some(captures)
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
