//! The ledger as records for the state file: all of it, or what has changed since the last save.

use super::blocks::{Block, BlockState};
use super::offenders::Offender;
use super::trusted::Trust;
use super::unsaved::CountChange;
use super::window::Failure;
use super::Ledger;
use crate::base::event::RuleName;
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::sorting::sort_by_key;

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
        match record {
            Record::Block(network, block) => return self.blocks.put(network, block),
            Record::Trusted(network, trust) => drop(self.trusted.put(network, trust)),
            Record::Forget(network) => self.blocks.remove(&network),
            Record::Count(network, offender) if offender.window.failures.is_empty() => {
                self.offenders.remove(&network)
            }
            Record::Count(network, offender) => *self.offenders.entry(network) = offender,
            Record::Failure(network, failure, rule) => {
                let offender = self.offenders.entry(network);
                offender.window.add(failure, u8::MAX);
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
            records.push(match offender.window.failures.last() {
                // It has already been evicted again.
                None if change == CountChange::First => continue,
                Some(&failure) if change == CountChange::OneMore => {
                    Record::Failure(network, failure, offender.rule)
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
                (1 + u8::from(block.state != BlockState::Over), Some(block.changed))
            }
            Record::Count(_, offender) => (3, offender.window.last_seen()),
            Record::Failure(_, failure, _) => (3, Some(failure.at)),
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
