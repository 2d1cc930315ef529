//! Taking in what an earlier run, or another copy of the program, knows.
//!
//! Merging is a union, so it can be repeated, and done in any order: a failure is known by its id,
//! and of two records of a block the later one wins.

use super::blocks::{Block, Phase};
use super::offenders::Offender;
use super::sentencing::Offence;
use super::{Change, Ledger, Order};
use crate::network::Network;
use crate::time::{Millis, LONGEST};

/// Two copies' clocks, read at different moments, can differ by this much.
pub(super) const ROUNDING: Millis = 5;

/// With its times on our clock.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Memory {
    pub blocks: Vec<(Network, Block)>,
    /// The least recently seen first.
    pub offenders: Vec<(Network, Offender)>,
}

impl Ledger {
    /// A copy takes far less time than writing it out, which can then be done beside the reading.
    pub fn memory(&self) -> Memory {
        Memory {
            blocks: self.blocks.iter().map(|(&network, &block)| (network, block)).collect(),
            offenders: self
                .offenders
                .iter()
                .map(|(&network, offender)| (network, offender.clone()))
                .collect(),
        }
    }

    pub fn merge(&mut self, memory: Memory, now: Millis) {
        for network in self.merge_without_judging(memory, now) {
            self.review(network, now);
        }
    }

    /// Gives the networks of which each side knew failures that the other did not.
    pub fn merge_without_judging(&mut self, memory: Memory, now: Millis) -> Vec<Network> {
        let mut grown = Vec::new();
        for (network, mut theirs) in memory.blocks {
            let longest_left = if theirs.phase == Phase::Banned { theirs.length } else { LONGEST };
            theirs.until = theirs.until.min(now + longest_left);
            let merged = match self.blocks.get(&network).copied() {
                Some(ours)
                    if ours.phase == theirs.phase
                        && (ours.changed - theirs.changed).abs() <= ROUNDING =>
                {
                    Block {
                        owed: ours.owed && theirs.owed,
                        rung: ours.rung.min(theirs.rung),
                        ..ours
                    }
                }
                Some(ours) if ours.changed > theirs.changed => ours,
                _ => theirs,
            };
            self.blocks.put(network, merged);
        }
        for (network, theirs) in memory.offenders {
            if theirs.window.last_seen().is_none_or(|seen| now - seen >= self.idle_limit) {
                continue;
            }
            let ours = self.offenders.entry(network);
            if ours.window.last_seen() < theirs.window.last_seen() {
                ours.rule = theirs.rule;
            }
            if ours.window.merge(&theirs.window) {
                grown.push(network);
            }
        }
        grown
    }

    /// Two copies may each have seen too few failures to block.
    fn review(&mut self, network: Network, now: Millis) {
        let previous = self.blocks.get(&network).copied();
        let Some(offender) = self
            .offenders
            .peek_mut(&network)
            .filter(|_| previous.is_none_or(|it| it.phase != Phase::Banned))
        else {
            return;
        };
        let (rule, group) = (offender.rule, offender.window.hits.last().map_or(0, |hit| hit.group));
        let threshold =
            self.policy.thresholds.iter().find(|(name, _)| *name == rule).map(|&(_, count)| count);
        if let Some(limit) = self.policy.reached_limit(&offender.window, group, threshold, now) {
            self.block(&Offence { network, client: None, rule, limit }, previous, now);
        }
    }

    /// Does what was left undone while no filter ran, and ends the bans of those who have since
    /// come to be ignored.
    pub fn catch_up(&mut self, now: Millis) {
        let is_wrong = |(network, block): &(&Network, &Block)| {
            block.phase == Phase::Banned && self.policy.protects(network)
        };
        let wrong: Vec<(Network, Block)> = self
            .blocks
            .iter()
            .filter(is_wrong)
            .map(|(&network, &block)| (network, block))
            .collect();
        self.reorder_owed(now + ROUNDING);
        for (network, block) in wrong {
            self.end(network, Block { rung: 0, ..block }, now);
        }
        self.advance(now);
    }

    /// Orders again what the firewall has not taken, if it was decided by `decided_by`.
    pub fn reorder_owed(&mut self, decided_by: Millis) {
        let is_wanted = |network: &Network, block: &Block| {
            block.phase == Phase::Over || !self.policy.protects(network)
        };
        let owed = self.blocks.iter().filter(|(network, block)| {
            block.owed && block.changed <= decided_by && is_wanted(network, block)
        });
        self.changes
            .extend(owed.map(|(&network, block)| Change::Order(block.order(network, true))));
    }

    /// The live bans that the firewall once took.
    pub fn standing_orders(&self) -> Vec<Order> {
        let standing =
            self.blocks.iter().filter(|(_, block)| block.phase == Phase::Banned && !block.owed);
        standing.map(|(&network, block)| block.order(network, false)).collect()
    }
}
