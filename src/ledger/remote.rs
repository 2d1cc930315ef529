//! Decisions that a collector has made, and that a log line brings here.

use super::block::{Block, BlockState, Delivery};
use super::block_table::BlockTable;
use super::policy::{Policy, SHORTEST_PREFIX4, SHORTEST_PREFIX6};
use crate::base::event::{Event, RuleName};
use crate::base::lru_map::LruMap;
use crate::base::network::Network;
use crate::base::time::{Millis, HOUR, LONGEST, SECOND};

const NETWORK_LIMIT: usize = 14_000;

/// Whether a block came this way. Its messages are worded so that no other host follows them.
pub fn is_remote(rule: RuleName) -> bool {
    rule.starts_with("rlockout.")
}

/// When the latest decision about each network was issued.
pub(super) struct LatestDecisions(LruMap<Network, Millis>);

impl LatestDecisions {
    pub fn new() -> Self {
        Self(LruMap::new(NETWORK_LIMIT))
    }

    /// The network that a decision is about, unless it is too wide or a later decision came first.
    pub fn accept(&mut self, event: &Event) -> Option<Network> {
        let network = Network::new(event.address?, event.prefix.unwrap_or(u8::MAX));
        if network.length() < if network.is_ipv6() { SHORTEST_PREFIX6 } else { SHORTEST_PREFIX4 } {
            return None;
        }
        // A syslog daemon's queue can deliver a block after its own end.
        if let Some(issued) = event.issued {
            let latest = self.0.entry(network);
            if issued < *latest {
                return None;
            }
            *latest = issued;
        }
        Some(network)
    }
}

/// Follows a decision to block, as far as the network's present block can. Otherwise gives the block
/// that must be added.
pub(super) fn block(
    blocks: &mut BlockTable,
    network: Network,
    event: &Event,
    policy: &Policy,
    untimed_length: Millis,
    now: Millis,
) -> Option<Block> {
    let (previous, rule) = (blocks.get(&network).copied(), event.kind.name);
    let length = event.seconds.map(|it| (Millis::from(it) * SECOND).clamp(SECOND, LONGEST));
    match previous {
        Some(ban) if ban.state == BlockState::Banned => {
            let length = length.filter(|length| ban.until < now + length)?;
            let longer = Block { rule, length: length.max(ban.length), ..ban };
            blocks.extend(network, longer, now + length, now);
            return None;
        }
        Some(block) if block.state == BlockState::Untimed && stays(&block, length, now) => {
            if block.is_delivered() {
                blocks.change(network, None, Block { delivery: Delivery::Stale, ..block });
            }
            return None;
        }
        _ => {}
    }
    let forget = policy.rung_memory();
    let new = Block { forget, ..Block::after(previous, rule, policy.filter, now) };
    Some(match length {
        Some(length) => Block { state: BlockState::Banned, until: now + length, length, ..new },
        None => Block { until: now + untimed_length.max(HOUR), ..new },
    })
}

/// A block that this host decided on runs its own time.
pub(super) fn end(blocks: &mut BlockTable, network: Network, now: Millis) {
    let is_followed = |block: &&Block| block.state != BlockState::Over && is_remote(block.rule);
    if let Some(&block) = blocks.get(&network).filter(is_followed) {
        blocks.end(network, block, now);
    }
}

/// Whether a block without a ban time stays as it is when the collector decides on one of `length`.
fn stays(block: &Block, length: Option<Millis>, now: Millis) -> bool {
    match length {
        None => now - block.since < HOUR,
        // The collector sees the same failures, and must not shorten what this host decided on.
        Some(length) => !is_remote(block.rule) && now + length <= block.until,
    }
}
