//! What follows from the firewall worker's result: records are confirmed, a refused batch is halved
//! or put off, or a lost table is filled again.

use super::{batch_kind, Batch, Dispatcher, Running, REFUSAL_LIMIT};
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::text::counted;
use crate::base::time::{Millis, SECOND};
use crate::firewall::worker::{Done, JobError};
use crate::firewall::Table;
use crate::ledger::block::{Block, BlockState, Delivery};
use crate::owner::dispatcher::queue::Priority;
use crate::owner::shared::Shared;
use crate::report::totals::increase;
use crate::sys;
use std::collections::HashSet;
use std::mem::replace;

/// A call that runs out of time counts as so many refusals.
const TIMEOUT_WEIGHT: u32 = 8;
/// Batches shrink while a call takes longer than this.
const BATCH_TIME: Millis = SECOND;

/// A record that the firewall has taken, and whether that is news to announce.
type Confirmed = (Network, Block, bool);

impl Dispatcher {
    /// Handles the result of the running job, if that has ended.
    pub fn collect(&mut self, shared: &mut Shared) -> Vec<Confirmed> {
        let Some(Done { table, failure }) = self.worker.take_result() else { return Vec::new() };
        let Some(running) = self.running.take() else { return Vec::new() };
        if let Some(table) = table {
            // The worker repeats a refused batch after it has made the table again.
            let sent = match (&running, &failure) {
                (Running::Change { batch, .. }, None) => &batch[..],
                _ => &[],
            };
            let added = sent.iter().filter(|(_, block)| block.state != BlockState::Over);
            self.note_table(table, &added.map(|&(network, _)| network).collect(), shared);
        }
        match (running, failure) {
            (Running::Change { priority, batch, started }, None) => {
                return self.accept(priority, batch, shared.now - started, shared)
            }
            (Running::Change { batch, .. }, Some(failure)) => self.reject(&batch, &failure, shared),
            (Running::Prepare, failure) => self.note_prepare(failure, shared),
            (Running::Cut, Some(failure)) if !replace(&mut self.has_warned_of_cuts, true) => {
                let cause = failure.explanation;
                let warning =
                    format!("guessers keep their open connections: {cause}; or give -spare");
                shared.log.warning(warning);
            }
            (Running::Kill(_), None) | (Running::Cut, _) => {}
            (Running::Kill(network), Some(failure)) => {
                self.report(&format!("cannot end the connections of {network}"), &failure, shared);
                if failure.refusal.is_general {
                    self.kills.clear();
                }
            }
        }
        Vec::new()
    }

    fn note_prepare(&mut self, failure: Option<JobError>, shared: &mut Shared) {
        self.health.is_prepared = Some(failure.is_none()).filter(|_| !self.wants_prepare);
        match (failure, replace(&mut self.health.has_tried_prepare, true)) {
            (None, _) => {}
            (Some(failure), true) => self.report("cannot set up the firewall", &failure, shared),
            // A fault is logged under auth, and one at start would have syslogd start us again.
            (Some(failure), false) => {
                increase(&mut shared.summary.totals.firewall_errors, 1);
                shared.log.warning(format!("cannot set up the firewall: {}", failure.explanation));
            }
        }
    }

