//! How blocks end: by their time, on request, or because their address has come to be exempt.

use super::blocks::{Block, BlockState, Delivery};
use super::change::Change;
use super::exempt::Exempt;
use super::policy::FilterId;
use super::unsaved::CountChange;
use super::Ledger;
use crate::base::event::RuleName;
use crate::base::network::Network;
use crate::base::sorting::tree_of;
use crate::base::time::{Millis, HOUR};

/// How long an ended block is kept at least, so that an entry which outlives it can be recognised.
const ENDED_MEMORY: Millis = HOUR;

impl Ledger {
    pub(super) fn end(&mut self, network: Network, block: Block, at: Millis) {
        // The end of a block that was never announced is no news, but the firewall may have it.
        let is_unannounced = block.state != BlockState::Over && block.delivery == Delivery::New;
        let over = Block {
            state: BlockState::Over,
            until: at + ENDED_MEMORY.max(if block.rung > 0 { block.forget } else { 0 }),
            changed: at,
            sent: at,
            delivery: if is_unannounced { Delivery::Missing } else { Delivery::New },
            ..block
        };
        self.change(network, None, over);
    }

    /// For a ledger that no firewall follows.
    pub fn assume_exempt(&mut self, exempt: Exempt) {
        self.exempt = exempt;
    }

    /// Also ends the blocks of those who are exempt from now on.
    pub fn set_exempt(&mut self, exempt: Exempt, now: Millis) {
        self.exempt = exempt;
        let wrong: Vec<(Network, Block)> = self
            .blocks()
            .filter(|(network, block)| {
                block.state != BlockState::Over && self.exempt.protects(network)
            })
            .map(|(network, &block)| (network, block))
            .collect();
        for (network, block) in wrong {
            if self.exempt.is_gateway(&network) {
                self.changes.push(Change::Gateway(network));
            }
            self.end(network, Block { rung: 0, ..block }, now);
        }
    }

    /// Frees whatever overlaps `wanted`, and forgets its failures and its rung. Gives the networks
    /// that were known to be blocked.
    pub fn release(
        &mut self,
        wanted: Network,
        rule: RuleName,
        filter: FilterId,
        now: Millis,
    ) -> Vec<Network> {
        let mut freed = Vec::new();
        for network in self.overlapping(wanted) {
            match self.blocks.get(&network).copied() {
                Some(block) if block.state == BlockState::Over && block.is_delivered() => {
                    self.store(network, Block { rung: 0, ..block }, true);
                }
                Some(block) => {
                    self.end(network, Block { rung: 0, rule, filter, ..block }, now);
                    freed.push(network);
                }
                None => {}
            }
            if self.offenders.peek(&network).is_some() {
                self.offenders.remove(&network);
                self.note_count(network, CountChange::Other);
            }
        }
        freed
    }

    /// Takes out an entry that the firewall may hold, though the ledger has no live block for it.
    /// `template` says who asks, and whether to announce it.
    pub fn release_unrecorded(&mut self, network: Network, template: Block) {
        let known = self.blocks.get(&network).copied();
        if known.is_none_or(|block| block.state == BlockState::Over && block.is_delivered()) {
            let (until, rung) = known.map_or((0, 0), |block| (block.until, block.rung));
            let until = until.max(template.changed + ENDED_MEMORY);
            self.change(network, None, Block { state: BlockState::Over, until, rung, ..template });
        }
    }

    /// The known networks that hold `wanted` or lie in it, and perhaps a few unknown ones.
    fn overlapping(&mut self, wanted: Network) -> Vec<Network> {
        let mut found: Vec<Network> = (0..=wanted.length())
            .map(|length| Network::new(wanted.address(), length))
            .filter(|it| self.blocks.get(it).is_some() || self.offenders.peek(it).is_some())
            .collect();
        if !wanted.is_host() {
            let index = self.index.get_or_insert_with(|| {
                let blocked = self.blocks.iter().map(|(&network, _)| network);
                tree_of(blocked.chain(self.offenders.iter().map(|(&network, _)| network)))
            });
            let inside = index.range(wanted..).take_while(|it| wanted.contains(it.address()));
            found.extend(inside.filter(|&&it| it != wanted));
        }
        found
    }

    #[inline]
    pub(super) fn add_to_index(&mut self, network: Network) {
        if let Some(index) = &mut self.index {
            index.insert(network);
            if index.len() > 2 * (self.blocks.len() + self.offenders.len()) + 1024 {
                self.index = None;
            }
        }
    }
}
