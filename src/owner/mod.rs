//! The owner of a state file: the one process, and the one thread in it, that has the ledger.
//!
//! It waits for no disk and no tool. The state writer, the firewall worker and the audit each have a
//! thread, and are given one job at a time. Other filters and commands reach it through a socket.

mod audit;
pub mod channel;
pub mod client;
mod closing;
pub mod core;
mod lookups;
mod peer;
mod peers;
pub mod profile;
pub mod protocol;
mod reporting;
mod requests;
pub mod role;
mod rounds;
mod writer;

use crate::base::error::Error;
use crate::base::event::Event;
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::sorting::{sort_by, tree_of};
use crate::base::time::{Clock, Millis, MINUTE, SECOND};
use crate::firewall::queue::Lane;
use crate::host::own_addresses::OwnAddresses;
use crate::ledger::blocks::{Block, BlockState, Delivery};
use crate::ledger::change::Change;
use crate::ledger::exempt::Exempt;
use crate::ledger::policy::FilterId;
use crate::report::tally::increase;
use crate::state::format::Counted;
use crate::state::lock::Lock;
use crate::sys::Poll;
use audit::Audit;
use core::{Core, Setup, StartReason, OWN};
use lookups::Lookups;
use peer::Peer;
use rounds::Rounds;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use writer::{Ticket, Writer};

/// How long a change waits to be saved before it goes to the firewall regardless.
const WRITE_AHEAD_TIMEOUT: Millis = SECOND;
/// How long a new owner waits for the filters of the previous one, whose ignore lists it needs.
const RECONNECT_TIME: Millis = SECOND;
/// When it takes those that have not come to be gone.
const ABSENCE_LIMIT: Millis = MINUTE;

pub struct Owner {
    core: Core,
    state: Option<PathBuf>,
    listener: Option<UnixListener>,
    peers: BTreeMap<FilterId, Peer>,
    next_peer: FilterId,
    writer: Writer,
    rounds: Rounds,
    audit: Audit,
    /// Changes that go to the firewall once they are saved, each with the time when it was made.
    unsaved: VecDeque<(Ticket, Millis, Network)>,
    own_addresses: OwnAddresses,
    lookups: Lookups,
    given_cautions: Vec<String>,
    started: Millis,
    /// When the timers last ran, and what then had to be added to get the wall clock's time.
    now: Millis,
    drift: Millis,
}

impl Owner {
    /// Without the `lock` it protects all the same, and saves once it can take it.
    pub fn start(setup: &Setup, lock: Option<Lock>, reason: StartReason) -> Result<Self, Error> {
        // Before the file is read, so that other filters know that there is an owner to wait for.
        let listener = lock.as_ref().and_then(|lock| writer::listening(lock.listen(), setup));
        let (writer, state) = Writer::open(setup, lock).map_err(Error::system)?;
        let clock = Clock::resume(state.saved.as_ref());
        let mut core =
            Core { ledger: state.ledger, summary: state.summary, clock, log: setup.log.clone() };
        let (now, is_first_run) = (clock.now(), reason == StartReason::FilterStart);
        if state.saved.is_some_and(|saved| saved.is_from_an_earlier_boot()) {
            core.summary.filters.clear();
        }
        core.ledger.keep_counts_until(now + RECONNECT_TIME);
        let firewall =
            if is_first_run { setup.firewall.clone() } else { setup.firewall.without_flush() };
        let mut owner = Self {
            state: setup.state.clone(),
            listener,
            peers: tree_of([(OWN, Peer::own(setup.profile.clone(), reason))]),
            next_peer: OWN + 1,
            writer,
            rounds: Rounds::start(&firewall, is_first_run).map_err(Error::system)?,
            audit: Audit::start(&firewall, reason, now).map_err(Error::system)?,
            unsaved: VecDeque::new(),
            own_addresses: OwnAddresses::default(),
            lookups: Lookups::start(now).map_err(Error::system)?,
            given_cautions: Vec::new(),
            started: now,
            now,
            drift: 0,
            core,
        };
        owner.begin_turn();
        owner.refresh_own_addresses();
        owner.update_exempt();
        owner.route_changes();
        owner.rounds.resume(&owner.core.ledger);
        Ok(owner)
    }

    pub fn key(&self) -> Key {
        self.core.ledger.key()
    }

