//! What the passing of time does to the ledger: bans end or are renewed, and counts lapse.

use super::blocks::{Block, BlockState, Delivery};
use super::change::Change;
use super::Ledger;
use crate::base::time::Millis;

impl Ledger {
    /// When `advance` next has something to tell.
    pub fn next_due(&self) -> Option<Millis> {
        let retention = &self.retention;
        let oldest = self.offenders.oldest_sighting().filter(|_| retention.is_verbose);
        let lapse = oldest
            .map(|seen| (seen + retention.idle_limit).max(self.swept + retention.sweep_interval));
        self.blocks.first_due().map(|(due, _)| due).into_iter().chain(lapse).min()
    }

    /// Does all that has fallen due by `now`.
    pub fn advance(&mut self, now: Millis) {
        while let Some((due, network)) = self.blocks.first_due().filter(|&(due, _)| due <= now) {
            let Some(&block) = self.blocks.get(&network) else {
                break;
            };
            match block.state {
                BlockState::Banned if block.until <= now => self.end(network, block, block.until),
                BlockState::Banned => {
                    let delivery =
                        if block.is_delivered() { Delivery::Stale } else { block.delivery };
                    let until = if block.is_for_ever() { now + block.length } else { block.until };
                    self.change(
                        network,
                        None,
                        Block { sent: now.max(due), until, delivery, ..block },
                    );
                }
                BlockState::Untimed | BlockState::Over => {
                    if block.delivery == Delivery::New && block.state == BlockState::Untimed {
                        self.changes.push(Change::Abandoned(network));
                    }
                    self.remove(network, false);
                }
            }
        }
        if now >= self.retention.kept_until
            && (now - self.swept).abs() >= self.retention.sweep_interval
        {
            self.swept = now;
            self.sweep(now);
        }
    }

    /// Drops no count before then: a filter with longer windows may be about to connect.
    pub fn keep_counts_until(&mut self, moment: Millis) {
        self.retention.kept_until = moment;
        self.swept = moment - self.retention.sweep_interval;
    }

    fn sweep(&mut self, now: Millis) {
        self.trusted.expire(now);
        let idle_limit = self.retention.idle_limit;
        while let Some(seen) =
            self.offenders.oldest_sighting().filter(|seen| now - seen >= idle_limit)
        {
            let Some((network, offender)) = self.offenders.pop_oldest() else {
                break;
            };
            if self.retention.is_verbose
                && offender.window.pending(self.retention.horizon, seen) > 0
                && !self.exempt.protects(&network)
            {
                self.changes.push(Change::Lapsed { network, after: now - seen });
            }
        }
    }
}
