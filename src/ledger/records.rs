//! The ledger as records for the state file: all of it, or what has changed since the last save.

use super::blocks::{Block, Phase};
use super::offenders::Offender;
use super::trusted::Trust;
use super::window::Hit;
use super::Ledger;
use crate::hash::Key;
use crate::network::Network;
use crate::rules::RuleName;
use crate::sorting::sort_by_key;
use std::collections::{HashMap, HashSet};

/// With more changes than this, the whole ledger is saved instead.
const UNSAVED_LIMIT: usize = 1 << 15;

/// A later record about a network replaces an earlier one, except that a `Failure` adds to a `Count`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Block(Network, Block),
    Forget(Network),
    Count(Network, Offender),
    Failure(Network, Hit, RuleName),
    Trusted(Network, Trust),
}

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
    blocks: HashSet<Network, Key>,
    counts: HashMap<Network, CountChange, Key>,
    trusted: HashSet<Network, Key>,
    has_overflowed: bool,
    /// False while the changes are only such as a restart would work out again.
    matters: bool,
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

impl Ledger {
    pub fn set_key(&mut self, key: Key) {
        self.key = key;
    }

    /// False if there are more live bans than any ledger can have had.
    pub fn load(&mut self, record: Record) -> bool {
        match record {
            Record::Block(network, block) => return self.blocks.put(network, block),
            Record::Trusted(network, trust) => drop(self.trusted.put(network, trust)),
            Record::Forget(network) => self.blocks.remove(&network),
            Record::Count(network, offender) if offender.window.hits.is_empty() => {
                self.offenders.remove(&network)
            }
            Record::Count(network, offender) => *self.offenders.entry(network) = offender,
            Record::Failure(network, hit, rule) => {
                let offender = self.offenders.entry(network);
                offender.window.add(hit, u8::MAX);
                offender.rule = rule;
            }
        }
        // What does not fit was counted as evicted by the run that saw it.
        self.offenders.evictions = 0;
        true
    }

    /// How many records `records` gives.
    pub fn size(&self) -> usize {
        self.blocks.len() + self.offenders.len() + self.trusted.len()
    }

    pub fn records(&self) -> impl Iterator<Item = Record> + '_ {
        let blocks = self.blocks().map(|(network, &block)| Record::Block(network, block));
        let counts = self.offenders.iter().map(|(&network, it)| Record::Count(network, it.clone()));
        self.trusted
            .iter()
            .map(|(network, trust)| Record::Trusted(network, trust))
            .chain(blocks)
            .chain(counts)
    }

    pub fn needs_saving(&self) -> bool {
        self.unsaved.as_ref().is_some_and(|unsaved| unsaved.matters)
    }

    /// What has changed since the last call, or None if that is too much to list.
    pub fn take_unsaved(&mut self) -> Option<Vec<Record>> {
        let unsaved = self.unsaved.as_mut().map(std::mem::take).filter(|it| !it.has_overflowed)?;
        let mut records: Vec<Record> = Vec::new();
        for (network, change) in unsaved.counts {
            let offender = self.offenders.peek(&network).cloned().unwrap_or_default();
            records.push(match offender.window.hits.last() {
                // It has already been evicted again.
                None if change == CountChange::First => continue,
                Some(&hit) if change == CountChange::OneMore => {
                    Record::Failure(network, hit, offender.rule)
                }
                _ => Record::Count(network, offender),
            });
        }
        records.extend(unsaved.blocks.into_iter().map(|network| match self.blocks.get(&network) {
            Some(&block) => Record::Block(network, block),
            None => Record::Forget(network),
        }));
        let trust = |network: Network| Some(Record::Trusted(network, self.trusted.get(&network)?));
        records.extend(unsaved.trusted.into_iter().filter_map(trust));
        // Blocks that left make room before others come, and no count is marked as spent before its
        // ban is written. Counts keep their order, by which the least recently seen is evicted.
        sort_by_key(&mut records, |record| match record {
            Record::Forget(_) => (0, None),
            Record::Trusted(_, trust) => (0, Some(trust.login)),
            Record::Block(_, block) => {
                (1 + u8::from(block.phase != Phase::Over), Some(block.changed))
            }
            Record::Count(_, offender) => (3, offender.window.last_seen()),
            Record::Failure(_, hit, _) => (3, Some(hit.at)),
        });
        Some(records)
    }

    #[inline]
    pub(super) fn note_count(&mut self, network: Network, change: CountChange) {
        if let Some(unsaved) = &mut self.unsaved {
            unsaved.note_count(network, change);
        }
    }
}
