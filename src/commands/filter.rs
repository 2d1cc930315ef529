//! The filter itself: reads lines until the end of input, and has the guard act on them.

use super::own_addresses::OwnAddresses;
use crate::error::Error;
use crate::firewall::inspection::{Grade, Inspection};
use crate::firewall::target::Firewall;
use crate::guard::{spawn, Books, Guard};
use crate::input::source::{Arrival, Source};
use crate::ledger::Change;
use crate::report::log::Log;
use crate::report::{lockout_log, messages};
use crate::rules::scanner::Scanner;
use crate::settings::Settings;
use crate::sys::Signal;
use crate::time::Millis;
use std::sync::mpsc;

/// So many lines without one header are no accident.
const MANY_LINES: u64 = 50;
const BACKLOG_LIMIT: usize = 4 << 20;

struct Reader<'a> {
    guard: &'a Guard,
    scanner: Scanner,
    own_addresses: OwnAddresses,
    /// Lines that came while the books were busy. BSD's pipe holds only a few milliseconds of a flood.
    backlog: Vec<u8>,
}

pub fn run(settings: Settings) -> Result<(), Error> {
    let firewall = settings.firewall()?.clone();
    let mut source = settings.pipe.as_deref().map_or_else(Source::stdin, Source::named_pipe)?;
    let guard = Guard::open(&settings)?;
    settings.warnings.into_iter().for_each(|warning| guard.log.warning(warning));
    let scanner = Scanner::new(settings.selection, guard.with_books(|books, _| books.ledger.key));
    let mut reader = Reader {
        guard: &guard,
        scanner,
        own_addresses: OwnAddresses::default(),
        backlog: Vec::new(),
    };
    guard.with_books(|books, now| reader.resume(books, now));
    let (prepared, is_prepared) = mpsc::channel();
    let worker = guard.start_worker(&firewall, move |courier| {
        let _ = prepared.send(courier.prepare());
    })?;
    let log = guard.log.clone();
    // On a thread of its own, so that neither lines nor blocks wait for it.
    let inspector = spawn(move || {
        if is_prepared.recv() == Ok(true) {
            warn_if_useless(&firewall, &log)
        }
    })?;
    guard.listen()?;
    let outcome = reader.read_all(&mut source);
    let closed = guard.close(worker);
    let _ = inspector.join();
    guard.log.flush();
    outcome.and(closed)
}

fn warn_if_useless(firewall: &Firewall, log: &Log) {
    let findings = Inspection::of(&*firewall.backend()).findings;
    findings
        .into_iter()
        .filter(|it| it.grade == Grade::Failure)
        .for_each(|it| log.warning(format!("not protecting: {}", it.text)));
}

impl Reader<'_> {
    /// Puts the live bans back, since a reboot or a reload may have emptied the firewall.
    fn resume(&mut self, books: &mut Books, now: Millis) {
        self.refresh_own_addresses(books, now);
        let ledger = &mut books.ledger;
        ledger.catch_up(now);
        let standing = ledger.standing_orders();
        ledger.changes.extend(standing.into_iter().map(Change::Order));
    }

    fn refresh_own_addresses(&mut self, books: &mut Books, now: Millis) {
        if let Some(warning) = self.own_addresses.refresh(&mut books.ledger.policy, now) {
            self.guard.log.warning(warning);
        }
    }

    fn read_all(&mut self, source: &mut Source) -> Result<(), Error> {
        let (mut patience, mut dropped) = (Some(0), 0);
        loop {
            match source.next(patience)? {
                Arrival::Lines(block)
                    if self.backlog.len() < BACKLOG_LIMIT && self.guard.is_busy() =>
                {
                    self.backlog.extend_from_slice(block);
                    patience = Some(1);
                }
                Arrival::Lines(block) => patience = self.read(block),
                Arrival::Signals(signals) => {
                    signals.into_iter().for_each(|signal| self.obey(signal));
                    patience = Some(0);
                }
                Arrival::End(rest) => {
                    self.read(rest);
                    return Ok(());
                }
            }
            if let more @ 1.. =
                source.lines().dropped - std::mem::replace(&mut dropped, source.lines().dropped)
            {
                self.guard.log.fault("long line", messages::long_lines(more));
            }
        }
    }

    /// Gives the time until something next falls due.
    fn read(&mut self, block: &[u8]) -> Option<Millis> {
        self.guard.with_books(|books, now| {
            self.refresh_own_addresses(books, now);
            let Books { ledger, recent, .. } = books;
            let (lines_before, wall_clock) = (self.scanner.lines, now + self.guard.clock.drift());
            ledger.advance(now);
            for lines in [&std::mem::take(&mut self.backlog), block] {
                self.scanner.scan(lines, true, |found| {
                    recent.count(
                        found.event.kind.name,
                        ledger.record(found.event, now).failures,
                        wall_clock,
                    );
                });
            }
            recent.lines += self.scanner.lines - lines_before;
            if self.scanner.lacks_headers()
                && lines_before < MANY_LINES
                && self.scanner.lines >= MANY_LINES
            {
                self.guard.log.warning(format!("not protecting: {}", messages::NO_HEADERS));
            }
            ledger.next_due().map(|due| due - now)
        })
    }

    fn obey(&self, signal: Signal) {
        match signal {
            Signal::Reopen => self.guard.log.reopen(),
            Signal::Dump => {
                let (listing, now) =
                    self.guard.with_books(|books, now| (books.ledger.listing(now), now));
                self.guard.log.dump(lockout_log::dump(&listing, now));
            }
            Signal::Stop | Signal::Wake => {}
        }
    }
}
