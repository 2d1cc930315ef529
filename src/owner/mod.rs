//! The owner of a state file: the one process, and the one thread in it, that has the ledger.
//!
//! `Owner` makes every decision, and does no I/O. It is given the time, its peers' requests and
//! the results of its jobs, and gives jobs, replies and messages for the log. So the tests run it on
//! a made-up clock. `server` and `jobs` carry its outputs out; `client` and `role` are the other
//! side of its socket.

pub mod client;
mod context;
pub mod filter_info;
mod follower;
mod jobs;
mod lookups;
mod peers;
pub mod protocol;
mod reconciler;
mod requests;
pub mod role;
mod saver;
pub mod server;
#[cfg(test)]
mod tests;

use crate::base::event::Event;
use crate::base::fault::Fault;
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::time::{Millis, Moment, MINUTE, SECOND};
use crate::firewall::target::Firewall;
use crate::ledger::block::{Block, BlockState, Delivery};
use crate::ledger::change::Change;
use crate::ledger::exempt::Exempt;
use crate::ledger::policy::FilterId;
use crate::report::log::Log;
use crate::report::totals::increase;
use crate::report::{lockout_log, messages, notify};
use crate::state::format::State;
use crate::sys::User;
use context::{Context, Output};
use filter_info::FilterInfo;
use jobs::Done;
use lookups::{Lookups, Question};
use peers::{Finish, Peer, Peers};
use protocol::Reply;
use reconciler::{Reconciler, TableFacts};
use saver::{SaveId, Saver, DISK_TIMEOUT};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::PathBuf;

/// The id of the filter or command that the owner's own process runs.
const OWN: FilterId = 0;
/// How long a new owner waits for a filter of the previous one whose settings it does not know.
const RECONNECT_TIME: Millis = SECOND;
/// Such a filter is taken to have ended if it has not connected after this long.
const ABSENCE_LIMIT: Millis = MINUTE;
/// A filter whose settings are known is a fault if it has not connected after this long.
const STALL_TIME: Millis = 10 * SECOND;
/// How long a fault stays listed that only a guesser can show to be there.
const RECENT: Millis = 5 * MINUTE;
/// How often the owner looks at the time while somebody is waiting for it.
const TICK: Millis = 250;

/// Why this process becomes the owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartReason {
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
#[derive(Clone)]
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

/// What an owner starts from.
struct Start {
    reason: StartReason,
    info: FilterInfo,
    table: TableFacts,
    state: State,
    has_file: bool,
    /// See `Peers::announced`.
    announced: BTreeMap<u64, FilterInfo>,
}

/// The owner goes through these in their order.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Serving,
    /// It has been asked to exit, and finishes its work in the firewall.
    Finishing,
    /// It reads no more from its peers, so that the last save has all that was counted. It waits for
    /// a tool that is running, which could undo the next owner's work.
    Draining,
    Saving {
        save: SaveId,
        since: Millis,
    },
    Ended,
}

struct Owner {
    context: Context,
    peers: Peers,
    reconciler: Reconciler,
    saver: Saver,
    lookups: Lookups,
    phase: Phase,
    own_addresses: Vec<IpAddr>,
    given_cautions: Vec<String>,
    started: Millis,
}

/// Turns of the loop.
impl Owner {
    fn new(
        Start { reason, info, table, state, has_file, announced }: Start,
        moment: Moment,
    ) -> Self {
        let (now, saver) = (moment.now, Saver::new(has_file, &state));
        let mut context = Context::new(state.ledger, state.summary, moment);
        context.ledger.keep_counts_until(now + RECONNECT_TIME);
        announced.values().for_each(|it| context.ledger.make_room_for(&it.policy));
        context.ledger.advance(now);
        let leak_age = context.summary.last_leak.map(|at| context.moment.wall - at);
        if let Some(age @ 0..RECENT) = leak_age.filter(|_| reason.is_filter()) {
            let fault = Fault::new("leak", &messages::leak("an address"));
            context.list(fault, Some(now + RECENT - age));
        }
        let mut own = Peer::default();
        (own.info, own.is_filter) = (Some(info), reason.is_filter());
        let mut owner = Self {
            peers: Peers { by_id: BTreeMap::from([(OWN, own)]), announced },
            reconciler: Reconciler::new(table, reason, now),
            saver,
            lookups: Lookups::start(&mut context),
            context,
            phase: Phase::Serving,
            own_addresses: Vec::new(),
            given_cautions: Vec::new(),
            started: now,
        };
        owner.update_exempt();
        owner.route_changes();
        owner.reconciler.resume(reason, &owner.context);
        owner
    }

    /// Runs the ledger's timers. The turn's events all count at this time.
    fn begin_turn(&mut self, moment: Moment) {
        self.context.ledger.advance(moment.now);
        self.context.moment = moment;
    }

