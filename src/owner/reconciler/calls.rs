//! Turns the queue into calls of the firewall, and acts on their results: records are confirmed, a
//! refused batch is halved or put off, or a lost table is filled again.

use super::queue::Lane;
use super::Reconciler;
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::text::counted;
use crate::base::time::{whole_seconds, Millis, SECOND};
use crate::firewall::{Cut, Entry, Table, Timeout};
use crate::ledger::block::{Block, BlockState, Delivery};
use crate::ledger::change::ON_REQUEST;
use crate::owner::context::Context;
use crate::owner::jobs::{Call, CallError, Job};
use crate::report::messages;
use crate::report::totals::increase;
use std::collections::HashSet;
use std::mem::{replace, take};

/// After this many refusals in a row the firewall is at fault, not one entry, and the rest of the
/// queue waits for the next retry. Halving the largest batch down to one entry takes 14 refusals.
const REFUSAL_LIMIT: u32 = 24;
/// A call that runs out of time counts as so many refusals.
const TIMEOUT_WEIGHT: u32 = 8;
/// Batches shrink while their size adds more than this to the time of a call.
const BATCH_TIME: Millis = SECOND;
const CUT_BATCH_SIZE: usize = 256;
/// The pauses between retries while the firewall keeps refusing. The first three are used only
/// when a process waits to exit, since rsyslog gives its child five seconds.
const PAUSES: [Millis; 5] = [200, 400, 800, SECOND, 2 * SECOND];
const FIRST_ORDINARY_RETRY: usize = 3;

/// Networks that go to the firewall in one call, with their records as they were at that time.
type Entries = Vec<(Network, Block)>;

/// What must be remembered of a call until its result comes.
enum Running {
    Prepare,
    Change { lane: Lane, batch: Entries, started: Millis },
    Kill(Network),
    Cut,
}

#[derive(Default)]
pub(super) struct Calls {
    running: Option<Running>,
    pub wants_prepare: bool,
    has_tried_prepare: bool,
    /// By `batch_kind`: the refusals in a row, and whether the firewall has said it takes none.
    refusals: [u32; 4],
    is_hopeless: [bool; 4],
    batch_size: usize,
    /// The size of the batches into which a refused one is split.
    split_size: usize,
    /// How long a call takes however small its batch is. Smaller batches would not save that time.
    overhead: Millis,
    retry_at: Option<Millis>,
    retries: usize,
}

impl Calls {
    pub fn new(batch_size: usize) -> Self {
        let (split_size, overhead, retries) = (batch_size, Millis::MAX, FIRST_ORDINARY_RETRY);
        Self { wants_prepare: true, batch_size, split_size, overhead, retries, ..Self::default() }
    }

    pub fn is_idle(&self) -> bool {
        self.running.is_none() && !self.wants_prepare
    }

    pub fn next_retry(&self) -> Option<Millis> {
        self.retry_at.filter(|_| self.running.is_none())
    }

    pub fn retry_by(&mut self, moment: Millis) {
        self.retry_at = self.retry_at.map(|at| at.min(moment));
    }

    /// The networks that the running call adds or removes.
    pub fn being_sent(&self) -> impl Iterator<Item = Network> + '_ {
        let batch = match &self.running {
            Some(Running::Change { batch, .. }) => &batch[..],
            _ => &[],
        };
        batch.iter().map(|&(network, _)| network)
    }

    fn adapt_batch_size(&mut self, size: usize, took: Millis, largest: usize) {
        self.overhead = if size == 1 { took } else { self.overhead.min(took) };
        if took - self.overhead > BATCH_TIME {
            self.batch_size = size.div_ceil(2);
        } else if took - self.overhead < BATCH_TIME / 4 {
            self.batch_size = self.batch_size.max(4 * size).min(largest);
        }
        self.split_size = (self.split_size * 2).min(largest);
    }
}

fn pause_before(retry: usize) -> Millis {
    PAUSES.get(retry).copied().unwrap_or(if retry < 43 { 4 * SECOND } else { 30 * SECOND })
}

/// Which of four kinds of batch a change belongs in. One call either adds or removes, and for one
/// address family only, since a table may take one family and refuse the other.
fn batch_kind(network: Network, block: &Block) -> usize {
    2 * usize::from(block.state == BlockState::Over) + usize::from(network.is_ipv6())
}

