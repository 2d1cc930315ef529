//! The other side of the socket: finds the owner or becomes it, and sends it a filter's events.

use super::channel::Channel;
use super::core::{Setup, StartReason};
use super::profile::Profile;
use super::protocol::{Reply, Request};
use super::Owner;
use crate::base::error::{Error, Status};
use crate::base::event::Event;
use crate::base::hash::{self, Key};
use crate::base::time::{Millis, SECOND};
use crate::ledger::LOGIN_TIME;
use crate::report::log::Log;
use crate::state::lock::{self, Lock};
use crate::sys::{self, Poll};
use std::collections::VecDeque;
use std::path::Path;
use std::time::Duration;

/// How long the holder of the lock may take to listen.
const CLAIM_TIMEOUT: Millis = 5 * SECOND;
/// How long the owner may be silent while something is asked of it.
const SILENCE_LIMIT: Millis = 10 * SECOND;
/// With so many events unsaved, no more are taken from the reader.
const UNSAVED_LIMIT: usize = 1 << 15;
/// How many saved events are kept, for a new owner to learn which connections are open.
const CONTEXT_LIMIT: usize = 4096;

pub enum Claim {
    /// Without a lock if there is no state file, or the lock cannot be made.
    Owner(Option<Lock>),
    Peer(Channel),
    /// Another process holds the lock, and cannot be reached.
    Unreachable,
}

/// Takes the state file's lock, or else connects to whoever has it.
pub fn claim(state: Option<&Path>) -> Claim {
    let Some(state) = state else {
        return Claim::Owner(None);
    };
    let deadline = sys::uptime() + CLAIM_TIMEOUT;
    loop {
        let lock = Lock::try_take(state);
        if let Ok(Some(lock)) = lock {
            return Claim::Owner(Some(lock));
        }
        match lock::connect(state).ok().flatten().and_then(|stream| Channel::new(stream).ok()) {
            Some(channel) => return Claim::Peer(channel),
            None if lock.is_err() => return Claim::Owner(None),
            None if sys::uptime() >= deadline => return Claim::Unreachable,
            None => std::thread::sleep(Duration::from_millis(2)),
        }
    }
}

pub fn silent(state: Option<&Path>) -> String {
    format!(
        "{}: the filter that owns it does not answer",
        state.unwrap_or(Path::new("the state file")).display()
    )
}

/// Why a question was not answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unanswered {
    OwnerEnded,
    Silence,
}

/// Sends what is queued on the channel, and hands each reply to `take` until that gives something.
pub fn await_reply<T>(
    channel: &mut Channel,
    mut take: impl FnMut(Reply) -> Option<T>,
) -> Result<T, Unanswered> {
    let mut deadline = sys::uptime() + SILENCE_LIMIT;
    loop {
        channel.flush();
        let mut poll = Poll::default();
        channel.register(&mut poll);
        poll.wake_in(deadline - sys::uptime());
        poll.wait();
        if channel.is_ready(&poll) {
            deadline = sys::uptime() + SILENCE_LIMIT;
        }
        let (replies, is_open) = channel.receive(Reply::decode);
        match replies.into_iter().filter_map(&mut take).last() {
            Some(answer) => return Ok(answer),
            None if !is_open => return Err(Unanswered::OwnerEnded),
            None if sys::uptime() >= deadline => return Err(Unanswered::Silence),
            None => {}
        }
    }
}

/// The running filters, and the text of the owner's state.
pub type OwnerStatus = (Vec<Profile>, Vec<u8>);

/// None if there is no owner, or it has just ended.
pub fn ask_for_status(state: &Path) -> Result<Option<OwnerStatus>, Error> {
    let unreachable = |cause: std::io::Error| {
        Error::new(
            Status::Unavailable,
            format!("{}: cannot ask the running filter: {cause}", state.display()),
        )
    };
    // An owner that ends may be followed by another.
    for _ in 0..3 {
        let Some(stream) = lock::connect(state).map_err(unreachable)? else {
            break;
        };
        let mut channel = Channel::new(stream).map_err(unreachable)?;
        channel.send(|out| Request::Status.encode(out));
        let answer = await_reply(&mut channel, |reply| match reply {
            Reply::State { filters, state } => Some((filters, state)),
            _ => None,
        });
        match answer {
            Ok(answer) => return Ok(Some(answer)),
            Err(Unanswered::Silence) => {
                return Err(Error::new(Status::Unavailable, silent(Some(state))))
            }
            Err(Unanswered::OwnerEnded) => {}
        }
    }
    Ok(None)
}

