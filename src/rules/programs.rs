//! Which rule sets read which program's lines.

use super::set::RuleSet;
use crate::base::lru_map::LruMap;
use memchr::memmem;

/// Our own tag. Only a set that names it in full reads these lines, so we never feed ourselves.
pub const OWN_TAG: &[u8] = b"rlockout";
const CACHE_LIMIT: usize = 256;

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

pub struct Programs {
    /// Each pattern for a tag, with the number of its set.
    globs: Vec<(Vec<u8>, usize)>,
    by_tag: LruMap<Vec<u8>, Readers>,
}

/// A set also reads lines tagged with its own name, which is what `-tag` is given.
pub fn globs(set: &RuleSet) -> impl Iterator<Item = &[u8]> {
    set.programs.iter().chain([&set.name]).map(String::as_bytes)
}

impl Programs {
    /// The `excluded` sets, one to a bit, read nothing.
    pub fn new(sets: &[RuleSet], excluded: u64) -> Self {
        let numbered = sets
            .iter()
            .enumerate()
            .filter(|(number, _)| excluded >> number & 1 == 0)
            .flat_map(|(number, set)| globs(set).map(move |glob| (glob.to_vec(), number)));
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

/// Texts of which every line with a tag that matches `glob` holds one.
pub fn literals(glob: &[u8]) -> Vec<Vec<u8>> {
    let longest =
        glob.split(|&byte| byte == b'*').max_by_key(|part| part.len()).unwrap_or_default();
    // The search tells four bytes apart much better than three.
    if longest.len() < 4 && glob.ends_with(longest) {
        return b"[: ".iter().map(|after| [longest, &[*after]].concat()).collect();
    }
    vec![longest.to_vec()]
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
