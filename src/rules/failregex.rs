//! A rule that is a fail2ban `failregex` or `ignoreregex`.
//!
//! Such a regex says little about where an address begins and ends, and often lets a client write a
//! second one. So each whole address in the line is replaced by a marker in turn, and the line
//! gives an address only if the regex can match just one of them.

use super::matcher::Captures;
use super::prefilter::automaton;
use super::python_regex::{translate, Group};
use super::regex_rule::{compile, literals, measure, parse, too_large, CacheSize};
use crate::base::network::{leading_ipv4, parse_address};
use crate::input::{split_digits, stamp, Line};
use aho_corasick::AhoCorasick;
use memchr::memmem;
use regex::bytes::Regex;
use regex_automata::MatchKind;
use regex_syntax::hir::{Class, Hir, HirKind, Look};
use std::net::IpAddr;
use std::ops::Range;
use std::sync::OnceLock;

/// Stands for the address. No line holds its newline, and its digits keep `\b` true beside it.
const MARKER: &str = "0\n0";
/// Each address in a line costs a search, so a line with more gives none.
const ADDRESS_LIMIT: usize = 64;
/// How far into a message a time stamp is looked for.
const STAMP_SEARCH_LIMIT: usize = 256;
/// The longest IPv6 address, with a port and a sign after it.
const RUN_LIMIT: usize = 45 + 7;

#[derive(Debug)]
pub struct Failregex {
    /// The regex in the library's syntax, and the same with `MARKER` in place of its tags for an address.
    sources: [String; 2],
    compiled: OnceLock<Option<(Regex, Regex)>>,
    /// The bytes that it takes once it is compiled, without its caches.
    pub memory: usize,
    groups: Vec<Group>,
    /// Every line that matches holds one of these.
    pub literals: Vec<Vec<u8>>,
    /// These search for the literals in a message, and for their first words in a header's fields.
    message_prefilter: AhoCorasick,
    header_prefilter: AhoCorasick,
    /// Text of any content may stand both before and after the address.
    pub is_forgeable: bool,
}

/// The forms of a line that regexes are written for.
pub struct Subjects<'a> {
    /// Each form of the line, with the length of its header.
    texts: Vec<(Vec<u8>, usize)>,
    /// The message's first time stamp, or empty.
    pub stamp: &'a [u8],
}

impl<'a> Subjects<'a> {
    /// fail2ban cuts the first time stamp out of a line. What is left depends on whether the
    /// regex's author read syslog or the program's own file, and on the date pattern.
    pub fn new(line: &Line<'a>) -> Self {
        let message = line.message.trim_ascii_end();
        let mut texts = vec![(message.to_vec(), 0)];
        let stamp = find_stamp(message).unwrap_or_default();
        if !stamp.is_empty() {
            texts.push(([&message[..stamp.start], &message[stamp.end..]].concat(), 0));
        }
        if !line.tag.is_empty() {
            let (open, close) = if line.pid.is_empty() { ("", ": ") } else { ("[", "]: ") };
            let (open, close) = (open.as_bytes(), close.as_bytes());
            let text = [b" ", line.host, b" ", line.tag, open, line.pid, close, message].concat();
            let header = text.len() - message.len();
            texts.push((text, header));
        }
        // A container's or the journal's message may hold newlines, which must not pass for the marker.
        for byte in texts.iter_mut().flat_map(|(text, _)| text).filter(|byte| **byte == b'\n') {
            *byte = b' ';
        }
        Self { texts, stamp: &message[stamp] }
    }
}

fn find_stamp(message: &[u8]) -> Option<Range<usize>> {
    let starts_word = |&at: &usize| {
        message[at].is_ascii_alphanumeric() && !is_in_a_word(message[..at].iter().rev())
    };
    (0..message.len().min(STAMP_SEARCH_LIMIT)).filter(starts_word).find_map(|at| {
        let end = at + stamp::length(&message[at..])?;
        (!is_in_a_word(message[end..].iter())).then_some(at..end)
    })
}

impl Failregex {
    /// Each `%(name)s` in `source` must have been replaced already.
    pub fn compile(source: &str) -> Result<Self, String> {
        let translation = translate(source, None)?;
        let tree = parse(&translation.regex)?;
        let marked_source = translate(source, Some(r"0\n0"))?.regex;
        let marked = parse(&marked_source)?;
        if tree.properties().minimum_len() == Some(0) && tree.properties().look_set().is_empty() {
            return Err("the regex matches every line".to_owned());
        }
        if most_markers(&marked) > 1 {
            return Err("the regex has two places for the address, one after the other".to_owned());
        }
        let literals = literals(&marked, longest_words);
        let first_words = literals.iter().filter_map(|it| it.split(|&byte| byte == b' ').next());
        let message_prefilter = automaton(&literals).map_err(too_large)?;
        let header_prefilter = automaton(first_words).map_err(too_large)?;
        Ok(Self {
            memory: measure(&tree, MatchKind::LeftmostFirst)?
                + measure(&marked, MatchKind::LeftmostFirst)?
                + message_prefilter.memory_usage()
                + header_prefilter.memory_usage(),
            sources: [translation.regex, marked_source],
            compiled: OnceLock::new(),
            groups: translation.groups,
            message_prefilter,
            header_prefilter,
            literals,
            is_forgeable: is_forgeable(&marked),
        })
    }