fn entry(network: Network, block: &Block, now: Millis) -> Entry {
    let timeout = match (block.state, block.delivery) {
        _ if block.is_for_ever() => Timeout::Never,
        // A kernel takes a timeout of 0 to mean for ever.
        (BlockState::Banned, _) => Timeout::Seconds(whole_seconds(block.until - now).max(1)),
        (_, Delivery::Missing | Delivery::Done) => {
            Timeout::RestOfDefault(whole_seconds(now - block.sent))
        }
        _ => Timeout::Default,
    };
    Entry { network, timeout }
}

/// Starting calls.
impl Reconciler {
    pub fn is_calling(&self) -> bool {
        self.calls.running.is_some()
    }

    pub fn has_tried_prepare(&self) -> bool {
        self.calls.has_tried_prepare
    }

    /// Shortens the pauses between retries, for a process that waits to exit.
    pub fn hurry(&mut self, now: Millis) {
        self.calls.retries = 0;
        self.calls.retry_by(now + pause_before(0));
    }

    pub(super) fn start_call(&mut self, context: &mut Context) {
        if self.is_calling() {
            return;
        }
        let (calls, now) = (&mut self.calls, context.now());
        if calls.retry_at.take_if(|at| *at <= now).is_some() {
            (calls.refusals, calls.retries) = ([0; 4], calls.retries.saturating_add(1));
            while let Some(network) = self.queue.pop(Lane::Refused) {
                self.queue.push(Lane::Restore, network);
            }
        }
        if take(&mut calls.wants_prepare) {
            self.call(Running::Prepare, Call::Prepare, context);
        }
        while !self.is_calling() {
            if self.queue.are_empty(&[Lane::Refused, Lane::Restore, Lane::Split]) {
                context.clear("refused");
            }
            match self.queue.next_lane(now) {
                Some(Lane::Cut) => self.start_cuts(context),
                Some(Lane::Kill) => self.start_kill(context),
                Some(lane) => self.start_batch(lane, context),
                None => break,
            }
        }
        // A retry is due even if new blocks leave the firewall no rest.
        let calls = &mut self.calls;
        if self.queue.len(Lane::Refused) > 0 {
            calls.retry_at.get_or_insert(now + pause_before(calls.retries));
        } else if calls.running.is_none() {
            (calls.retry_at, calls.retries) = (None, calls.retries.min(FIRST_ORDINARY_RETRY));
        }
    }

    fn call(&mut self, running: Running, call: Call, context: &mut Context) {
        self.calls.running = Some(running);
        context.jobs.push(Job::Call(call));
    }

    fn start_kill(&mut self, context: &mut Context) {
        if let Some(network) = self.queue.pop(Lane::Kill).filter(|it| context.is_blocked(it)) {
            self.call(Running::Kill(network), Call::Kill(network), context);
        }
    }

    fn start_cuts(&mut self, context: &mut Context) {
        let (mut cuts, now, ledger) = (Vec::new(), context.now(), &mut context.ledger);
        while cuts.len() < CUT_BATCH_SIZE {
            let Some(network) = self.queue.pop(Lane::Cut) else { break };
            if let Some(block) = ledger.block(&network).filter(|it| it.state != BlockState::Over) {
                let seconds = whole_seconds(block.until - now).max(1);
                let connections = ledger.take_failed_connections(network, now);
                cuts.extend(connections.into_iter().map(|connection| Cut { connection, seconds }));
            }
        }
        if !cuts.is_empty() {
            self.call(Running::Cut, Call::Cut(cuts), context);
        }
    }

    fn start_batch(&mut self, lane: Lane, context: &mut Context) {
        let (batch, now) = (self.take_batch(lane, context), context.now());
        let Some(&(first, block)) = batch.first() else { return };
        let networks = || batch.iter().map(|&(network, _)| network);
        let may_repair =
            lane != Lane::Split && self.calls.refusals[batch_kind(first, &block)] < REFUSAL_LIMIT;
        let entries = batch.iter().map(|(network, block)| entry(*network, block, now));
        let call = match block.state {
            BlockState::Over => Call::Remove(networks().collect(), may_repair),
            _ => Call::Add(entries.collect(), may_repair),
        };
        if let Some(listing) = &mut self.audit.listing {
            listing.sent.extend(networks());
        }
        self.call(Running::Change { lane, batch, started: now }, call, context);
    }

