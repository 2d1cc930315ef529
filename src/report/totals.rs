//! Running totals, in bounded memory.

use crate::base::event::RuleName;
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::time::{Millis, HOUR};
use crate::ledger::block::{Block, BlockState};
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

const HOUR_LIMIT: usize = 24 * 400;
const RANKING_LIMIT: usize = 3500;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub lines: u64,
    pub forgiven: u64,
    pub blocks: u64,
    pub unblocks: u64,
    pub evictions: u64,
    pub firewall_errors: u64,
    /// Connections that blocked addresses have opened nonetheless.
    pub not_protecting: u64,
    pub by_rule: Vec<(RuleName, u64)>,
    /// Failures by the hour in which they came, counted from 1970.
    pub by_hour: BTreeMap<i64, u64>,
}

impl Totals {
    pub fn failures(&self) -> u64 {
        self.by_rule.iter().fold(0, |sum, (_, count)| sum.saturating_add(*count))
    }

    /// `failures` is negative for a login that forgives some.
    pub fn count(&mut self, rule: RuleName, failures: i64, now: Millis) {
        match failures {
            0 => {}
            ..0 => increase(&mut self.forgiven, failures.unsigned_abs()),
            _ => {
                let (failures, hour) = (failures.unsigned_abs(), now.div_euclid(HOUR));
                // This runs for each failure. Nearly always the rule's name is the same pointer as
                // before, and the hour is the latest, so those are tried first.
                match self.by_rule.iter_mut().find(|(known, _)| std::ptr::eq(*known, rule)) {
                    Some((_, count)) => increase(count, failures),
                    None => increase(self.of_rule(rule), failures),
                }
                match self.by_hour.last_entry().filter(|latest| *latest.key() == hour) {
                    Some(latest) => increase(latest.into_mut(), failures),
                    None => increase(self.of_hour(hour), failures),
                }
            }
        }
    }

    pub fn count_decision(&mut self, block: &Block) {
        let is_end = block.state == BlockState::Over;
        increase(if is_end { &mut self.unblocks } else { &mut self.blocks }, 1);
    }

    /// The plain totals, in the order of the state file.
    pub fn counters(&mut self) -> [&mut u64; 7] {
        [
            &mut self.lines,
            &mut self.forgiven,
            &mut self.blocks,
            &mut self.unblocks,
            &mut self.evictions,
            &mut self.firewall_errors,
            &mut self.not_protecting,
        ]
    }

    /// Drops the hours before the last 24.
    pub fn keep_last_day(&mut self, now: Millis) {
        self.by_hour.retain(|hour, _| (0..24).contains(&(now / HOUR - hour)));
    }

    pub fn of_rule(&mut self, rule: RuleName) -> &mut u64 {
        let known = self.by_rule.iter().position(|(known, _)| *known == rule);
        let position = known.unwrap_or_else(|| {
            self.by_rule.push((rule, 0));
            self.by_rule.len() - 1
        });
        &mut self.by_rule[position].1
    }

    pub fn of_hour(&mut self, hour: i64) -> &mut u64 {
        if self.by_hour.len() > HOUR_LIMIT {
            self.by_hour.pop_first();
        }
        self.by_hour.entry(hour).or_default()
    }
}

/// A state file may hold any number, so every addition to a total saturates.
pub fn increase(total: &mut u64, more: u64) {
    *total = total.saturating_add(more);
}

/// Failures by address. When it is full the half with fewer is forgotten, so a count may be
/// too low but never too high.
#[derive(Default)]
pub struct Ranking {
    counts: HashMap<Network, u64, Key>,
    pub has_forgotten: bool,
}

impl Ranking {
    pub fn count(&mut self, network: Network, failures: i64) {
        let count = self.counts.entry(network).or_default();
        *count = count.saturating_add_signed(failures);
        if self.counts.len() > RANKING_LIMIT {
            let mut counts: Vec<u64> = self.counts.values().copied().collect();
            let median = *counts.select_nth_unstable(RANKING_LIMIT / 2).1;
            let kept: Vec<(Network, u64)> =
                self.counts.drain().filter(|&(_, count)| count > median).collect();
            self.counts.extend(kept);
            self.has_forgotten = true;
        }
    }

    /// The networks with the most failures.
    pub(super) fn worst(&self, how_many: usize) -> impl Iterator<Item = (Network, u64)> {
        let mut all = Vec::from_iter(self.counts.clone());
        all.sort_by_key(|&(network, count)| (Reverse(count), network));
        all.into_iter().take(how_many)
    }
}
