//! The shell round the owner: reads the clock and the sockets for it, and carries out its outputs.

use super::client::Channel;
use super::context::Output;
use super::filter_info::FilterInfo;
use super::follower::Backlog;
use super::jobs::{Done, Workers};
use super::protocol::Request;
use super::reconciler::TableFacts;
use super::saver::DISK_TIMEOUT;
use super::{Owner, Setup, Start, StartReason, OWN};
use crate::base::error::{Error, Status};
use crate::base::hash::Key;
use crate::base::time::{wall_clock, Clock, Millis, Moment, SECOND};
use crate::firewall::target::Target;
use crate::host::OwnAddresses;
use crate::ledger::policy::FilterId;
use crate::reader::Input;
use crate::report::log::Log;
use crate::state::announcements;
use crate::state::format::{State, FILTER_LIMIT};
use crate::state::journal::Journal;
use crate::state::lock::{self, Claim, Listeners, Ownership};
use crate::sys::{self, Interest, Poll, Signals};
use std::collections::BTreeMap;
use std::path::PathBuf;

pub struct Server {
    owner: Owner,
    workers: Workers,
    /// None without a state file.
    listeners: Option<Listeners>,
    channels: BTreeMap<FilterId, Channel>,
    next_id: FilterId,
    clock: Clock,
    own_addresses: OwnAddresses,
    /// When to look again whether the announced filters are running.
    next_look: Millis,
    log: Log,
}

impl Server {
    pub fn start(
        setup: &Setup,
        Ownership { lock, listeners }: Ownership,
        reason: StartReason,
    ) -> Self {
        let (mut journal, mut state, mut announced) = (None, None, BTreeMap::new());
        if let Some(path) = &setup.state {
            let warn = |warning: String| setup.log.warning(warning);
            let opened = Journal::open(path.clone(), lock, &setup.info.policy, warn);
            (journal, state) = (Some(opened.0), opened.1);
            let parse = |(sender, text): (u64, String)| Some((sender, FilterInfo::parse(&text)?));
            announced.extend(announcements::read_all(path).into_iter().filter_map(parse));
        }
        let mut state = state.unwrap_or_else(|| State::new(&setup.info.policy, setup.key));
        let clock = Clock::resume(state.saved.as_ref());
        if state.saved.as_ref().is_some_and(Moment::is_from_an_earlier_boot) {
            state.summary.filters.clear();
        }
        let firewall = match reason {
            StartReason::FilterStart => setup.firewall.clone(),
            _ => setup.firewall.without_flush(),
        };
        let table = TableFacts {
            abilities: firewall.backend().abilities(),
            prefixes: firewall.prefixes,
            has_size_limit: matches!(firewall.target, Target::Pf(_)),
        };
        let (info, has_file) = (setup.info.clone(), journal.is_some());
        let start = Start { reason, info, table, state, has_file, announced };
        let mut owner = Owner::new(start, clock.read());
        // A save at once mends a damaged file, or tells the administrator what is wrong.
        if journal.as_ref().is_some_and(|it| !it.is_sound()) {
            owner.saver.rewrite(clock.now());
        }
        let mut server = Self {
            owner,
            workers: Workers::new(setup, firewall, journal),
            listeners,
            channels: BTreeMap::new(),
            next_id: OWN + 1,
            clock,
            own_addresses: OwnAddresses::default(),
            next_look: 0,
            log: setup.log.clone(),
        };
        server.begin_turn();
        server
    }

    pub fn key(&self) -> Key {
        self.owner.context.ledger.key()
    }

    pub fn has_tried_prepare(&self) -> bool {
        self.owner.reconciler.has_tried_prepare()
    }

    /// Handles a request of this process's own filter or command.
    pub fn request(&mut self, request: Request) {
        self.owner.handle(OWN, request);
    }

    /// Takes what the reader of one of this process's own sources has found.
    pub fn take(&mut self, source: u32, input: Input<'_>) {
        match input {
            Input::Event(event) => self.owner.record(OWN, source, event, false),
            Input::Lines(lines) => self.owner.count_lines(lines),
            Input::Service(name) => self.request(Request::Seen(name.to_owned())),
        }
    }

    pub(super) fn take_over(&mut self, backlog: &Backlog) {
        self.owner.take_over(backlog);
    }

    pub fn register(&self, poll: &mut Poll) {
        let is_serving = self.owner.is_serving();
        if is_serving && self.channels.len() + 1 < FILTER_LIMIT {
            self.listeners.iter().for_each(|listeners| listeners.register(poll));
        }
        self.channels.values().for_each(|channel| channel.register(poll, is_serving));
        self.owner.next_due().into_iter().for_each(|due| poll.wake_in(due - self.clock.now()));
    }

    pub fn begin_turn(&mut self) {
        let (now, boot) = (self.clock.now(), self.owner.context.moment.boot.take());
        self.owner.begin_turn(Moment { now, wall: wall_clock(), uptime: sys::uptime(), boot });
        match self.own_addresses.refresh(now) {
            Ok(_) => self.owner.set_own_addresses(&self.own_addresses.addresses),
            Err(warning) => self.log.warning(warning),
        }
    }

