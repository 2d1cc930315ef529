//! All of a filter's sources, each with its own reader. It starts a source's program again when
//! that ends, and changes the readers when the settings change.

use super::duplicates::Duplicates;
use super::follow::{self, Program};
use super::process::{Input, Reader, ReaderSettings};
use crate::base::error::Error;
use crate::base::event::Event;
use crate::base::hash::Key;
use crate::base::time::{Millis, MINUTE, SECOND};
use crate::input::source;
use crate::report::log::Log;
use crate::settings::sources::Origin;
use crate::settings::values::Settings;
use crate::sys::{self, Poll};

/// The pause before a program is started again doubles from the shortest to the longest. It is the
/// shortest again once the program has run for as long as the longest.
const SHORTEST_PAUSE: Millis = SECOND;
const LONGEST_PAUSE: Millis = MINUTE;

struct Source {
    /// The id stays the same through reloads and restarts.
    id: u32,
    origin: Origin,
    settings: ReaderSettings,
    reader: Option<Reader>,
    program: Option<Program>,
    started: Millis,
    /// When to start the program again. None while it runs, and once it has ended for good.
    next_start: Option<Millis>,
    pause: Millis,
    /// Why the source gives no lines.
    fault: Option<String>,
    /// Set if the source is to be dropped once the lines in its pipe have been read.
    is_closing: bool,
}

pub struct Sources {
    sources: Vec<Source>,
    next_id: u32,
    /// None unless some service has two sources.
    duplicates: Option<Duplicates>,
    log: Log,
    pub is_stopping: bool,
    /// Set when `statuses` would give something new.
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

    /// Starts what is new, ends what is gone, and gives the rest their new rules without losing a line.
    pub fn configure(&mut self, settings: &Settings, key: Key) -> Result<(), Error> {
        let (user, mut read, mut shared) = (settings.reader_user(), 0, 0);
        for wanted in &settings.sources {
            let (selection, name) = (settings.selection_for(wanted), wanted.origin.to_string());
            let new = ReaderSettings { selection, key, user, name };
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
            |source: &&mut Source| settings.sources.iter().all(|it| it.origin != source.origin);
        self.sources.iter_mut().filter(is_gone).for_each(Source::close);
        (self.duplicates, self.have_changed) = ((shared != 0).then(Duplicates::default), true);
        Ok(())
    }

    fn add(&mut self, origin: Origin, settings: ReaderSettings) -> Result<(), Error> {
        let input = match &origin {
            Origin::Stdin => Some(source::stdin()?),
            Origin::Pipe(path) => Some(source::named_pipe(path)?),
            _ => None,
        };
        let reader = input
            .map(|input| Reader::start(input, settings.clone(), self.log.clone()))
            .transpose()?;
        self.next_id = self.next_id.wrapping_add(1);
        let mut source = Source {
            id: self.next_id,
            origin,
            settings,
            reader,
            program: None,
            started: 0,
            next_start: None,
            pause: SHORTEST_PAUSE,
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
        let status = |source: &Source| SourceStatus {
            id: source.id,
            name: source.settings.name.clone(),
            services: source.services().map(str::to_owned).collect(),
            fault: source.fault.clone(),
        };
        self.sources.iter().filter(|it| !it.is_closing).map(status).collect()
    }

    pub fn stop(&mut self) {
        self.is_stopping = true;
        self.sources.iter_mut().for_each(Source::close);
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
            source.next_start.into_iter().for_each(|at| poll.wake_in(at - sys::uptime()));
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
            if let Some(outcome) = reader.take_outcome() {
                self.note_end(index, outcome);
            }
        }
        self.sources.retain(|it| !it.is_closing || it.reader.is_some());
    }

    fn note_end(&mut self, index: usize, outcome: Result<(), Error>) {
        let source = &mut self.sources[index];
        (source.reader, self.have_changed) = (None, true);
        match source.program.take().map(Program::end) {
            _ if source.is_closing => {}
            Some(ending) => source.fail(format!("its program has ended ({ending})"), &self.log),
            None => {
                let fault = outcome.as_ref().err().map_or("it has ended", |it| &it.message);
                source.fault = Some(fault.to_owned());
                self.error = outcome.err();
                self.warn_of_lost_services(index);
            }
        }
    }

    fn warn_of_lost_services(&self, ended: usize) {
        let others = || self.sources.iter().filter(|it| it.origin.is_followed() && !it.is_closing);
        let is_lost =
            |service: &&str| others().all(|other| other.services().all(|it| it != *service));
        let lost: Vec<&str> = self.sources[ended].services().filter(is_lost).collect();
        if !lost.is_empty() && others().next().is_some() {
            let lost = lost.join(", ");
            self.log.warning(format!("stdin has ended, and no FOLLOW gives the lines of {lost}"));
        }
    }
}

impl Source {
    fn services(&self) -> impl Iterator<Item = &str> {
        self.settings.selection.services()
    }

    fn start_program(&mut self, log: &Log) {
        self.started = sys::uptime();
        let (program, output) = match Program::start(&self.origin) {
            Ok(started) => started,
            Err(cause) => return self.fail(cause, log),
        };
        match Reader::start(output, self.settings.clone(), log.clone()) {
            Ok(reader) => (self.program, self.reader) = (Some(program), Some(reader)),
            Err(error) => {
                program.end();
                return self.fail(error.message, log);
            }
        }
        self.fault = follow::why_unreadable(&self.origin);
        if let Some(fault) = &self.fault {
            log.warning(format!("{}: {fault}; waiting for it", self.origin));
        }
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
