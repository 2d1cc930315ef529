//! What follows from a round's result: a record is confirmed, a batch is halved or put off, or a
//! lost table is filled again.

use super::{class_of, Round, Rounds, Settled, REFUSAL_LIMIT};
use crate::base::network::Network;
use crate::base::text::counted;
use crate::base::time::{Millis, SECOND};
use crate::firewall::queue::Lane;
use crate::firewall::worker::Failure;
use crate::firewall::Table;
use crate::ledger::blocks::{Block, BlockState, Delivery};
use crate::owner::core::Core;
use crate::report::tally::increase;
use crate::sys;

/// A call that runs out of time counts as so many refusals.
const TIMEOUT_WEIGHT: u32 = 8;
/// Batches shrink while a call takes longer than this.
const ROUND_TIME: Millis = SECOND;

impl Rounds {
    /// Takes in the result of the round under way, if it has ended.
    pub(in crate::owner) fn collect(&mut self, core: &mut Core, now: Millis) -> Vec<Settled> {
        let Some((done, round)) =
            self.worker.take_result().and_then(|done| Some((done, self.round.take()?)))
        else {
            return Vec::new();
        };
        if let Some(table) = done.table {
            self.note_table(table, core, now);
        }
        match (round, done.failure) {
            (Round::Change { lane, batch, started }, None) => {
                return self.accept(lane, batch, now - started, core, now)
            }
            (Round::Change { batch, .. }, Some(failure)) => self.reject(&batch, &failure, core),
            (Round::Prepare, failure) => {
                self.is_prepared = Some(failure.is_none()).filter(|_| !self.wants_prepare);
                match (failure, std::mem::replace(&mut self.has_prepared, true)) {
                    (None, _) => {}
                    (Some(failure), true) => {
                        self.report("cannot set up the firewall", &failure, core)
                    }
                    (Some(failure), false) => {
                        increase(&mut core.summary.totals.firewall_errors, 1);
                        core.log.warning(format!(
                            "cannot set up the firewall: {}",
                            failure.explanation
                        ));
                    }
                }
            }
            (Round::Cut, Some(failure))
                if !std::mem::replace(&mut self.has_warned_of_cuts, true) =>
            {
                core.log.warning(format!(
                    "guessers keep their open connections: {}; or give -spare",
                    failure.explanation
                ));
            }
            (Round::Kill(_), None) | (Round::Cut, _) => {}
            (Round::Kill(network), Some(failure)) => {
                self.report(&format!("cannot end the connections of {network}"), &failure, core);
                if failure.refusal.is_general {
                    self.kills.clear();
                }
            }
        }
        Vec::new()
    }

    /// A lost table gets every ban back. If it can be told from one that was only emptied, it gets
    /// the blocks without a ban time too.
    fn note_table(&mut self, table: Table, core: &mut Core, now: Millis) {
        let seen = table.id.map(|id| (sys::boot_id().unwrap_or_else(|| "-".to_owned()), id));
        let is_another = match (&core.summary.table, &seen) {
            (Some((old_boot, old)), Some((boot, id))) => {
                old_boot != boot || (old != id && old != "-")
            }
            _ => false,
        };
        if table.was_lost || is_another {
            let comes_back = |block: &Block| {
                block.state == BlockState::Banned
                    || (block.state == BlockState::Untimed && seen.is_some())
            };
            let lost: Vec<(Network, BlockState)> = core
                .ledger
                .blocks()
                .filter(|(_, it)| comes_back(it))
                .map(|(network, it)| (network, it.state))
                .collect();
            for (network, phase) in lost {
                // The next owner would find a missing ban itself, but take any other for removed.
                if phase == BlockState::Untimed || !self.abilities.repeats {
                    core.ledger.mark_missing(network);
                }
                self.restore(network);
            }
            if self.has_prepared {
                core.log
                    .fault("lost", "the firewall's table was missing: made it again".to_owned());
                (self.lost_at, self.repaired_at) = (now, now);
            }
        }
        core.summary.table = seen;
    }

    fn accept(
        &mut self,
        lane: Lane,
        batch: Vec<(Network, Block)>,
        took: Millis,
        core: &mut Core,
        now: Millis,
    ) -> Vec<Settled> {
        if took > ROUND_TIME {
            self.batch_size = batch.len().div_ceil(2);
        } else if took < ROUND_TIME / 4 {
            self.batch_size = (self.batch_size * 2).min(self.abilities.batch_size);
        }
        self.split_size = (self.split_size * 2).min(self.abilities.batch_size);
        let settle = |(network, block): (Network, Block)| {
            self.refusals_in_a_row[class_of(network, &block)] = 0;
            self.clients.remove(&network);
            if matches!(lane, Lane::Split | Lane::Restore) && block.state != BlockState::Over {
                self.repaired_at = now;
            }
            Settled { network, block, is_news: core.ledger.confirm(network, &block) }
        };
        batch.into_iter().map(settle).collect()
    }

    fn reject(&mut self, batch: &[(Network, Block)], failure: &Failure, core: &mut Core) {
        let Some(&(first, block)) = batch.first() else {
            return;
        };
        if batch.len() == 1 && failure.takes_only_hosts && !first.is_host() {
            // Such a table cannot have held it.
            if block.state == BlockState::Over {
                core.ledger.confirm(first, &block);
                return;
            }
            if let Some(client) = self.clients.remove(&first) {
                self.report(&format!("cannot block all of {first}, only {client}"), failure, core);
                return core.ledger.narrow(first, client);
            }
        }
        let (timed_out, is_general) = (failure.refusal.timed_out(), failure.refusal.is_general);
        let refusals = &mut self.refusals_in_a_row[class_of(first, &block)];
        let weight = if timed_out { TIMEOUT_WEIGHT } else { 1 };
        let is_split = batch.len() > 1 && (timed_out || !is_general);
        *refusals =
            refusals.saturating_add(if is_general && !is_split { REFUSAL_LIMIT } else { weight });
        if is_split {
            self.split_size = batch.len().div_ceil(2);
        }
        if timed_out {
            self.batch_size = batch.len().div_ceil(2);
        }
        if timed_out || !is_split || *refusals >= REFUSAL_LIMIT {
            let verb = if block.state == BlockState::Over { "unblock" } else { "block" };
            let others = if batch.len() > 1 {
                format!(" and {}", counted(batch.len() - 1, "other"))
            } else {
                String::new()
            };
            self.report(&format!("cannot {verb} {first}{others}"), failure, core);
        }
        for (network, block) in batch.iter().rev() {
            if block.delivery == Delivery::Done && !is_split {
                core.ledger.mark_missing(*network);
            }
            // One that has changed meanwhile keeps its new place.
            match self.queue.contains(network) {
                true => {}
                false if is_split => self.queue.push_front(Lane::Split, *network),
                false => self.queue.push(Lane::Refused, *network),
            }
        }
    }

    fn report(&mut self, what: &str, failure: &Failure, core: &mut Core) {
        increase(&mut core.summary.totals.firewall_errors, 1);
        // The same complaint about another address is the same complaint.
        let words = failure.refusal.words.split(' ');
        let gist: String =
            words.filter(|word| !word.contains(|c: char| c.is_ascii_digit())).collect();
        self.last_refusal = format!("{what}: {}", failure.explanation);
        core.log.fault(&gist, self.last_refusal.clone());
    }
}
