//! The connection between the owner and a peer, and how a command asks the owner over it.

use super::filter_info::FilterInfo;
use super::protocol::{Reply, Request};
use super::Setup;
use crate::base::error::{Error, Status};
use crate::base::fault::Fault;
use crate::base::time::{duration, Millis, SECOND};
use crate::input::source::is_transient;
use crate::reader::read_available;
use crate::state::lock::{self, Claim};
use crate::sys::{self, Interest, Poll};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;

/// How long the holder of the lock may take to listen, or to exit. It may be waiting for two flushes
/// of a slow disk.
pub(super) const CLAIM_TIMEOUT: Millis = 20 * SECOND;
/// How long the owner may be silent while something is asked of it.
pub(super) const SILENCE_LIMIT: Millis = 10 * SECOND;
/// The most that is read in one turn, so that one peer cannot hold up the others.
const TURN_SIZE: u64 = 128 << 10;
const UNSENT_LIMIT: usize = 8 << 20;
/// The largest frame is the state of the largest ledger, which is smaller than this.
const FRAME_LIMIT: usize = 1 << 31;

/// It never blocks, and carries frames that each have a tag, a length and that many bytes.
pub struct Channel {
    stream: UnixStream,
    received: Vec<u8>,
    unsent: Vec<u8>,
    /// How many bytes at the start of `unsent` have been sent, and are yet to be dropped.
    sent: usize,
}

/// Why a question was not answered.
pub enum Unanswered {
    OwnerEnded,
    Silence,
}

impl Channel {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self { stream, received: Vec::new(), unsent: Vec::new(), sent: 0 })
    }

    pub fn register(&self, poll: &mut Poll, reads: bool) {
        if reads {
            poll.add(Interest::Read(self.stream.as_fd()));
        }
        if !self.unsent.is_empty() {
            poll.add(Interest::Write(self.stream.as_fd()));
        }
    }

    pub fn is_full(&self) -> bool {
        self.unsent.len() >= UNSENT_LIMIT
    }

    /// Queues a frame for the next `flush`. `encode` appends its contents and gives its tag.
    pub fn send(&mut self, encode: impl FnOnce(&mut Vec<u8>) -> u8) {
        let start = self.unsent.len();
        self.unsent.extend([0; 5]);
        self.unsent[start] = encode(&mut self.unsent);
        let length = (self.unsent.len() - start - 5) as u32;
        self.unsent[start + 1..start + 5].copy_from_slice(&length.to_le_bytes());
    }

    /// Sends what the socket takes. If the other side has gone, `receive` will say so.
    pub fn flush(&mut self) {
        if !self.unsent.is_empty() {
            self.sent += match self.stream.write(&self.unsent[self.sent..]) {
                Ok(length) => length,
                Err(cause) if is_transient(&cause) => 0,
                Err(_) => self.unsent.len() - self.sent,
            };
            if self.sent * 2 >= self.unsent.len() {
                self.unsent = self.unsent.split_off(std::mem::take(&mut self.sent));
            }
        }
    }

    /// Sends all that is queued, unless that takes until this uptime.
    pub fn flush_by(&mut self, deadline: Millis) {
        while !self.unsent.is_empty() && sys::uptime() < deadline {
            let left = duration(deadline - sys::uptime());
            sys::wait_for([Interest::Write(self.stream.as_fd())], Some(left));
            self.flush();
        }
    }

    /// The frames that have arrived, and whether the other side is still there. A frame that
    /// `decode` does not know is skipped, since it may come from a later release.
    pub fn receive<T>(
        &mut self,
        poll: &Poll,
        decode: fn(u8, &[u8]) -> Option<T>,
    ) -> (Vec<T>, bool) {
        if !poll.is_ready(self.stream.as_fd()) {
            return (Vec::new(), true);
        }
        let mut is_open = read_available(&self.stream, &mut self.received, TURN_SIZE);
        let (mut frames, mut rest) = (Vec::new(), &self.received[..]);
        while let [tag, a, b, c, d, after @ ..] = rest {
            let length = u32::from_le_bytes([*a, *b, *c, *d]) as usize;
            is_open &= length <= FRAME_LIMIT;
            let Some((contents, after)) = after.split_at_checked(length) else { break };
            frames.extend(decode(*tag, contents));
            rest = after;
        }
        self.received.drain(..self.received.len() - rest.len());
        (frames, is_open)
    }

    /// Sends what is queued, and hands each reply to `take` until that gives something.
    pub(super) fn await_reply<T>(
        &mut self,
        mut take: impl FnMut(Reply) -> Option<T>,
    ) -> Result<T, Unanswered> {
        let mut deadline = sys::uptime() + SILENCE_LIMIT;
        loop {
            self.flush();
            let mut poll = Poll::default();
            self.register(&mut poll, true);
            poll.wake_in(deadline - sys::uptime());
            poll.wait();
            if poll.is_ready(self.stream.as_fd()) {
                deadline = sys::uptime() + SILENCE_LIMIT;
            }
            let (replies, is_open) = self.receive(&poll, Reply::decode);
            match replies.into_iter().filter_map(&mut take).last() {
                Some(answer) => return Ok(answer),
                None if !is_open => return Err(Unanswered::OwnerEnded),
                None if sys::uptime() >= deadline => return Err(Unanswered::Silence),
                None => {}
            }
        }
    }

    /// Waits until the owner has done all that was asked, and hands its other replies to `take`. None
    /// if it has ended first.
    pub fn finish(
        &mut self,
        setup: &Setup,
        mut take: impl FnMut(Reply),
    ) -> Option<Result<(), Error>> {
        self.send(|out| Request::Finish.encode(out));
        let finished = self.await_reply(|reply| match reply {
            Reply::Finished(refusal) => Some(refusal),
            other => {
                take(other);
                None
            }
        });
        Some(match finished {
            Ok(None) => Ok(()),
            Ok(Some(refusal)) => Err(Error::new(Status::Unavailable, refusal)),
            Err(Unanswered::Silence) => Err(no_answer(setup.state.as_deref())),
            Err(Unanswered::OwnerEnded) => return None,
        })
    }
}

