//! Runs the filter's own scanner and ledger, and writes rows in place of changing a firewall.

use crate::base::event::Event;
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::time::{brief, Clock, Millis, HOUR};
use crate::input::log_file::LogFile;
use crate::input::replay_clock::ReplayClock;
use crate::input::wrapper::stamp_of;
use crate::ledger::block::{Block, Delivery};
use crate::ledger::change::Change;
use crate::ledger::exempt::Exempt;
use crate::ledger::policy::Policy;
use crate::ledger::Ledger;
use crate::report::totals::{Ranking, Totals};
use crate::report::{messages, remark, rows, summary, unread};
use crate::rules::scanner::{Found, Scanner};
use crate::settings::{Cautions, DryRun, Settings};
use memchr::memrchr;
use std::io::{self, Write};
use std::mem::replace;
use std::net::IpAddr;

/// How many decisions wait at most for a 29 February to correct their year.
const UNDATED_LIMIT: usize = 8192;
/// A smaller step back, as at the end of summer time, gets no warning.
const NOTABLE_STEP_BACK: Millis = 2 * HOUR;

pub struct Simulation {
    mode: DryRun,
    verbose: bool,
    has_warned_of_gateway: bool,
    has_warned_of_host_names: bool,
    has_warned_of_step_back: bool,
    cautions: Cautions,
    given_cautions: Vec<String>,
    policy: Policy,
    ledger: Ledger,
    pub clock: Clock,
    /// A replay's clock. A line that it holds back is kept as its number and event, or as None if
    /// the line only tells the time.
    stamps: ReplayClock<Option<(u64, Event)>>,
    /// The time that the ledger was last given.
    now: Millis,
    totals: Totals,
    ranking: Ranking,
    file_name: Option<String>,
    /// The number of lines in the files before this one.
    lines_before: u64,
    /// Decisions whose year may yet be corrected.
    undated: Vec<(Network, Block)>,
    /// Whether a decision had to be printed while its year could still change.
    has_printed_guessed_year: bool,
    /// The output for stdout and for stderr. The caller prints and empties both.
    pub rows: Vec<u8>,
    pub remarks: Vec<String>,
}

impl Simulation {
    pub fn new(mode: DryRun, settings: &Settings, exempt: Exempt, key: Key) -> Self {
        let policy = settings.policy.clone();
        let (mut ledger, clock) = (Ledger::for_dry_run(&policy, key), Clock::start());
        ledger.assume_exempt(exempt);
        Self {
            mode,
            verbose: settings.verbose,
            has_warned_of_gateway: false,
            has_warned_of_host_names: false,
            has_warned_of_step_back: false,
            cautions: settings.cautions.clone(),
            given_cautions: Vec::new(),
            policy,
            ledger,
            clock,
            stamps: ReplayClock::new(clock.now()),
            now: clock.now(),
            totals: Totals::default(),
            ranking: Ranking::default(),
            file_name: None,
            lines_before: 0,
            undated: Vec::new(),
            has_printed_guessed_year: false,
            rows: Vec::new(),
            remarks: Vec::new(),
        }
    }

    pub fn start_file(&mut self, log: &LogFile, lines_before: u64) {
        self.release(false);
        self.stamps.start_file(log.written);
        (self.file_name, self.lines_before) = (log.name.clone(), lines_before);
    }

    pub fn exempt_own(&mut self, own_addresses: Vec<IpAddr>) {
        self.ledger.assume_exempt(Exempt { own_addresses, ..self.ledger.exempt().clone() })
    }

    pub fn blocks(&self) -> u64 {
        self.totals.blocks
    }

    pub fn time_is_real(&self) -> bool {
        !self.mode.on_own_stamps
    }

    /// In a replay, only lines make time pass.
    pub fn time_until_due(&self) -> Option<Millis> {
        self.ledger.next_due().filter(|_| !self.mode.on_own_stamps).map(|at| at - self.clock.now())
    }

    /// Whether `flush` has anything to do.
    pub fn is_holding(&self) -> bool {
        self.stamps.is_holding() || !self.undated.is_empty()
    }

    /// Gives the rows that were waiting for later lines.
    pub fn flush(&mut self) {
        self.release(false);
        self.write_decisions();
    }

    pub fn read(&mut self, scanner: &mut Scanner, chunk: &[u8]) {
        // The chunk's first and last lines move a replay's clock even if no rule matches them.
        let lines = chunk.trim_ascii_end();
        self.pass_time_to(lines.split(|&byte| byte == b'\n').next().unwrap_or_default());
        scanner.scan(chunk, false, |found| {
            if !self.mode.on_own_stamps
                || self.stamps.stands_at(found.stamp)
                || self.advance_to_line(&found)
            {
                self.record(found.line_number, found.event);
            }
        });
        for (number, miss) in scanner.take_misses() {
            let file = self.file_name.as_ref().map_or(String::new(), |name| format!("{name}: "));
            let (number, reason) = (number - self.lines_before, unread::of_line(miss));
            self.remarks.push(format!("{file}line {number}: {reason}"));
        }
        self.pass_time_to(&lines[memrchr(b'\n', lines).map_or(0, |at| at + 1)..]);
        if !self.stamps.timeline.may_correct_year() {
            self.write_decisions();
        }
    }

