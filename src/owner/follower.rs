//! A filter that is not the owner. It sends its events to the owner and keeps each until the owner
//! has saved it, so that none is lost however the owner ends, or while there is none to reach.

use super::client::{self, Channel, Unanswered, SILENCE_LIMIT};
use super::filter_info::FilterInfo;
use super::protocol::{Reply, Request};
use super::Setup;
use crate::base::error::Error;
use crate::base::event::Event;
use crate::base::hash::{self, Key};
use crate::base::time::Millis;
use crate::ledger::LOGIN_TIME;
use crate::reader::Input;
use crate::state::announcements::Announcement;
use crate::state::format::{Counted, Summary};
use crate::sys::{self, Poll};
use std::collections::VecDeque;
use std::os::unix::net::UnixStream;

/// With so many events unsaved, no more are taken from the reader.
const UNSAVED_LIMIT: usize = 1 << 15;
/// How many saved events are kept, from which a new owner learns which connections are open.
const CONTEXT_LIMIT: usize = 4096;
/// How often a follower without an owner looks for one.
const CLAIM_GAP: Millis = 20;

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
    pub fn introduction(&self, info: &FilterInfo) -> Vec<Request> {
        let join = Request::Join { sender: self.sender, saved: self.saved };
        let events = self.numbered_events().map(|it| Request::Event(it.0, it.1, it.2));
        let first = [Request::FilterInfo(Box::new(info.clone())), join];
        first.into_iter().chain(events).chain([Request::Lines(self.sent.lines)]).collect()
    }

    /// The events that are kept, each after its number and its source.
    pub fn numbered_events(&self) -> impl Iterator<Item = (u64, u32, Event)> + '_ {
        let numbers = self.sent.events + 1 - self.recent.len() as u64..;
        numbers.zip(&self.recent).map(|(number, &(_, source, event))| (number, source, event))
    }

    pub fn lines(&self) -> u64 {
        self.sent.lines
    }

    /// Takes this filter out of a state file's summary, and gives how much of its input is saved.
    pub fn take_saved(&self, summary: &mut Summary) -> Counted {
        let counted = summary.filters.remove(&self.sender).unwrap_or_default();
        Counted { events: counted.events.max(self.saved), ..counted }
    }

    /// Keeps what a reader has found, and gives the request that passes it on.
    pub fn add(&mut self, source: u32, input: Input<'_>, now: Millis) -> Request {
        match input {
            Input::Event(event) => {
                self.sent.events += 1;
                self.recent.push_back((now, source, *event));
                Request::Event(self.sent.events, source, *event)
            }
            Input::Lines(lines) => {
                self.sent.lines = self.sent.lines.saturating_add(lines);
                Request::Lines(self.sent.lines)
            }
            Input::Service(name) => Request::Seen(name.to_owned()),
        }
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

/// What a follower has heard from the owners so far.
struct Heard {
    at: Millis,
    key: Option<Key>,
    /// Whether one of them was a filter, and so has done what a filter does at its start.
    of_a_filter: bool,
}

pub struct Follower {
    /// None while the owner cannot be reached.
    channel: Option<Channel>,
    pub(super) backlog: Backlog,
    heard: Heard,
    /// This tells a new owner whom the filter ignores, before the filter has connected to it.
    announcement: Option<Announcement>,
}

impl Follower {
    pub fn new(setup: &Setup) -> Self {
        let backlog = Backlog::new(hash::random());
        let announcement = setup.state.as_deref().map(|it| Announcement::new(it, backlog.sender));
        let heard = Heard { at: sys::uptime(), key: None, of_a_filter: false };
        let mut follower = Self { channel: None, backlog, heard, announcement };
        follower.request(&Request::FilterInfo(Box::new(setup.info.clone())));
        follower
    }

    pub fn join(&mut self, stream: UnixStream, setup: &Setup) {
        (self.channel, self.heard.at) = (Channel::new(stream).ok(), sys::uptime());
        self.backlog.introduction(&setup.info).iter().for_each(|request| self.send(request));
    }

    pub fn has_owner(&self) -> bool {
        self.channel.is_some()
    }

    pub fn has_followed_a_filter(&self) -> bool {
        self.heard.of_a_filter
    }

    /// Gives the backlog, and withdraws the announcement.
    pub(super) fn into_backlog(self) -> Backlog {
        self.backlog
    }

    /// Waits for the key that this filter's readers must use. None if the owner does not give it.
    pub fn await_key(&mut self, setup: &Setup) -> Option<Key> {
        let Self { channel, backlog, heard, .. } = self;
        let answer = channel.as_mut()?.await_reply(|reply| {
            heard.note(reply, backlog, setup);
            heard.key
        });
        channel.take_if(|_| matches!(answer, Err(Unanswered::OwnerEnded)));
        answer.ok()
    }

    /// Waits until the owner has dealt with every event. None if there is no owner any more.
    pub fn finish(&mut self, setup: &Setup) -> Option<Result<(), Error>> {
        let Self { channel, backlog, heard, .. } = self;
        channel.take()?.finish(setup, |reply| heard.note(reply, backlog, setup))
    }

    pub fn request(&mut self, request: &Request) {
        if let (Request::FilterInfo(info), Some(announcement)) = (request, &mut self.announcement) {
            announcement.write(&info.to_string());
        }
        self.send(request);
    }

    /// While the owner does not read, requests that a later one replaces are dropped.
    fn send(&mut self, request: &Request) {
        let may_drop = matches!(request, Request::Lines(_) | Request::Seen(_));
        if let Some(channel) = self.channel.as_mut().filter(|it| !(may_drop && it.is_full())) {
            channel.send(|out| request.encode(out));
        }
    }

    pub fn take(&mut self, source: u32, input: Input<'_>) {
        let now = sys::uptime();
        if self.backlog.unsaved() == 0 {
            self.heard.at = now;
        }
        let request = self.backlog.add(source, input, now);
        self.send(&request);
    }

    pub fn has_room(&self) -> bool {
        self.backlog.unsaved() < UNSAVED_LIMIT
    }

    pub fn register(&self, poll: &mut Poll) {
        match &self.channel {
            Some(channel) => channel.register(poll, true),
            None => poll.wake_in(CLAIM_GAP),
        }
        if self.backlog.unsaved() > 0 {
            poll.wake_in(self.heard.at + SILENCE_LIMIT - sys::uptime());
        }
    }

    /// Sends what is queued, and reads the owner's replies.
    pub fn exchange(&mut self, poll: &Poll, setup: &Setup) {
        if let Some(channel) = &mut self.channel {
            channel.flush();
            let (replies, is_open) = channel.receive(poll, Reply::decode);
            replies.into_iter().for_each(|reply| self.heard.note(reply, &mut self.backlog, setup));
            self.channel.take_if(|_| !is_open);
        }
        if self.backlog.unsaved() > 0 && sys::uptime() >= self.heard.at + SILENCE_LIMIT {
            self.heard.at = sys::uptime();
            let cause = client::no_answer(setup.state.as_deref()).message;
            let message = format!("not protecting: {cause}; end it, and this one takes over");
            setup.log.fault("silent owner", message);
        }
    }
}

impl Heard {
    fn note(&mut self, reply: Reply, backlog: &mut Backlog, setup: &Setup) {
        self.at = sys::uptime();
        match reply {
            Reply::Saved(number) => backlog.note_saved(number, self.at),
            Reply::Welcome { key, is_filter } => {
                (self.key, self.of_a_filter) = (Some(key), self.of_a_filter || is_filter)
            }
            other => other.write_to(&setup.log),
        }
    }
}
