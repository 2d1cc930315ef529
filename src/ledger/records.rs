//! The records in which the ledger is saved.

use super::block::{Block, BlockState};
use super::block_table::BlockTable;
use super::offenders::{CountChange, Offender, Offenders};
use super::trusted::{Trust, Trusted};
use super::window::Failure;
use crate::base::event::RuleName;
use crate::base::network::Network;

/// A later record about a network replaces an earlier one, except that a `Failure` adds to a `Count`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Block(Network, Block),
    Forget(Network),
    Count(Network, Offender),
    Failure(Network, Failure, RuleName),
    Trusted(Network, Trust),
}

/// False if there is no room for a ban.
pub(super) fn load(
    record: Record,
    offenders: &mut Offenders,
    blocks: &mut BlockTable,
    trusted: &mut Trusted,
) -> bool {
    match record {
        Record::Block(network, block) => return blocks.load(network, block),
        Record::Forget(network) => blocks.unload(network),
        Record::Trusted(network, trust) => drop(trusted.load(network, trust)),
        Record::Count(network, new) if new.window.failures.is_empty() => offenders.unload(network),
        Record::Count(network, new) => offenders.load(network, |offender| *offender = new),
        Record::Failure(network, failure, rule) => offenders.load(network, |offender| {
            offender.window.add(failure, u8::MAX);
            offender.rule = rule;
        }),
    }
    true
}

/// What has changed since the last call, or None if that is too much to list.
pub(super) fn take_unsaved(
    offenders: &mut Offenders,
    blocks: &mut BlockTable,
    trusted: &mut Trusted,
) -> Option<Vec<Record>> {
    let (counts, blocks, trusted) =
        (offenders.take_unsaved(), blocks.take_unsaved(), trusted.take_unsaved());
    let mut records: Vec<Record> = Vec::new();
    for (network, offender, change) in counts? {
        records.push(match offender.window.failures.last() {
            // It has already been evicted again.
            None if change == CountChange::First => continue,
            Some(&failure) if change == CountChange::OneMore => {
                Record::Failure(network, failure, offender.rule)
            }
            _ => Record::Count(network, offender),
        });
    }
    for (network, block) in blocks? {
        records.push(block.map_or(Record::Forget(network), |it| Record::Block(network, it)));
    }
    records.extend(trusted?.map(|(network, trust)| Record::Trusted(network, trust)));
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
