//! What the passing of time does to the ledger: bans end or are renewed, and counts lapse.

use super::blocks::{Block, Phase};
use super::{Change, Ledger};
use crate::network::Network;
use crate::time::{Millis, HOUR};

/// How long an ended ban is kept when there is no ladder to climb: long enough for the firewall,
/// and for any other copy of the program, to learn that it is over.
const AFTERLIFE: Millis = HOUR;

impl Ledger {
    /// When `advance` next has something to tell.
    pub fn next_due(&self) -> Option<Millis> {
        let lapse = self
            .offenders
            .oldest_sighting()
            .filter(|_| self.policy.narrate)
            .map(|seen| seen + self.horizon);
        self.blocks.first_due().map(|(due, _)| due).into_iter().chain(lapse).min()
    }

    /// Does all that has fallen due by `now`.
    pub fn advance(&mut self, now: Millis) {
        while let Some((due, network)) = self.blocks.first_due().filter(|&(due, _)| due <= now) {
            match self.blocks.get(&network).copied() {
                Some(ban) if ban.phase == Phase::Banned && ban.until <= due => {
                    self.end(network, ban, ban.until)
                }
                Some(ban) if ban.phase == Phase::Banned => {
                    self.put_and_order(network, Block { ordered: due, ..ban }, false);
                }
                _ => self.blocks.remove(&network),
            }
        }
        while let Some(seen) =
            self.offenders.oldest_sighting().filter(|seen| now - seen >= self.horizon)
        {
            let Some((network, offender)) = self.offenders.pop_oldest() else {
                break;
            };
            if self.policy.narrate
                && offender.window.pending(self.horizon, seen) > 0
                && !self.policy.protects(&network)
            {
                self.changes.push(Change::Lapsed { network, after: now - seen });
            }
        }
    }

    pub(super) fn end(&mut self, network: Network, block: Block, at: Millis) {
        let memory = if self.policy.ladder.len() > 1 { self.policy.forget } else { AFTERLIFE };
        let over = Block {
            phase: Phase::Over,
            until: at + memory,
            changed: at,
            ordered: at,
            owed: true,
            ..block
        };
        self.put_and_order(network, over, true);
    }

    fn put_and_order(&mut self, network: Network, block: Block, announce: bool) {
        self.blocks.put(network, block);
        self.changes.push(Change::Order(block.order(network, announce)));
    }
}
