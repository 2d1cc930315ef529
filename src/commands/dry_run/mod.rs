//! `-n`, `-replay` and `-explain`: reads stdin or the named files in a sandbox, and prints rows.

mod simulation;

use crate::base::error::{Error, Status};
use crate::base::hash::Key;
use crate::base::time::{Millis, SECOND};
use crate::host::Resolver;
use crate::input::lines::Lines;
use crate::input::log_file::{self, LogFile, Text};
use crate::input::source::{self, DRAIN_LIMIT};
use crate::report::rows::Progress;
use crate::report::{messages, remark, unread};
use crate::rules::scanner::Scanner;
use crate::rules::unread::Unread;
use crate::settings::{DryRun, Settings};
use crate::sys::{self, Interest, Poll, Sandbox, SandboxError, Signal, Signals, User};
use memchr::memchr_iter;
use simulation::Simulation;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;

/// When a pipe has been silent this long, a replay prints what it was holding back.
const IDLE_TIME: Millis = 2 * SECOND;
/// How often this host's addresses are read at most: DHCP and SLAAC change them.
const REFRESH_INTERVAL: Millis = SECOND;
/// The sandbox allows no new process, so decompressors are started ahead, but no more than these.
const ARCHIVE_LIMIT: usize = 64;

struct Run {
    simulation: Simulation,
    scanner: Scanner,
    services: Vec<String>,
    reported: Unread,
    signals: Signals,
    /// Its child reads this host's addresses, which the sandbox hides.
    resolver: Resolver,
    next_refresh: Millis,
    has_warned_of_own_addresses: bool,
    prints_to_terminal: bool,
    progress: Progress,
    /// The total size of the files that have been read.
    bytes_done: u64,
    long_lines: u64,
    /// The error about the first compressed data that was found among the lines.
    compressed_error: Option<Error>,
    /// This is set when a write to stdout fails, which ends the run.
    output_error: Option<io::Error>,
}

pub fn run(mode: DryRun, settings: Settings) -> Result<(), Error> {
    let user = settings.reader_user();
    let mut resolver = Resolver::new(user);
    let (exempt, warnings) = resolver.exempt(&settings.policy);
    settings.warnings.iter().chain(&warnings).for_each(|warning| remark(warning));
    let logs = log_file::open_all(&settings.replayed_files)?;
    let (key, size) = (Key::random(), logs.iter().map(|log| log.size).sum());
    let mut run = Run {
        signals: Signals::catch().map_err(Error::system)?,
        simulation: Simulation::new(mode, &settings, exempt, key),
        services: settings.selection.sets.iter().map(|set| set.name.clone()).collect(),
        scanner: Scanner::new(settings.selection, key),
        reported: Unread::default(),
        resolver,
        next_refresh: 0,
        has_warned_of_own_addresses: false,
        prints_to_terminal: io::stdout().is_terminal(),
        progress: Progress::new(mode.on_own_stamps && !settings.verbose, size),
        bytes_done: 0,
        long_lines: 0,
        compressed_error: None,
        output_error: None,
    };
    if mode.explains && settings.verbose {
        run.scanner.explain_misses();
    }
    if settings.replayed_files.is_empty() && io::stdin().is_terminal() {
        remark("reading log lines from the terminal; to read a file, name it");
    }
    // A dry run parses text that strangers wrote, and needs no privilege for it.
    let has_archives = logs.iter().any(LogFile::is_compressed);
    let refused = if has_archives { sys::give_up_privileges(user) } else { confine(user) };
    if let Some(cause) = refused.into_iter().find_map(SandboxError::keeps_root) {
        remark(&format!("cannot give up root: {cause}; going on"));
    }
    let outcome = run.read_all(&log_file::oldest_first(logs)?, user);
    run.simulation.flush();
    run.progress.clear();
    run.print_rows();
    if let Some(cause) = run.output_error {
        return super::check_output(Err(cause));
    }
    outcome?;
    if let long_lines @ 1.. = run.long_lines + run.scanner.dropped() {
        remark(&messages::long_lines(long_lines));
    }
    run.warn_of_unread(true);
    if mode.on_own_stamps {
        run.simulation.summarise(run.scanner.lines);
    }
    run.compressed_error.map_or(Ok(()), Err)
}

/// A step that the system refuses gets no warning, since a dry run is confined only where it can be.
fn confine(user: User) -> Vec<SandboxError> {
    // The first use of local time loads the zone's file.
    sys::zone_offset(0);
    sys::confine(Sandbox::DryRun, user)
}

impl Run {
    /// Enters the sandbox, unless that has been done, as soon as every decompressor is running.
    fn read_all(&mut self, logs: &[LogFile], user: User) -> Result<(), Error> {
        let archives = (0..logs.len()).filter(|&index| logs[index].is_compressed());
        let (early, late) = logs.split_at(archives.rev().nth(ARCHIVE_LIMIT).map_or(0, |it| it + 1));
        early.iter().try_for_each(|log| self.read(log, log.text()?))?;
        let texts = late.iter().map(LogFile::text).collect::<Result<Vec<Text>, Error>>()?;
        if !sys::is_confined() {
            confine(user);
        }
        late.iter().zip(texts).try_for_each(|(log, text)| self.read(log, text))
    }

