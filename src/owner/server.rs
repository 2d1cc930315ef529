//! The shell round the owner: reads the clock and the sockets for it, and carries out its outputs.

use super::client::Channel;
use super::filter_info::FilterInfo;
use super::jobs::{Done, Workers};
use super::lookups::note_addresses;
use super::peers::Peers;
use super::protocol::{Reply, Request};
use super::reconciler::TableFacts;
use super::saver::DISK_TIMEOUT;
use super::{Owner, Setup, StartReason, OWN};
use crate::base::error::{Error, Status};
use crate::base::threads::lock;
use crate::base::time::{wall_clock, Clock, Millis, Moment, SECOND};
use crate::firewall::target::Target;
use crate::ledger::policy::FilterId;
use crate::report::log::Log;
use crate::state::announcements;
use crate::state::format::{State, FILTER_LIMIT};
use crate::state::journal::Journal;
use crate::state::lock::{claim, Claim, Listeners, Ownership};
use crate::sys::{self, Interest, Poll, Signals};
use std::collections::BTreeMap;
use std::mem::take;
use std::path::Path;
use std::sync::{Arc, Mutex};

pub struct Server {
    pub(super) owner: Owner,
    workers: Arc<Workers>,
    /// Both are None without a state file.
    listeners: Option<Listeners>,
    journal: Option<Arc<Mutex<Journal>>>,
    channels: BTreeMap<FilterId, Channel>,
    last_id: FilterId,
    clock: Clock,
    /// When to look again at this host's addresses, and whether the announced filters are running.
    next_look: Millis,
    log: Log,
}

impl Server {
    pub(super) fn start(setup: &Setup, ownership: Ownership, reason: StartReason) -> Self {
        let Setup { state: path, info, log, .. } = setup;
        let mut state = State::new(&info.policy, setup.key);
        let mut journal = path.clone().map(|path| Journal::new(path, ownership.lock, None));
        if let Some(warning) = journal.as_mut().and_then(|it| it.load(&mut state, &info.policy)) {
            log.warning(warning);
        }
        let clock = Clock::resume(state.saved.as_ref());
        if state.saved.as_ref().is_some_and(Moment::is_from_an_earlier_boot) {
            state.summary.filters.clear();
        }
        let announced = path.as_deref().into_iter().flat_map(announcements::read_all);
        let announced = announced.filter_map(|(id, text)| Some((id, FilterInfo::parse(&text)?)));
        let peers = Peers::new(info.clone(), reason.is_filter(), announced.collect());
        let firewall = match reason {
            StartReason::FilterStart => setup.firewall.clone(),
            _ => setup.firewall.without_flush(),
        };
        let table = TableFacts {
            abilities: firewall.backend().abilities(),
            prefixes: firewall.prefixes,
            has_size_limit: matches!(firewall.target, Target::Pf(_)),
        };
        let mut server = Self {
            owner: Owner::new(reason, peers, table, (path.clone(), state), clock.read()),
            workers: Workers::new(firewall, setup.user),
            listeners: ownership.listeners,
            journal: journal.map(|it| Arc::new(Mutex::new(it))),
            channels: BTreeMap::new(),
            last_id: OWN,
            clock,
            next_look: 0,
            log: log.clone(),
        };
        server.begin_turn();
        server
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
        let (now, owner) = (self.clock.now(), &mut self.owner);
        let boot = owner.context.moment.boot.take();
        owner.begin_turn(Moment { now, wall: wall_clock(), uptime: sys::uptime(), boot });
        if now >= self.next_look {
            self.next_look = now + SECOND;
            let own = sys::own_addresses()
                .map_err(|cause| format!("cannot list this host's own addresses: {cause}"));
            note_addresses("addresses", own, |it| &mut it.own_addresses, &mut owner.context);
            if let Some(state) = owner.saver.path.clone() {
                owner.keep_announced(|sender| announcements::is_live(&state, sender));
            }
        }
    }

    pub fn end_turn(&mut self, poll: &Poll) {
        if self.owner.is_serving() {
            self.serve_peers(poll);
        }
        let results = take(&mut *lock(&self.workers.results));
        for done in results {
            // A save takes the lock again if it has been removed, and the socket went with it.
            if let (Done::Saved(_), Some(listeners), Some(journal)) =
                (&done, &mut self.listeners, &self.journal)
            {
                listeners.renew(lock(journal).lock.as_ref());
            }
            self.owner.note_done(done);
        }
        self.owner.context.set_fault("socket", self.listeners.as_ref().and_then(Listeners::fault));
        self.owner.end_turn();
        for job in take(&mut self.owner.context.jobs) {
            self.workers.clone().start(job, self.journal.as_ref());
        }
        for (id, reply) in take(&mut self.owner.context.replies) {
            match (reply, self.channels.get_mut(&id)) {
                (Reply::Log(sink, text), _) if id == OWN => sink.write(&self.log, text),
                (reply, Some(to)) => {
                    to.send(matches!(reply, Reply::Log(..)), |out| reply.encode(out))
                }
                (_, None) => {}
            }
        }
        self.channels.values_mut().for_each(Channel::flush);
    }

    fn serve_peers(&mut self, poll: &Poll) {
        self.channels.retain(|&id, channel| {
            let requests = channel.receive(poll, Request::decode);
            requests.into_iter().for_each(|request| self.owner.handle(id, request));
            if !channel.is_open {
                self.owner.disconnect(id);
            }
            channel.is_open
        });
        match self.listeners.as_mut().map_or(Ok(None), |listeners| listeners.accept(poll)) {
            Ok(Some(stream)) => {
                self.last_id = self.last_id.wrapping_add(1).max(OWN + 1);
                self.channels.insert(self.last_id, Channel::new(stream));
            }
            Ok(None) => {}
            Err(complaint) => self.owner.context.complain(complaint),
        }
    }

    /// Takes the ledger to another state file, or to none. False if that is not needed, since
    /// another filter goes on with the old file, or not possible, since the new one is in use.
    pub fn move_state(&mut self, new: Option<&Path>) -> Result<bool, Error> {
        let Owner { peers, context, saver, .. } = &mut self.owner;
        if peers.infos().count() > 1 {
            return Ok(false);
        }
        let Ownership { lock, listeners } = match claim(new, 0) {
            Claim::Owner(ownership) if !new.is_some_and(Path::exists) => ownership,
            _ if context.ledger.block_table().bans() == 0 => return Ok(false),
            _ => {
                let path = new.unwrap_or(Path::new("")).display();
                let cause = "since that state file exists already";
                return Err(Error::usage(format!(
                    "{path}: cannot take the live bans there, {cause}"
                )));
            }
        };
        let (path, old) = (new.map(Path::to_owned), self.journal.take());
        self.journal = path.clone().map(|it| Arc::new(Mutex::new(Journal::new(it, lock, old))));
        (self.listeners, saver.path) = (listeners, path);
        saver.rewrite();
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
        // A save that is stuck keeps the lock until it ends.
        drop((self.listeners, self.journal));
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
    let fault = ownership.listeners.as_ref().and_then(Listeners::fault);
    if let Some(fault) = fault.filter(|_| ownership.lock.is_none()) {
        return Err(Error::new(Status::Unavailable, fault));
    }
    let reason = if request.is_some() { StartReason::Request } else { StartReason::Expire };
    let mut signals = Signals::catch().map_err(Error::system)?;
    let mut server = Server::start(setup, ownership, reason);
    request.into_iter().for_each(|request| server.owner.handle(OWN, request));
    server.close(&mut signals)
}
