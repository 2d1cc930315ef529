//! The filter's side of a reader: starts it, checks what it sends, and starts it again if it dies.

use super::message::{self, Message, Progress};
use crate::base::error::Error;
use crate::base::event::{Event, Kind};
use crate::base::hash::Key;
use crate::base::time::{Millis, SECOND};
use crate::input::lines::Lines;
use crate::input::source::{is_transient, unreadable};
use crate::report::log::Log;
use crate::report::{messages, unread};
use crate::rules::bits::bits;
use crate::rules::scanner::{Scanner, Selection};
use crate::rules::unread::{Cause, Unread};
use crate::sys::{self, Confined, Interest, Poll, User};
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Once;

/// The least time between two restarts.
const RESTART_GAP: Millis = SECOND;
/// No reader is started while so many killed ones have not ended.
const UNREAPED_LIMIT: usize = 16;

/// What a reader has found.
pub enum Input<'a> {
    Event(&'a Event),
    /// So many more lines have been read.
    Lines(u64),
    /// One of those lines came from this service.
    Service(&'a str),
}

#[derive(Clone)]
pub struct ReaderSettings {
    pub selection: Selection,
    pub key: Key,
    pub user: User,
    /// The source's name, for messages.
    pub name: String,
}

/// What a reader runs on, and what its messages are checked against.
struct Rules {
    /// This process never runs the scanner. Each child inherits a fresh copy.
    scanner: Scanner,
    /// Each rule, with the bit of its rule set, or with 0 if it comes from a `RULE`.
    kinds: Vec<(Kind, u64)>,
    services: Vec<String>,
    /// The rule sets that read this source. An event of any other is a bad record.
    active_sets: u64,
    user: User,
    name: String,
}

impl Rules {
    fn new(ReaderSettings { mut selection, key, user, name }: ReaderSettings) -> Self {
        let kinds = selection.kinds();
        let numbered = selection.sets.iter().zip(0..);
        let sets = numbered.flat_map(|(set, number)| set.rules.iter().map(move |_| 1 << number));
        Self {
            kinds: kinds.into_iter().zip(sets.chain(std::iter::repeat(0))).collect(),
            services: selection.sets.iter().map(|set| set.name.clone()).collect(),
            active_sets: selection.readers(),
            scanner: Scanner::new(selection, key),
            user,
            name,
        }
    }

    fn kind(&self, index: u16, group: u16) -> Option<(Kind, u64)> {
        let &(kind, set) =
            self.kinds.get(usize::from(index)).filter(|(_, set)| set & !self.active_sets == 0)?;
        // PAM's line about a daemon's failure counts in that daemon's group.
        let is_known = kind.group == group || self.kinds.iter().any(|(it, _)| it.group == group);
        is_known.then_some((Kind { group, ..kind }, set))
    }
}

pub struct Reader {
    log_input: File,
    rules: Rules,
    /// The rules for the next child, which starts once this one has finished its line.
    next_rules: Option<Rules>,
    log: Log,
    channel: Option<UnixStream>,
    /// The children that have not been reaped. The running one is the last.
    children: Vec<Confined>,
    received: Vec<u8>,
    progress: Progress,
    /// The sets that have made events since the last report of progress.
    recognised: u64,
    next_start: Millis,
    is_stopping: bool,
    /// The warnings about unread lines that have been given.
    warned: Unread,
    /// Set once the log has ended.
    outcome: Option<Result<(), Error>>,
}

impl Reader {
    pub fn start(log_input: File, settings: ReaderSettings, log: Log) -> Result<Self, Error> {
        let mut reader = Self {
            log_input,
            rules: Rules::new(settings),
            next_rules: None,
            log,
            channel: None,
            children: Vec::new(),
            received: Vec::new(),
            progress: Progress::default(),
            recognised: 0,
            next_start: 0,
            is_stopping: false,
            warned: Unread::default(),
            outcome: None,
        };
        reader.spawn().map_err(Error::system).map(|()| reader)
    }

    /// Starts a child with new settings as soon as the present one has finished its line.
    pub fn replace(&mut self, settings: ReaderSettings) {
        self.next_rules = Some(Rules::new(settings));
        self.send(message::HAND_OVER);
    }

    /// A failed write means that the child has ended, which `receive` will notice.
    fn send(&mut self, command: u8) {
        let _ = self.channel.as_mut().map(|channel| channel.write(&[command]));
    }

    fn spawn(&mut self) -> io::Result<()> {
        self.children.retain_mut(|child| child.reap().is_none());
        if self.children.len() >= UNREAPED_LIMIT {
            return Err(io::Error::other("its earlier runs cannot be killed"));
        }
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true).and_then(|()| theirs.set_nonblocking(true))?;
        if let Some(rules) = self.next_rules.take() {
            // The rule sets may have changed, and their bits with them.
            (self.rules, self.warned.sets) = (rules, 0);
        }
        let (scanner, is_mid_line) = (&mut self.rules.scanner, self.progress.is_mid_line);
        let child = sys::spawn_confined(
            self.log_input.as_fd(),
            theirs,
            self.rules.user,
            |input, channel, refused| {
                let lines = if is_mid_line { Lines::starting_mid_line() } else { Lines::default() };
                let lines = lines.for_json(scanner.reads_json());
                super::child::run(input, channel, &refused, scanner, lines)
            },
        )?;
        self.children.push(child);
        self.received.clear();
        (self.channel, self.progress) =
            (Some(ours), Progress { is_mid_line, ..Progress::default() });
        if self.is_stopping {
            self.send(message::STOP);
        }
        Ok(())
    }

    /// Has the child read what is already in the pipe, and then end.
    pub fn stop(&mut self) {
        if !std::mem::replace(&mut self.is_stopping, true) {
            self.send(message::STOP);
        }
    }

    pub fn take_outcome(&mut self) -> Option<Result<(), Error>> {
        self.outcome.take()
    }

    pub fn register(&self, poll: &mut Poll) {
        match &self.channel {
            _ if self.outcome.is_some() => {}
            Some(channel) => poll.add(Interest::Read(channel.as_fd())),
            None => poll.wake_in(self.next_start - sys::uptime()),
        }
    }

    pub fn receive(&mut self, poll: &Poll, deliver: &mut impl FnMut(Input<'_>)) {
        let Some(channel) = &mut self.channel else { return self.restart() };
        if !poll.is_ready(channel.as_fd()) {
            return;
        }
        let mut received = std::mem::take(&mut self.received);
        let is_open = read_available(channel, &mut received, 1024 * message::SIZE as u64);
        let is_valid =
            received.chunks_exact(message::SIZE).all(|record| self.handle(record, deliver));
        received.drain(..received.len() - received.len() % message::SIZE);
        self.received = received;
        if self.outcome.is_some() || self.channel.is_none() || !is_open || !is_valid {
            self.end_child(is_valid);
        }
    }

    /// False if the record is one that no intact reader could have sent.
    fn handle(&mut self, record: &[u8], deliver: &mut impl FnMut(Input<'_>)) -> bool {
        let kind_of = |index: u16, group: u16| {
            let (kind, set) = self.rules.kind(index, group)?;
            self.recognised |= set;
            Some(kind)
        };
        match Message::decode(record, kind_of) {
            Some(Message::Event(event)) => deliver(Input::Event(&event)),
            Some(Message::Progress(progress)) => self.note_progress(progress, deliver),
            Some(Message::Unconfined(refused)) => {
                static WARNED: Once = Once::new();
                let warning = format!("the reader is not fully confined: {refused}; going on; see PRIVILEGE in rlockout(8)");
                WARNED.call_once(|| self.log.warning(warning));
            }
            Some(Message::End(message::HANDED_OVER)) if self.next_rules.is_some() => {
                self.channel = None
            }
            Some(Message::End(0)) => self.outcome = Some(Ok(())),
            Some(Message::End(error)) => {
                self.outcome = Some(Err(unreadable(&io::Error::from_raw_os_error(error))))
            }
            None => return false,
        }
        true
    }

    fn note_progress(&mut self, progress: Progress, deliver: &mut impl FnMut(Input<'_>)) {
        let Rules { services, active_sets, name, .. } = &self.rules;
        let before = std::mem::replace(&mut self.progress, progress);
        deliver(Input::Lines(progress.lines.saturating_sub(before.lines)));
        let seen = (progress.services | std::mem::take(&mut self.recognised)) & active_sets;
        bits(seen).for_each(|number| deliver(Input::Service(&services[number])));
        if let more @ 1.. = progress.dropped.saturating_sub(before.dropped) {
            self.log.fault("long line", messages::long_lines(more));
        }
        let news = progress.unread.beyond(&mut self.warned);
        if let Some(cause) = unread::of_source(news.source) {
            // Lines of other programs alone are no fault: the daemon may have had nothing to log.
            let prefix = if news.source == Cause::OtherPrograms { "" } else { "not protecting: " };
            self.log.warning(format!("{prefix}{name}: {cause}"));
        }
        unread::of_sets(news, services).for_each(|it| self.log.warning(it));
    }

    fn end_child(&mut self, was_valid: bool) {
        let has_handed_over = self.channel.take().is_none();
        let status = self.children.last_mut().and_then(|child| {
            child.kill();
            sys::wait_briefly(|| child.reap())
        });
        if has_handed_over && self.spawn().is_ok() {
            return;
        }
        if self.outcome.is_none() {
            let cause = match status {
                _ if !was_valid => "it sent a bad record".to_owned(),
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
                let message = format!("not protecting: cannot start the reader: {cause}");
                self.log.fault("no reader", message);
            }
        }
    }
}

/// Appends up to `limit` bytes from a non-blocking socket. False if the other side has gone.
pub fn read_available(socket: &UnixStream, received: &mut Vec<u8>, limit: u64) -> bool {
    match socket.take(limit).read_to_end(received) {
        Ok(length) => length as u64 == limit,
        Err(cause) => is_transient(&cause),
    }
}
