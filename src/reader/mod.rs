//! All of a filter's sources, each with its own reader: a child process without privileges, which
//! can use nothing but the log and a socket to its filter. Only readers see log text.
//!
//! This file starts a source's program again when that ends, changes the readers when the settings
//! change, and knows what is wrong with each source.

pub mod child;
mod follow;
pub mod message;
mod process;

pub use process::{read_available, Input};

use crate::base::error::Error;
use crate::base::event::{Event, Link};
use crate::base::fault::Fault;
use crate::base::hash::Key;
use crate::base::lru_map::LruMap;
use crate::base::network::words;
use crate::base::time::{Millis, MINUTE, SECOND};
use crate::input::source;
use crate::report::log::Log;
use crate::settings::{Origin, Settings};
use crate::sys::{self, Poll};
use follow::Program;
use process::{Reader, ReaderSettings};
use std::rc::Rc;

/// The pause before a program is started again doubles from the shortest to the longest. It is the
/// shortest again once the program has run for as long as the longest.
const SHORTEST_PAUSE: Millis = SECOND;
const LONGEST_PAUSE: Millis = MINUTE;
/// How often a followed file that cannot be read is tried again, since it may come back empty.
const LOOK_GAP: Millis = 5 * SECOND;
/// How many events are remembered, and for how long, so that a second source's copy is known.
const DUPLICATE_LIMIT: usize = 8192;
const DUPLICATE_DELAY: Millis = MINUTE;

struct LiveSource {
    /// The id stays the same through reloads and restarts.
    id: u32,
    origin: Origin,
    settings: Rc<ReaderSettings>,
    reader: Option<Reader>,
    program: Option<Program>,
    started: Millis,
    /// When to start the program again. None while it runs, and once it has ended for good.
    next_start: Option<Millis>,
    pause: Millis,
    /// When to look again at a file that cannot be read.
    next_look: Option<Millis>,
    /// Why the source gives no lines.
    fault: Option<String>,
    /// Set if the source is to be dropped once the lines in its pipe have been read.
    is_closing: bool,
}

pub struct Sources {
    sources: Vec<LiveSource>,
    next_id: u32,
    /// None unless some service has two sources.
    duplicates: Option<Duplicates>,
    log: Log,
    pub is_stopping: bool,
    /// Set when `statuses` or `faults` would give something new.
    pub have_changed: bool,
    error: Option<Error>,
}

impl Sources {
    pub fn new(log: Log) -> Self {
        let (sources, duplicates, error) = (Vec::new(), None, None);
        Self {
            sources,
            next_id: 0,
            duplicates,
            log,
            is_stopping: false,
            have_changed: false,
            error,
        }
    }

    /// Starts the first readers while the key is not yet known, so that they get ready while the
    /// state file is read. They read nothing until `give_key`, which must be the next call.
    pub fn start(&mut self, settings: &Settings) -> Result<(), Error> {
        self.apply(settings, None)
    }

    pub fn give_key(&mut self, key: Key) {
        for source in &mut self.sources {
            source.settings.key.set(Some(key));
            source.reader.iter_mut().for_each(Reader::send_key);
        }
    }

    /// Starts what is new, ends what is gone, and gives the rest their new rules without losing a line.
    pub fn configure(&mut self, settings: &Settings, key: Key) -> Result<(), Error> {
        self.apply(settings, Some(key))
    }

    fn apply(&mut self, settings: &Settings, key: Option<Key>) -> Result<(), Error> {
        let (mut read, mut shared) = (0, 0);
        for (wanted, new) in settings.sources.iter().zip(ReaderSettings::of_sources(settings, key))
        {
            match self.sources.iter_mut().find(|it| it.origin == wanted.origin && !it.is_closing) {
                Some(source) => {
                    source.reader.iter_mut().for_each(|reader| reader.replace(new.clone()));
                    source.settings = new;
                }
                None => self.add(wanted.origin.clone(), new)?,
            }
            (read, shared) = (read | wanted.sets, shared | (read & wanted.sets));
        }
        let is_gone =
            |source: &&mut LiveSource| settings.sources.iter().all(|it| it.origin != source.origin);
        self.sources.iter_mut().filter(is_gone).for_each(LiveSource::close);
        (self.duplicates, self.have_changed) = ((shared != 0).then(Duplicates::default), true);
        Ok(())
    }

