//! The filter's side of a reader: starts it, checks what it sends, and replaces it if it dies or
//! stops answering.

use super::child::PING;
use super::message::{self, Message, Progress};
use crate::base::bytes::bits;
use crate::base::error::Error;
use crate::base::event::{Event, Kind};
use crate::base::fault::Fault;
use crate::base::hash::Key;
use crate::base::time::{Millis, MINUTE, SECOND};
use crate::input::source::{is_transient, unreadable};
use crate::report::log::Log;
use crate::report::{messages, unread};
use crate::rules::unread::{Cause, Unread};
use crate::settings::Settings;
use crate::sys::{self, Interest, OwnChild, Poll, User};
use std::cell::Cell;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::Once;
use std::time::Duration;

/// The least time between two restarts.
const RESTART_GAP: Millis = SECOND;
/// A reader that has said nothing for so long is pinged if lines are waiting for it.
const PING_GAP: Millis = SECOND;
/// After so much longer it is pinged anyway.
const IDLE_GAP: Millis = MINUTE;
/// After so many pings without an answer, a reader is a fault, or is killed if it should end. Pings
/// are counted in place of seconds, since the whole machine may have been asleep.
const SILENT_PINGS: u32 = 5;
/// After so many it is replaced. The number doubles each time, since a slow machine may need long
/// to compile large rules.
const FIRST_PATIENCE: u32 = 15;
/// A reader that answers, but does not end when it should, is killed after this time.
const STOP_TIME: Millis = 30 * SECOND;

/// What a reader has found.
pub enum Input<'a> {
    Event(&'a Event),
    /// So many more lines have been read.
    Lines(u64),
    /// One of those lines came from this service.
    Service(&'a str),
}

/// What a source's reader is started with, and what its messages are checked against.
pub struct ReaderSettings {
    /// All of the filter's settings, from which the reader makes its scanner.
    bytes: Rc<[u8]>,
    /// The source's place among those of the settings.
    source: u32,
    /// None only at the filter's start.
    pub key: Cell<Option<Key>>,
    user: User,
    /// The source's name, for messages.
    pub name: String,
    /// Each rule, with the bit of its rule set, or with 0 if it comes from a `RULE`.
    kinds: Vec<(Kind, u64)>,
    set_names: Vec<String>,
    /// The rule sets that read this source. An event of any other is a bad record.
    active_sets: u64,
}

impl ReaderSettings {
    /// One for each of the settings' sources, in their order.
    pub fn of_sources(
        settings: &Settings,
        key: Option<Key>,
    ) -> impl Iterator<Item = Rc<Self>> + '_ {
        let (bytes, user) = (Rc::<[u8]>::from(settings.to_bytes()), settings.reader_user());
        settings.sources.iter().zip(0..).map(move |(source, place)| {
            let mut selection = settings.selection_for(source);
            let kinds = selection.kinds();
            let numbered = selection.sets.iter().zip(0..);
            let sets =
                numbered.flat_map(|(set, number)| set.rules.iter().map(move |_| 1 << number));
            Rc::new(Self {
                bytes: bytes.clone(),
                source: place,
                key: Cell::new(key),
                user,
                name: source.origin.to_string(),
                kinds: kinds.into_iter().zip(sets.chain(std::iter::repeat(0))).collect(),
                set_names: selection.sets.iter().map(|set| set.name.clone()).collect(),
                active_sets: selection.readers(),
            })
        })
    }

    /// The names of the sets that read this source.
    pub fn services(&self) -> impl Iterator<Item = &str> {
        bits(self.active_sets).map(|number| self.set_names[number].as_str())
    }

    fn kind(&self, index: u16, group: u16) -> Option<(Kind, u64)> {
        let &(kind, set) =
            self.kinds.get(usize::from(index)).filter(|(_, set)| set & !self.active_sets == 0)?;
        // PAM's line about a daemon's failure counts in that daemon's group.
        let is_known = kind.group == group || self.kinds.iter().any(|(it, _)| it.group == group);
        is_known.then_some((Kind { group, ..kind }, set))
    }
}

/// Why a run of the reader's process is over.
enum Ending {
    LogEnded,
    HandedOver,
    /// It has sent a record that no intact reader could have sent.
    BadRecord,
    Died,
    Silent,
}

