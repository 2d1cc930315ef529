//! lockout's `RULE "title:count:regex"`: a POSIX extended regex over the whole line, with the
//! address right after the match.

use super::failregex::is_in_a_word;
use super::prefilter::automaton;
use crate::base::event::{intern, is_valid_title, Kind, Meaning};
use crate::base::network::{leading_ipv4, parse_address};
use crate::base::text::{parse_count, printable, shown};
use aho_corasick::AhoCorasick;
use regex::bytes::{Regex, RegexBuilder};
use regex_automata::{meta, Anchored, Input, MatchKind};
use regex_syntax::hir::{Hir, HirKind};
use std::net::IpAddr;
use std::sync::OnceLock;

/// The most memory that one regex may take compiled, and again for each of its caches.
const SIZE_LIMIT: usize = 1 << 20;
/// What the caches of all of one source's regexes may take together.
const CACHES_LIMIT: usize = 32 << 20;
/// A rule has two regexes, each with a cache for searching forward and two for searching back.
const CACHES_OF_A_RULE: usize = 6;
/// What a regex takes beside the memory that it reports.
const OVERHEAD: usize = 8 << 10;
const NEST_LIMIT: u32 = 64;
const LITERAL_LIMIT: usize = 16;

#[derive(Clone, Debug)]
pub struct RegexRule {
    pub kind: Kind,
    /// Every match holds one of these texts. An empty one is in every line.
    pub literals: Vec<Vec<u8>>,
    prefilter: AhoCorasick,
    /// In the library's syntax.
    source: String,
    /// POSIX wants the leftmost match, and of those the longest; it takes one search for each.
    compiled: OnceLock<Option<(Regex, meta::Regex)>>,
    /// The bytes that it takes once it is compiled, without its caches.
    pub memory: usize,
}

impl RegexRule {
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut parts = text.splitn(3, ':');
        let (Some(title), Some(count), Some(source)) = (parts.next(), parts.next(), parts.next())
        else {
            return Err("RULE takes \"title:count:regex\"".to_owned());
        };
        if !is_valid_title(title) {
            return Err(format!(
                "{} is not a title: use up to 64 ASCII characters, without quotes or backslashes",
                shown(title)
            ));
        }
        let threshold = Some(parse_count(count.trim())?);
        if source.is_empty() {
            return Err("the regex is empty".to_owned());
        }
        let source = from_posix(source);
        let tree = parse(&source)?;
        let literals = literals(&tree, |literal| literal);
        let prefilter = automaton(&literals).map_err(too_large)?;
        let memory = measure(&tree, MatchKind::LeftmostFirst)?
            + measure(&tree, MatchKind::All)?
            + prefilter.memory_usage();
        let kind = Kind { threshold, ..Kind::new(intern(title), Meaning::Failure) };
        Ok(Self { kind, literals, prefilter, source, compiled: OnceLock::new(), memory })
    }

    /// None if it does not match. A match has no address if a host name follows it, or if the
    /// address ends a line that `may_be_cut`.
    pub fn find(&self, line: &[u8], may_be_cut: bool, cache: CacheSize) -> Option<Option<IpAddr>> {
        self.prefilter.find(line)?;
        let build = || {
            let longest = compile_tree(&parse(&self.source).ok()?, MatchKind::All, cache);
            compile(&self.source, cache).zip(longest.ok())
        };
        let (leftmost, longest) = self.compiled.get_or_init(build).as_ref()?;
        let start = leftmost.find(line)?.start();
        let end =
            longest.search_half(&Input::new(line).range(start..).anchored(Anchored::Yes))?.offset();
        let rest = line[end..].trim_ascii_start();
        let rest = rest.strip_prefix(b"[").unwrap_or(rest);
        let splits_a_word =
            rest.len() == line.len() - end && line[..end].last().is_some_and(u8::is_ascii_digit);
        let found = leading_address(rest)
            .filter(|&(_, length)| !(splits_a_word || (may_be_cut && length == rest.len())));
        Some(found.map(|(address, _)| address))
    }
}