    /// Starts the jobs that are due, and gives all the outputs of the turn.
    fn end_turn(&mut self) -> Vec<Output> {
        let now = self.context.now();
        if matches!(self.phase, Phase::Serving | Phase::Finishing) {
            self.note_absent_filters();
            self.lookups.step(&mut self.context);
            self.context.ledger.advance(now);
            self.route_changes();
            if self.phase == Phase::Finishing {
                self.reconciler.skip_pause(now);
            }
            let may_change = now >= self.may_change_at();
            self.reconciler.step(self.saver.settled(), may_change, &mut self.context);
            self.peers.answer(&mut self.reconciler, &mut self.saver, &mut self.context);
        }
        let is_full = self.context.ledger.block_table().is_full();
        if is_full != self.context.has_fault(&["full"]) {
            self.context.set_fault("full", is_full.then(|| messages::no_room("any more")));
        }
        self.context.expire_faults();
        self.step_exit();
        self.saver.step(&mut self.context);
        std::mem::take(&mut self.context.outputs)
    }

    /// When the next turn is due, if nothing else happens first.
    fn next_due(&self) -> Option<Millis> {
        let Self { context, peers, .. } = self;
        let (now, may_change_at) = (context.now(), self.may_change_at());
        let is_awaited = self.phase != Phase::Serving
            || self.has_unknown_filters()
            || !peers.announced.is_empty()
            || peers.others().any(|peer| peer.is_waiting(context));
        let of_serving = [
            context.ledger.next_due(),
            self.reconciler.next_due(now >= may_change_at),
            self.lookups.next_due(context),
            Some(may_change_at).filter(|&at| at > now),
        ];
        let others =
            [self.saver.next_due(context), context.next_expiry(), is_awaited.then_some(now + TICK)];
        of_serving.into_iter().filter(|_| self.is_serving()).chain(others).flatten().min()
    }

    /// No block may reach the firewall before it is known who is exempt.
    fn may_change_at(&self) -> Millis {
        let reconnected =
            if self.has_unknown_filters() { self.started + RECONNECT_TIME } else { 0 };
        self.lookups.wait_until().max(reconnected)
    }

    fn note_done(&mut self, done: Done) {
        // An audit forgets a block whose entry is gone, so it must first hear of new failures.
        self.route_changes();
        let context = &mut self.context;
        match done {
            Done::Called { table, failure } => {
                for (network, block, is_news) in
                    self.reconciler.note_called(table, failure, context)
                {
                    self.note_taken(network, &block, is_news);
                }
            }
            Done::Listed(contents) => {
                self.reconciler.note_listed(Some(contents), context);
                // This notices a state file that has been removed, even while nothing else happens.
                self.saver.look_at_file(context);
            }
            Done::Inspected(faults) => self.reconciler.note_inspected(faults, context),
            Done::Saved(outcome) => self.saver.note_saved(outcome, context),
            Done::Synced(outcome) => self.saver.note_synced(outcome, context),
            Done::FoundGateways(answer) => {
                self.lookups.note_gateways(answer, context);
                self.update_exempt();
            }
            Done::Resolved(answers) => {
                let known = context.summary.names.clone();
                self.lookups.note_names(answers, context);
                if context.summary.names != known {
                    self.saver.save_soon();
                    self.update_exempt();
                }
            }
            Done::FoundClients(clients) => {
                for (question, client) in self.lookups.take_answers(clients) {
                    let Question { filter, source, event, .. } = question;
                    match client {
                        _ if !question.is_open(&self.context) => {}
                        Some(client) => self.record(filter, source, &event.note_of(client), false),
                        None => self.context.ledger.note_missing_address(&event),
                    }
                }
            }
        }
    }
}

/// Who is running, and who is exempt.
impl Owner {
    fn connect(&mut self, id: FilterId) {
        self.peers.by_id.insert(id, Peer::default());
    }

    fn disconnect(&mut self, id: FilterId) {
        let Some(peer) = self.peers.by_id.remove(&id) else { return };
        self.reconciler.keep_waiting_for(|id| self.peers.by_id.contains_key(&id));
        if let Some(sender) = peer.sender {
            self.context.summary.filters.remove(&sender);
            self.saver.save_soon();
        }
        if peer.info.is_some() {
            self.update_exempt();
        }
    }

    /// Forgets the announced filters that have ended without connecting.
    fn keep_announced(&mut self, is_running: impl Fn(u64) -> bool) {
        let before = self.peers.announced.len();
        self.peers.announced.retain(|&sender, _| is_running(sender));
        if self.peers.announced.len() < before {
            self.update_exempt();
        }
    }

    fn is_known(peers: &Peers, sender: u64) -> bool {
        peers.is_connected(sender) || peers.announced.contains_key(&sender)
    }

