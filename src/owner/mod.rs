//! The owner of a state file: the one process, and the one thread in it, that has the ledger.
//!
//! This thread never waits for a disk or a tool. The state writer, the firewall worker, the audit
//! and the lookups each have a thread, and are given one job at a time. Peers reach the owner
//! through a socket.

mod audit;
mod channel;
pub mod client;
mod clients;
mod closing;
mod dispatcher;
pub mod filter_info;
mod follower;
mod lookups;
mod peer;
mod peers;
pub mod protocol;
mod reporting;
mod requests;
pub mod role;
pub mod setup;
mod shared;
mod writer;

use crate::base::error::Error;
use crate::base::event::Event;
use crate::base::network::Network;
use crate::base::time::{Clock, Millis, MINUTE, SECOND};
use crate::host::own_addresses::OwnAddresses;
use crate::ledger::block::{Block, BlockState, Delivery};
use crate::ledger::change::Change;
use crate::ledger::exempt::Exempt;
use crate::ledger::policy::FilterId;
use crate::ledger::Ledger;
use crate::owner::dispatcher::queue::Priority;
use crate::report::totals::increase;
use crate::state::lock::Lock;
use crate::sys::Poll;
use audit::Audit;
use clients::{Clients, Question};
use dispatcher::Dispatcher;
use lookups::Lookups;
use peers::Peers;
use protocol::{Reply, Request};
use setup::{Setup, StartReason};
use shared::{Shared, OWN};
use std::collections::{BTreeSet, VecDeque};
use writer::{SaveId, Writer};

/// How long a change waits to be saved before it goes to the firewall regardless.
const WRITE_AHEAD_TIMEOUT: Millis = SECOND;
/// How long a new owner waits for the filters of the previous one, whose ignore lists it needs.
const RECONNECT_TIME: Millis = SECOND;
/// A filter of the previous owner that has not connected after this long is taken to have ended.
const ABSENCE_LIMIT: Millis = MINUTE;

pub struct Owner {
    shared: Shared,
    peers: Peers,
    writer: Writer,
    dispatcher: Dispatcher,
    audit: Audit,
    lookups: Lookups,
    clients: Clients,
    own_addresses: OwnAddresses,
    /// Changes that go to the firewall once they are saved, each with the time when it was made.
    unsaved: VecDeque<(SaveId, Millis, Network)>,
    given_cautions: Vec<String>,
    started: Millis,
    /// What must be added to `shared.now` to get the wall clock's time.
    drift: Millis,
}

impl Owner {
    /// An owner without the `lock` still protects, and saves once it can take the lock.
    pub fn start(setup: &Setup, lock: Option<Lock>, reason: StartReason) -> Result<Self, Error> {
        let mut peers = Peers::new(setup, reason);
        // Listening comes before reading the file, so that other filters know to wait for us.
        lock.iter().for_each(|lock| peers.set_listener(lock.listen(), &setup.log));
        let (writer, state) = Writer::open(setup, lock).map_err(Error::system)?;
        let (mut ledger, mut summary) = (state.ledger, state.summary);
        let clock = Clock::resume(state.saved.as_ref());
        let (now, is_filter_start) = (clock.now(), reason == StartReason::FilterStart);
        if state.saved.is_some_and(|saved| saved.is_from_an_earlier_boot()) {
            summary.filters.clear();
        }
        ledger.keep_counts_until(now + RECONNECT_TIME);
        let firewall =
            if is_filter_start { setup.firewall.clone() } else { setup.firewall.without_flush() };
        let mut owner = Self {
            shared: Shared { ledger, summary, clock, now, log: setup.log.clone() },
            peers,
            writer,
            dispatcher: Dispatcher::start(&firewall).map_err(Error::system)?,
            audit: Audit::start(&firewall, reason, now).map_err(Error::system)?,
            lookups: Lookups::start(now).map_err(Error::system)?,
            clients: Clients::new(firewall.cutter()),
            own_addresses: OwnAddresses::default(),
            unsaved: VecDeque::new(),
            given_cautions: Vec::new(),
            started: now,
            drift: 0,
        };
        owner.begin_turn();
        owner.refresh_own_addresses();
        owner.update_exempt();
        owner.route_changes();
        owner.dispatcher.resume(&owner.shared.ledger, is_filter_start);
        Ok(owner)
    }