    /// Moves the clock to a line. False if the line is held back instead.
    fn advance_to_line(&mut self, found: &Found<'_>) -> bool {
        let moment = self.stamps.advance(found.stamp);
        match moment {
            Some(now) if now == self.now => {}
            Some(now) => self.advance(now),
            None => self.hold(found.stamp, Some((found.line_number, *found.event))),
        }
        moment.is_some()
    }

    fn pass_time_to(&mut self, line: &[u8]) {
        if !self.mode.on_own_stamps {
            self.advance(self.clock.now());
        } else if let Some(stamp) = stamp_of(line) {
            match self.stamps.advance(stamp) {
                Some(now) => self.advance(now),
                None => self.hold(stamp, None),
            }
        }
    }

    fn hold(&mut self, stamp: &[u8], line: Option<(u64, Event)>) {
        self.stamps.hold(stamp, line);
        self.release(true);
    }

    fn release(&mut self, can_wait: bool) {
        while let Some((now, line)) = self.stamps.release(can_wait) {
            self.advance(now);
            if let Some((line_number, event)) = line {
                self.record(line_number, &event);
            }
            let step = self.stamps.step_back.take();
            if let Some((from, to)) = step.filter(|(from, to)| from - to > NOTABLE_STEP_BACK) {
                self.warn_of_step_back(from - to);
            }
        }
    }

    fn warn_of_step_back(&mut self, length: Millis) {
        if !replace(&mut self.has_warned_of_step_back, true) {
            let step = format!("the time steps back by {}, so counts may be off", brief(length));
            self.remarks.push(match &self.file_name {
                Some(name) => format!("{name}: {step}"),
                None => format!("{step}; files that are named are read oldest first"),
            });
        }
    }

    fn advance(&mut self, now: Millis) {
        self.now = now;
        self.ledger.advance(now);
        if self.ledger.has_changes() {
            self.report_changes();
        }
    }

    fn record(&mut self, line_number: u64, event: &Event) {
        let rule = event.kind.name;
        let effect = self.ledger.record(event, &self.policy, self.now);
        if effect.failures > 0 && !self.cautions.0.is_empty() {
            self.remarks.extend(self.cautions.give(rule, &mut self.given_cautions));
        }
        if let Some(address) =
            effect.address.filter(|_| effect.failures != 0 && self.mode.on_own_stamps)
        {
            self.totals.count(rule, effect.failures, self.now);
            // Among very many addresses, one that has failed once is not worth a look-up.
            if !(effect.is_first && self.ranking.has_forgotten) {
                self.ranking
                    .count(self.policy.network_of(address, self.ledger.exempt()), effect.failures);
            }
        }
        if self.mode.explains {
            // Writing to memory cannot fail.
            let _ =
                rows::explanation(&mut self.rows, line_number - self.lines_before, &effect, rule);
            if let Some(name) = &self.file_name {
                self.rows.pop();
                let _ = writeln!(self.rows, "\t{name}");
            }
        }
        if self.ledger.has_changes() {
            self.report_changes();
        }
    }

    fn report_changes(&mut self) {
        for change in self.ledger.take_changes() {
            match change {
                Change::Block { network, block, .. } if block.delivery == Delivery::New => {
                    self.totals.count_decision(&block);
                    if !self.mode.explains {
                        self.undated.push((network, block));
                    }
                }
                Change::Counted { network, rule, failures, pending, .. } if self.verbose => {
                    remark(&messages::counted_failures(network, rule, failures, pending));
                }
                Change::Gateway(network) if !replace(&mut self.has_warned_of_gateway, true) => {
                    remark(&messages::gateway(network))
                }
                Change::HostNames(rule) if !replace(&mut self.has_warned_of_host_names, true) => {
                    remark(&messages::host_names(rule))
                }
                Change::NoRoom(network) => remark(&messages::no_room(network)),
                _ => {}
            }
        }
        if self.undated.len() >= UNDATED_LIMIT {
            self.write_decisions();
        }
    }

    fn write_decisions(&mut self) {
        let timeline = &self.stamps.timeline;
        let drift = if self.mode.on_own_stamps { timeline.correction } else { self.clock.drift() };
        for (network, block) in self.undated.drain(..) {
            self.has_printed_guessed_year |= timeline.may_correct_year();
            let _ = rows::decision(&mut self.rows, network, &block, drift);
        }
    }

    pub fn summarise(&mut self, lines: u64) {
        let correction = self.stamps.timeline.correction;
        if self.stamps.span.is_none() && self.totals.failures() > 0 {
            remark("no line has a time stamp, so all were taken to come at once");
        }
        if self.has_printed_guessed_year && correction != 0 {
            remark("the log has a 29 February, so the first rows show too late a year");
        }
        (self.totals.lines, self.totals.evictions) = (lines, self.ledger.take_evictions());
        for (hour, failures) in std::mem::take(&mut self.totals.by_hour) {
            *self.totals.of_hour(hour + correction / HOUR) = failures;
        }
        let minute = |moment: Millis| summary::minute(moment + correction);
        let span = |(first, last)| format!("{} to {}\n", minute(first), minute(last));
        let span = self.stamps.span.map(span).unwrap_or_default();
        let tables = summary::tables(&self.totals, &self.ranking);
        let text = format!("{span}{}\n{tables}", summary::totals(&self.totals));
        let _ = io::stderr().write_all(text.as_bytes());
    }
}