/// One run of the reader's process.
struct ReaderRun {
    channel: UnixStream,
    child: OwnChild,
    unsent: Vec<u8>,
    received: Vec<u8>,
    /// From this time on, the child counts as quiet.
    quiet_from: Millis,
    unanswered: u32,
}

impl ReaderRun {
    /// A failed write means that the child has ended, which `Reader::receive` will notice.
    fn send(&mut self, bytes: &[u8]) {
        self.unsent.extend(bytes);
        match self.channel.write(&self.unsent) {
            Ok(length) => self.unsent = self.unsent.split_off(length),
            Err(cause) if is_transient(&cause) => {}
            Err(_) => self.unsent.clear(),
        }
    }

    /// Sends a command to which the child must answer.
    fn ask(&mut self, command: u8) {
        self.child.resume();
        self.send(&[command]);
        (self.quiet_from, self.unanswered) = (sys::uptime() + PING_GAP, self.unanswered + 1);
    }

    fn note_answer(&mut self) {
        (self.quiet_from, self.unanswered) = (sys::uptime() + PING_GAP, 0);
    }
}

pub struct Reader {
    log_input: File,
    settings: Rc<ReaderSettings>,
    /// The settings for the next child, which starts once this one has finished its line.
    next_settings: Option<Rc<ReaderSettings>>,
    log: Log,
    run: Option<ReaderRun>,
    progress: Progress,
    /// The sets that have made events since the last report of progress.
    recognised: u64,
    next_start: Millis,
    /// After how many unanswered pings the child is replaced.
    patience: u32,
    /// Set once the child has been asked to end.
    stop_by: Option<Millis>,
    /// The warnings about unread lines that have been given.
    warned: Unread,
    /// What is wrong with the child. Any message from it, or from the next, clears this.
    trouble: Option<String>,
    /// Set when `faults` would give something new.
    pub has_changed: bool,
    /// Set once the log has ended.
    pub outcome: Option<Result<(), Error>>,
}

impl Reader {
    pub fn start(log_input: File, settings: Rc<ReaderSettings>, log: Log) -> Result<Self, Error> {
        let mut reader = Self {
            log_input,
            settings,
            next_settings: None,
            log,
            run: None,
            progress: Progress::default(),
            recognised: 0,
            next_start: 0,
            patience: FIRST_PATIENCE,
            stop_by: None,
            warned: Unread::default(),
            trouble: None,
            has_changed: false,
            outcome: None,
        };
        reader.spawn().map_err(Error::system).map(|()| reader)
    }

    /// Starts a child with new settings as soon as the present one has finished its line.
    pub fn replace(&mut self, settings: Rc<ReaderSettings>) {
        self.next_settings = Some(settings);
        self.run.iter_mut().for_each(|run| run.ask(message::HAND_OVER));
    }

    /// Has the child read what is already in the pipe, and then end.
    pub fn stop(&mut self) {
        if self.stop_by.is_none() {
            self.stop_by = Some(sys::uptime() + STOP_TIME);
            self.run.iter_mut().for_each(|run| run.ask(message::STOP));
        }
    }

    fn spawn(&mut self) -> io::Result<()> {
        if let Some(settings) = self.next_settings.take() {
            // The rule sets may have changed, and their bits with them.
            (self.settings, self.warned.sets) = (settings, 0);
        }
        let ReaderSettings { bytes, source, user, .. } = &*self.settings;
        let is_mid_line = self.progress.is_mid_line;
        let numbers = [user.uid, user.gid, *source, is_mid_line.into(), bytes.len() as u32];
        let input = self.log_input.try_clone()?.into();
        let (child, channel) = OwnChild::start("reader", &numbers, Some(input), None)?;
        channel.set_nonblocking(true)?;
        let (unsent, quiet_from) = (bytes.to_vec(), sys::uptime() + PING_GAP);
        self.run = Some(ReaderRun {
            channel,
            child,
            unsent,
            received: Vec::new(),
            quiet_from,
            unanswered: 0,
        });
        self.send_key();
        if self.stop_by.is_some() || self.trouble.is_some() {
            let command = if self.stop_by.is_some() { message::STOP } else { PING };
            self.run.iter_mut().for_each(|run| run.ask(command));
        }
        self.has_changed |= self.progress.unread.source != Cause::None;
        self.progress = Progress { is_mid_line, ..Progress::default() };
        Ok(())
    }

