//! A filter that is not the owner. It sends its events to the owner and keeps each until the owner
//! has saved it, so that none is lost however the owner ends.

use super::channel::Channel;
use super::client::{self, Unanswered, SILENCE_LIMIT};
use super::protocol::{Reply, Request};
use super::setup::Setup;
use crate::base::error::Error;
use crate::base::event::Event;
use crate::base::hash::{self, Key};
use crate::base::time::Millis;
use crate::ledger::LOGIN_TIME;
use crate::report::log::Log;
use crate::state::format::{Counted, Summary};
use crate::sys::{self, Poll};
use std::collections::VecDeque;

/// With so many events unsaved, no more are taken from the reader.
const UNSAVED_LIMIT: usize = 1 << 15;
/// How many saved events are kept, from which a new owner learns which connections are open.
const CONTEXT_LIMIT: usize = 4096;

pub struct Follower {
    channel: Channel,
    /// The random number that this filter goes by in the state file.
    sender: u64,
    /// The latest events, each after the time when it came and its source.
    recent: VecDeque<(Millis, u32, Event)>,
    /// The totals so far. Events are numbered from 1, so `sent.events` is the latest one's number.
    sent: Counted,
    /// The number of the latest event that the owner has saved.
    saved: u64,
    last_heard: Millis,
}

impl Follower {
    pub fn join(channel: Channel, setup: &Setup) -> Self {
        let (sender, recent, sent) = (hash::random(), VecDeque::new(), Counted::default());
        let mut follower = Self { channel, sender, recent, sent, saved: 0, last_heard: 0 };
        follower.introduce(setup);
        follower
    }

    /// Goes on with another owner.
    pub fn rejoin(&mut self, channel: Channel, setup: &Setup) {
        self.channel = channel;
        self.introduce(setup);
    }

    fn introduce(&mut self, setup: &Setup) {
        self.request(&Request::FilterInfo(Box::new(setup.info.clone())));
        self.request(&Request::Join { sender: self.sender, saved: self.saved });
        for (number, source, event) in self.numbered_events().collect::<Vec<_>>() {
            self.request(&Request::Event(number, source, event));
        }
        self.request(&Request::Lines(self.sent.lines));
        self.last_heard = sys::uptime();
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

    pub fn await_key(&mut self, log: &Log) -> Result<Key, Unanswered> {
        client::await_reply(&mut self.channel, |reply| match reply {
            Reply::Key(key) => Some(key),
            other => {
                other.write_to(log);
                None
            }
        })
    }

    pub fn finish(&mut self, setup: &Setup) -> Option<Result<(), Error>> {
        client::finish(&mut self.channel, setup)
    }

    /// While the owner does not read, requests that a later one replaces are dropped.
    pub fn request(&mut self, request: &Request) {
        if !(matches!(request, Request::Lines(_) | Request::Seen(_)) && self.channel.is_full()) {
            self.channel.send(|out| request.encode(out));
        }
    }

    pub fn record(&mut self, source: u32, event: &Event) {
        let now = sys::uptime();
        if self.unsaved() == 0 {
            self.last_heard = now;
        }
        self.sent.events += 1;
        self.recent.push_back((now, source, *event));
        self.request(&Request::Event(self.sent.events, source, *event));
    }

    pub fn count_lines(&mut self, lines: u64) {
        self.sent.lines = self.sent.lines.saturating_add(lines);
        self.request(&Request::Lines(self.sent.lines));
    }

    fn unsaved(&self) -> usize {
        (self.sent.events - self.saved) as usize
    }

    pub fn has_room(&self) -> bool {
        self.unsaved() < UNSAVED_LIMIT
    }

    pub fn register(&self, poll: &mut Poll) {
        self.channel.register(poll);
        if self.unsaved() > 0 {
            poll.wake_in(self.last_heard + SILENCE_LIMIT - sys::uptime());
        }
    }

    /// Sends what is queued, and reads the owner's replies. False if the owner has ended.
    pub fn exchange(&mut self, poll: &Poll, setup: &Setup) -> bool {
        self.channel.flush();
        let now = sys::uptime();
        let (replies, is_open) = match self.channel.is_ready(poll) {
            true => self.channel.receive(Reply::decode),
            false => (Vec::new(), true),
        };
        for reply in replies {
            self.last_heard = now;
            match reply {
                Reply::Saved(number) => self.saved = number.clamp(self.saved, self.sent.events),
                other => other.write_to(&setup.log),
            }
        }
        while let Some(context @ 1..) = self.recent.len().checked_sub(self.unsaved()) {
            let is_recent = self.recent.front().is_some_and(|(at, ..)| now - at < LOGIN_TIME);
            if context <= CONTEXT_LIMIT && is_recent {
                break;
            }
            self.recent.pop_front();
        }
        if self.unsaved() > 0 && now >= self.last_heard + SILENCE_LIMIT {
            self.last_heard = now;
            let cause = client::no_answer_message(setup.state.as_deref());
            let message = format!("not protecting: {cause}; end it, and this one takes over");
            setup.log.fault("silent owner", message);
        }
        is_open
    }
}