    pub fn register(&self, poll: &mut Poll) {
        self.register_peers(poll);
        let is_waiting = self.absent_filters().next().is_some();
        let absences = [RECONNECT_TIME, ABSENCE_LIMIT].map(|wait| self.started + wait);
        let deadlines = [
            self.core.ledger.next_due(),
            self.writer.next_due(),
            self.rounds.next_due().map(|due| due.max(self.lookups.wait_until())),
            self.audit.next_due(),
            self.lookups.next_due(),
            Some(self.lookups.wait_until()).filter(|&at| at > self.now),
            self.unsaved.front().map(|&(_, since, _)| since + WRITE_AHEAD_TIMEOUT),
            absences.into_iter().find(|&at| is_waiting && at > self.now),
        ];
        deadlines.into_iter().flatten().for_each(|due| poll.wake_in(due - self.core.clock.now()));
    }

    /// Reads the clock and does what has fallen due. Events are taken to have come at this time.
    pub fn begin_turn(&mut self) {
        (self.now, self.drift) = (self.core.clock.now(), self.core.clock.drift());
        self.core.ledger.advance(self.now);
    }

    /// Collects what the threads and peers have done, and gives them their next jobs.
    pub fn end_turn(&mut self, poll: &Poll) {
        let now = self.now;
        self.serve_peers(poll);
        if now >= self.started + ABSENCE_LIMIT {
            let absent: Vec<u64> = self.absent_filters().collect();
            self.core.summary.filters.retain(|id, _| !absent.contains(id));
        }
        if self.lookups.step(&mut self.core, now) {
            self.update_exempt();
            self.writer.schedule();
        }
        for settled in self.rounds.collect(&mut self.core, now) {
            self.report_settled(&settled);
        }
        // The audit forgets a block whose entry is gone, unless it knows that a limit was reached again.
        self.route_changes();
        if self.audit.is_due(now) {
            self.refresh_own_addresses();
        }
        self.audit.step(&mut self.core, &mut self.rounds, now);
        self.core.ledger.advance(now);
        self.route_changes();
        if let Some(listener) = self.writer.step(&mut self.core, now) {
            self.listener = Some(listener);
        }
        self.release_saved_changes();
        let has_all_filters =
            now >= self.started + RECONNECT_TIME || self.absent_filters().next().is_none();
        if has_all_filters && now >= self.lookups.wait_until() {
            self.rounds.dispatch(&mut self.core, now);
        }
        self.answer_peers();
    }

    /// Counts an event of this process's own reader.
    pub fn record(&mut self, source: u32, event: &Event) {
        self.record_for(OWN, source, event, false);
    }

    pub fn count_lines(&mut self, lines: u64) {
        increase(&mut self.core.summary.totals.lines, lines);
    }

    /// Takes what this filter sent to the previous owner: the events that it still has, each with
    /// its number and source, and its count of lines. Only what that owner did not save is counted.
    pub fn catch_up(
        &mut self,
        sender: u64,
        saved: u64,
        events: impl Iterator<Item = (u64, (u32, Event))>,
        lines: u64,
    ) {
        let counted: Counted = self.core.summary.filters.remove(&sender).unwrap_or_default();
        events.for_each(|(number, (source, event))| {
            self.record_for(OWN, source, &event, number <= counted.events.max(saved))
        });
        self.count_lines(lines.saturating_sub(counted.lines));
        self.writer.hurry(self.now);
    }

    fn record_for(&mut self, filter: FilterId, source: u32, event: &Event, is_counted: bool) {
        self.refresh_own_addresses();
        let Some(profile) = self.peers.get(&filter).and_then(|peer| peer.profile.as_ref()) else {
            return;
        };
        // Two filters that follow one file read the same lines, as when syslogd has started another.
        let followed = profile.sources.iter().skip(1).find(|it| it.id == source && filter != OWN);
        let earlier = self
            .peers
            .range(..filter)
            .filter(|(_, it)| it.is_filter)
            .filter_map(|(_, it)| it.profile.as_ref());
        let mut theirs = earlier.flat_map(|it| &it.sources);
        if followed.is_some_and(|ours| {
            theirs.any(|it| (&it.name, &it.services) == (&ours.name, &ours.services))
        }) {
            return;
        }
        let Core { ledger, summary, .. } = &mut self.core;
        if is_counted {
            return ledger.recall(event, &profile.policy, self.now);
        }
        let effect = ledger.record(event, &profile.policy, self.now);
        summary.totals.count(event.kind.name, effect.failures, self.now + self.drift);
        if effect.failures > 0 {
            self.lookups.note_failure(self.now);
            if let Some(caution) = profile.cautions.give(event.kind.name, &mut self.given_cautions)
            {
                self.report_caution(filter, caution);
            }
        }
    }