    fn register(&self, poll: &mut Poll) {
        let Shared { ledger, clock, now, .. } = &self.shared;
        self.peers.register(poll, &self.shared);
        let is_waiting = self.has_absent_filters();
        let absences = [RECONNECT_TIME, ABSENCE_LIMIT].map(|wait| self.started + wait);
        let deadlines = [
            ledger.next_due(),
            self.writer.next_due(),
            self.dispatcher.next_due().map(|due| due.max(self.lookups.wait_until())),
            self.audit.next_due(),
            self.lookups.next_due(),
            Some(self.lookups.wait_until()).filter(|at| at > now),
            self.unsaved.front().map(|&(_, since, _)| since + WRITE_AHEAD_TIMEOUT),
            absences.into_iter().find(|at| is_waiting && at > now),
        ];
        deadlines.into_iter().flatten().for_each(|due| poll.wake_in(due - clock.now()));
    }

    /// Reads the clock and runs the ledger's timers. The turn's events all count at this time.
    fn begin_turn(&mut self) {
        (self.shared.now, self.drift) = (self.shared.clock.now(), self.shared.clock.drift());
        self.shared.ledger.advance(self.shared.now);
    }

    /// Collects what the threads and peers have done, and gives them their next jobs.
    fn end_turn(&mut self, poll: &Poll) {
        let now = self.shared.now;
        self.serve_peers(poll);
        if now >= self.started + ABSENCE_LIMIT {
            self.shared.summary.filters.retain(|&sender, _| self.peers.is_connected(sender));
        }
        if self.lookups.step(&mut self.shared) {
            self.update_exempt();
            self.writer.save_soon();
        }
        self.collect_clients();
        self.collect_firewall_result();
        // The audit forgets a block whose entry is gone, so it must first hear of new failures.
        self.route_changes();
        if self.audit.is_due(now) {
            self.refresh_own_addresses();
        }
        self.audit.step(&mut self.shared, &mut self.dispatcher);
        self.shared.ledger.advance(now);
        self.route_changes();
        if let Some(listener) = self.writer.step(&mut self.shared) {
            self.peers.set_listener(listener, &self.shared.log);
        }
        self.queue_saved_changes();
        let has_all_filters = now >= self.started + RECONNECT_TIME || !self.has_absent_filters();
        if has_all_filters && now >= self.lookups.wait_until() {
            self.dispatcher.dispatch(&mut self.shared);
        }
        self.peers.answer(&self.shared, &self.dispatcher, &mut self.writer);
    }

    /// Whether the state file names a filter that has not connected to this owner.
    fn has_absent_filters(&self) -> bool {
        self.shared.summary.filters.keys().any(|&sender| !self.peers.is_connected(sender))
    }

    fn serve_peers(&mut self, poll: &Poll) {
        for id in self.peers.ready(poll) {
            let (requests, is_open) = self.peers.receive(id);
            requests.into_iter().for_each(|request| self.handle(id, request));
            if !is_open {
                self.drop_peer(id);
            }
        }
        self.peers.accept(poll, &self.shared.log);
    }

    fn drop_peer(&mut self, id: FilterId) {
        let Some(peer) = self.peers.remove(id) else { return };
        if let Some(sender) = peer.sender {
            self.shared.summary.filters.remove(&sender);
            self.writer.save_soon();
        }
        if peer.info.is_some() {
            self.update_exempt();
        }
    }

    /// Handles a request of this process's own filter or command.
    pub fn request(&mut self, request: Request) {
        self.handle(OWN, request);
    }