    pub fn end_turn(&mut self, poll: &Poll) {
        if self.owner.is_serving() {
            self.serve_peers(poll);
        }
        for done in self.workers.take_results() {
            // A save takes the lock again if it has been removed, and the socket went with it.
            if let (Done::Saved(_), Some(listeners)) = (&done, &mut self.listeners) {
                self.workers
                    .with_journal(|it| listeners.renew(it.as_ref().and_then(Journal::lock)));
            }
            self.owner.note_done(done);
        }
        let fault = self.listeners.as_ref().and_then(Listeners::fault);
        self.owner.context.set_fault("socket", fault);
        for output in self.owner.end_turn() {
            self.carry_out(output);
        }
        self.channels.values_mut().for_each(Channel::flush);
    }

    fn serve_peers(&mut self, poll: &Poll) {
        self.channels.retain(|&id, channel| {
            let (requests, is_open) = channel.receive(poll, Request::decode);
            requests.into_iter().for_each(|request| self.owner.handle(id, request));
            if !is_open {
                self.owner.disconnect(id);
            }
            is_open
        });
        let Some(listeners) = &mut self.listeners else { return };
        match listeners.accept(poll).map(|stream| stream.and_then(|it| Channel::new(it).ok())) {
            Ok(Some(channel)) => {
                self.channels.insert(self.next_id, channel);
                self.owner.connect(self.next_id);
                self.next_id = self.next_id.wrapping_add(1).max(OWN + 1);
            }
            Ok(None) => {}
            Err(complaint) => self.owner.context.complain(complaint),
        }
        if !self.owner.peers.announced.is_empty() && self.clock.now() >= self.next_look {
            self.next_look = self.clock.now() + SECOND;
            self.owner.keep_announced(|sender| announcements::is_live(listeners.state(), sender));
        }
    }

    fn carry_out(&mut self, output: Output) {
        match output {
            Output::Job(job) => self.workers.start(job),
            Output::Reply(OWN, reply) => reply.write_to(&self.log),
            Output::Reply(id, reply) => {
                let has_room = |it: &&mut Channel| !(reply.is_for_the_log() && it.is_full());
                if let Some(channel) = self.channels.get_mut(&id).filter(has_room) {
                    channel.send(|out| reply.encode(out));
                }
            }
            Output::Decision(message) => self.log.decision(message),
            Output::Notice(message) => self.log.notice(message),
            Output::Warning(message) => self.log.warning(message),
            Output::Fault { kind, message } => self.log.fault(&kind, message),
        }
    }

    /// Takes the ledger to another state file, or to none. False if that is not needed, since
    /// another filter goes on with the old file, or not possible, since the new one is in use.
    pub fn move_state(&mut self, new: Option<&PathBuf>) -> Result<bool, Error> {
        if self.owner.peers.others().any(|peer| peer.is_filter) {
            return Ok(false);
        }
        let Ownership { lock, listeners } = match new.map(|path| (path, lock::try_claim(path))) {
            None => Ownership::default(),
            Some((path, Claim::Owner(ownership))) if !path.exists() => ownership,
            Some(_) if self.owner.context.ledger.block_table().bans() == 0 => return Ok(false),
            Some((path, _)) => {
                return Err(Error::usage(format!(
                    "{}: cannot take the live bans there, since that state file exists already",
                    path.display()
                )))
            }
        };
        self.workers.with_journal(|journal| {
            *journal = new.map(|path| Journal::succeeding(journal.take(), path.clone(), lock))
        });
        (self.listeners, self.owner.saver.has_file) = (listeners, new.is_some());
        self.owner.saver.rewrite(self.clock.now());
        Ok(true)
    }

    /// Applies what is queued, saves, and gives up the state file.
    pub fn close(mut self, signals: &mut Signals) -> Result<(), Error> {
        self.begin_turn();
        self.owner.begin_exit();
        let mut poll = Poll::default();
        let outcome = loop {
            self.end_turn(&poll);
            if let Some(outcome) = self.owner.exit_status() {
                break outcome;
            }
            // Callers now wait for the lock. Where there is none, the spare socket must stand for it.
            self.listeners.take_if(|it| !self.owner.is_serving() && it.is_in_place());
            poll = Poll::default();
            self.register(&mut poll);
            // Signals are dropped, since the process is ending already. They are waited for
            // because the jobs announce their results by one.
            poll.add(Interest::Read(signals.as_fd()));
            poll.wait();
            signals.take();
            self.begin_turn();
        };
        drop(self.listeners);
        self.workers.give_up_journal();
        let deadline = sys::uptime() + DISK_TIMEOUT;
        self.channels.values_mut().for_each(|channel| channel.flush_by(deadline));
        outcome.map_err(|refusal| Error::new(Status::Unavailable, refusal))
    }
}

/// Is the owner for a command, until its request is carried out. Without a request that is `-expire`,
/// since any owner ends the bans that are over.
pub(super) fn serve_once(
    setup: &Setup,
    ownership: Ownership,
    request: Option<Request>,
) -> Result<(), Error> {
    // A filter that has no socket either may be running, and would undo the command's work.
    if let Some(fault) = ownership.listeners.as_ref().and_then(Listeners::fault) {
        if ownership.lock.is_none() {
            return Err(Error::new(Status::Unavailable, fault));
        }
    }
    let reason = if request.is_some() { StartReason::Request } else { StartReason::Expire };
    let mut signals = Signals::catch().map_err(Error::system)?;
    let mut server = Server::start(setup, ownership, reason);
    request.into_iter().for_each(|request| server.request(request));
    server.close(&mut signals)
}