    /// The first networks of one lane that can go in one call.
    fn take_batch(&mut self, lane: Lane, context: &mut Context) -> Entries {
        let Calls { batch_size, split_size, refusals, is_hopeless, .. } = self.calls;
        let size = if lane == Lane::Split { split_size.min(batch_size) } else { batch_size };
        let (mut batch, mut others) = (Entries::new(), Vec::new());
        while batch.len() + others.len() < size {
            let Some(network) = self.queue.pop(lane) else { break };
            let Some(block) = self.record_to_send(network, lane, context) else {
                self.clients.remove(&network);
                continue;
            };
            let kind = batch_kind(network, &block);
            // The latest urgent changes are tried even when the firewall keeps refusing others, so
            // that their refusal is logged.
            let is_latest = lane.is_urgent() && self.queue.len(lane) < size;
            if (is_hopeless[kind] || refusals[kind] >= REFUSAL_LIMIT) && !is_latest {
                // It goes ahead of those that were tried, so that they cannot use up every retry.
                self.queue.push_front(Lane::Refused, network);
            } else if batch.first().is_none_or(|(first, block)| batch_kind(*first, block) == kind) {
                batch.push((network, block));
            } else {
                others.push(network);
            }
        }
        others.into_iter().rev().for_each(|network| self.queue.push_front(lane, network));
        batch
    }

    /// The network's record, or None if the firewall need not or cannot be told about it.
    fn record_to_send(
        &mut self,
        network: Network,
        lane: Lane,
        context: &mut Context,
    ) -> Option<Block> {
        let (was_never_sent, abilities) = (self.never_sent.remove(&network), self.table.abilities);
        let block = *context.ledger.block(&network)?;
        match (block.state, block.delivery) {
            (BlockState::Over, _) if was_never_sent && block.rule != ON_REQUEST => {
                context.ledger.blocks_mut().confirm(network, &block);
            }
            // An earlier batch has already carried this change.
            (_, Delivery::Done) if !matches!(lane, Lane::Split | Lane::Restore) => {}
            (BlockState::Over, _) if !abilities.removes => {
                let cause = "this firewall set-up cannot; take it out by hand";
                context.complain(format!("cannot unblock {network}: {cause}"));
                context.ledger.blocks_mut().forget(network);
            }
            (BlockState::Banned, Delivery::Stale) if !abilities.repeats => {
                context.ledger.blocks_mut().confirm(network, &block);
            }
            _ => return Some(block),
        }
        None
    }
}

/// Their results.
impl Reconciler {
    /// Gives the records that the firewall has taken.
    pub fn note_called(
        &mut self,
        table: Option<Table>,
        failure: Option<CallError>,
        context: &mut Context,
    ) -> Entries {
        if let Some(table) = table {
            self.note_table(table, failure.is_none(), context);
        }
        match (self.calls.running.take(), failure) {
            (Some(Running::Change { lane, batch, started }), None) => {
                self.accept(lane, &batch, context.now() - started, context);
                return batch;
            }
            (Some(Running::Change { batch, .. }), Some(it)) => self.reject(&batch, &it, context),
            (Some(Running::Prepare), failure) => self.note_prepare(failure, context),
            (Some(Running::Cut), failure) => {
                context.set_fault("cuts", failure.map(|it| messages::cannot_cut(&it.explanation)));
            }
            (Some(Running::Kill(_)), None) => context.clear("kill"),
            (Some(Running::Kill(network)), Some(failure)) => {
                let what = format!("cannot end the connections of {network}");
                let message = firewall_error(&what, &failure, context);
                context.raise("kill", &message);
                while failure.refusal.is_general && self.queue.pop(Lane::Kill).is_some() {}
            }
            (None, _) => {}
        }
        Vec::new()
    }

    fn note_prepare(&mut self, failure: Option<CallError>, context: &mut Context) {
        let message = failure.map(|it| firewall_error("cannot set up the firewall", &it, context));
        match (message, replace(&mut self.calls.has_tried_prepare, true)) {
            (Some(message), true) => context.raise("firewall", &message),
            (message, _) => context.set_fault("firewall", message),
        }
        self.start_listing(context);
    }