    pub fn gives_address(&self) -> bool {
        self.groups.contains(&Group::Host)
    }

    /// False for most lines that do not match, which spares making their `Subjects`.
    pub fn may_match(&self, line: &Line<'_>) -> bool {
        self.message_prefilter.is_match(line.message)
            || self.header_prefilter.is_match(line.tag)
            || self.header_prefilter.is_match(line.host)
    }

    /// None if no form of the line matches. Forms that differ about the address give none.
    pub fn find<'a>(&self, subjects: &'a Subjects<'_>, cache: CacheSize) -> Option<Captures<'a>> {
        let build = || compile(&self.sources[0], cache).zip(compile(&self.sources[1], cache));
        let regexes = self.compiled.get_or_init(build).as_ref()?;
        let mut found =
            subjects.texts.iter().filter_map(|(text, at)| self.find_in(regexes, text, *at));
        let mut captures = found.next()?;
        if found.any(|other| other.address != captures.address) {
            captures.address = None;
        }
        Some(captures)
    }

    fn find_in<'a>(
        &self,
        (regex, marked): &(Regex, Regex),
        text: &'a [u8],
        header: usize,
    ) -> Option<Captures<'a>> {
        let groups = regex.captures(text)?;
        let group = |wanted: Group| {
            let mut numbers = (1..).zip(&self.groups).filter(|(_, group)| **group == wanted);
            numbers.find_map(|(number, _)| groups.get(number)).map(|found| found.range())
        };
        let address = match group(Group::Host) {
            // An address in the header is that of the host which logged the line.
            Some(host) if host.start < header => return None,
            host => host.and_then(|host| Self::only_address(marked, text, header, host)),
        };
        let user = group(Group::User).map(|range| &text[range]);
        Some(Captures { address, user, ..Captures::default() })
    }

    /// `host` is where the regex prefers to match. If a name is there, other addresses are not the
    /// client's; but a piece of a word is only what a greedy `.*` has left.
    fn only_address(
        marked: &Regex,
        text: &[u8],
        mut at: usize,
        host: Range<usize>,
    ) -> Option<IpAddr> {
        let mut is_preferred = text[..host.start].last().is_some_and(u8::is_ascii_alphanumeric);
        let (mut found, mut count) = (None, 0);
        while at < text.len() {
            let readings = addresses_at(text, at);
            count += usize::from(!readings.is_empty());
            (count <= ADDRESS_LIMIT).then_some(())?;
            let fits = |(_, end): &&(IpAddr, usize)| {
                marked.is_match(&[&text[..at], MARKER.as_bytes(), &text[*end..]].concat())
            };
            if let Some(&(address, end)) = readings.iter().find(fits) {
                (*found.get_or_insert(address) == address).then_some(())?;
                is_preferred |= at < host.end && host.start < end;
            }
            // A regex may spell out the `::ffff:` before an IPv4 address.
            at = match readings.first() {
                Some(&(IpAddr::V6(_), end)) => end,
                _ => at + 1,
            };
        }
        found.filter(|_| is_preferred)
    }
}

/// Each way to read a whole address, which is no part of a name or of a longer address, that
/// starts at `at`. Each comes with its end, the longest first. There are
/// several if the last colon of an IPv6 address may be that of a port or of the sentence.
fn addresses_at(text: &[u8], at: usize) -> Vec<(IpAddr, usize)> {
    let (before, rest) = text.split_at(at);
    if is_in_a_word(before.iter().rev()) {
        return Vec::new();
    }
    let mut found = Vec::from_iter(leading_ipv4(rest));
    if found.is_empty() && !ends_in_an_ipv6_group(before) {
        let is_part = |byte: &&u8| byte.is_ascii_hexdigit() || b":.".contains(byte);
        let run = rest.iter().take(RUN_LIMIT).take_while(is_part).count();
        for length in (2..=run).rev().filter(|&length| is_port_or_sign(&rest[length..run])) {
            let is_zone = |byte: &&u8| byte.is_ascii_alphanumeric() || b"%._-".contains(byte);
            let zone = if rest[length..].starts_with(b"%") { &rest[length..] } else { &[] };
            let end = length + zone.iter().take_while(is_zone).count();
            found.extend(parse_address(&rest[..length]).map(|address| (address, end)));
        }
    }
    found.retain(|&(_, length)| !is_in_a_word(rest[length..].iter()));
    found.iter_mut().for_each(|(_, length)| *length += at);
    found
}