    /// A lost table gets every ban back. A table with an id, which tells a lost table from one that
    /// cron has emptied, gets the blocks without a ban time too. It holds `just_added` already.
    fn note_table(
        &mut self,
        table: Table,
        just_added: &HashSet<Network, Key>,
        shared: &mut Shared,
    ) {
        let Shared { ledger, summary, log, now, .. } = shared;
        let seen = table.id.map(|id| (sys::boot_id().unwrap_or_else(|| "-".to_owned()), id));
        let is_another = match (&summary.table, &seen) {
            // A state file of format 1 has no id, which is read as "-".
            (Some((old_boot, old)), Some((boot, id))) => {
                old_boot != boot || (old != id && old != "-")
            }
            _ => false,
        };
        if table.was_lost || is_another {
            let comes_back = |&(_, state): &(Network, BlockState)| {
                state == BlockState::Banned || (state == BlockState::Untimed && seen.is_some())
            };
            let missing = ledger.blocks().filter(|(network, _)| !just_added.contains(network));
            let blocks = missing.map(|(network, block)| (network, block.state));
            for (network, state) in blocks.filter(comes_back).collect::<Vec<_>>() {
                // This mark is saved. Without it the next owner would put back a missing ban, but
                // would take any other missing block to have been removed on purpose.
                if state == BlockState::Untimed || !self.abilities.repeats {
                    ledger.blocks_mut().mark_missing(network);
                }
                self.restore(network);
            }
            if self.health.has_tried_prepare {
                log.fault("lost", "the firewall's table was missing: made it again".to_owned());
                (self.health.lost_at, self.health.repaired_at) = (*now, *now);
            }
        }
        summary.table = seen;
    }

    fn accept(
        &mut self,
        priority: Priority,
        batch: Batch,
        took: Millis,
        shared: &mut Shared,
    ) -> Vec<Confirmed> {
        if took > BATCH_TIME {
            self.batch_size = batch.len().div_ceil(2);
        } else if took < BATCH_TIME / 4 {
            self.batch_size = (self.batch_size * 2).min(self.abilities.batch_size);
        }
        self.split_size = (self.split_size * 2).min(self.abilities.batch_size);
        let confirm = |(network, block): (Network, Block)| {
            self.refusals_in_a_row[batch_kind(network, &block)] = 0;
            self.clients.remove(&network);
            if matches!(priority, Priority::Split | Priority::Restore)
                && block.state != BlockState::Over
            {
                self.health.repaired_at = shared.now;
            }
            (network, block, shared.ledger.blocks_mut().confirm(network, &block))
        };
        batch.into_iter().map(confirm).collect()
    }

    /// Halves a refused batch to find the bad entry, or else leaves it for the next retry.
    fn reject(&mut self, batch: &Batch, failure: &JobError, shared: &mut Shared) {
        let Some(&(first, block)) = batch.first() else { return };
        if batch.len() == 1 && failure.takes_only_hosts && !first.is_host() {
            // A table that takes no networks cannot have held this one.
            if block.state == BlockState::Over {
                shared.ledger.blocks_mut().confirm(first, &block);
                return;
            }
            if let Some(client) = self.clients.remove(&first) {
                self.report(
                    &format!("cannot block all of {first}, only {client}"),
                    failure,
                    shared,
                );
                return shared.ledger.narrow(first, client);
            }
        }
        self.takes_only_ipv4 = failure.takes_only_ipv4;
        let (timed_out, is_general) = (failure.refusal.timed_out(), failure.refusal.is_general);
        let refusals = &mut self.refusals_in_a_row[batch_kind(first, &block)];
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
            let others = match batch.len() - 1 {
                0 => String::new(),
                others => format!(" and {}", counted(others, "other")),
            };
            self.report(&format!("cannot {verb} {first}{others}"), failure, shared);
        }
        for (network, block) in batch.iter().rev() {
            if block.delivery == Delivery::Done && !is_split {
                shared.ledger.blocks_mut().mark_missing(*network);
            }
            // A network that has changed meanwhile keeps its new place in the queue.
            match self.queue.contains(network) {
                true => {}
                false if is_split => self.queue.push_front(Priority::Split, *network),
                false => self.queue.push(Priority::Refused, *network),
            }
        }
    }

    fn report(&mut self, what: &str, failure: &JobError, shared: &mut Shared) {
        increase(&mut shared.summary.totals.firewall_errors, 1);
        // Words with digits are left out, so that refusals of different addresses are one kind.
        let words = failure.refusal.words.split(' ');
        let kind: String = words.filter(|it| !it.contains(|c: char| c.is_ascii_digit())).collect();
        self.health.last_refusal = format!("{what}: {}", failure.explanation);
        shared.log.fault(&kind, self.health.last_refusal.clone());
    }
}