    fn handle(&mut self, id: FilterId, request: Request) {
        if matches!(request, Request::Block(..) | Request::Unblock(..)) {
            self.refresh_own_addresses();
        }
        let Self { shared, peers, writer, dispatcher, .. } = self;
        let Some(peer) = peers.get_mut(id) else { return };
        let counted = peer.sender.and_then(|sender| shared.summary.filters.get_mut(&sender));
        match (request, counted) {
            (Request::Join { sender, saved }, _) => {
                let counted = shared.summary.filters.entry(sender).or_default();
                counted.events = counted.events.max(saved);
                writer.save_now(shared.now);
                peer.join(sender, saved);
                peer.tell(Reply::Key(shared.ledger.key()), shared);
            }
            (Request::FilterInfo(info), _) => {
                shared.ledger.make_room_for(&info.policy);
                peers.set_info(id, *info, shared);
                self.update_exempt();
            }
            (Request::Event(number, source, event), Some(counted)) => {
                let is_counted = number <= counted.events;
                counted.events = counted.events.max(number);
                self.record(id, source, &event, is_counted);
                self.writer.save_soon();
            }
            (Request::Lines(lines), Some(counted)) => {
                increase(&mut shared.summary.totals.lines, lines.saturating_sub(counted.lines));
                counted.lines = counted.lines.max(lines);
            }
            (Request::Event(..) | Request::Lines(_), None) => {}
            (Request::Seen(service), _) => {
                shared.summary.note_line(service, shared.now + self.drift)
            }
            (Request::Block(network, length), _) => {
                requests::block(id, network, length, peers, shared, dispatcher)
            }
            (Request::Unblock(network, entries), _) => {
                requests::unblock(id, network, entries, peers, shared)
            }
            (Request::Dump, _) => peer.tell(requests::dump(shared), shared),
            (Request::Status, _) => requests::status(id, peers, shared, writer),
            (Request::Finish, _) => {
                peer.begin_finish(shared.now);
                dispatcher.retry_soon(shared.now);
            }
        }
    }

    fn count_lines(&mut self, lines: u64) {
        increase(&mut self.shared.summary.totals.lines, lines);
    }

    /// Counts an event. If an earlier owner has counted it, it only gives context to later ones.
    fn record(&mut self, filter: FilterId, source: u32, event: &Event, is_counted: bool) {
        self.refresh_own_addresses();
        let Some(info) = self.peers.info(filter) else { return };
        if filter != OWN && self.peers.is_followed_earlier(filter, source) {
            return;
        }
        let (Shared { ledger, summary, now, .. }, rule) = (&mut self.shared, event.kind.name);
        if is_counted {
            return ledger.recall(event, &info.policy, *now);
        }
        let effect = ledger.record(event, &info.policy, *now);
        summary.totals.count(rule, effect.failures, *now + self.drift);
        if effect.address.is_none() && event.has_local_process() {
            self.clients.ask(Question { filter, source, event: *event, asked: *now });
        }
        if effect.failures > 0 {
            self.lookups.note_failure(*now);
            if let Some(caution) = info.cautions.give(rule, &mut self.given_cautions) {
                self.peers.copy_to_stderr(filter, &caution, &self.shared);
                self.shared.log.warning(caution);
            }
        }
    }

    /// Counts the failures whose clients have been found by their processes' sockets.
    fn collect_clients(&mut self) {
        let is_open = |ledger: &Ledger, it: &Question| ledger.awaits_address(&it.event, it.asked);
        for (question, client) in self.clients.step(|it| is_open(&self.shared.ledger, it)) {
            let Question { filter, source, event, .. } = question;
            match client {
                _ if !is_open(&self.shared.ledger, &question) => {}
                Some(client) => self.record(filter, source, &event.note_of(client), false),
                None => self.shared.ledger.note_missing_address(&event),
            }
        }
    }

    fn refresh_own_addresses(&mut self) {
        match self.own_addresses.refresh(self.shared.now) {
            Ok(true) => self.update_exempt(),
            Ok(false) => {}
            Err(warning) => self.shared.log.warning(warning),
        }
    }

