//! The rules that one source's lines are read by, and which of them read which program's.
//!
//! A choice of rule sets, or of one set's rules, is kept as the bits of a word.

use super::regex_rule::RegexRule;
use super::set::RuleSet;
use crate::base::bytes::bits;
use crate::base::event::Kind;
use crate::base::lru_map::LruMap;
use memchr::memmem;

/// Our own tag. Only a set that names it in full reads these lines, so we never feed ourselves.
pub const OWN_TAG: &[u8] = b"rlockout";
const CACHE_LIMIT: usize = 256;

/// A word with a bit set for each item that is chosen, the first item lowest.
pub fn bits_where<T>(items: &[T], is_chosen: impl Fn(&T) -> bool) -> u64 {
    items.iter().rev().fold(0, |word, item| word << 1 | u64::from(is_chosen(item)))
}

#[derive(Clone, Debug, Default)]
pub struct Selection {
    pub sets: Vec<RuleSet>,
    pub regex_rules: Vec<RegexRule>,
    /// The program that wrote the lines which have no header.
    pub tag: Option<String>,
    /// The sets that do not read this source, one to a bit. They are here so that every source of a
    /// filter numbers its sets and rules alike.
    pub excluded: u64,
    /// Whether all the other sets read the lines which have no header, whatever `tag` is.
    pub reads_bare_lines: bool,
    /// Whether they read the lines of programs that none of them knows.
    pub reads_any_tag: bool,
}

impl Selection {
    /// The names of the sets that read this source.
    pub fn services(&self) -> impl Iterator<Item = &str> {
        bits(self.readers()).map(|number| self.sets[number].name.as_str())
    }

    pub fn readers(&self) -> u64 {
        bits_where(&self.sets, |_| true) & !self.excluded
    }

    /// Numbers the rules, and gives what each says about its lines.
    pub fn kinds(&mut self) -> Vec<Kind> {
        let of_sets =
            self.sets.iter_mut().flat_map(|set| &mut set.rules).map(|rule| &mut rule.kind);
        let all = of_sets.chain(self.regex_rules.iter_mut().map(|rule| &mut rule.kind));
        let numbered = |(index, kind): (u16, &mut Kind)| {
            kind.index = index;
            *kind
        };
        (0..=u16::MAX).zip(all).map(numbered).collect()
    }
}

/// Rule sets, one to a bit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Readers {
    /// The sets that name this program.
    pub by_name: u64,
    /// The sets that read every program's lines.
    pub by_wildcard: u64,
}

impl Readers {
    pub fn all(&self) -> u64 {
        self.by_name | self.by_wildcard
    }
}

/// Which rule sets read which program's lines.
pub struct Programs {
    /// Each pattern for a tag, with the number of its set.
    globs: Vec<(Vec<u8>, usize)>,
    by_tag: LruMap<Vec<u8>, Readers>,
}

impl Programs {
    /// The `excluded` sets, one to a bit, read nothing.
    pub fn new(sets: &[RuleSet], excluded: u64) -> Self {
        let numbered = sets
            .iter()
            .enumerate()
            .filter(|(number, _)| excluded >> number & 1 == 0)
            .flat_map(|(number, set)| set.globs().map(move |glob| (glob.to_vec(), number)));
        Self { globs: numbered.collect(), by_tag: LruMap::new(CACHE_LIMIT) }
    }

    pub fn readers(&mut self, tag: &[u8]) -> Readers {
        *self.by_tag.get_or_insert(tag, || look_up(&self.globs, tag))
    }
}

fn look_up(globs: &[(Vec<u8>, usize)], tag: &[u8]) -> Readers {
    let mut readers = Readers::default();
    for (glob, number) in globs {
        match &glob[..] {
            _ if tag.is_empty() || (tag == OWN_TAG && glob != OWN_TAG) => {}
            b"*" => readers.by_wildcard |= 1 << number,
            _ if glob_matches(glob, tag) => readers.by_name |= 1 << number,
            _ => {}
        }
    }
    readers
}

fn glob_matches(glob: &[u8], tag: &[u8]) -> bool {
    let mut parts = glob.split(|&byte| byte == b'*');
    let Some(rest) = parts.next().and_then(|first| tag.strip_prefix(first)) else {
        return false;
    };
    let Some(last) = parts.next_back() else {
        return rest.is_empty();
    };
    let rest =
        parts.try_fold(rest, |rest, part| Some(&rest[memmem::find(rest, part)? + part.len()..]));
    rest.is_some_and(|rest| rest.ends_with(last))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_anything() {
        for (glob, tag, expected) in [
            ("sshd", "sshd", true),
            ("sshd", "sshd2", false),
            ("postfix*/smtpd", "postfix/smtpd", true),
            ("postfix*/smtpd", "postfix-in/submission/smtpd", true),
            ("postfix*/smtpd", "postfix/smtp", false),
            ("ab*ba", "aba", false),
            ("*a*b*", "xaxbx", true),
        ] {
            assert_eq!(glob_matches(glob.as_bytes(), tag.as_bytes()), expected, "{glob} {tag}");
        }
    }
}