    /// The key follows the settings on the socket, since every user can read the arguments.
    pub fn send_key(&mut self) {
        let halves = self.settings.key.get().map(|key| [key.0, key.1].map(u64::to_ne_bytes));
        let bytes = halves.as_ref().map_or(&[][..], |halves| halves.as_flattened());
        self.run.iter_mut().for_each(|run| run.send(bytes));
    }

    pub fn faults(&self) -> impl Iterator<Item = Fault> {
        let (name, cause) = (&self.settings.name, self.progress.unread.source);
        let fix = "another is tried; if this lasts, see the log and restart rlockout";
        let of_child =
            self.trouble.as_ref().map(|it| Fault::new("reader", &format!("{name}: {it}; {fix}")));
        let unread = unread::of_source(cause).filter(|_| is_fault(cause));
        of_child.into_iter().chain(unread.map(|it| Fault::new("source", &format!("{name}: {it}"))))
    }

    fn set_trouble(&mut self, trouble: Option<String>) {
        self.has_changed |= self.trouble != trouble;
        self.trouble = trouble;
    }

    pub fn register(&self, poll: &mut Poll) {
        let now = sys::uptime();
        let Some(run) = &self.run else { return poll.wake_in(self.next_start - now) };
        poll.add(Interest::Read(run.channel.as_fd()));
        if !run.unsent.is_empty() {
            poll.add(Interest::Write(run.channel.as_fd()));
        }
        if now < run.quiet_from || run.unanswered > 0 || self.stop_by.is_some() {
            poll.wake_in(run.quiet_from - now);
        } else {
            // A quiet child costs no wake-up until a line comes, and a busy one none for its lines.
            poll.add(Interest::Read(self.log_input.as_fd()));
            poll.wake_in(run.quiet_from + IDLE_GAP - now);
        }
    }