    /// A lost table gets every ban back. A table with an id, which tells a lost table from one that
    /// cron has emptied, gets the blocks without a ban time too. If the running call `has_worked`
    /// after the table was made again, its batch is there already.
    fn note_table(&mut self, table: Table, has_worked: bool, context: &mut Context) {
        let boot = context.moment.boot.clone().unwrap_or_else(|| "-".to_owned());
        let seen = table.id.map(|id| (boot, id));
        let is_another = match (&context.summary.table, &seen) {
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
            let just_sent: HashSet<_, Key> =
                self.calls.being_sent().filter(|_| has_worked).collect();
            let missing = context.ledger.blocks().filter(|(it, _)| !just_sent.contains(it));
            let blocks = missing.map(|(network, block)| (network, block.state));
            for (network, state) in blocks.filter(comes_back).collect::<Vec<_>>() {
                // This mark is saved. Without it the next owner would put back a missing ban, but
                // would take any other missing block to have been removed on purpose.
                if state == BlockState::Untimed || !self.table.abilities.repeats {
                    context.ledger.blocks_mut().mark_missing(network);
                }
                self.queue.restore(network);
            }
            if self.calls.has_tried_prepare {
                context.complain("the firewall's table was missing: made it again".to_owned());
                self.audit.note_lost_table(context.now());
            }
        }
        context.summary.table = seen;
    }

    fn accept(&mut self, lane: Lane, batch: &Entries, took: Millis, context: &Context) {
        self.calls.adapt_batch_size(batch.len(), took, self.table.abilities.batch_size);
        for (network, block) in batch {
            let kind = batch_kind(*network, block);
            (self.calls.refusals[kind], self.calls.is_hopeless[kind]) = (0, false);
            self.clients.remove(network);
            if block.state != BlockState::Over {
                self.note_added(matches!(lane, Lane::Split | Lane::Restore), context);
            }
        }
    }

    /// Halves a refused batch to find the bad entry, or else leaves it for the next retry.
    fn reject(&mut self, batch: &Entries, failure: &CallError, context: &mut Context) {
        let Some(&(first, block)) = batch.first() else { return };
        if batch.len() == 1 && failure.takes_only_hosts && !first.is_host() {
            // A table that takes no networks cannot have held this one.
            if block.state == BlockState::Over {
                context.ledger.blocks_mut().confirm(first, &block);
                return;
            }
            if let Some(client) = self.clients.remove(&first) {
                let what = format!("cannot block all of {first}, only {client}");
                let message = firewall_error(&what, failure, context);
                context.complain(message);
                return context.ledger.narrow(first, client);
            }
        }
        let (calls, kind) = (&mut self.calls, batch_kind(first, &block));
        let (timed_out, is_general) = (failure.refusal.timed_out(), failure.refusal.is_general);
        let is_split = batch.len() > 1 && (timed_out || !is_general);
        calls.is_hopeless[kind] = failure.refusal.is_final;
        calls.refusals[kind] = calls.refusals[kind].saturating_add(match timed_out {
            _ if is_general && !is_split => REFUSAL_LIMIT,
            true => TIMEOUT_WEIGHT,
            false => 1,
        });
        if is_split {
            calls.split_size = batch.len().div_ceil(2);
        }
        if timed_out {
            calls.batch_size = batch.len().div_ceil(2);
        }
        if timed_out || !is_split || calls.refusals[kind] >= REFUSAL_LIMIT {
            let verb = if block.state == BlockState::Over { "unblock" } else { "block" };
            let others = match batch.len() - 1 {
                0 => String::new(),
                others => format!(" and {}", counted(others, "other")),
            };
            let what = format!("cannot {verb} {first}{others}");
            let message = firewall_error(&what, failure, context);
            context.raise("refused", &message);
        }
        for &(network, block) in batch.iter().rev() {
            if block.delivery == Delivery::Done && !is_split {
                context.ledger.blocks_mut().mark_missing(network);
            }
            // A network that has changed meanwhile keeps its new place in the queue.
            match self.queue.has_entry(network) {
                true => {}
                false if is_split => self.queue.push_front(Lane::Split, network),
                false => self.queue.push(Lane::Refused, network),
            }
        }
    }
}

/// Counts a refusal, and words it.
fn firewall_error(what: &str, failure: &CallError, context: &mut Context) -> String {
    increase(&mut context.summary.totals.firewall_errors, 1);
    format!("{what}: {}", failure.explanation)
}