/// Whether the bytes next to some text, the nearest first, make it part of a longer word or name.
pub fn is_in_a_word<'a>(mut beside: impl Iterator<Item = &'a u8>) -> bool {
    match beside.next() {
        Some(b'.' | b'-' | b'_') => beside.next(),
        nearest => nearest,
    }
    .is_some_and(u8::is_ascii_alphanumeric)
}

/// True of `2001:` and `db8::`, and false of `ip:` and `IPv6:`.
fn ends_in_an_ipv6_group(text: &[u8]) -> bool {
    let text = text.strip_suffix(b"::").or(text.strip_suffix(b":")).unwrap_or_default();
    let word = text.iter().rev().take_while(|byte| byte.is_ascii_alphanumeric()).count();
    let digits = text.iter().rev().take_while(|byte| byte.is_ascii_hexdigit()).count();
    digits >= word.clamp(1, 4)
}

fn is_port_or_sign(text: &[u8]) -> bool {
    let after_port = text.strip_prefix(b":").map_or(text, |port| split_digits(port).1);
    after_port.iter().all(|byte| b":.".contains(byte))
}

/// The longest part of a literal that is sure to be in the line as it was logged: one without the
/// signs and double spaces that a header or a cut time stamp leaves.
fn longest_words(literal: &[u8]) -> &[u8] {
    let is_in_run = |a: &u8, b: &u8| {
        [a, b].iter().all(|byte| byte.is_ascii_alphabetic() || **byte == b' ') && [*a, *b] != *b"  "
    };
    let runs = literal.chunk_by(is_in_run).map(<[u8]>::trim_ascii);
    let words = runs.filter(|run| run.first().is_some_and(u8::is_ascii_alphabetic));
    words.max_by_key(|run| run.len()).unwrap_or_default()
}

/// How many addresses one match can hold.
fn most_markers(tree: &Hir) -> usize {
    match tree.kind() {
        HirKind::Literal(literal) => memmem::find_iter(&literal.0, MARKER).count(),
        HirKind::Alternation(branches) => branches.iter().map(most_markers).max().unwrap_or(0),
        other => other.subs().iter().map(most_markers).sum(),
    }
}

fn can_hold(tree: &Hir, byte: u8) -> bool {
    match tree.kind() {
        HirKind::Literal(literal) => literal.0.contains(&byte),
        HirKind::Class(Class::Bytes(class)) => {
            class.iter().any(|range| (range.start()..=range.end()).contains(&byte))
        }
        HirKind::Class(Class::Unicode(class)) => {
            class.iter().any(|range| (range.start()..=range.end()).contains(&char::from(byte)))
        }
        other => other.subs().iter().any(|part| can_hold(part, byte)),
    }
}

/// A client can put an address of its own choice in place if it may write before that place, and if
/// the regex lets the rest of the line, with the true address, come after it.
fn is_forgeable(tree: &Hir) -> bool {
    /// The parts of a branch in order, without the groups around them.
    fn flatten<'a>(tree: &'a Hir, parts: &mut Vec<&'a Hir>) {
        match tree.kind() {
            HirKind::Concat(_) | HirKind::Capture(_) => {
                tree.kind().subs().iter().for_each(|part| flatten(part, parts))
            }
            _ => parts.push(tree),
        }
    }
    fn repeats_all(tree: &Hir, bytes: &[u8]) -> bool {
        match tree.kind() {
            HirKind::Repetition(it) if it.max.is_none_or(|most| most > 8) => {
                bytes.iter().all(|&byte| can_hold(&it.sub, byte))
            }
            other => other.subs().iter().any(|part| repeats_all(part, bytes)),
        }
    }
    fn check(tree: &Hir, open_before: bool, open_after: bool) -> bool {
        let mut parts = Vec::new();
        flatten(tree, &mut parts);
        let Some(place) = parts.iter().position(|part| most_markers(part) > 0) else {
            return false;
        };
        let (before, after) = (&parts[..place], &parts[place + 1..]);
        let is_anchor = |part: &&Hir, looks: [Look; 2]| {
            looks.iter().any(|&look| part.properties().look_set_prefix().contains(look))
        };
        let open_before = before.iter().any(|part| repeats_all(part, b"a"))
            || (open_before
                && !before.iter().any(|it| is_anchor(it, [Look::Start, Look::StartLF])));
        let open_after = after.iter().any(|part| repeats_all(part, b"1 "))
            || (open_after && !after.iter().any(|it| is_anchor(it, [Look::End, Look::EndLF])));
        match parts[place].kind().subs() {
            [] => open_before && open_after,
            branches => branches.iter().any(|branch| check(branch, open_before, open_after)),
        }
    }
    check(tree, true, true)
}

#[cfg(test)]
#[path = "failregex_tests.rs"]
mod tests;
