//! The filter's side of a reader: starts it, checks what it sends, and starts it again if it dies.

use super::message::{self, Message, Progress};
use crate::error::Error;
use crate::hash::Key;
use crate::input::lines::Lines;
use crate::input::source::{is_transient, unreadable};
use crate::report::log::Log;
use crate::report::messages;
use crate::rules::scanner::{Scanner, Selection};
use crate::rules::{Event, Kind};
use crate::sys::{self, Confined, Interest, Poll, User};
use crate::time::{Millis, SECOND};
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

/// So many lines without one header are no accident.
const MANY_LINES: u64 = 50;
/// The least time between two restarts.
const RESTART_GAP: Millis = SECOND;
const UNREAPED_LIMIT: usize = 16;

/// What a reader has found.
pub enum Input<'a> {
    Event(&'a Event),
    /// So many more lines have been read.
    Lines(u64),
}

pub struct Reader {
    log_input: File,
    /// Never used here: each child starts from a copy of it.
    scanner: Scanner,
    kinds: Vec<Kind>,
    user: User,
    log: Log,
    channel: Option<UnixStream>,
    /// The running child is the last.
    children: Vec<Confined>,
    received: Vec<u8>,
    progress: Progress,
    next_start: Millis,
    pub is_stopping: bool,
    warnings: Vec<&'static str>,
    /// Set once the log has ended.
    pub outcome: Option<Result<(), Error>>,
}

impl Reader {
    pub fn start(
        log_input: File,
        mut selection: Selection,
        key: Key,
        user: User,
        log: Log,
    ) -> Result<Self, Error> {
        let mut reader = Self {
            log_input,
            kinds: selection.kinds(),
            scanner: Scanner::new(selection, key),
            user,
            log,
            channel: None,
            children: Vec::new(),
            received: Vec::new(),
            progress: Progress::default(),
            next_start: 0,
            is_stopping: false,
            warnings: Vec::new(),
            outcome: None,
        };
        reader.spawn().map_err(Error::system).map(|()| reader)
    }

    fn spawn(&mut self) -> io::Result<()> {
        self.children.retain_mut(|child| child.reap().is_none());
        if self.children.len() >= UNREAPED_LIMIT {
            return Err(io::Error::other("its earlier runs cannot be killed"));
        }
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true).and_then(|()| theirs.set_nonblocking(true))?;
        let (scanner, is_mid_line) = (&mut self.scanner, self.progress.is_mid_line);
        let child = sys::spawn_confined(
            self.log_input.as_fd(),
            theirs,
            self.user,
            |input, channel, refused| {
                let lines = if is_mid_line { Lines::starting_mid_line() } else { Lines::default() };
                super::run(input, channel, &refused, scanner, lines)
            },
        )?;
        self.children.push(child);
        self.received.clear();
        (self.channel, self.progress) =
            (Some(ours), Progress { is_mid_line, ..Progress::default() });
        Ok(())
    }

    /// Has it read what is already in the pipe, and then end.
    pub fn stop(&mut self) {
        if !std::mem::replace(&mut self.is_stopping, true) {
            let _ = self.channel.as_mut().map(|channel| channel.write(b"."));
        }
    }

    pub fn register(&self, poll: &mut Poll) {
        match &self.channel {
            _ if self.outcome.is_some() => {}
            Some(channel) => poll.add(Interest::Read(channel.as_fd())),
            None => poll.wake_in(self.next_start - sys::uptime()),
        }
    }

    pub fn receive(&mut self, poll: &Poll, mut deliver: impl FnMut(Input<'_>)) {
        let Some(channel) = &mut self.channel else {
            return self.restart();
        };
        if !poll.is_ready(channel.as_fd()) {
            return;
        }
        let mut received = std::mem::take(&mut self.received);
        let limit = 1024 * message::SIZE as u64;
        let is_open = match channel.take(limit).read_to_end(&mut received) {
            Ok(length) => length as u64 == limit,
            Err(cause) => is_transient(&cause),
        };
        let is_sound =
            received.chunks_exact(message::SIZE).all(|record| self.handle(record, &mut deliver));
        received.drain(..received.len() - received.len() % message::SIZE);
        self.received = received;
        if self.outcome.is_some() || !is_open || !is_sound {
            self.end_child(is_sound);
        }
    }

    /// False if no reader of ours could have sent it.
    fn handle(&mut self, record: &[u8], deliver: &mut impl FnMut(Input<'_>)) -> bool {
        // PAM's line about a daemon's failure counts in that daemon's group.
        let kind_of = |index: u16, group: u16| {
            let kind = self.kinds.get(usize::from(index))?;
            let is_known = kind.group == group || self.kinds.iter().any(|it| it.group == group);
            is_known.then_some(Kind { group, ..*kind })
        };
        match Message::decode(record, kind_of) {
            Some(Message::Event(event)) => deliver(Input::Event(&event)),
            Some(Message::Progress(progress)) => {
                let before = std::mem::replace(&mut self.progress, progress);
                deliver(Input::Lines(progress.lines.saturating_sub(before.lines)));
                if let more @ 1.. = progress.dropped.saturating_sub(before.dropped) {
                    self.log.fault("long line", messages::long_lines(more));
                }
                if progress.lacks_headers && progress.lines >= MANY_LINES {
                    self.warn_once("headers", format!("not protecting: {}", messages::NO_HEADERS));
                }
            }
            Some(Message::Unconfined(refused)) => {
                self.warn_once("sandbox", format!("the reader is not fully confined: {refused}; going on; see PRIVILEGE in rlockout(8)"))
            }
            Some(Message::End { error: 0 }) => self.outcome = Some(Ok(())),
            Some(Message::End { error }) => self.outcome = Some(Err(unreadable(&io::Error::from_raw_os_error(error)))),
            None => return false,
        }
        true
    }

    fn warn_once(&mut self, kind: &'static str, warning: String) {
        if !self.warnings.contains(&kind) {
            self.warnings.push(kind);
            self.log.warning(warning);
        }
    }

    fn end_child(&mut self, was_sound: bool) {
        self.channel = None;
        let status = self.children.last_mut().and_then(|child| {
            child.kill();
            // It has closed its socket, so it is as good as gone, but one that lingers cannot hold us up.
            (0..200).find_map(|_| {
                child.reap().or_else(|| {
                    std::thread::sleep(std::time::Duration::from_micros(100));
                    None
                })
            })
        });
        if self.outcome.is_none() {
            let cause = match status {
                _ if !was_sound => "it sent a bad record".to_owned(),
                Some(status) => status.to_string(),
                None => "it closed its socket".to_owned(),
            };
            self.log.fault("reader", format!("the reader has ended ({cause}), and may have lost a few lines; starting it again"));
            self.restart();
        }
    }

    fn restart(&mut self) {
        if self.is_stopping {
            self.outcome.get_or_insert(Ok(()));
        }
        if self.outcome.is_none() && sys::uptime() >= self.next_start {
            self.next_start = sys::uptime() + RESTART_GAP;
            if let Err(cause) = self.spawn() {
                self.log.fault(
                    "no reader",
                    format!("not protecting: cannot start the reader: {cause}"),
                );
            }
        }
    }
}