    /// The filters that the state file names, and that have not connected to this owner.
    fn absent_filters(&self) -> impl Iterator<Item = u64> + '_ {
        let is_absent = |id: &u64| self.peers.values().all(|peer| peer.sender != Some(*id));
        self.core.summary.filters.keys().copied().filter(is_absent)
    }

    fn refresh_own_addresses(&mut self) {
        match self.own_addresses.refresh(self.now) {
            Ok(true) => self.update_exempt(),
            Ok(false) => {}
            Err(warning) => self.core.log.warning(warning),
        }
    }

    /// An address that any running filter ignores is never blocked.
    fn update_exempt(&mut self) {
        let policies =
            || self.peers.values().filter_map(|peer| Some(&peer.profile.as_ref()?.policy));
        let names: BTreeSet<String> =
            tree_of(policies().flat_map(|it| it.ignored_names.iter().cloned()));
        let named = names.iter().filter_map(|name| self.core.summary.names.get(name)).flatten();
        let listed = policies().flat_map(|it| it.ignored.iter().copied());
        let mut ignored: Vec<Network> = listed.chain(named.copied().map(Network::host)).collect();
        self.lookups.set_names(names, self.now);
        sort_by(&mut ignored, Ord::cmp);
        ignored.dedup();
        if ignored.iter().any(|it| self.core.ledger.exempt().ignored.binary_search(it).is_err()) {
            self.audit.look_for_ignored(self.now);
        }
        let exempt = Exempt {
            ignored,
            own_addresses: self.own_addresses.addresses.clone(),
            gateways: self.lookups.gateways.clone(),
        };
        self.core.ledger.set_exempt(exempt, self.now);
    }

    fn route_changes(&mut self) {
        for change in self.core.ledger.take_changes() {
            match change {
                Change::Block { network, client, block, is_first } => {
                    self.rounds.note_change(network, client, &block, is_first);
                    self.route_block(network, &block)
                }
                Change::FailedWhileBlocked { network, is_new_connection } => {
                    // Someone may have taken an older entry without a ban time out. Then the audit decides.
                    let is_sure = |block: &Block| {
                        block.state == BlockState::Banned || block.is_fresh(self.now)
                    };
                    if self.core.ledger.block(&network).is_some_and(is_sure) {
                        self.rounds.cut(network, &self.core.ledger);
                    }
                    // A collector's lines come from other hosts, which its firewall does not guard.
                    let is_suspect = is_new_connection && !self.has_collector();
                    self.audit.note_failure(network, is_suspect, &self.rounds, self.now)
                }
                Change::ReachedAgain(network) => self.audit.note_reached_again(network, self.now),
                _ => self.report_change(&change),
            }
        }
    }

    fn route_block(&mut self, network: Network, block: &Block) {
        if block.delivery == Delivery::Stale {
            if !self.audit.holds_back(network) {
                self.rounds.push(Lane::Changed, network);
            }
            return;
        }
        if let Some(peer) = self.peers.get_mut(&block.filter) {
            peer.awaited.insert(network);
        }
        if block.state != BlockState::Over {
            self.lookups.note_block(self.now);
        }
        let ticket = self.writer.hurry(self.now);
        match block.state {
            BlockState::Untimed => self.rounds.push(Lane::New, network),
            // If we were killed, a ban that only the firewall has would never end, and one that
            // only the file has would come back.
            BlockState::Banned | BlockState::Over => {
                self.unsaved.push_back((ticket, self.now, network))
            }
        }
    }

    fn release_saved_changes(&mut self) {
        while let Some(&(ticket, since, network)) = self.unsaved.front() {
            if !self.writer.has_saved(ticket) && self.now < since + WRITE_AHEAD_TIMEOUT {
                break;
            }
            self.unsaved.pop_front();
            let is_end =
                self.core.ledger.block(&network).is_none_or(|it| it.state == BlockState::Over);
            self.rounds.push(if is_end { Lane::Changed } else { Lane::New }, network);
        }
        self.unsaved.shrink_to(self.unsaved.len().max(64) * 4);
    }

    fn has_collector(&self) -> bool {
        self.peers.values().any(|peer| peer.profile.as_ref().is_some_and(|it| it.is_collector))
    }
}