/// Waits until the owner has done all that was asked. None if it has ended first.
pub fn finish(channel: &mut Channel, setup: &Setup) -> Option<Result<(), Error>> {
    channel.send(|out| Request::Finish.encode(out));
    let finished = await_reply(channel, |reply| match reply {
        Reply::Finished(refusal) => Some(refusal),
        other => {
            other.write_to(&setup.log);
            None
        }
    });
    Some(match finished {
        Ok(None) => Ok(()),
        Ok(Some(refusal)) => Err(Error::new(Status::Unavailable, refusal)),
        Err(Unanswered::Silence) => {
            Err(Error::new(Status::Unavailable, silent(setup.state.as_deref())))
        }
        Err(Unanswered::OwnerEnded) => return None,
    })
}

/// A filter that is not the owner. It keeps each event until the owner has saved it, so that none
/// is lost however the owner ends.
pub struct Follower {
    pub channel: Channel,
    sender: u64,
    /// The latest events, each with the time when it came and its source. The last has the number `events`.
    recent: VecDeque<(Millis, u32, Event)>,
    events: u64,
    saved: u64,
    lines: u64,
    last_heard: Millis,
}

impl Follower {
    pub fn join(channel: Channel, setup: &Setup) -> Self {
        let mut follower = Self {
            channel,
            sender: hash::random(),
            recent: VecDeque::new(),
            events: 0,
            saved: 0,
            lines: 0,
            last_heard: 0,
        };
        follower.introduce(setup);
        follower
    }

    /// Goes on with another owner.
    pub fn rejoin(&mut self, channel: Channel, setup: &Setup) {
        self.channel = channel;
        self.introduce(setup);
    }

    fn introduce(&mut self, setup: &Setup) {
        let greeting = [
            Request::Profile(Box::new(setup.profile.clone())),
            Request::Join { sender: self.sender, saved: self.saved },
        ];
        let events: Vec<Request> = self
            .numbered()
            .map(|(number, (source, event))| Request::Event(number, source, event))
            .collect();
        greeting
            .iter()
            .chain(&events)
            .chain([&Request::Lines(self.lines)])
            .for_each(|it| self.request(it));
        self.last_heard = sys::uptime();
    }

    fn numbered(&self) -> impl Iterator<Item = (u64, (u32, Event))> + '_ {
        (self.events + 1 - self.recent.len() as u64..)
            .zip(self.recent.iter().map(|&(_, source, event)| (source, event)))
    }

    pub fn await_key(&mut self, log: &Log) -> Result<Key, Unanswered> {
        await_reply(&mut self.channel, |reply| match reply {
            Reply::Key(key) => Some(key),
            other => {
                other.write_to(log);
                None
            }
        })
    }

    pub fn take_over(&self, setup: &Setup, lock: Option<Lock>) -> Result<Owner, Error> {
        let mut owner = Owner::start(setup, lock, StartReason::Takeover)?;
        owner.catch_up(self.sender, self.saved, self.numbered(), self.lines);
        Ok(owner)
    }

    /// What is sent again and again is left out while the owner does not read.
    pub fn request(&mut self, request: &Request) {
        if matches!(request, Request::Lines(_) | Request::Seen(_)) && self.channel.is_full() {
            return;
        }
        self.channel.send(|out| request.encode(out));
    }

    pub fn record(&mut self, source: u32, event: &Event) {
        let now = sys::uptime();
        if self.saved == self.events {
            self.last_heard = now;
        }
        self.events += 1;
        self.recent.push_back((now, source, *event));
        self.request(&Request::Event(self.events, source, *event));
    }

    pub fn count_lines(&mut self, lines: u64) {
        self.lines = self.lines.saturating_add(lines);
        self.request(&Request::Lines(self.lines));
    }

    fn unsaved(&self) -> usize {
        (self.events - self.saved) as usize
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

    /// False if the owner has ended.
    pub fn exchange(&mut self, poll: &Poll, setup: &Setup) -> bool {
        self.channel.flush();
        let now = sys::uptime();
        let (replies, is_open) = if self.channel.is_ready(poll) {
            self.channel.receive(Reply::decode)
        } else {
            (Vec::new(), true)
        };
        for reply in replies {
            self.last_heard = now;
            match reply {
                Reply::Saved(number) => self.saved = number.clamp(self.saved, self.events),
                other => other.write_to(&setup.log),
            }
        }
        while let Some(context @ 1..) = self.recent.len().checked_sub(self.unsaved()) {
            if context <= CONTEXT_LIMIT
                && self.recent.front().is_some_and(|(at, ..)| now - at < LOGIN_TIME)
            {
                break;
            }
            self.recent.pop_front();
        }
        if self.unsaved() > 0 && now >= self.last_heard + SILENCE_LIMIT {
            self.last_heard = now;
            setup.log.fault(
                "silent owner",
                format!(
                    "not protecting: {}; end it, and this one takes over",
                    silent(setup.state.as_deref())
                ),
            );
        }
        is_open
    }
}