/// Becomes the owner, or connects to it. It stays `Busy` only if that takes longer than `patience`.
pub fn claim(state: Option<&Path>, patience: Millis) -> Claim {
    let Some(state) = state else { return Claim::Owner(Default::default()) };
    let deadline = sys::uptime() + patience;
    loop {
        match lock::try_claim(state) {
            Claim::Busy if sys::uptime() < deadline => std::thread::sleep(duration(2)),
            claim => return claim,
        }
    }
}

/// Has the owner carry out a request. If there is no owner, this process is the owner until then.
pub fn carry_out(setup: &Setup, request: Option<Request>) -> Result<(), Error> {
    loop {
        match claim(setup.state.as_deref(), CLAIM_TIMEOUT) {
            Claim::Owner(ownership) => return super::server::serve_once(setup, ownership, request),
            Claim::Peer(stream) => {
                // A command sends no `FilterInfo`, since its -ignore and limits must not affect
                // running filters.
                let mut channel = Channel::new(stream).map_err(Error::system)?;
                request.iter().for_each(|request| channel.send(|out| request.encode(out)));
                if let Some(outcome) = channel.finish(setup, |reply| reply.write_to(&setup.log)) {
                    return outcome;
                }
            }
            Claim::Busy => return Err(no_answer(setup.state.as_deref())),
        }
    }
}

pub(super) fn no_answer(state: Option<&Path>) -> Error {
    let path = state.unwrap_or(Path::new("the state file")).display();
    Error::new(Status::Unavailable, format!("{path}: the filter that owns it does not answer"))
}

pub struct OwnerStatus {
    pub filters: Vec<FilterInfo>,
    pub faults: Vec<Fault>,
    /// The ledger, as the text of a state file.
    pub state: Vec<u8>,
}

/// Asks the owner for its status. None if there is no owner. With `rechecks` the owner first tries
/// again whatever has failed, so that it lists no fault that has been mended.
pub fn ask_the_owner(state: &Path, rechecks: bool) -> Result<Option<OwnerStatus>, Error> {
    let unreachable = |cause: io::Error| {
        let message = format!("{}: cannot ask the running filter: {cause}", state.display());
        Error::new(Status::Unavailable, message)
    };
    let deadline = sys::uptime() + CLAIM_TIMEOUT;
    // An owner may be starting, or ending and followed by another.
    while sys::uptime() < deadline {
        let Some(stream) = lock::connect(state).map_err(unreachable)? else {
            if !lock::is_held(state) {
                return Ok(None);
            }
            std::thread::sleep(duration(2));
            continue;
        };
        let (mut channel, mut faults) = (Channel::new(stream).map_err(unreachable)?, Vec::new());
        if rechecks {
            channel.send(|out| Request::Recheck.encode(out));
        }
        channel.send(|out| Request::Status.encode(out));
        let answer = channel.await_reply(|reply| match reply {
            Reply::State { filters, state } => Some((filters, state)),
            Reply::Faults(listed) => {
                faults = listed;
                None
            }
            _ => None,
        });
        match answer {
            Ok((filters, state)) => return Ok(Some(OwnerStatus { filters, faults, state })),
            Err(Unanswered::Silence) => break,
            Err(Unanswered::OwnerEnded) => {}
        }
    }
    Err(no_answer(Some(state)))
}

pub fn ask_for_status(state: &Path) -> Result<Option<(Vec<FilterInfo>, Vec<u8>)>, Error> {
    Ok(ask_the_owner(state, true)?.map(|it| (it.filters, it.state)))
}
