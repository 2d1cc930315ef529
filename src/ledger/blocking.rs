//! What happens to an address that reaches a limit or fails during its ban, and what the ledger
//! learns from the firewall about its blocks.

use super::blocks::{Block, BlockState, Delivery, READD_GAP, UNTIMED_LENGTH};
use super::change::{Change, BY_HAND};
use super::policy::{FilterId, Limit, Policy};
use super::unsaved::CountChange;
use super::window::FailureState;
use super::Ledger;
use crate::base::event::RuleName;
use crate::base::network::Network;
use crate::base::time::Millis;
use std::net::IpAddr;

/// A limit that a network has reached, by a failure of `client`.
#[derive(Clone, Copy)]
pub(super) struct LimitReached {
    pub network: Network,
    pub client: IpAddr,
    pub rule: RuleName,
    pub limit: Limit,
}

impl Ledger {
    /// How long a block without a ban time is remembered at least.
    pub(super) fn untimed_length(&self) -> Millis {
        if self.is_dry_run() {
            0
        } else {
            UNTIMED_LENGTH
        }
    }

    pub(super) fn block_for(&mut self, reached: &LimitReached, policy: &Policy, now: Millis) {
        let LimitReached { network, client, rule, limit } = *reached;
        let previous = self.blocks.get(&network).copied();
        let untimed = previous.filter(|block| block.state == BlockState::Untimed);
        let window = limit.window.min(policy.idle_limit());
        let mut block = Block {
            until: now + window.max(READD_GAP).max(self.untimed_length()),
            failures: limit.count.into(),
            ..Block::after(previous, rule, policy.filter, now)
        };
        if let Some(rung) = policy.ban_after(block.rung, limit.ban) {
            let length = rung + policy.random_jitter();
            // A ban must not end the block that it replaces before that block's time.
            let until = untimed.map_or(0, |it| it.sent + self.untimed_length()).max(now + length);
            let forget = policy.rung_memory();
            block = Block { state: BlockState::Banned, until, length, rung, forget, ..block };
        } else if let Some(previous) = untimed {
            if previous.is_fresh(now) {
                if !self.is_dry_run() {
                    self.spend(network, FailureState::Blocked, now);
                    self.changes.push(Change::ReachedAgain(network));
                }
                return;
            }
            block.until = block.until.max(previous.until);
            if (now - previous.since).abs() < window {
                block.since = previous.since;
                if previous.delivery != Delivery::New {
                    block.delivery = Delivery::Stale;
                }
            }
        }
        self.add_block(network, Some(client), block);
    }

    /// It keeps the network's rung as it is. If a ban outlasts the block asked for, gives that instead.
    pub fn block_by_hand(
        &mut self,
        network: Network,
        length: Option<Millis>,
        filter: FilterId,
        now: Millis,
    ) -> Option<Block> {
        let previous = self.blocks.get(&network).copied();
        let outlasts = |ban: &Block| {
            ban.state == BlockState::Banned
                && (ban.is_for_ever() || length.is_none_or(|it| ban.until >= now + it))
        };
        if let Some(ban) = previous.filter(outlasts) {
            return Some(ban);
        }
        let fresh = Block {
            forget: previous.map_or(0, |it| it.forget),
            ..Block::after(previous, BY_HAND, filter, now)
        };
        let untimed = previous.filter(|it| it.state == BlockState::Untimed);
        let block = match length {
            Some(length) => {
                let until = untimed.map_or(0, |it| it.sent + UNTIMED_LENGTH).max(now + length);
                Block { state: BlockState::Banned, until, length, ..fresh }
            }
            None => Block { until: now + UNTIMED_LENGTH, ..fresh },
        };
        self.add_block(network, None, block);
        None
    }

    /// The one way in for a new block, so the one place that asks who is exempt.
    pub(super) fn add_block(&mut self, network: Network, client: Option<IpAddr>, block: Block) {
        if self.exempt.is_gateway(&network) {
            return self.changes.push(Change::Gateway(network));
        }
        if self.exempt.protects(&network) || !self.change(network, client, block) {
            return;
        }
        let is_ban = block.state == BlockState::Banned;
        self.spend(
            network,
            if is_ban { FailureState::Spent } else { FailureState::Blocked },
            block.sent,
        );
    }

