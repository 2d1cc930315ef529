//! `QUIRK`: daemons that log each message twice, or split a long one over several lines.

use super::bits::bits_where;
use super::set::Quirk;
use crate::base::hash::Key;
use crate::input::line::Line;
use std::collections::VecDeque;

/// How many other lines of the kind may come between two that belong together.
const MEMORY: usize = 32;

#[derive(Default)]
pub struct Quirks {
    /// The sets that have each quirk, one to a bit.
    doubling: u64,
    splitting: u64,
    shortest_piece: Option<usize>,
    /// Hashes of messages that have come once, and of programs that are in the middle of one.
    unpaired: VecDeque<u64>,
    unfinished: VecDeque<u64>,
    key: Key,
}

fn take(hashes: &mut VecDeque<u64>, hash: u64) -> bool {
    hashes.iter().position(|&known| known == hash).and_then(|at| hashes.remove(at)).is_some()
}

fn remember(hashes: &mut VecDeque<u64>, hash: u64) {
    hashes.truncate(MEMORY - 1);
    hashes.push_front(hash);
}

impl Quirks {
    pub fn new(sets: &[super::set::RuleSet]) -> Self {
        let having = |quirk| bits_where(sets, |set| set.quirks.contains(&quirk));
        let shortest_piece =
            sets.iter().filter(|set| set.quirks.contains(&Quirk::Splits)).map(|set| set.cut).min();
        Self {
            doubling: having(Quirk::Doubles),
            splitting: having(Quirk::Splits),
            shortest_piece,
            ..Self::default()
        }
    }

    fn sender(&self, line: &Line<'_>) -> u64 {
        [line.host, line.tag, line.pid].iter().fold(0, |hash, part| self.key.bytes(hash, part))
    }

    /// Must see every line that `readers` read.
    pub fn is_later_piece(&mut self, line: &Line<'_>, readers: u64) -> bool {
        if readers & self.splitting == 0 {
            return false;
        }
        let sender = self.sender(line);
        let is_later = take(&mut self.unfinished, sender);
        if self.shortest_piece.is_some_and(|length| line.logged_length() >= length) {
            remember(&mut self.unfinished, sender);
        }
        is_later
    }

    /// How many of these copies of a line are not the second of a pair.
    pub fn without_duplicates(&mut self, line: &Line<'_>, readers: u64, copies: u32) -> u32 {
        if readers & self.doubling == 0 || line.pid.is_empty() {
            return copies;
        }
        let message = self.key.bytes(self.sender(line), line.message);
        let unmatched = copies - u32::from(take(&mut self.unpaired, message));
        if unmatched % 2 == 1 {
            remember(&mut self.unpaired, message);
        }
        unmatched.div_ceil(2)
    }
}