    /// Whether the state file names a filter that has neither connected nor announced itself. One of
    /// an earlier release does not, nor one that cannot write beside the state file.
    fn has_unknown_filters(&self) -> bool {
        self.context.summary.filters.keys().any(|&sender| !Self::is_known(&self.peers, sender))
    }

    fn note_absent_filters(&mut self) {
        let (age, context) = (self.context.now() - self.started, &mut self.context);
        if age >= ABSENCE_LIMIT {
            context.summary.filters.retain(|&sender, _| Self::is_known(&self.peers, sender));
        }
        let stalled = self.peers.announced.values().find(|_| age >= STALL_TIME).map(|info| {
            format!(
                "not protecting: the filter with pid {} does not answer; resume or end it",
                info.pid
            )
        });
        context.set_fault("filter", stalled);
    }

    fn set_own_addresses(&mut self, addresses: &[IpAddr]) {
        if self.own_addresses != addresses {
            self.own_addresses = addresses.to_vec();
            self.update_exempt();
        }
    }

    /// Tells the ledger whom never to block: whoever any running filter ignores, and this host.
    fn update_exempt(&mut self) {
        let (now, context) = (self.context.now(), &mut self.context);
        let policies = || self.peers.infos().map(|it| &it.policy);
        let names: BTreeSet<String> =
            policies().flat_map(|it| it.ignored_names.iter().cloned()).collect();
        let named = names.iter().filter_map(|name| context.summary.names.get(name)).flatten();
        let listed = policies().flat_map(|it| it.ignored.iter().copied());
        let exempt = Exempt {
            ignored: listed.chain(named.copied().map(Network::host)).collect(),
            own_addresses: self.own_addresses.clone(),
            gateways: self.lookups.gateways.clone(),
        };
        self.lookups.set_names(names, context);
        if exempt.ignored.iter().any(|it| !context.ledger.exempt().ignored.contains(it)) {
            self.reconciler.look_for_ignored(now);
        }
        // The first call also ends the blocks of those whom the filter has ignored from its start.
        if exempt != *context.ledger.exempt() || now == self.started {
            context.ledger.set_exempt(exempt, now);
        }
    }
}

/// Counting, and what follows from it.
impl Owner {
    fn count_lines(&mut self, lines: u64) {
        increase(&mut self.context.summary.totals.lines, lines);
    }

    /// Counts an event. If an earlier owner has counted it, it only gives context to later ones.
    fn record(&mut self, filter: FilterId, source: u32, event: &Event, is_counted: bool) {
        let Some(info) = self.peers.info(filter) else { return };
        if filter != OWN && self.peers.is_followed_earlier(filter, source) {
            return;
        }
        let (now, rule, context) = (self.context.now(), event.kind.name, &mut self.context);
        if is_counted {
            return context.ledger.recall(event, &info.policy, now);
        }
        let effect = context.ledger.record(event, &info.policy, now);
        context.summary.totals.count(rule, effect.failures, context.moment.wall);
        if effect.address.is_none() && event.has_local_process() {
            self.lookups.ask(Question { filter, source, event: *event, asked: now });
        }
        if effect.failures > 0 {
            self.lookups.note_failure(context);
            if let Some(caution) = info.cautions.give(rule, &mut self.given_cautions) {
                self.copy_to_stderr(filter, &caution);
                self.context.outputs.push(Output::Warning(caution));
            }
        }
    }

    /// Passes each of the ledger's changes to the reconciler or the log. Gives the last network for
    /// which there was no room, if any.
    fn route_changes(&mut self) -> Option<Network> {
        let (mut without_room, now) = (None, self.context.now());
        for change in self.context.ledger.take_changes() {
            let context = &mut self.context;
            match change {
                Change::Block { network, client, block, .. }
                    if block.delivery == Delivery::Stale =>
                {
                    self.reconciler.note_renewal(network, client, &block)
                }
                Change::Block { network, client, block, is_first } => {
                    if block.state != BlockState::Over {
                        self.lookups.note_block(context);
                    }
                    let save = self.saver.save_now(now);
                    self.reconciler.note_change((network, client), &block, is_first, save, context);
                }
                Change::FailedWhileBlocked { network, is_new_connection } => {
                    // A collector's lines come from other hosts, which its firewall does not guard.
                    let may_leak = is_new_connection && !self.peers.has_collector();
                    self.reconciler.note_failure(network, may_leak, context);
                }
                Change::ReachedAgain(network) => self.reconciler.note_reached_again(network, now),
                Change::Counted { filter, network, rule, failures, pending } => {
                    let verbose = self.peers.info(filter).is_some_and(|it| it.verbose);
                    if verbose {
                        let message = messages::counted_failures(network, rule, failures, pending);
                        self.tell(filter, Reply::Detail(message));
                    }
                    let line = || lockout_log::counted(network, rule, failures, pending, verbose);
                    self.write_log_file(filter, line);
                }
                Change::Lapsed { network, after } => {
                    self.write_log_file(OWN, || Some(lockout_log::lapsed(network, after)))
                }
                Change::Abandoned(network) => {
                    context.complain(format!("gave up on {network} after a day of refusals"))
                }
                Change::Gateway(network) => {
                    let fault = Fault::new("gateway", &messages::gateway(network));
                    context.raise(fault, Some(now + RECENT));
                }
                Change::HostNames(rule) => {
                    context.outputs.push(Output::Warning(messages::host_names(rule)))
                }
                Change::NoRoom(network) => {
                    context.raise(Fault::new("full", &messages::no_room(network)), None);
                    without_room = Some(network);
                }
            }
        }
        without_room
    }