/// Reads a regex in the library's syntax, to match bytes.
pub fn parse(source: &str) -> Result<Hir, String> {
    let mut parser = regex_syntax::ParserBuilder::new()
        .unicode(false)
        .utf8(false)
        .nest_limit(NEST_LIMIT)
        .build();
    parser.parse(source).map_err(|error| {
        let cause = error
            .to_string()
            .rsplit("error: ")
            .next()
            .map(|cause| printable(cause.as_bytes(), 120));
        format!("bad regex: {}", cause.unwrap_or_default())
    })
}

/// What one cache of a regex may grow to. That depends on how many rules there are, so a regex is
/// only measured when it is read, and compiled for good when a line first needs it.
#[derive(Clone, Copy)]
pub struct CacheSize(usize);

impl CacheSize {
    /// A regex whose cache is too small for it gives the same answers, more slowly.
    pub fn shared_by(rules: usize) -> Self {
        Self(SIZE_LIMIT.min(CACHES_LIMIT / CACHES_OF_A_RULE / rules.max(1)))
    }
}

/// The bytes that a regex takes compiled, with what its slowest engine needs for a search.
pub fn measure(tree: &Hir, kind: MatchKind) -> Result<usize, String> {
    let regex = compile_tree(tree, kind, CacheSize(SIZE_LIMIT))?;
    let mut scratch = regex.create_cache();
    // Each engine's share is made by its first search, or by this.
    scratch.reset(&regex);
    Ok(regex.memory_usage() + scratch.memory_usage() + OVERHEAD)
}

/// This cannot fail for a regex that `measure` has accepted.
pub fn compile(source: &str, cache: CacheSize) -> Option<Regex> {
    let mut builder = RegexBuilder::new(source);
    builder.unicode(false).nest_limit(NEST_LIMIT).size_limit(SIZE_LIMIT).dfa_size_limit(cache.0);
    builder.build().ok()
}

fn compile_tree(tree: &Hir, kind: MatchKind, cache: CacheSize) -> Result<meta::Regex, String> {
    let config = meta::Config::new()
        .match_kind(kind)
        .utf8_empty(false)
        .nfa_size_limit(Some(SIZE_LIMIT))
        .hybrid_cache_capacity(cache.0);
    meta::Builder::new().configure(config).build_from_hir(tree).map_err(too_large)
}

pub fn too_large(_: impl std::error::Error) -> String {
    format!("the regex compiles to more than the limit of {SIZE_LIMIT} bytes")
}

fn leading_address(text: &[u8]) -> Option<(IpAddr, usize)> {
    let (address, length) = leading_ipv4(text).or_else(|| {
        let run = text
            .iter()
            .take(46)
            .take_while(|byte| byte.is_ascii_hexdigit() || b":.".contains(byte))
            .count();
        let without_punctuation = run.checked_sub(1).filter(|&last| b":.".contains(&text[last]));
        [Some(run), without_punctuation]
            .into_iter()
            .flatten()
            .find_map(|length| Some((parse_address(&text[..length])?, length)))
    })?;
    (!is_in_a_word(text[length..].iter())).then_some((address, length))
}

/// Rewrites what POSIX and the library read differently, which is mostly inside brackets.
fn from_posix(source: &str) -> String {
    let mut out = String::new();
    let mut rest = source;
    let mut after_repeat = false;
    while let Some(first) = rest.chars().next() {
        let mut taken = first.len_utf8();
        let is_count = |inside: &str| {
            inside.bytes().all(|byte| byte.is_ascii_digit() || byte == b',') && !inside.is_empty()
        };
        match first {
            '\\' => {
                taken += rest[1..].chars().next().map_or(0, char::len_utf8);
                out += &rest[..taken];
            }
            '[' => taken = bracket_from_posix(rest, &mut out),
            '{' if !rest[1..].split_once('}').is_some_and(|(inside, _)| is_count(inside)) => {
                out += "\\{"
            }
            '{' if rest.starts_with("{,") => out += "{0",
            // To POSIX `x+?` is an optional `x+`, not a lazy one.
            '?' if after_repeat => out += "{0,1}",
            _ => out.push(first),
        }
        after_repeat = matches!(first, '*' | '+');
        rest = &rest[taken..];
    }
    out
}

