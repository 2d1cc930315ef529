//! The owner of a state file: the one process, and the one thread in it, that has the ledger.
//!
//! `Owner` makes every decision, and does no I/O. It is given the time, its peers' requests and
//! the results of its jobs, and gives jobs, replies and messages for the log. So the tests run it on
//! a made-up clock. `server` and `jobs` carry its outputs out; `client` and `role` are the other
//! side of its socket. This file has its loop: how it starts, takes a turn and ends.

pub mod client;
mod context;
mod counting;
pub mod filter_info;
mod jobs;
mod lookups;
mod peers;
pub mod protocol;
mod reconciler;
mod requests;
pub mod role;
mod saver;
mod server;
#[cfg(test)]
mod tests;

use crate::base::fault::Fault;
use crate::base::hash::Key;
use crate::base::time::{Millis, Moment, SECOND};
use crate::firewall::target::Firewall;
use crate::ledger::policy::FilterId;
use crate::report::log::Log;
use crate::report::messages;
use crate::state::format::State;
use crate::sys::User;
use context::{Context, RECENT};
use filter_info::FilterInfo;
use jobs::Done;
use lookups::Lookups;
use peers::Peers;
use reconciler::{Reconciler, TableFacts};
use saver::{SaveId, Saver, DISK_TIMEOUT};
use std::collections::BTreeMap;
use std::path::PathBuf;

/// The id of the filter or command that the owner's own process runs.
const OWN: FilterId = 0;
/// How long a new owner waits for a filter of the previous one whose settings it does not know.
const RECONNECT_TIME: Millis = SECOND;
/// How often the owner looks at the time while somebody is waiting for it.
const TICK: Millis = 250;

/// Why this process becomes the owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum StartReason {
    FilterStart,
    /// The previous owner has ended, and a filter has set up the firewall before.
    Takeover,
    Expire,
    /// `-block` or `-unblock`.
    Request,
}

impl StartReason {
    fn is_filter(self) -> bool {
        matches!(self, Self::FilterStart | Self::Takeover)
    }
}

/// What a process needs in order to become the owner.
pub struct Setup {
    pub state: Option<PathBuf>,
    pub firewall: Firewall,
    pub info: FilterInfo,
    /// The key that user names are hashed with. An existing state file's key replaces it.
    pub key: Key,
    /// Whom the lookups run as.
    pub user: User,
    pub log: Log,
}

/// The owner goes through these in their order. The firewall keeps its entries at the end.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Serving,
    /// It has been asked to exit, and finishes its work in the firewall.
    Finishing,
    /// It reads no more from its peers, so that the last save has all that was counted. It waits for
    /// a tool that is running, which could undo the next owner's work.
    Draining,
    /// It waits for this save, until this time.
    Saving(SaveId, Millis),
}

struct Owner {
    context: Context,
    peers: Peers,
    reconciler: Reconciler,
    saver: Saver,
    lookups: Lookups,
    phase: Phase,
    given_cautions: Vec<String>,
    started: Millis,
}

impl Owner {
    fn new(
        reason: StartReason,
        peers: Peers,
        table: TableFacts,
        (path, state): (Option<PathBuf>, State),
        moment: Moment,
    ) -> Self {
        let (now, saver) = (moment.now, Saver::new(path, &state));
        let State { mut ledger, summary, .. } = state;
        ledger.keep_counts_until(now + RECONNECT_TIME);
        peers.infos().for_each(|it| ledger.make_room_for(&it.policy));
        ledger.advance(now);
        let mut faults = BTreeMap::new();
        let leak_age = summary.last_leak.map(|at| moment.wall - at);
        if let Some(age @ 0..RECENT) = leak_age.filter(|_| reason.is_filter()) {
            let fault = Fault::new("leak", &messages::leak("an address"));
            faults.insert("leak", (vec![fault], now - age));
        }
        let mut context =
            Context { ledger, summary, moment, jobs: Vec::new(), replies: Vec::new(), faults };
        let lookups = Lookups::start(&peers, &mut context);
        let reconciler = Reconciler::new(table, reason, &context);
        let (phase, given_cautions) = (Phase::Serving, Vec::new());
        Self { context, peers, reconciler, saver, lookups, phase, given_cautions, started: now }
    }

    /// Runs the ledger's timers. The turn's events all count at this time.
    fn begin_turn(&mut self, moment: Moment) {
        self.context.ledger.advance(moment.now);
        self.context.moment = moment;
    }

