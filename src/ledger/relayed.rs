//! Decisions that another rlockout has made, and that a log line brings here.

use super::blocks::{Block, Delivery, Phase};
use super::policy::{Policy, SHORTEST_PREFIX4, SHORTEST_PREFIX6};
use super::Ledger;
use crate::network::Network;
use crate::rules::{Decree, Event, RuleName};
use crate::time::{Millis, HOUR, LONGEST, SECOND};
use std::hash::BuildHasher;

/// Whether a block came this way. Its messages are worded so that they are not relayed again.
pub fn is_relayed(rule: RuleName) -> bool {
    rule.starts_with("rlockout.")
}

impl Ledger {
    /// The network that a relayed decision is about, unless it is too wide or a later one came first.
    pub(super) fn accept_relayed(&mut self, event: &Event) -> Option<Network> {
        let network = Network::new(event.address?, event.prefix.unwrap_or(u8::MAX));
        if network.length() < if network.is_ipv6() { SHORTEST_PREFIX6 } else { SHORTEST_PREFIX4 } {
            return None;
        }
        // A syslog daemon's queue can deliver a block after its own end.
        if let Some(issued) = event.issued {
            let latest = self.relayed.entry(self.key.hash_one(network));
            if issued < *latest {
                return None;
            }
            *latest = issued;
        }
        Some(network)
    }

    pub(super) fn obey(&mut self, decree: Decree, event: &Event, policy: &Policy, now: Millis) {
        let Some(network) = self.accept_relayed(event) else {
            return;
        };
        let live = self.blocks.get(&network).copied().filter(|block| block.phase != Phase::Over);
        match (decree, live) {
            (Decree::Impose, _) => self.follow(network, event, policy, now),
            // A block that this host decided on runs its own time.
            (Decree::Lift, Some(block)) if is_relayed(block.rule) => self.end(network, block, now),
            (Decree::Lift, _) => {}
            (Decree::Pardon, _) => drop(self.release(network, event.kind.name, policy.filter, now)),
        }
    }

    fn follow(&mut self, network: Network, event: &Event, policy: &Policy, now: Millis) {
        let previous = self.blocks.get(&network).copied();
        let fresh = Block {
            forget: policy.rung_memory(),
            ..Block::after(previous, event.kind.name, policy.filter, now)
        };
        let length =
            event.seconds.map(|seconds| (Millis::from(seconds) * SECOND).clamp(SECOND, LONGEST));
        match (previous, length) {
            (Some(ban), Some(length)) if ban.phase == Phase::Banned && ban.until < now + length => {
                let longer = Block { rule: fresh.rule, length: length.max(ban.length), ..ban };
                self.extend(network, longer, now + length, now);
            }
            (Some(ban), _) if ban.phase == Phase::Banned => {}
            (Some(block), _) if block.phase == Phase::Untimed && stands(&block, length, now) => {
                if block.is_delivered() {
                    self.change(network, None, Block { delivery: Delivery::Stale, ..block });
                }
            }
            (_, Some(length)) => {
                let ban = Block { phase: Phase::Banned, until: now + length, length, ..fresh };
                self.impose(network, None, ban);
            }
            (_, None) => {
                let until = now + self.untimed_length().max(HOUR);
                self.impose(network, None, Block { until, ..fresh });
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