    /// Announces a change that the firewall has taken, and ends the blocked connections.
    fn note_taken(&mut self, network: Network, block: &Block, is_news: bool) {
        if is_news {
            let message = messages::decision(network, block);
            self.context.summary.totals.count_decision(block);
            self.copy_to_stderr(block.filter, &message);
            self.context.outputs.push(Output::Decision(message));
            if let Some(notifier) = self.peers.first_with(block.filter, |it| it.notifies) {
                self.tell(notifier, Reply::Notify(notify::arguments(network, block)));
            }
            self.write_log_file(block.filter, || Some(lockout_log::decision(network, block)));
        } else if self.peers.has_collector() {
            let renewal = messages::renewal(network, block, self.context.now());
            self.context.outputs.extend(renewal.map(Output::Decision));
        }
        if block.state != BlockState::Over && self.context.is_blocked(&network) {
            self.reconciler.cut(network, &self.context);
            let info = self.peers.info(block.filter).or(self.peers.info(OWN));
            if info.is_some_and(|it| it.kills) && (is_news || block.state == BlockState::Untimed) {
                self.reconciler.kill(network, &mut self.context);
            }
        }
    }

    fn tell(&mut self, id: FilterId, reply: Reply) {
        self.context.outputs.push(Output::Reply(id, reply));
    }

    /// Shows a message of the owner's log to the other process that it concerns.
    fn copy_to_stderr(&mut self, id: FilterId, message: &str) {
        if id != OWN {
            self.tell(id, Reply::Stderr(message.to_owned()));
        }
    }

    fn write_log_file(&mut self, filter: FilterId, line: impl FnOnce() -> Option<String>) {
        if let Some(writer) = self.peers.first_with(filter, |it| it.has_log_file) {
            line().into_iter().for_each(|line| self.tell(writer, Reply::LogFile(line)));
        }
    }
}

/// Exiting. The firewall keeps its entries.
impl Owner {
    fn begin_exit(&mut self) {
        self.phase = Phase::Finishing;
        self.handle(OWN, protocol::Request::Finish);
    }

    fn is_serving(&self) -> bool {
        matches!(self.phase, Phase::Serving | Phase::Finishing)
    }

    /// None until the owner has ended. An error says what the firewall has refused.
    fn exit_status(&self) -> Option<Result<(), String>> {
        let refusal = self.peers.by_id.get(&OWN).filter(|_| self.phase == Phase::Ended)?;
        Some(refusal.refusal.clone().map_or(Ok(()), Err))
    }

    fn step_exit(&mut self) {
        let now = self.context.now();
        if self.phase == Phase::Finishing && self.has_finished() {
            self.phase = Phase::Draining;
        }
        if self.phase == Phase::Draining && !self.reconciler.is_calling() {
            self.phase = Phase::Saving { save: self.saver.save_for_exit(now), since: now };
        }
        if let Phase::Saving { save, since } = self.phase {
            if self.saver.has_flushed(save) || now >= since + DISK_TIMEOUT {
                self.phase = Phase::Ended;
            }
        }
    }

    /// If another filter can take over, only this process's own changes are waited for.
    fn has_finished(&mut self) -> bool {
        let Self { context, peers, reconciler, saver, .. } = self;
        if self.lookups.has_questions() || peers.others().any(Peer::expects_an_answer) {
            return false;
        }
        let has_successor = peers.others().any(|peer| peer.is_filter);
        let Some(own) = peers.by_id.get_mut(&OWN) else { return true };
        let refused = match own.finish {
            _ if has_successor && reconciler.has_kills_or_cuts() => None,
            _ if has_successor => own.outcome(OWN, reconciler, saver, context),
            Some(Finish { since, .. }) => reconciler.outcome(since, context.now()),
            None => Some(0),
        };
        if let Some(count @ 1..) = refused {
            own.refusal.get_or_insert_with(|| peers::refusal_message(count));
        }
        refused.is_some()
    }
}
