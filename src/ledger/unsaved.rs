//! Which records have changed since the last save.

use crate::base::hash::Key;
use crate::base::network::Network;
use std::collections::{HashMap, HashSet};

/// With more changes than this, the whole ledger is saved instead.
pub const UNSAVED_LIMIT: usize = 1 << 15;

/// How a network's failures differ from those that are saved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CountChange {
    /// It had none.
    First,
    OneMore,
    Other,
}

#[derive(Default)]
pub(super) struct Unsaved {
    pub blocks: HashSet<Network, Key>,
    pub counts: HashMap<Network, CountChange, Key>,
    pub trusted: HashSet<Network, Key>,
    pub has_overflowed: bool,
    /// False while the changes are only such as a restart would work out again.
    pub matters: bool,
}

impl Unsaved {
    fn has_room(&mut self) -> bool {
        self.has_overflowed |=
            self.blocks.len() + self.counts.len() + self.trusted.len() >= UNSAVED_LIMIT;
        !self.has_overflowed
    }

    pub fn note_block(&mut self, network: Network, matters: bool) {
        self.matters |= matters;
        if self.has_room() {
            self.blocks.insert(network);
        }
    }

    pub fn note_trust(&mut self, network: Network, matters: bool) {
        self.matters |= matters;
        if self.has_room() {
            self.trusted.insert(network);
        }
    }

    pub fn note_count(&mut self, network: Network, change: CountChange) {
        self.matters = true;
        if self.has_room() {
            self.counts.entry(network).and_modify(|it| *it = CountChange::Other).or_insert(change);
        }
    }
}