/// Copies the bracket expression at the start of `text`; gives its length.
fn bracket_from_posix(text: &str, out: &mut String) -> usize {
    let opening = if text.starts_with("[^") { 2 } else { 1 };
    *out += &text[..opening];
    let mut at = opening;
    while let Some(next) = text[at..].chars().next() {
        if let Some(length) = text[at..].find(":]").filter(|_| text[at..].starts_with("[:")) {
            *out += &text[at..at + length + 2];
            at += length + 2;
            continue;
        }
        let closes = next == ']' && at > opening;
        let is_doubled_dash = next == '-'
            && (text[at + 1..].starts_with('-') && at == opening
                || out.ends_with('-') && !out.ends_with("\\-"));
        if !closes && (matches!(next, '\\' | '[' | ']' | '&' | '~' | '^') || is_doubled_dash) {
            out.push('\\');
        }
        out.push(next);
        at += next.len_utf8();
        if closes {
            break;
        }
    }
    at
}

/// Texts of which every match holds one. `usable` gives the part of a literal that may be one.
pub fn literals(tree: &Hir, usable: fn(&[u8]) -> &[u8]) -> Vec<Vec<u8>> {
    let shortest = |texts: &Vec<Vec<u8>>| texts.iter().map(Vec::len).min();
    let of = |part: &Hir| literals(part, usable);
    let found = match tree.kind() {
        HirKind::Literal(literal) => Some(vec![usable(&literal.0).to_vec()]),
        HirKind::Capture(capture) => Some(of(&capture.sub)),
        HirKind::Repetition(repetition) if repetition.min > 0 => Some(of(&repetition.sub)),
        HirKind::Concat(parts) => parts.iter().map(of).max_by_key(shortest),
        HirKind::Alternation(branches) => Some(branches.iter().flat_map(of).collect()),
        _ => None,
    };
    found.filter(|texts| texts.len() <= LITERAL_LIMIT).unwrap_or_else(|| vec![Vec::new()])
}

#[cfg(test)]
mod tests {
    use super::*;

    const CACHE: CacheSize = CacheSize(SIZE_LIMIT);

    fn rule(regex: &str) -> RegexRule {
        RegexRule::parse(&format!("test:3:{regex}")).unwrap()
    }

    #[test]
    fn the_address_follows_the_longest_match() {
        for (regex, line, address) in [
            ("for .* from[ ]*", "for x from 203.0.113.9 from 192.0.2.1 port 1", "192.0.2.1"),
            ("bad|bad login from", "bad login from 192.0.2.1", "192.0.2.1"),
            ("x.*?=", "x a=203.0.113.9 b=192.0.2.1", "192.0.2.1"),
            (r"a[\]+[]x[]{2}[[:digit:]-]+ ", r"a\\][1-2 192.0.2.1:22", "192.0.2.1"),
            ("{ip} ", "{ip} [2001:db8::1]:22", "2001:db8::1"),
            ("SRC=", "SRC=2001:0db8:0000:0000:0000:0000:0000:0001: x", "2001:db8::1"),
            ("^[a-z]{3} ", "abc 192.0.2.1.", "192.0.2.1"),
        ] {
            assert_eq!(
                rule(regex).find(line.as_bytes(), false, CACHE),
                Some(address.parse().ok()),
                "{regex}"
            );
        }
    }

    #[test]
    fn names_and_fragments_give_no_address() {
        for line in
            ["from 203.0.113.9.example.org", "from 203.0.113.9-x", "from cafe::g", "from host"]
        {
            assert_eq!(rule("from ").find(line.as_bytes(), false, CACHE), Some(None), "{line}");
        }
        assert_eq!(rule("from .").find(b"from 192.0.2.1", false, CACHE), Some(None));
        assert_eq!(rule("from ").find(b"from 192.0.2.1", true, CACHE), Some(None));
    }

    #[test]
    fn literals_are_in_every_match() {
        assert_eq!(rule(r"^\w{3} (maybe so)?kernel: IN=.*SRC=").literals, [b"kernel: IN="]);
        assert_eq!(rule("(denied|refused) ").literals, [&b"denied"[..], b"refused"]);
        assert_eq!(rule("[a-z]+|word").literals, [&b""[..], b"word"]);
    }
}
