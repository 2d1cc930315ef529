//! The connection between the owner and a peer, and how a command asks the owner over it.

use super::filter_info::FilterInfo;
use super::protocol::{Reply, Request};
use super::Setup;
use crate::base::error::{Error, Status};
use crate::base::fault::Fault;
use crate::base::hash::Key;
use crate::base::time::{duration, Millis, SECOND};
use crate::input::source::is_transient;
use crate::reader::read_available;
use crate::report::log::Log;
use crate::state::lock::{self, Claim};
use crate::sys::{self, Interest, Poll};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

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
    /// False once the other side has gone.
    pub is_open: bool,
}

impl Channel {
    pub fn new(stream: UnixStream) -> Self {
        let is_open = stream.set_nonblocking(true).is_ok();
        Self { stream, received: Vec::new(), unsent: Vec::new(), sent: 0, is_open }
    }

    pub fn is_ready(&self, poll: &Poll) -> bool {
        self.is_open && poll.is_ready(self.stream.as_fd())
    }

    pub fn register(&self, poll: &mut Poll, reads: bool) {
        if reads {
            poll.add(Interest::Read(self.stream.as_fd()));
        }
        if !self.unsent.is_empty() {
            poll.add(Interest::Write(self.stream.as_fd()));
        }
    }

    /// Queues a frame for the next `flush`, unless it `may_drop` and the other side does not keep
    /// up. `encode` appends its contents and gives its tag.
    pub fn send(&mut self, may_drop: bool, encode: impl FnOnce(&mut Vec<u8>) -> u8) {
        let start = self.unsent.len();
        if may_drop && start >= UNSENT_LIMIT {
            return;
        }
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

    /// The frames that have arrived. One that `decode` does not know is skipped, since it may come
    /// from a later release.
    pub fn receive<T>(&mut self, poll: &Poll, decode: fn(u8, &[u8]) -> Option<T>) -> Vec<T> {
        if !self.is_ready(poll) {
            return Vec::new();
        }
        self.is_open = read_available(&self.stream, &mut self.received, TURN_SIZE);
        let (mut frames, mut rest) = (Vec::new(), &self.received[..]);
        while let [tag, a, b, c, d, after @ ..] = rest {
            let length = u32::from_le_bytes([*a, *b, *c, *d]) as usize;
            self.is_open &= length <= FRAME_LIMIT;
            let Some((contents, after)) = after.split_at_checked(length) else { break };
            frames.extend(decode(*tag, contents));
            rest = after;
        }
        self.received.drain(..self.received.len() - rest.len());
        frames
    }
}

pub struct OwnerStatus {
    pub filters: Vec<FilterInfo>,
    pub faults: Vec<Fault>,
    /// The ledger, as the text of a state file.
    pub state: Vec<u8>,
}

/// A peer's end of the connection, and what the owner has said on it so far.
pub struct Client {
    pub channel: Channel,
    state: Option<PathBuf>,
    log: Option<Log>,
    pub owner_is_filter: bool,
    /// The number of the latest event that is saved.
    pub saved: u64,
    faults: Vec<Fault>,
}

impl Client {
    pub fn new(stream: UnixStream, state: Option<&Path>, log: Option<&Log>) -> Self {
        let (channel, state, log) = (Channel::new(stream), state.map(Path::to_owned), log.cloned());
        Self { channel, state, log, owner_is_filter: false, saved: 0, faults: Vec::new() }
    }

    /// While the owner does not read, requests that a later one replaces are dropped.
    pub fn send(&mut self, request: &Request) {
        let may_drop = matches!(request, Request::Lines(_) | Request::Seen(_));
        self.channel.send(may_drop, |out| request.encode(out));
    }

    /// Reads the owner's replies and sends what is queued. Gives a reply that answers a request.
    pub fn exchange(&mut self, poll: &Poll) -> Option<Reply> {
        let mut answer = None;
        for reply in self.channel.receive(poll, Reply::decode) {
            self.owner_is_filter |= matches!(reply, Reply::Welcome { is_filter: true, .. });
            match (reply, &self.log) {
                (Reply::Saved(number), _) => self.saved = number,
                (Reply::Faults(faults), _) => self.faults = faults,
                (Reply::Ping, _) => self.send(&Request::Pong),
                (Reply::Log(sink, text), Some(log)) => sink.write(log, text),
                (reply, _) => answer = Some(reply),
            }
        }
        self.channel.flush();
        answer
    }

