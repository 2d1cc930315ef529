//! What happens to an address that reaches a limit, fails during its ban, or is let off.

use super::blocks::{Block, Phase, READD_GAP};
use super::memory::ROUNDING;
use super::policy::Limit;
use super::window::Standing;
use super::{Action, Change, Ledger, Order, ON_REQUEST};
use crate::hash;
use crate::network::Network;
use crate::rules::RuleName;
use crate::time::{Millis, HOUR, SECOND};
use std::net::IpAddr;

/// How long an ended ban is kept when there is no ladder to climb: long enough for any other copy
/// of the program to learn that it is over.
const AFTERLIFE: Millis = HOUR;

/// A limit that an address has reached.
#[derive(Clone, Copy)]
pub(super) struct Offence {
    pub network: Network,
    pub client: Option<IpAddr>,
    pub rule: RuleName,
    pub limit: Limit,
}

impl Ledger {
    pub(super) fn block(&mut self, offence: &Offence, previous: Option<Block>, now: Millis) {
        let Offence { network, client, rule, limit } = *offence;
        let window = limit.window.min(self.idle_limit);
        let old_rung = previous.map_or(0, |block| block.rung);
        let mut block = Block {
            until: now + window.max(READD_GAP).max(self.policy.untimed_memory),
            rung: old_rung,
            failures: limit.count.into(),
            ..Block::new(rule, now)
        };
        let mut announce = true;
        if let Some(rung) = self.policy.ban_after(old_rung, limit.ban) {
            let length = rung + self.jitter();
            block = Block { phase: Phase::Banned, until: now + length, length, rung, ..block };
        } else if let Some(previous) = previous.filter(|block| block.phase == Phase::Untimed) {
            if previous.is_fresh(now) {
                return;
            }
            if (now - previous.since).abs() < window {
                (announce, block.since, block.owed) = (false, previous.since, previous.owed);
            }
        }
        self.impose(Order { client, ..block.order(network, announce) }, block);
    }

    /// The one way into the firewall for a new block, so the one place that asks who is protected.
    pub(super) fn impose(&mut self, order: Order, block: Block) {
        if self.policy.protects(&order.network) {
            return;
        }
        if !self.blocks.put(order.network, block) {
            return self.changes.push(Change::NoRoom(order.network));
        }
        if let Some(offender) = self.offenders.peek_mut(&order.network) {
            offender.window.spend(
                if block.phase == Phase::Banned { Standing::Spent } else { Standing::Blocked },
                order.at,
            );
        }
        self.is_unsaved = true;
        self.changes.push(Change::Order(order));
    }

    /// Whole seconds, so that the ban that is announced is the ban that is served.
    fn jitter(&self) -> Millis {
        match (self.policy.jitter / SECOND).unsigned_abs() {
            0 => 0,
            seconds => (hash::random() % (seconds + 1)) as Millis * SECOND,
        }
    }

    /// `advance` tells the firewall, when its turn comes.
    pub(super) fn restart(&mut self, network: Network, ban: Block, failures: u32, now: Millis) {
        let (until, changed) = (ban.until.max(now + ban.length), now.max(ban.ordered + 1));
        self.blocks.put(
            network,
            Block { until, changed, failures: ban.failures.saturating_add(failures), ..ban },
        );
    }

    pub(super) fn end(&mut self, network: Network, block: Block, at: Millis) {
        let memory = if self.policy.ladder.len() > 1 && block.rung > 0 {
            self.policy.forget
        } else {
            AFTERLIFE
        };
        let over = Block {
            phase: Phase::Over,
            until: at + memory,
            changed: at,
            ordered: at,
            owed: true,
            ..block
        };
        self.blocks.put(network, over);
        self.is_unsaved = true;
        self.changes.push(Change::Order(over.order(network, true)));
    }

    /// Frees whatever overlaps `wanted`, and forgets its failures and its rung. Gives the networks
    /// that were known to be blocked.
    pub fn release(&mut self, wanted: Network, rule: RuleName, now: Millis) -> Vec<Network> {
        let overlapping = self.blocks.iter().filter(|(network, _)| network.overlaps(&wanted));
        let records: Vec<(Network, Block)> =
            overlapping.map(|(&network, &block)| (network, block)).collect();
        let mut freed = Vec::new();
        for (network, block) in records {
            if block.phase == Phase::Over && !block.owed {
                self.blocks.put(network, Block { rung: 0, changed: now, ..block });
            } else {
                self.end(
                    network,
                    Block { rung: 0, rule, ..block },
                    now.max(block.changed + 2 * ROUNDING),
                );
                freed.push(network);
            }
        }
        for (_, offender) in
            self.offenders.iter_mut().filter(|(network, _)| network.overlaps(&wanted))
        {
            offender.window.forgive(|_| true, now);
        }
        self.is_unsaved = true;
        freed
    }

    /// The firewall may hold a block that we no longer remember, or never made.
    pub fn release_unrecorded(&mut self, network: Network, announce: bool, now: Millis) {
        let over =
            Block { phase: Phase::Over, until: now + AFTERLIFE, ..Block::new(ON_REQUEST, now) };
        self.blocks.put(network, over);
        self.changes.push(Change::Order(over.order(network, announce)));
    }

    /// Notes that the firewall has taken an order. False if that was known already.
    pub fn settle(&mut self, order: &Order) -> bool {
        let is_answered = |block: &&Block| {
            (block.phase == Phase::Over) == (order.action == Action::Unblock)
                && block.since <= order.at
        };
        let Some(&block) = self.blocks.get(&order.network).filter(is_answered) else {
            return true;
        };
        if block.owed {
            self.blocks.put(order.network, Block { owed: false, ..block });
            self.is_unsaved = true;
        }
        block.owed
    }
}