    fn add(&mut self, origin: Origin, settings: Rc<ReaderSettings>) -> Result<(), Error> {
        let input = match &origin {
            Origin::Stdin => Some(source::stdin()?),
            Origin::Pipe(path) => Some(source::named_pipe(path)?),
            _ => None,
        };
        let reader = input
            .map(|input| Reader::start(input, settings.clone(), self.log.clone()))
            .transpose()?;
        self.next_id = self.next_id.wrapping_add(1);
        let mut source = LiveSource {
            id: self.next_id,
            origin,
            settings,
            reader,
            program: None,
            started: 0,
            next_start: None,
            pause: SHORTEST_PAUSE,
            next_look: None,
            fault: None,
            is_closing: false,
        };
        if source.origin.is_followed() {
            source.start_program(&self.log);
            self.sources.push(source);
        } else {
            self.sources.insert(0, source);
        }
        Ok(())
    }

    /// The standard input, or the named pipe, comes first.
    pub fn statuses(&self) -> Vec<SourceStatus> {
        let status = |source: &LiveSource| SourceStatus {
            id: source.id,
            name: source.settings.name.clone(),
            services: source.settings.services().map(str::to_owned).collect(),
            fault: source.fault.clone(),
        };
        self.sources.iter().filter(|it| !it.is_closing).map(status).collect()
    }

    /// What is wrong with the readers now. Each fault has been logged already.
    pub fn faults(&self) -> Vec<Fault> {
        let running = self.sources.iter().filter(|it| !it.is_closing);
        running.flat_map(|source| &source.reader).flat_map(Reader::faults).collect()
    }

    pub fn stop(&mut self) {
        self.is_stopping = true;
        self.sources.iter_mut().for_each(LiveSource::close);
    }

    /// None until every source has ended. A followed source ends only when it is asked to.
    pub fn outcome(&mut self) -> Option<Result<(), Error>> {
        let has_ended =
            self.sources.iter().all(|it| it.reader.is_none() && it.next_start.is_none());
        has_ended.then(|| self.error.take().map_or(Ok(()), Err))
    }

    pub fn register(&self, poll: &mut Poll) {
        for source in &self.sources {
            source.reader.iter().for_each(|reader| reader.register(poll));
            let times = source.next_start.into_iter().chain(source.next_look);
            times.for_each(|at| poll.wake_in(at - sys::uptime()));
        }
    }

    /// Passes what each reader has found to `deliver`, with its source's id.
    pub fn receive(&mut self, poll: &Poll, mut deliver: impl FnMut(u32, Input<'_>)) {
        let now = sys::uptime();
        for index in 0..self.sources.len() {
            let source = &mut self.sources[index];
            if source.next_start.take_if(|at| *at <= now).is_some() {
                source.start_program(&self.log);
                self.have_changed = true;
            }
            // Any turn may be that of a -check, which must not be told of a file that has appeared.
            if source.next_look.take().is_some() && source.fault.is_some() {
                let before = source.fault.take();
                source.look_at_file();
                self.have_changed |= source.fault != before;
            }
            let Some(reader) = &mut source.reader else { continue };
            reader.receive(poll, &mut |input| match (input, &mut self.duplicates) {
                (Input::Event(event), Some(duplicates)) => {
                    if let copies @ 1.. = duplicates.new_copies(event, source.id, now) {
                        deliver(source.id, Input::Event(&Event { copies, ..*event }));
                    }
                }
                (input, _) => {
                    self.have_changed |=
                        matches!(input, Input::Lines(1..)) && source.fault.take().is_some();
                    deliver(source.id, input);
                }
            });
            self.have_changed |= std::mem::take(&mut reader.has_changed);
            if let Some(outcome) = reader.outcome.take() {
                self.note_end(index, outcome);
            }
        }
        self.sources.retain(|it| !it.is_closing || it.reader.is_some());
    }

    fn note_end(&mut self, index: usize, outcome: Result<(), Error>) {
        let source = &mut self.sources[index];
        (source.reader, source.next_look, self.have_changed) = (None, None, true);
        match source.program.take().map(|mut program| program.end()) {
            _ if source.is_closing => {}
            Some(ending) => source.fail(format!("its program has ended ({ending})"), &self.log),
            None => {
                let fault = outcome.as_ref().err().map_or("it has ended", |it| &it.message);
                source.fault = Some(fault.to_owned());
                self.error = outcome.err();
                if let Some(lost) = self.lost_services(&self.sources[index]) {
                    self.log.warning(lost);
                }
            }
        }
    }

    /// Says which services only the standard input gave, if the filter goes on without it.
    fn lost_services(&self, ended: &LiveSource) -> Option<String> {
        let others = || self.sources.iter().filter(|it| it.origin.is_followed() && !it.is_closing);
        let is_lost = |service: &&str| {
            others().all(|other| other.settings.services().all(|it| it != *service))
        };
        let lost: Vec<&str> = ended.settings.services().filter(is_lost).collect();
        (!lost.is_empty() && others().next().is_some()).then(|| {
            format!("stdin has ended, and no FOLLOW gives the lines of {}", lost.join(", "))
        })
    }
}

impl LiveSource {
    fn start_program(&mut self, log: &Log) {
        self.started = sys::uptime();
        let (program, output) = match Program::start(&self.origin) {
            Ok(started) => started,
            Err(cause) => return self.fail(cause, log),
        };
        match Reader::start(output, self.settings.clone(), log.clone()) {
            Ok(reader) => (self.program, self.reader) = (Some(program), Some(reader)),
            Err(error) => return self.fail(error.message, log),
        }
        self.look_at_file();
        if let Some(fault) = &self.fault {
            log.warning(format!("{}: {fault}; waiting for it", self.origin));
        }
    }