    fn note_done(&mut self, done: Done) {
        // An audit forgets a block whose entry is gone, so it must first hear of new failures.
        self.route_changes();
        let context = &mut self.context;
        match done {
            Done::Called(table, failure) => {
                let taken = self.reconciler.note_called(table, failure, context);
                taken.into_iter().for_each(|(network, block)| self.note_taken(network, &block));
            }
            Done::Listed(contents) => {
                self.reconciler.note_listed(Some(contents), context);
                // This notices a state file that has been removed, even while nothing else happens.
                self.saver.look_at_file(context);
            }
            Done::Inspected(faults) => self.reconciler.note_inspected(faults, context),
            Done::Saved(outcome) => self.saver.note_saved(outcome, context),
            Done::FoundGateways(answer) => self.lookups.note_gateways(answer, context),
            Done::Resolved(answers) => {
                if self.lookups.note_names(answers, context) {
                    self.saver.save_soon();
                    self.update_filters();
                }
            }
            Done::FoundClients(answers) => self.note_clients(answers),
        }
    }

    /// Starts the jobs that are due. The context then has all the outputs of the turn.
    fn end_turn(&mut self) {
        let now = self.context.now();
        if self.is_serving() {
            self.peers.note_silence(self.started, &mut self.context);
            self.lookups.step(&mut self.context);
            self.context.ledger.advance(now);
            self.route_changes();
            if self.phase == Phase::Finishing {
                self.reconciler.skip_pause();
            }
            let may_change = now >= self.may_change_at();
            self.reconciler.step(self.saver.settled(), may_change, &mut self.context);
            self.answer_peers();
        }
        let context = &mut self.context;
        let is_full = context.ledger.block_table().is_full();
        if is_full != context.has_fault(&["full"]) {
            context.set_fault("full", is_full.then(|| messages::no_room("any more")));
        }
        while let Some((_, kind)) = context.next_expiry().filter(|&(at, _)| at <= now) {
            context.clear(kind);
        }
        if self.phase == Phase::Finishing && self.has_finished() {
            self.phase = Phase::Draining;
        }
        if self.phase == Phase::Draining && !self.reconciler.is_calling() {
            self.phase = Phase::Saving(self.saver.save_for_exit(), now + DISK_TIMEOUT);
        }
        self.saver.step(&mut self.context);
    }

    /// When the next turn is due, if nothing else happens first.
    fn next_due(&self) -> Option<Millis> {
        let Self { context, peers, .. } = self;
        let (now, may_change_at) = (context.now(), self.may_change_at());
        let is_awaited = self.phase != Phase::Serving || peers.are_waiting(context);
        let of_serving = [
            context.ledger.next_due(),
            self.reconciler.next_due(now >= may_change_at),
            self.lookups.next_due(context),
            Some(may_change_at).filter(|&at| at > now),
            context.next_expiry().map(|(at, _)| at),
        ];
        let others = [self.saver.next_due(context), is_awaited.then_some(now + TICK)];
        of_serving.into_iter().filter(|_| self.is_serving()).chain(others).flatten().min()
    }

    /// No block may reach the firewall before it is known who is exempt.
    fn may_change_at(&self) -> Millis {
        let is_waiting = self.peers.has_unknown_filters(&self.context.summary);
        self.lookups.wait_until().max(if is_waiting { self.started + RECONNECT_TIME } else { 0 })
    }

    /// To be called when a filter has come, gone or changed, or a name has new addresses.
    fn update_filters(&mut self) {
        self.peers.update_faults(&mut self.context);
        if self.lookups.set_ignored(&self.peers, &mut self.context) {
            self.reconciler.look_for_ignored();
        }
    }

    fn begin_exit(&mut self) {
        self.phase = Phase::Finishing;
        self.handle(OWN, protocol::Request::Finish);
    }

    fn is_serving(&self) -> bool {
        matches!(self.phase, Phase::Serving | Phase::Finishing)
    }

    /// None until the owner has ended. An error says what the firewall has refused.
    fn exit_status(&self) -> Option<Result<(), String>> {
        let Phase::Saving(save, deadline) = self.phase else { return None };
        let has_ended = self.saver.has_flushed(save) || self.context.now() >= deadline;
        let refusal = self.peers.by_id.get(&OWN).and_then(|own| own.refusal.clone());
        has_ended.then(|| refusal.map_or(Ok(()), Err))
    }
}
