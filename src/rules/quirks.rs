//! `QUIRK`: daemons that log each message twice, or split a long one over several lines.

use super::selection::bits_where;
use super::set::{Quirk, RuleSet};
use crate::base::hash::Key;
use crate::base::lru_map::LruMap;
use crate::input::Line;

/// How many other lines of the kind may come between two that a `QUIRK` joins.
const QUIRK_MEMORY: usize = 32;

pub struct Quirks {
    /// The sets that have each quirk, one to a bit.
    pub doubling: u64,
    pub splitting: u64,
    shortest_piece: Option<usize>,
    /// Hashes of messages that have come once, and of programs that are in the middle of one.
    unpaired: LruMap<u64, ()>,
    unfinished: LruMap<u64, ()>,
    key: Key,
}

impl Quirks {
    pub fn new(sets: &[RuleSet]) -> Self {
        let having = |quirk| bits_where(sets, |set| set.quirks.contains(&quirk));
        let shortest_piece =
            sets.iter().filter(|set| set.quirks.contains(&Quirk::Splits)).map(|set| set.cut).min();
        Self {
            doubling: having(Quirk::Doubles),
            splitting: having(Quirk::Splits),
            shortest_piece,
            unpaired: LruMap::new(QUIRK_MEMORY),
            unfinished: LruMap::new(QUIRK_MEMORY),
            key: Key::random(),
        }
    }

    fn sender(&self, line: &Line<'_>) -> u64 {
        [line.host, line.tag, line.pid].iter().fold(0, |hash, part| self.key.bytes(hash, part))
    }

    /// Must see every line that a splitting set reads.
    #[inline(never)]
    pub fn is_later_piece(&mut self, line: &Line<'_>) -> bool {
        let sender = self.sender(line);
        let is_later = self.unfinished.remove(&sender);
        if self.shortest_piece.is_some_and(|length| line.logged_length() >= length) {
            self.unfinished.entry(sender);
        }
        is_later
    }

    /// How many of these copies of a line are not the second of a pair.
    #[inline(never)]
    pub fn without_duplicates(&mut self, line: &Line<'_>, copies: u32) -> u32 {
        let message = self.key.bytes(self.sender(line), line.message);
        let unmatched = copies - u32::from(self.unpaired.remove(&message));
        if unmatched % 2 == 1 {
            self.unpaired.entry(message);
        }
        unmatched.div_ceil(2)
    }
}