    fn spend(&mut self, network: Network, state: FailureState, now: Millis) {
        if let Some(offender) = self.offenders.peek_mut(&network) {
            offender.window.spend(state, now);
            self.note_count(network, CountChange::Other);
        }
    }

    /// Stores a record of which the firewall must hear. False if there is no room.
    pub(super) fn change(
        &mut self,
        network: Network,
        client: Option<IpAddr>,
        block: Block,
    ) -> bool {
        let delivery = if self.is_dry_run() { Delivery::Done } else { block.delivery };
        let is_first = self
            .blocks
            .get(&network)
            .is_none_or(|it| it.state == BlockState::Over && it.is_delivered());
        let has_room = self.store(network, Block { delivery, ..block }, true);
        self.changes.push(match has_room {
            true => Change::Block { network, client, block, is_first },
            false => Change::NoRoom(network),
        });
        has_room
    }

    /// Unless the change `matters`, it is saved only along with another.
    pub(super) fn store(&mut self, network: Network, block: Block, matters: bool) -> bool {
        self.add_to_index(network);
        self.unsaved.iter_mut().for_each(|unsaved| unsaved.note_block(network, matters));
        self.blocks.put(network, block)
    }

    pub(super) fn remove(&mut self, network: Network, matters: bool) {
        self.unsaved.iter_mut().for_each(|unsaved| unsaved.note_block(network, matters));
        self.blocks.remove(&network);
    }

    /// Moves a ban's end to `until`, if that is later. `advance` tells the firewall in its turn.
    pub(super) fn extend(&mut self, network: Network, ban: Block, until: Millis, now: Millis) {
        let (until, changed) = (ban.until.max(until), now.max(ban.sent + 1));
        self.store(network, Block { until, changed, ..ban }, true);
    }

    /// Notes that the firewall has taken the record `sent`. True if that is news to announce.
    pub fn confirm(&mut self, network: Network, sent: &Block) -> bool {
        let is_same = |block: &Block| (block.state, block.since) == (sent.state, sent.since);
        let Some(block) = self.blocks.get(&network).copied().filter(is_same) else {
            return false;
        };
        let delivery = if block.sent == sent.sent { Delivery::Done } else { Delivery::Stale };
        if delivery != block.delivery {
            self.store(network, Block { delivery, ..block }, block.delivery != Delivery::Stale);
        }
        block.delivery == Delivery::New
    }

    /// Notes that the firewall does not hold what it once took.
    pub fn mark_missing(&mut self, network: Network) {
        if let Some(&block) = self.blocks.get(&network).filter(|block| block.is_delivered()) {
            self.store(network, Block { delivery: Delivery::Missing, ..block }, true);
        }
    }

    /// Drops a block that the firewall need not or cannot be told about, and keeps its rung.
    pub fn forget(&mut self, network: Network) {
        match self.blocks.get(&network).copied() {
            Some(block) if block.rung > 0 => {
                let over = Block { state: BlockState::Over, delivery: Delivery::Done, ..block };
                self.store(network, over, true);
            }
            _ => self.remove(network, true),
        }
    }

    /// For a network that reached a limit while its entry was wrongly taken to be there.
    pub fn block_again(&mut self, network: Network, now: Millis) {
        if let Some(&old) = self.blocks.get(&network) {
            let (until, failures) = (now + old.until - old.sent, old.failures);
            self.add_block(
                network,
                None,
                Block { until, failures, ..Block::after(Some(old), old.rule, old.filter, now) },
            );
        }
    }

    /// For a table that takes no networks: blocks the network's latest client instead.
    pub fn narrow(&mut self, network: Network, client: IpAddr) {
        let is_untimed = |block: &Block| block.state == BlockState::Untimed;
        let Some(block) = self.blocks.get(&network).copied().filter(is_untimed) else {
            return;
        };
        self.forget(network);
        let host = Network::host(client);
        match self.blocks.get(&host).copied().filter(|known| known.state != BlockState::Over) {
            None => self.add_block(host, None, block),
            Some(known) if known.is_delivered() && is_untimed(&known) => {
                self.add_block(host, None, Block { delivery: Delivery::Stale, ..known })
            }
            Some(_) => {}
        }
    }
}