    fn read(&mut self, log: &LogFile, mut text: Text) -> Result<(), Error> {
        if self.signals.has_stopped || self.output_error.is_some() {
            return Ok(());
        }
        let mut lines = Lines::default().for_json(self.scanner.reads_json());
        let lines_before = self.scanner.lines;
        self.scanner.start_file();
        self.simulation.start_file(log, lines_before);
        let (mut stop_after_byte, mut is_last): (Option<u64>, bool) = (None, false);
        while !is_last && self.output_error.is_none() {
            let bytes = self.bytes_done + log.position();
            self.progress.show(bytes, self.scanner.lines, self.simulation.blocks());
            let mut poll = Poll::default();
            poll.add(Interest::Read(text.input.as_fd()));
            poll.add(Interest::Read(self.signals.as_fd()));
            let may_idle = log.size.is_none() && self.simulation.is_holding();
            let wait = may_idle.then_some(IDLE_TIME).or(self.simulation.time_until_due());
            stop_after_byte.map(|_| 0).or(wait).into_iter().for_each(|wait| poll.wake_in(wait));
            poll.wait();
            if poll.is_ready(self.signals.as_fd()) && self.signals.take().contains(&Signal::Stop) {
                stop_after_byte.get_or_insert(lines.bytes_read + DRAIN_LIMIT);
            }
            let is_readable = poll.is_ready(text.input.as_fd());
            is_last = stop_after_byte.is_some_and(|last| !is_readable || lines.bytes_read > last);
            let read = || lines.read(&mut text.input).map(|it| it.is_some());
            let chunk = match (is_readable && !is_last).then(read) {
                Some(Ok(true)) => lines.complete(),
                Some(Ok(false)) => {
                    // A damaged archive may end within an address, so its last line is not read.
                    text.finish(log)?;
                    is_last = true;
                    lines.take_unfinished()
                }
                Some(Err(cause)) if !source::is_transient(&cause) => {
                    return Err(log.unreadable(&cause))
                }
                _ => &[],
            };
            self.refresh_own_addresses();
            self.note_compressed(log, chunk, self.scanner.lines - lines_before);
            self.simulation.read(&mut self.scanner, chunk);
            if may_idle && !is_readable {
                self.simulation.flush();
            }
            self.print_rows();
            // A pipe may never end, so its warnings cannot wait. Those of a file do, since a later
            // line may yet be recognised.
            if log.size.is_none() && !is_last && self.simulation.time_is_real() {
                self.warn_of_unread(false);
            }
        }
        self.bytes_done += log.size.unwrap_or(0);
        self.long_lines += lines.dropped;
        self.check_format(log, &lines.head, self.scanner.lines - lines_before)
    }

    fn warn_of_unread(&mut self, has_ended: bool) {
        let new = self.scanner.unread(has_ended).beyond(&mut self.reported);
        unread::of_source(new.source).into_iter().for_each(remark);
        unread::of_sets(new, &self.services).for_each(|warning| remark(&warning));
    }

    fn refresh_own_addresses(&mut self) {
        let now = sys::uptime();
        if now < self.next_refresh {
            return;
        }
        self.next_refresh = now + REFRESH_INTERVAL;
        match self.resolver.own_addresses() {
            Ok(addresses) => self.simulation.exempt_own(addresses),
            Err(_) if std::mem::replace(&mut self.has_warned_of_own_addresses, true) => {}
            Err(cause) => remark(&format!(
                "cannot list this host's own addresses: {cause}; name them with -ignore"
            )),
        }
    }

    fn note_compressed(&mut self, log: &LogFile, chunk: &[u8], lines_before: u64) {
        if self.compressed_error.is_some() {
            return;
        }
        if let Some(at) = log_file::find_compressed(chunk) {
            let line = lines_before + 1 + memchr_iter(b'\n', &chunk[..at]).count() as u64;
            let message = format!(
                "compressed data at line {line} was not read: name the files instead of joining them"
            );
            self.compressed_error = Some(log.error(Status::BadInput, &message));
        }
    }

    fn print_rows(&mut self) {
        let Simulation { rows, remarks, .. } = &mut self.simulation;
        if !remarks.is_empty() || (!rows.is_empty() && self.prints_to_terminal) {
            self.progress.clear();
        }
        remarks.drain(..).for_each(|message| remark(&message));
        if self.output_error.is_none() {
            self.output_error =
                io::stdout().write_all(rows).and_then(|()| io::stdout().flush()).err();
        }
        rows.clear();
    }

    /// Fails for input that is not a log in a known format, which would otherwise look like a clean
    /// log.
    fn check_format(&self, log: &LogFile, head: &[u8], lines: u64) -> Result<(), Error> {
        let is_suspect = !self.scanner.has_understood() || log.name.is_some();
        match log_file::complaint(head).filter(|_| is_suspect) {
            Some(complaint) => Err(log.error(Status::BadInput, &complaint)),
            None if lines <= 1 && log_file::ends_lines_in_cr(head) => Err(log.error(
                Status::BadInput,
                "the input's lines end in CR alone: pipe it through tr '\\r' '\\n'",
            )),
            None => Ok(()),
        }
    }
}
