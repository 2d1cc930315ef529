//! A filter is either the owner of its state file or a follower. A follower sends its events to the
//! owner and keeps each until it is saved, so that none is lost however the owner ends. It becomes
//! the owner only once no other process is one, however long that takes.

use super::client::{no_answer, Client, CLAIM_TIMEOUT, SILENCE_LIMIT};
use super::filter_info::FilterInfo;
use super::protocol::Request;
use super::server::Server;
use super::{Setup, StartReason, OWN};
use crate::base::error::Error;
use crate::base::event::Event;
use crate::base::hash;
use crate::base::time::{duration, Millis};
use crate::ledger::LOGIN_TIME;
use crate::reader::Input;
use crate::report::totals::increase;
use crate::state::announcements::Announcement;
use crate::state::format::Counted;
use crate::state::journal;
use crate::state::lock::{self, Claim};
use crate::sys::{self, Poll, Signals};
use std::collections::VecDeque;

/// How long a filter that starts leaves its input unread while an owner starts or ends.
const START_PATIENCE: Millis = 200;
/// How often a follower without an owner looks for one.
const CLAIM_GAP: Millis = 20;
/// With so many events unsaved, no more are taken from the reader.
const UNSAVED_LIMIT: usize = 1 << 15;
/// How many saved events are kept, from which a new owner learns which connections are open.
const CONTEXT_LIMIT: usize = 4096;

pub enum Role {
    Owner(Box<Server>),
    Follower(Box<Follower>),
}

#[derive(Default)]
pub struct Follower {
    /// None while the owner cannot be reached.
    client: Option<Client>,
    backlog: Backlog,
    /// Since when the owner has been silent, while events were waiting for it.
    silent_since: Option<Millis>,
    /// Whether one of its owners was a filter, and so has done what a filter does at its start.
    has_followed_a_filter: bool,
    /// This tells a new owner whom the filter ignores, before the filter has connected to it.
    announcement: Option<Announcement>,
}

/// A filter begins as a follower that has no owner.
impl Default for Role {
    fn default() -> Self {
        let backlog = Backlog::new(hash::random());
        Self::Follower(Box::new(Follower { backlog, ..Follower::default() }))
    }
}

impl Role {
    /// Also sets `setup.key` to the one that the state file's fingerprints were made with.
    pub fn start(&mut self, setup: &mut Setup) {
        self.claim(setup, START_PATIENCE);
        let key = match self {
            Self::Owner(server) => Some(server.owner.context.ledger.key()),
            Self::Follower(follower) => match follower.client.as_mut().map(Client::await_key) {
                Some(Ok(None)) => return self.start(setup),
                Some(Ok(key)) => key,
                Some(Err(_)) | None => setup.state.as_deref().and_then(|state| {
                    Some(journal::read(state, &setup.info.policy).ok()??.ledger.key())
                }),
            },
        };
        setup.key = key.unwrap_or(setup.key);
    }

    /// A follower connects to the owner, or becomes it. False if it can do neither in time.
    fn claim(&mut self, setup: &Setup, patience: Millis) -> bool {
        let Self::Follower(follower) = self else { return true };
        let stream = match lock::claim(setup.state.as_deref(), patience) {
            Claim::Owner(ownership) => {
                follower.announcement = None;
                let reason = match follower.has_followed_a_filter {
                    true => StartReason::Takeover,
                    false => StartReason::FilterStart,
                };
                let mut server = Server::start(setup, ownership, reason);
                server.owner.take_over(follower.backlog.requests());
                *self = Self::Owner(Box::new(server));
                return true;
            }
            Claim::Peer(stream) => Some(stream),
            Claim::Busy => None,
        };
        let Follower { client, backlog, announcement, .. } = &mut **follower;
        if let (None, Some(state)) = (&announcement, &setup.state) {
            announcement.insert(Announcement::new(state, backlog.sender)).write(&setup.info);
        }
        *client = stream.map(|it| Client::new(it, setup.state.as_deref(), Some(&setup.log)));
        let Some(client) = client else { return false };
        backlog.introduction(&setup.info).for_each(|request| client.send(&request));
        true
    }

    pub fn begin_turn(&mut self) {
        if let Self::Owner(server) = self {
            server.begin_turn();
        }
    }

    /// Takes what a source's reader has found.
    pub fn take(&mut self, source: u32, input: Input<'_>) {
        let request = match (&mut *self, input) {
            (Self::Owner(server), Input::Event(event)) => {
                return server.owner.record(OWN, source, event, false)
            }
            (Self::Owner(server), Input::Lines(lines)) => {
                return increase(&mut server.owner.context.summary.totals.lines, lines)
            }
            (Self::Follower(it), Input::Event(event)) => {
                it.backlog.add(source, event, sys::uptime())
            }
            (Self::Follower(follower), Input::Lines(lines)) => {
                increase(&mut follower.backlog.sent.lines, lines);
                Request::Lines(follower.backlog.sent.lines)
            }
            (_, Input::Service(name)) => Request::Seen(name.to_owned()),
        };
        self.request(request);
    }

    pub fn request(&mut self, request: Request) {
        let follower = match self {
            Self::Owner(server) => return server.owner.handle(OWN, request),
            Self::Follower(follower) => follower,
        };
        if let (Request::FilterInfo(info), Some(file)) = (&request, &mut follower.announcement) {
            file.write(info);
        }
        follower.client.iter_mut().for_each(|client| client.send(&request));
    }