    pub fn receive(&mut self, poll: &Poll, deliver: &mut impl FnMut(Input<'_>)) {
        let Some(run) = &mut self.run else { return self.restart() };
        if poll.is_ready(run.channel.as_fd()) {
            if !run.unsent.is_empty() {
                run.send(&[]);
            }
            self.read_records(deliver);
        }
        self.watch(poll);
    }

    fn read_records(&mut self, deliver: &mut impl FnMut(Input<'_>)) {
        let Some(mut run) = self.run.take() else { return };
        let is_open = read_available(&run.channel, &mut run.received, 1024 * message::SIZE as u64);
        let whole = run.received.len() - run.received.len() % message::SIZE;
        if whole > 0 {
            run.note_answer();
            self.set_trouble(None);
        }
        let mut records = run.received.chunks_exact(message::SIZE);
        let ending = records.find_map(|record| self.handle(record, deliver));
        run.received.drain(..whole);
        self.run = Some(run);
        if let Some(ending) = ending.or((!is_open).then_some(Ending::Died)) {
            self.end_run(ending);
        }
    }

    /// Resumes a quiet child, pings it if it should have something to say, and ends a silent one.
    fn watch(&mut self, poll: &Poll) {
        let (Some(run), now) = (&mut self.run, sys::uptime()) else { return };
        if self.stop_by.is_some_and(|deadline| now >= deadline) {
            return self.end_run(Ending::Silent);
        } else if now < run.quiet_from {
            return;
        }
        let is_awaited = run.unanswered > 0 || self.stop_by.is_some();
        if !is_awaited && !poll.is_ready(self.log_input.as_fd()) && now < run.quiet_from + IDLE_GAP
        {
            // A signal may have stopped it, and -check, which wakes us, must find it working.
            return run.child.resume();
        }
        // A follower that is full does not read what its children say.
        if sys::wait_for([Interest::Read(run.channel.as_fd())], Some(Duration::ZERO)) == [true] {
            return run.note_answer();
        }
        if run.unanswered >= if self.stop_by.is_some() { SILENT_PINGS } else { self.patience } {
            self.patience = self.patience.saturating_mul(2);
            return self.end_run(Ending::Silent);
        }
        run.ask(PING);
        if run.unanswered > SILENT_PINGS && self.trouble.is_none() {
            let trouble = "the reader does not answer";
            let message = format!("not protecting: {}: {trouble}", self.settings.name);
            self.log.fault("silent reader", message);
            self.set_trouble(Some(trouble.to_owned()));
        }
    }

    fn handle(&mut self, record: &[u8], deliver: &mut impl FnMut(Input<'_>)) -> Option<Ending> {
        let kind_of = |index: u16, group: u16| {
            let (kind, set) = self.settings.kind(index, group)?;
            self.recognised |= set;
            Some(kind)
        };
        match Message::decode(record, kind_of) {
            Some(Message::Event(event)) => {
                // Where the child stands in its line is unknown until its next report.
                self.progress.is_mid_line = true;
                deliver(Input::Event(&event));
            }
            Some(Message::Progress(progress)) => self.note_progress(progress, deliver),
            Some(Message::Unconfined(refused)) => {
                static WARNED: Once = Once::new();
                let warning = format!("the reader is not fully confined: {refused}; going on; see PRIVILEGE in rlockout(8)");
                WARNED.call_once(|| self.log.warning(warning));
            }
            Some(Message::End(message::HANDED_OVER)) if self.next_settings.is_some() => {
                return Some(Ending::HandedOver)
            }
            Some(Message::End(error)) => {
                let failure =
                    (error != 0).then(|| unreadable(&io::Error::from_raw_os_error(error)));
                self.outcome = Some(failure.map_or(Ok(()), Err));
                return Some(Ending::LogEnded);
            }
            None => return Some(Ending::BadRecord),
        }
        None
    }

    fn note_progress(&mut self, progress: Progress, deliver: &mut impl FnMut(Input<'_>)) {
        let ReaderSettings { set_names, active_sets, name, .. } = &*self.settings;
        let before = std::mem::replace(&mut self.progress, progress);
        self.has_changed |= progress.unread.source != before.unread.source;
        if let more @ 1.. = progress.lines.saturating_sub(before.lines) {
            deliver(Input::Lines(more));
        }
        let seen = (progress.services | std::mem::take(&mut self.recognised)) & active_sets;
        bits(seen).for_each(|number| deliver(Input::Service(&set_names[number])));
        if let more @ 1.. = progress.dropped.saturating_sub(before.dropped) {
            self.log.fault("long line", messages::long_lines(more));
        }
        let news = progress.unread.beyond(&mut self.warned);
        if let Some(cause) = unread::of_source(news.source) {
            let prefix = if is_fault(news.source) { "not protecting: " } else { "" };
            self.log.warning(format!("{prefix}{name}: {cause}"));
        }
        unread::of_sets(news, set_names).for_each(|it| self.log.warning(it));
    }

    fn end_run(&mut self, ending: Ending) {
        let Some(mut run) = self.run.take() else { return };
        let status = run.child.end();
        // A child that hung may have taken half a line without saying so.
        self.progress.is_mid_line |= run.unanswered >= SILENT_PINGS;
        let cause = match ending {
            Ending::LogEnded => return,
            Ending::HandedOver if self.spawn().is_ok() => return,
            Ending::HandedOver => return self.restart(),
            Ending::BadRecord => "it sent a bad record",
            Ending::Silent => "it did not answer",
            Ending::Died => status.as_deref().unwrap_or("it closed its socket"),
        };
        let trouble = format!("the reader has ended ({cause})");
        let message = format!("{trouble}, and may have lost a few lines; starting it again");
        self.log.fault("reader", message);
        self.set_trouble(Some(trouble));
        self.restart();
    }

    fn restart(&mut self) {
        if self.stop_by.is_some() {
            self.outcome = Some(Ok(()));
        } else if sys::uptime() >= self.next_start {
            self.next_start = sys::uptime() + RESTART_GAP;
            if let Err(cause) = self.spawn() {
                let trouble = format!("cannot start the reader: {cause}");
                self.log.fault("no reader", format!("not protecting: {trouble}"));
                self.set_trouble(Some(trouble));
            }
        }
    }
}

/// Lines of other programs alone are no fault: the daemon may have had nothing to log.
fn is_fault(cause: Cause) -> bool {
    !matches!(cause, Cause::None | Cause::OtherPrograms)
}

/// Appends up to `limit` bytes from a non-blocking socket. False if the other side has gone.
pub fn read_available(socket: &UnixStream, received: &mut Vec<u8>, limit: u64) -> bool {
    match socket.take(limit).read_to_end(received) {
        Ok(length) => length as u64 == limit,
        Err(cause) => is_transient(&cause),
    }
}