    /// Waits for the answer that `take` accepts. None if the owner has ended first.
    fn await_answer<T>(&mut self, take: fn(Reply) -> Option<T>) -> Result<Option<T>, Error> {
        let mut deadline = sys::uptime() + SILENCE_LIMIT;
        while self.channel.is_open {
            let mut poll = Poll::default();
            self.channel.register(&mut poll, true);
            poll.wake_in(deadline - sys::uptime());
            poll.wait();
            if self.channel.is_ready(&poll) {
                deadline = sys::uptime() + SILENCE_LIMIT;
            } else if sys::uptime() >= deadline {
                return Err(no_answer(self.state.as_deref()));
            }
            if let Some(answer) = self.exchange(&poll).and_then(take) {
                return Ok(Some(answer));
            }
        }
        Ok(None)
    }

    /// The key that a filter's readers must use.
    pub fn await_key(&mut self) -> Result<Option<Key>, Error> {
        self.await_answer(|reply| match reply {
            Reply::Welcome { key, .. } => Some(key),
            _ => None,
        })
    }

    /// Waits until the owner has done all that was asked. False if it has ended first.
    pub fn finish(&mut self) -> Result<bool, Error> {
        self.send(&Request::Finish);
        let finished = self.await_answer(|reply| match reply {
            Reply::Finished(refusal) => Some(refusal),
            _ => None,
        });
        match finished? {
            Some(Some(refusal)) => Err(Error::new(Status::Unavailable, refusal)),
            finished => Ok(finished.is_some()),
        }
    }
}

/// Has the owner carry out a request. If there is no owner, this process is the owner until then.
pub fn carry_out(setup: &Setup, request: Option<Request>) -> Result<(), Error> {
    let state = setup.state.as_deref();
    loop {
        let mut client = match lock::claim(state, CLAIM_TIMEOUT) {
            Claim::Owner(ownership) => return super::server::serve_once(setup, ownership, request),
            Claim::Peer(stream) => Client::new(stream, state, Some(&setup.log)),
            Claim::Busy => return Err(no_answer(state)),
        };
        // A command sends no `FilterInfo`, since its -ignore and limits must not affect the filters.
        request.iter().for_each(|request| client.send(request));
        if client.finish()? {
            return Ok(());
        }
    }
}

pub(super) fn no_answer(state: Option<&Path>) -> Error {
    let path = state.unwrap_or(Path::new("the state file")).display();
    Error::new(Status::Unavailable, format!("{path}: the filter that owns it does not answer"))
}

/// Asks the owner for its status. None if there is no owner. With `rechecks` the owner first tries
/// again whatever has failed, so that it lists no fault that has been mended.
pub fn ask_the_owner(path: &Path, rechecks: bool) -> Result<Option<OwnerStatus>, Error> {
    let unreachable = |cause: io::Error| {
        let message = format!("{}: cannot ask the running filter: {cause}", path.display());
        Error::new(Status::Unavailable, message)
    };
    let deadline = sys::uptime() + CLAIM_TIMEOUT;
    // An owner may be starting, or ending and followed by another.
    while sys::uptime() < deadline {
        let Some(stream) = lock::connect(path).map_err(unreachable)? else {
            if !lock::is_held(path) {
                return Ok(None);
            }
            std::thread::sleep(duration(2));
            continue;
        };
        let mut client = Client::new(stream, Some(path), None);
        if rechecks {
            client.send(&Request::Recheck);
        }
        client.send(&Request::Status);
        let answer = client.await_answer(|reply| match reply {
            Reply::State { filters, state } => Some((filters, state)),
            _ => None,
        });
        if let Some((filters, state)) = answer? {
            return Ok(Some(OwnerStatus { filters, faults: client.faults, state }));
        }
    }
    Err(no_answer(Some(path)))
}
