//! Decisions that another rlockout has made, and that a log line brings here.

use super::blocks::{Block, BlockState, Delivery};
use super::policy::{Policy, SHORTEST_PREFIX4, SHORTEST_PREFIX6};
use super::Ledger;
use crate::base::event::{Event, RemoteDecision, RuleName};
use crate::base::network::Network;
use crate::base::time::{Millis, HOUR, LONGEST, SECOND};
use std::hash::BuildHasher;

/// Whether a block came this way. Its messages are worded so that they are not remote again.
pub fn is_remote(rule: RuleName) -> bool {
    rule.starts_with("rlockout.")
}

impl Ledger {
    /// The network that a remote decision is about, unless it is too wide or a later one came first.
    pub(super) fn accept_remote(&mut self, event: &Event) -> Option<Network> {
        let network = Network::new(event.address?, event.prefix.unwrap_or(u8::MAX));
        if network.length() < if network.is_ipv6() { SHORTEST_PREFIX6 } else { SHORTEST_PREFIX4 } {
            return None;
        }
        // A syslog daemon's queue can deliver a block after its own end.
        if let Some(issued) = event.issued {
            let latest = self.remote.entry(self.key.hash_one(network));
            if issued < *latest {
                return None;
            }
            *latest = issued;
        }
        Some(network)
    }

    pub(super) fn apply_remote(
        &mut self,
        decision: RemoteDecision,
        event: &Event,
        policy: &Policy,
        now: Millis,
    ) {
        let Some(network) = self.accept_remote(event) else {
            return;
        };
        let live =
            self.blocks.get(&network).copied().filter(|block| block.state != BlockState::Over);
        match (decision, live) {
            (RemoteDecision::Block, _) => self.follow(network, event, policy, now),
            // A block that this host decided on runs its own time.
            (RemoteDecision::EndBlock, Some(block)) if is_remote(block.rule) => {
                self.end(network, block, now)
            }
            (RemoteDecision::EndBlock, _) => {}
            (RemoteDecision::Unblock, _) => {
                drop(self.release(network, event.kind.name, policy.filter, now))
            }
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
            (Some(ban), Some(length))
                if ban.state == BlockState::Banned && ban.until < now + length =>
            {
                let longer = Block { rule: fresh.rule, length: length.max(ban.length), ..ban };
                self.extend(network, longer, now + length, now);
            }
            (Some(ban), _) if ban.state == BlockState::Banned => {}
            (Some(block), _)
                if block.state == BlockState::Untimed && stands(&block, length, now) =>
            {
                if block.is_delivered() {
                    self.change(network, None, Block { delivery: Delivery::Stale, ..block });
                }
            }
            (_, Some(length)) => {
                let ban = Block { state: BlockState::Banned, until: now + length, length, ..fresh };
                self.add_block(network, None, ban);
            }
            (_, None) => {
                let until = now + self.untimed_length().max(HOUR);
                self.add_block(network, None, Block { until, ..fresh });
            }
        }
    }
}

/// Whether a block without a ban time stays as it is when the collector orders one of `length`.
fn stands(block: &Block, length: Option<Millis>, now: Millis) -> bool {
    match length {
        None => now - block.since < HOUR,
        // The collector sees the same failures, and must not shorten what this host decided on.
        Some(length) => !is_remote(block.rule) && now + length <= block.until,
    }
}
