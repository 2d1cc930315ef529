//! Which rule sets read which program's lines.

use super::set::RuleSet;
use memchr::memmem;

/// Our own tag. Only a set that names it in full reads these lines, so we never feed ourselves.
pub const OWN_TAG: &[u8] = b"rlockout";
const CACHE_SLOTS: usize = 32;

/// Rule sets, one to a bit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Readers {
    /// Those that know this program.
    pub by_name: u64,
    /// Those that read every program's lines.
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
    cache: Vec<(Vec<u8>, Readers)>,
}

/// A set also reads lines tagged with its own name, which is what `-tag` is given.
pub fn globs(set: &RuleSet) -> impl Iterator<Item = &[u8]> {
    set.programs.iter().chain([&set.name]).map(String::as_bytes)
}

impl Programs {
    pub fn new(sets: &[RuleSet]) -> Self {
        let numbered = sets
            .iter()
            .enumerate()
            .flat_map(|(number, set)| globs(set).map(move |glob| (glob.to_vec(), number)));
        Self { globs: numbered.collect(), cache: vec![Default::default(); CACHE_SLOTS] }
    }

    #[inline]
    pub fn readers(&mut self, tag: &[u8]) -> Readers {
        let (Some(&first), Some(&last)) = (tag.first(), tag.last()) else {
            return Readers::default();
        };
        let (cached, readers) = &mut self.cache
            [(tag.len() + usize::from(first) * 7 + usize::from(last) * 3) % CACHE_SLOTS];
        if !cached.iter().eq(tag) {
            tag.clone_into(cached);
            *readers = look_up(&self.globs, tag);
        }
        *readers
    }
}

fn look_up(globs: &[(Vec<u8>, usize)], tag: &[u8]) -> Readers {
    let mut readers = Readers::default();
    for (glob, number) in globs {
        match &glob[..] {
            _ if tag == OWN_TAG && glob != OWN_TAG => {}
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

/// The longest text that every tag which matches `glob` holds.
pub fn landmark(glob: &[u8]) -> &[u8] {
    glob.split(|&byte| byte == b'*').max_by_key(|part| part.len()).unwrap_or_default()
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
