//! The records in which the ledger is saved, and which of them have changed since the last save.

use super::block::{Block, BlockState};
use super::offenders::{CountChange, Failure, Offender};
use super::trusted::Trust;
use super::Ledger;
use crate::base::event::RuleName;
use crate::base::hash::Key;
use crate::base::network::Network;
use std::collections::HashMap;

/// With more changes than this, the whole ledger is saved instead.
const UNSAVED_LIMIT: usize = 1 << 15;

/// A later record about a network replaces an earlier one, except that a `Failure` adds to a `Count`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Block(Network, Block),
    Forget(Network),
    Count(Network, Offender),
    Failure(Network, Failure, RuleName),
    Trusted(Network, Trust),
}

impl Ledger {
    pub fn set_key(&mut self, key: Key) {
        self.key = key;
    }

    /// False if there are more live bans than any ledger can have had.
    pub fn load(&mut self, record: Record) -> bool {
        let counts = &mut self.offenders.table;
        match record {
            Record::Block(network, block) => return self.blocks.load(network, block),
            Record::Forget(network) => self.blocks.unload(network),
            Record::Trusted(network, trust) => drop(self.trusted.load(network, trust)),
            Record::Count(network, new) if new.window.failures.is_empty() => {
                counts.remove(&network);
            }
            Record::Count(network, new) => *counts.entry(network) = new,
            Record::Failure(network, failure, rule) => {
                let offender = counts.entry(network);
                offender.window.add(failure, u8::MAX);
                offender.rule = rule;
            }
        }
        // What a record evicts was counted by the run that saw it.
        counts.take_evictions();
        true
    }

    /// How many records `records` gives.
    pub fn size(&self) -> usize {
        self.blocks.len() + self.offenders.table.len() + self.trusted.table.len()
    }

    pub fn records(&self) -> impl Iterator<Item = Record> + '_ {
        let trusted = self.trusted.iter().map(|(network, trust)| Record::Trusted(network, trust));
        let blocks = self.blocks.iter().map(|(network, &block)| Record::Block(network, block));
        let counts =
            self.offenders.table.iter().map(|(&network, it)| Record::Count(network, it.clone()));
        trusted.chain(blocks).chain(counts)
    }

    pub fn needs_saving(&self) -> bool {
        self.offenders.unsaved.is_urgent
            || self.blocks.unsaved.is_urgent
            || self.trusted.unsaved.is_urgent
    }

    /// What has changed since the last call, or None if that is too much to list.
    pub fn take_unsaved(&mut self) -> Option<Vec<Record>> {
        let (counts, blocks, trusted) = (
            self.offenders.unsaved.take(),
            self.blocks.unsaved.take(),
            self.trusted.unsaved.take(),
        );
        let mut records: Vec<Record> = Vec::new();
        for (network, change) in counts? {
            let offender = self.offenders.table.get(&network).cloned().unwrap_or_default();
            records.push(match offender.window.failures.last() {
                // It has already been evicted again.
                None if change == CountChange::First => continue,
                Some(&failure) if change == CountChange::OneMore => {
                    Record::Failure(network, failure, offender.rule)
                }
                _ => Record::Count(network, offender),
            });
        }
        for network in blocks?.into_keys() {
            let block = self.blocks.get(&network);
            records.push(block.map_or(Record::Forget(network), |&it| Record::Block(network, it)));
        }
        let trust_of =
            |network| Some(Record::Trusted(network, self.trusted.table.get(&network)?.0));
        records.extend(trusted?.into_keys().filter_map(trust_of));
        // Blocks that left make room before others come, and no count is marked as spent before its
        // ban is written. Counts keep their order, by which the least recently seen is evicted.
        // `sort_by_key` would take room for a copy of the records, which is megabytes in a flood.
        records.sort_by_cached_key(|record| match record {
            Record::Forget(_) => (0, None),
            Record::Trusted(_, trust) => (0, Some(trust.login)),
            Record::Block(_, block) => {
                (1 + u8::from(block.state != BlockState::Over), Some(block.changed))
            }
            Record::Count(_, offender) => (3, offender.window.last_seen()),
            Record::Failure(_, failure, _) => (3, Some(failure.at)),
        });
        Some(records)
    }
}

/// The records of one table that have changed. `T` says how one differs from what is saved.
pub(super) struct Unsaved<T> {
    /// None in a dry run, which saves nothing.
    changes: Option<HashMap<Network, T, Key>>,
    has_overflowed: bool,
    is_urgent: bool,
}

impl<T: Default> Unsaved<T> {
    pub fn new(is_dry_run: bool) -> Self {
        let changes = (!is_dry_run).then(HashMap::default);
        Self { changes, has_overflowed: false, is_urgent: false }
    }

    /// A change that is not urgent is one that a restart would work out again, and is saved only
    /// along with another. A record that changes twice gets the default `T`.
    #[inline]
    pub fn note(&mut self, network: Network, change: T, is_urgent: bool) {
        if let Some(changes) = &mut self.changes {
            self.is_urgent |= is_urgent;
            self.has_overflowed |= changes.len() >= UNSAVED_LIMIT;
            if !self.has_overflowed {
                changes.entry(network).and_modify(|it| *it = T::default()).or_insert(change);
            }
        }
    }

    /// None if there were too many to list.
    pub fn take(&mut self) -> Option<HashMap<Network, T, Key>> {
        let taken = std::mem::replace(self, Self::new(self.changes.is_none()));
        taken.changes.filter(|_| !taken.has_overflowed)
    }
}
