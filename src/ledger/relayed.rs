//! Decisions that another rlockout has made, and that a log line brings here.

use super::blocks::{Block, Phase};
use super::policy::{SHORTEST_PREFIX4, SHORTEST_PREFIX6};
use super::{Change, Ledger};
use crate::network::Network;
use crate::rules::{Decree, Event, RuleName};
use crate::time::{Millis, HOUR, LONGEST, SECOND};
use std::hash::BuildHasher;

/// Whether a block came this way. Its messages are worded so that they are not relayed again.
pub fn is_relayed(rule: RuleName) -> bool {
    rule.starts_with("rlockout.")
}

impl Ledger {
    pub(super) fn obey(&mut self, decree: Decree, event: &Event, now: Millis) {
        let Some(address) = event.address else {
            return;
        };
        let network = Network::new(address, event.prefix.unwrap_or(u8::MAX));
        if network.length() < if network.is_ipv6() { SHORTEST_PREFIX6 } else { SHORTEST_PREFIX4 } {
            return;
        }
        // A syslog daemon's queue can deliver a block after its own end.
        if let Some(issued) = event.issued {
            let latest = self.decrees.entry(self.key.hash_one(network));
            if issued < *latest {
                return;
            }
            *latest = issued;
        }
        let (rule, live) = (
            event.kind.name,
            self.blocks.get(&network).copied().filter(|block| block.phase != Phase::Over),
        );
        match (decree, live) {
            (Decree::Impose, _) => self.follow(network, event, now),
            // A block that this host decided on runs its own time.
            (Decree::Lift, Some(block)) if is_relayed(block.rule) => self.end(network, block, now),
            (Decree::Lift, _) => {}
            (Decree::Pardon, _) => drop(self.release(network, rule, now)),
        }
    }

    fn follow(&mut self, network: Network, event: &Event, now: Millis) {
        let previous = self.blocks.get(&network).copied();
        let fresh = Block {
            rung: previous.map_or(0, |block| block.rung),
            ..Block::new(event.kind.name, now)
        };
        let length =
            event.seconds.map(|seconds| (Millis::from(seconds) * SECOND).clamp(SECOND, LONGEST));
        match (previous, length) {
            (Some(ban), Some(length)) if ban.phase == Phase::Banned && ban.until < now + length => {
                let (until, changed) = (now + length, now.max(ban.ordered + 1));
                self.blocks.put(
                    network,
                    Block {
                        rule: fresh.rule,
                        until,
                        changed,
                        length: length.max(ban.length),
                        ..ban
                    },
                );
                self.is_unsaved = true;
            }
            (Some(ban), _) if ban.phase == Phase::Banned => {}
            (Some(block), _) if block.phase == Phase::Untimed && stands(&block, length, now) => {
                self.changes
                    .push(Change::Order(Block { ordered: now, ..block }.order(network, false)));
            }
            (_, Some(length)) => {
                let ban = Block { phase: Phase::Banned, until: now + length, length, ..fresh };
                self.impose(ban.order(network, true), ban);
            }
            (_, None) => {
                let block = Block { until: now + self.policy.untimed_memory.max(HOUR), ..fresh };
                self.impose(block.order(network, true), block);
            }
        }
    }
}

/// Whether a block without a ban time stays as it is when the collector orders one of `length`.
fn stands(block: &Block, length: Option<Millis>, now: Millis) -> bool {
    match length {
        None => now - block.since < HOUR,
        // The collector sees the same failures, and must not shorten what this host decided on.
        Some(length) => !is_relayed(block.rule) && now + length <= block.until,
    }
}