    pub fn register(&self, poll: &mut Poll) {
        let follower = match self {
            Self::Owner(server) => return server.register(poll),
            Self::Follower(follower) => follower,
        };
        match &follower.client {
            Some(client) => client.channel.register(poll, true),
            None => poll.wake_in(CLAIM_GAP),
        }
        follower
            .silent_since
            .iter()
            .for_each(|at| poll.wake_in(at + SILENCE_LIMIT - sys::uptime()));
    }

    /// False while a follower holds too many events that the owner has not saved.
    pub fn has_room(&self) -> bool {
        !matches!(self, Self::Follower(follower) if follower.backlog.unsaved() >= UNSAVED_LIMIT)
    }

    /// False until an owner has tried to set up the firewall.
    pub fn is_ready(&self) -> bool {
        match self {
            Self::Owner(server) => server.owner.reconciler.has_tried_prepare(),
            Self::Follower(follower) => follower.client.is_some(),
        }
    }

    pub fn end_turn(&mut self, poll: &Poll, setup: &Setup) {
        if let Self::Follower(follower) = self {
            follower.exchange(poll, setup);
            if follower.client.is_none() {
                self.claim(setup, 0);
            }
        }
        if let Self::Owner(server) = self {
            server.end_turn(poll);
        }
    }

    pub fn close(mut self, setup: &Setup, signals: &mut Signals) -> Result<(), Error> {
        let deadline = sys::uptime() + CLAIM_TIMEOUT;
        loop {
            let follower = match self {
                Self::Owner(server) => return server.close(signals),
                Self::Follower(ref mut follower) => follower,
            };
            let has_finished = follower.client.as_mut().map_or(Ok(false), Client::finish)?;
            follower.silent_since = None;
            follower.exchange(&Poll::default(), setup);
            if has_finished {
                if follower.has_followed_a_filter || sys::uptime() >= deadline {
                    return Ok(());
                }
                // A command does not do what a filter does at its start, so that is still to do.
                self = Self::default();
                std::thread::sleep(duration(START_PATIENCE));
            }
            if !self.claim(setup, CLAIM_TIMEOUT) {
                return Err(no_answer(setup.state.as_deref()));
            }
        }
    }
}

impl Follower {
    /// Sends what is queued, reads the owner's replies, and complains if there are none.
    fn exchange(&mut self, poll: &Poll, setup: &Setup) {
        let now = sys::uptime();
        if let Some(client) = &mut self.client {
            self.silent_since.take_if(|_| client.channel.is_ready(poll));
            client.exchange(poll);
            self.backlog.note_saved(client.saved, now);
            self.has_followed_a_filter |= client.owner_is_filter;
        }
        self.client.take_if(|client| !client.channel.is_open);
        if self.backlog.unsaved() == 0 {
            self.silent_since = None;
        } else if now >= *self.silent_since.get_or_insert(now) + SILENCE_LIMIT {
            self.silent_since = Some(now);
            let cause = no_answer(setup.state.as_deref()).message;
            let message = format!("not protecting: {cause}; end it, and this one takes over");
            setup.log.fault("silent owner", message);
        }
    }
}

/// The events that a follower keeps. This does no I/O.
#[derive(Default)]
pub(super) struct Backlog {
    /// The random number that this filter goes by in the state file.
    pub sender: u64,
    /// The latest events, each after the time when it came and its source.
    recent: VecDeque<(Millis, u32, Event)>,
    /// The totals so far. Events are numbered from 1, so `sent.events` is the latest one's number.
    sent: Counted,
    /// The number of the latest event that the owner has saved.
    saved: u64,
}

impl Backlog {
    pub fn new(sender: u64) -> Self {
        Self { sender, ..Self::default() }
    }

    /// All that an owner must be told when this filter connects.
    pub fn introduction(&self, info: &FilterInfo) -> impl Iterator<Item = Request> + '_ {
        [Request::FilterInfo(Box::new(info.clone()))].into_iter().chain(self.requests())
    }

    /// Says who this filter is, and repeats what the previous owner may not have saved.
    pub fn requests(&self) -> impl Iterator<Item = Request> + '_ {
        let join = Request::Join { sender: self.sender, saved: self.saved, answers: true };
        let numbers = self.sent.events + 1 - self.recent.len() as u64..;
        let events =
            numbers.zip(&self.recent).map(|(number, it)| Request::Event(number, it.1, it.2));
        [join].into_iter().chain(events).chain([Request::Lines(self.sent.lines)])
    }

    /// Keeps an event, and gives the request that passes it on.
    pub fn add(&mut self, source: u32, event: &Event, now: Millis) -> Request {
        self.sent.events += 1;
        self.recent.push_back((now, source, *event));
        Request::Event(self.sent.events, source, *event)
    }

    pub fn note_saved(&mut self, number: u64, now: Millis) {
        self.saved = number.clamp(self.saved, self.sent.events);
        while let Some(context @ 1..) = self.recent.len().checked_sub(self.unsaved()) {
            let is_recent = self.recent.front().is_some_and(|(at, ..)| now - at < LOGIN_TIME);
            if context <= CONTEXT_LIMIT && is_recent {
                break;
            }
            self.recent.pop_front();
        }
    }

    fn unsaved(&self) -> usize {
        (self.sent.events - self.saved) as usize
    }
}
