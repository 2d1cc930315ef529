//! A connection between the owner and a peer. It never blocks, and carries frames that each have a
//! tag, a length and that many bytes.

use crate::input::source::is_transient;
use crate::reader::read_available;
use crate::sys::{Interest, Poll};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

/// The most that is read in one turn, so that one peer cannot hold up the others.
const TURN_SIZE: u64 = 128 << 10;
const UNSENT_LIMIT: usize = 8 << 20;
/// The largest frame is the state of the largest ledger, which is smaller than this.
const FRAME_LIMIT: usize = 1 << 31;

pub struct Channel {
    stream: UnixStream,
    received: Vec<u8>,
    unsent: Vec<u8>,
    /// How many bytes at the start of `unsent` have been sent, and are yet to be dropped.
    sent: usize,
}

impl Channel {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self { stream, received: Vec::new(), unsent: Vec::new(), sent: 0 })
    }

    pub fn register(&self, poll: &mut Poll) {
        poll.add(Interest::Read(self.stream.as_fd()));
        if self.has_unsent() {
            poll.add(Interest::Write(self.stream.as_fd()));
        }
    }

    pub fn is_ready(&self, poll: &Poll) -> bool {
        poll.is_ready(self.stream.as_fd())
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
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
        if self.has_unsent() {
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

    /// The frames that have arrived, and whether the other side is still there. A frame that
    /// `decode` does not know is skipped, since it may come from a later release.
    pub fn receive<T>(&mut self, decode: impl Fn(u8, &[u8]) -> Option<T>) -> (Vec<T>, bool) {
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
}
