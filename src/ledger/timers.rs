//! What the passing of time does to the ledger: bans end or are renewed, and counts lapse.

use super::blocks::{Block, Phase};
use super::{Change, Ledger};
use crate::time::{Millis, DAY, HOUR};

/// How long the end of a ban is remembered while the firewall refuses it.
const OWED_MEMORY: Millis = 365 * DAY;

impl Ledger {
    /// When `advance` next has something to tell.
    pub fn next_due(&self) -> Option<Millis> {
        let oldest = self.offenders.oldest_sighting().filter(|_| self.policy.narrate);
        let lapse = oldest
            .map(|seen| (seen + self.idle_limit).max(self.swept + self.policy.sweep_interval));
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
                    let renewed = Block { ordered: due, ..ban };
                    self.blocks.put(network, renewed);
                    self.is_unsaved = true;
                    if self.policy.repeats_orders {
                        self.changes.push(Change::Order(renewed.order(network, false)));
                    }
                }
                Some(over)
                    if over.phase == Phase::Over
                        && over.owed
                        && self.policy.awaits_firewall
                        && now - over.changed < OWED_MEMORY =>
                {
                    self.blocks.put(network, Block { until: now + HOUR, rung: 0, ..over });
                }
                _ => self.blocks.remove(&network),
            }
        }
        if (now - self.swept).abs() >= self.policy.sweep_interval {
            self.swept = now;
            self.sweep(now);
        }
    }

    fn sweep(&mut self, now: Millis) {
        while let Some(seen) =
            self.offenders.oldest_sighting().filter(|seen| now - seen >= self.idle_limit)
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
}