    /// Tells the ledger whom never to block: whoever any running filter ignores, and this host.
    fn update_exempt(&mut self) {
        let Shared { ledger, summary, now, .. } = &mut self.shared;
        let policies = || self.peers.filter_infos().map(|it| &it.policy);
        let names: BTreeSet<String> =
            policies().flat_map(|it| it.ignored_names.iter().cloned()).collect();
        let named = names.iter().filter_map(|name| summary.names.get(name)).flatten();
        let listed = policies().flat_map(|it| it.ignored.iter().copied());
        let mut ignored: Vec<Network> = listed.chain(named.copied().map(Network::host)).collect();
        self.lookups.set_names(names, *now);
        ignored.sort();
        ignored.dedup();
        if ignored.iter().any(|it| ledger.exempt().ignored.binary_search(it).is_err()) {
            self.audit.look_for_ignored(*now);
        }
        let own_addresses = self.own_addresses.addresses.clone();
        let gateways = self.lookups.gateways().to_vec();
        ledger.set_exempt(Exempt { ignored, own_addresses, gateways }, *now);
    }

    /// Passes each of the ledger's changes to the firewall's queue, the audit or the log.
    fn route_changes(&mut self) {
        let now = self.shared.now;
        for change in self.shared.ledger.take_changes() {
            match change {
                Change::Block { network, client, block, is_first } => {
                    self.dispatcher.note_change(network, client, &block, is_first);
                    self.route_block(network, &block)
                }
                Change::FailedWhileBlocked { network, is_new_connection } => {
                    // Cron may have removed an older block that has no ban time. The audit finds
                    // out, and cuts if the entry is still there.
                    let is_sure = |it: &Block| it.state == BlockState::Banned || it.is_fresh(now);
                    if self.shared.ledger.block(&network).is_some_and(is_sure) {
                        self.dispatcher.cut(network, &self.shared.ledger);
                    }
                    // A collector's lines come from other hosts, which its firewall does not guard.
                    let may_leak = is_new_connection && !self.peers.has_collector();
                    self.audit.note_failure(network, may_leak, &self.dispatcher, now)
                }
                Change::ReachedAgain(network) => self.audit.note_reached_again(network, now),
                _ => reporting::change(&change, &mut self.peers, &self.shared),
            }
        }
    }

    fn route_block(&mut self, network: Network, block: &Block) {
        let now = self.shared.now;
        if block.delivery == Delivery::Stale {
            if !self.audit.holds_back(network) {
                self.dispatcher.push(Priority::Changed, network);
            }
            return;
        }
        self.peers.await_change(block.filter, network);
        if block.state != BlockState::Over {
            self.lookups.note_block(now);
        }
        let save = self.writer.save_now(now);
        match block.state {
            BlockState::Untimed => self.dispatcher.push(Priority::New, network),
            // These are saved first. If we were killed, a ban that only the firewall has would
            // never end, and one that only the file has would come back.
            BlockState::Banned | BlockState::Over => self.unsaved.push_back((save, now, network)),
        }
    }

    fn queue_saved_changes(&mut self) {
        while let Some(&(save, since, network)) = self.unsaved.front() {
            if !self.writer.has_saved(save) && self.shared.now < since + WRITE_AHEAD_TIMEOUT {
                break;
            }
            self.unsaved.pop_front();
            let priority =
                if self.shared.is_blocked(&network) { Priority::New } else { Priority::Changed };
            self.dispatcher.push(priority, network);
        }
        self.unsaved.shrink_to(self.unsaved.len().max(64) * 4);
    }

    /// Announces each change that the firewall has taken, and ends the blocked connections.
    fn collect_firewall_result(&mut self) {
        let Self { shared, peers, dispatcher, audit, .. } = self;
        for (network, block, is_news) in dispatcher.collect(shared) {
            audit.note_confirmed(&block, is_news, shared);
            if is_news {
                reporting::decision(network, &block, peers, shared);
            } else if peers.has_collector() {
                reporting::renewal(network, &block, shared);
            }
            if block.state == BlockState::Over || !shared.is_blocked(&network) {
                continue;
            }
            dispatcher.cut(network, &shared.ledger);
            let kills = peers.info(block.filter).or(peers.info(OWN)).is_some_and(|it| it.kills);
            if kills && (is_news || block.state == BlockState::Untimed) {
                dispatcher.kill(network, &shared.log);
            }
        }
    }
}