    fn look_at_file(&mut self) {
        self.fault = follow::why_unreadable(&self.origin);
        self.next_look = self.fault.as_ref().map(|_| sys::uptime() + LOOK_GAP);
    }

    fn fail(&mut self, cause: String, log: &Log) {
        let now = sys::uptime();
        if now - self.started >= LONGEST_PAUSE {
            self.pause = SHORTEST_PAUSE;
        }
        let message = format!("not protecting: {}: {cause}; starting it again", self.origin);
        log.fault(&self.settings.name, message);
        (self.fault, self.next_start) = (Some(cause), Some(now + self.pause));
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
    }

    fn close(&mut self) {
        (self.is_closing, self.next_start) = (true, None);
        self.reader.iter_mut().for_each(Reader::stop);
    }
}

/// What the owner, and through it `-check`, is told about a source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SourceStatus {
    pub id: u32,
    /// `stdin`, or the source's name in its `FOLLOW`.
    pub name: String,
    pub services: Vec<String>,
    /// Why the source gives no lines.
    pub fault: Option<String>,
}

/// What is wrong with the sources of all the filters on one state file. A standard input that has
/// ended is no fault while another source gives the same services, as after syslogd's restart.
pub fn source_faults(sources: &[SourceStatus]) -> Vec<Fault> {
    let is_given = |service: &String| {
        let mut working = sources.iter().filter(|it| it.name != "stdin" || it.fault.is_none());
        working.any(|it| it.services.contains(service))
    };
    let mut messages = Vec::new();
    for SourceStatus { name, services, fault, .. } in sources {
        match (name.split(' ').next(), fault) {
            (_, None) => {}
            (Some("stdin"), _) => {
                messages.extend(services.iter().filter(|it| !is_given(it)).map(|it| {
                    let fix = "restart the filter, or give the service a FOLLOW";
                    format!("no line of {it} can come: the filter's stdin has ended; {fix}")
                }))
            }
            (kind, Some(cause)) => {
                let fix = match kind {
                    Some("PIPE") => "restart the filter",
                    _ => "correct its FOLLOW, or start what writes there",
                };
                messages.push(format!("{name} gives no lines: {cause}; {fix}"));
            }
        }
    }
    messages.iter().map(|message| Fault::new("source", message)).collect()
}

/// How often each source has given one event.
#[derive(Default)]
struct Copies {
    by_source: Vec<(u32, u32)>,
    seen: Millis,
}

/// Counts a line once when two sources of one service both carry it, as a file and the journal may.
struct Duplicates {
    table: LruMap<u64, Copies>,
    key: Key,
}

impl Default for Duplicates {
    fn default() -> Self {
        Self { table: LruMap::new(DUPLICATE_LIMIT), key: Key::random() }
    }
}

impl Duplicates {
    /// How many of the event's copies no other source has given.
    fn new_copies(&mut self, event: &Event, source: u32, now: Millis) -> u32 {
        let (high, low) = event.address.map_or((0, 0), words);
        let link = if let Link::Process(id) | Link::Session(id) = event.link { id } else { 0 };
        let small = u64::from(event.kind.index) << 48
            | u64::from(event.port.unwrap_or(0)) << 32
            | u64::from(event.count);
        let parts = [high, low, link, event.origin, event.account.unwrap_or(0)];
        let id = parts.into_iter().fold(small, |id, part| self.key.pair(id, part));
        while self.table.oldest().is_some_and(|it| now - it.seen > DUPLICATE_DELAY) {
            self.table.pop_oldest();
        }
        let copies = self.table.entry(id);
        let most = copies.by_source.iter().map(|&(_, count)| count).max().unwrap_or(0);
        let known = copies.by_source.iter().position(|&(it, _)| it == source);
        let count =
            known.map_or(0, |at| copies.by_source.swap_remove(at).1).saturating_add(event.copies);
        copies.by_source.push((source, count));
        copies.seen = now;
        count.saturating_sub(most)
    }
}
