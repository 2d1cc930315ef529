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
const UNREAPED_LIMIT: usize = 16;

/// What a reader has found.
pub enum Input<'a> {
    Event(&'a Event),
    /// So many more lines have been read.
    Lines(u64),
    /// One of them was this service's.
    Service(&'a str),
}

#[derive(Clone)]
pub struct ReaderSettings {
    pub selection: Selection,
    pub key: Key,
    pub user: User,
    /// The source's.
    pub name: String,
}

/// What a reader runs on, and what its messages are checked against.
struct Rules {
    /// Never used here: each child starts from a copy of it.
    scanner: Scanner,
    /// Each with its set's bit, or 0 for a `RULE`.
    kinds: Vec<(Kind, u64)>,
    services: Vec<String>,
    /// The sets that read this source. A reader is believed about no others.
    readers: u64,
    user: User,
    name: String,
}

impl Rules {
    fn new(ReaderSettings { mut selection, key, user, name }: ReaderSettings) -> Self {
        let kinds = selection.kinds();
        let sets = selection
            .sets
            .iter()
            .zip(0..)
            .flat_map(|(set, number)| set.rules.iter().map(move |_| 1 << number));
        Self {
            kinds: kinds.into_iter().zip(sets.chain(std::iter::repeat(0))).collect(),
            services: selection.sets.iter().map(|set| set.name.clone()).collect(),
            readers: selection.readers(),
            scanner: Scanner::new(selection, key),
            user,
            name,
        }
    }

    fn kind(&self, index: u16, group: u16) -> Option<(Kind, u64)> {
        let &(kind, set) =
            self.kinds.get(usize::from(index)).filter(|(_, set)| set & !self.readers == 0)?;
        // PAM's line about a daemon's failure counts in that daemon's group.
        let is_known = kind.group == group || self.kinds.iter().any(|(it, _)| it.group == group);
        is_known.then_some((Kind { group, ..kind }, set))
    }
}

pub struct Reader {
    log_input: File,
    rules: Rules,
    /// For the next child, once this one has finished its line.
    next_rules: Option<Rules>,
    log: Log,
    channel: Option<UnixStream>,
    /// The running child is the last.
    children: Vec<Confined>,
    received: Vec<u8>,
    progress: Progress,
    /// The sets that have made events since the last report of progress.
    recognised: u64,
    next_start: Millis,
    is_stopping: bool,
    reported: Unread,
    /// Set once the log has ended.
    pub outcome: Option<Result<(), Error>>,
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
            reported: Unread::default(),
            outcome: None,
        };
        reader.spawn().map_err(Error::system).map(|()| reader)
    }

    pub fn replace(&mut self, settings: ReaderSettings) {
        self.next_rules = Some(Rules::new(settings));
        self.say(message::HAND_OVER);
    }

    /// A child that cannot be told has ended, and `receive` sees to that.
    fn say(&mut self, word: u8) {
        let _ = self.channel.as_mut().map(|channel| channel.write(&[word]));
    }

    fn spawn(&mut self) -> io::Result<()> {
        self.children.retain_mut(|child| child.reap().is_none());
        if self.children.len() >= UNREAPED_LIMIT {
            return Err(io::Error::other("its earlier runs cannot be killed"));
        }
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true).and_then(|()| theirs.set_nonblocking(true))?;
        if let Some(rules) = self.next_rules.take() {
            // The sets may be others, or numbered anew.
            (self.rules, self.reported.sets) = (rules, 0);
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
            self.say(message::STOP);
        }
        Ok(())
    }

    /// Has it read what is already in the pipe, and then end.
    pub fn stop(&mut self) {
        if !std::mem::replace(&mut self.is_stopping, true) {
            self.say(message::STOP);
        }
    }

    pub fn register(&self, poll: &mut Poll) {
        match &self.channel {
            _ if self.outcome.is_some() => {}
            Some(channel) => poll.add(Interest::Read(channel.as_fd())),
            None => poll.wake_in(self.next_start - sys::uptime()),
        }
    }

    pub fn receive(&mut self, poll: &Poll, deliver: &mut impl FnMut(Input<'_>)) {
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
            received.chunks_exact(message::SIZE).all(|record| self.handle(record, deliver));
        received.drain(..received.len() - received.len() % message::SIZE);
        self.received = received;
        if self.outcome.is_some() || self.channel.is_none() || !is_open || !is_sound {
            self.end_child(is_sound);
        }
    }

    /// False if no reader of ours could have sent it.
    fn handle(&mut self, record: &[u8], deliver: &mut impl FnMut(Input<'_>)) -> bool {
        let kind_of = |index: u16, group: u16| {
            let (kind, set) = self.rules.kind(index, group)?;
            self.recognised |= set;
            Some(kind)
        };
        match Message::decode(record, kind_of) {
            Some(Message::Event(event)) => deliver(Input::Event(&event)),
            Some(Message::Progress(progress)) => {
                let before = std::mem::replace(&mut self.progress, progress);
                deliver(Input::Lines(progress.lines.saturating_sub(before.lines)));
                let services =
                    (progress.services | std::mem::take(&mut self.recognised)) & self.rules.readers;
                bits(services)
                    .for_each(|number| deliver(Input::Service(&self.rules.services[number])));
                if let more @ 1.. = progress.dropped.saturating_sub(before.dropped) {
                    self.log.fault("long line", messages::long_lines(more));
                }
                let news = progress.unread.beyond(&mut self.reported);
                if let Some(cause) = unread::of_source(news.source) {
                    // A quiet daemon may simply have had nothing to say.
                    let verdict =
                        if news.source == Cause::OtherPrograms { "" } else { "not protecting: " };
                    self.log.warning(format!("{verdict}{}: {cause}", self.rules.name));
                }
                unread::of_sets(news, &self.rules.services).for_each(|it| self.log.warning(it));
            }
            Some(Message::Unconfined(refused)) => {
                static WARNED: Once = Once::new();
                let warning = format!("the reader is not fully confined: {refused}; going on; see PRIVILEGE in rlockout(8)");
                WARNED.call_once(|| self.log.warning(warning));
            }
            Some(Message::End { error: message::HANDED_OVER }) if self.next_rules.is_some() => {
                self.channel = None
            }
            Some(Message::End { error: 0 }) => self.outcome = Some(Ok(())),
            Some(Message::End { error }) => {
                self.outcome = Some(Err(unreadable(&io::Error::from_raw_os_error(error))))
            }
            None => return false,
        }
        true
    }

    fn end_child(&mut self, was_sound: bool) {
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
