//! `-n`, `-replay` and `-explain`: the same scanner and ledger as the filter's, with rows for a firewall.

use crate::error::{Error, Status};
use crate::hash::Key;
use crate::input::lines::Lines;
use crate::input::source::{self, DRAIN_LIMIT};
use crate::input::timeline::Timeline;
use crate::input::{foreign, header, without_debris};
use crate::ledger::blocks::Delivery;
use crate::ledger::exempt::Exempt;
use crate::ledger::policy::Policy;
use crate::ledger::{Change, Ledger};
use crate::own_addresses::OwnAddresses;
use crate::report::progress::Progress;
use crate::report::tally::{Ranking, Tally};
use crate::report::{messages, remark, rows, summary};
use crate::rules::scanner::{Found, Scanner};
use crate::settings::{DryRun, Settings};
use crate::sys::{self, Interest, Poll, Signal, Signals};
use crate::time::{Clock, Millis};
use memchr::memrchr;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;

struct Run {
    mode: DryRun,
    verbose: bool,
    has_named_gateway: bool,
    policy: Policy,
    ledger: Ledger,
    clock: Clock,
    timeline: Timeline,
    first_moment: Option<Millis>,
    tally: Tally,
    ranking: Ranking,
    /// The rows of the current block of lines.
    rows: Vec<u8>,
}

pub fn run(mode: DryRun, mut settings: Settings) -> Result<(), Error> {
    let exempt = settings.look_up_exempt();
    settings.warnings.iter().for_each(|warning| remark(warning));
    // Root's dry run reads text that strangers wrote too, and needs no privilege for it.
    if let Some(Err(cause)) =
        (sys::user_id() == 0).then(|| sys::become_user(settings.reader_user()))
    {
        remark(&format!("cannot give up root: {cause}; going on"));
    }
    let (key, clock) = (Key::random(), Clock::start());
    let mut input = source::stdin()?;
    let mut signals = Signals::catch().map_err(Error::system)?;
    let mut scanner = Scanner::new(settings.selection, key);
    let mut lines = Lines::default().for_json(scanner.reads_json());
    let mut own_addresses = OwnAddresses::default();
    let mut run = Run {
        mode,
        verbose: settings.verbose,
        has_named_gateway: false,
        ledger: Ledger::for_dry_run(&settings.policy, key),
        policy: settings.policy,
        clock,
        timeline: Timeline::new(clock.now()),
        first_moment: None,
        tally: Tally::default(),
        ranking: Ranking::default(),
        rows: Vec::new(),
    };
    run.ledger.assume_exempt(exempt);
    let size = input.metadata().ok().filter(|facts| facts.is_file()).map(|facts| facts.len());
    let mut progress = Progress::new(mode.on_own_stamps && !settings.verbose, size);
    if io::stdin().is_terminal() {
        remark("reading log lines from the terminal; for a file, add < FILE");
    }
    let mut stop_after_byte: Option<u64> = None;
    loop {
        progress.show(lines.bytes_read, scanner.lines, run.tally.blocks);
        let mut poll = Poll::default();
        [input.as_fd(), signals.as_fd()].into_iter().for_each(|fd| poll.add(Interest::Read(fd)));
        let due =
            run.ledger.next_due().filter(|_| !mode.on_own_stamps).map(|due| due - clock.now());
        stop_after_byte.map(|_| 0).or(due).into_iter().for_each(|wait| poll.wake_in(wait));
        poll.wait();
        if poll.is_ready(signals.as_fd()) && signals.take().contains(&Signal::Stop) {
            stop_after_byte.get_or_insert(lines.bytes_read + DRAIN_LIMIT);
        }
        let is_readable = poll.is_ready(input.as_fd());
        let is_stopped =
            stop_after_byte.is_some_and(|last| !is_readable || lines.bytes_read > last);
        let (block, is_last) = match (is_readable && !is_stopped)
            .then(|| lines.read(&mut input).map(|it| it.is_some()))
        {
            Some(Ok(true)) => (lines.complete(), false),
            Some(Ok(false)) => (lines.take_unfinished(), true),
            Some(Err(cause)) if !source::is_transient(&cause) => {
                return Err(source::unreadable(&cause))
            }
            _ => (&[][..], is_stopped),
        };
        match own_addresses.refresh(clock.now()) {
            Ok(true) => {
                let own_addresses = own_addresses.addresses.clone();
                run.ledger.assume_exempt(Exempt { own_addresses, ..run.ledger.exempt().clone() })
            }
            Ok(false) => {}
            Err(warning) => remark(&warning),
        }
        run.read(&mut scanner, block);
        if is_last || (!run.rows.is_empty() && io::stdout().is_terminal()) {
            progress.clear();
        }
        let outcome = io::stdout().write_all(&run.rows).and_then(|()| io::stdout().flush());
        run.rows.clear();
        if outcome.is_err() {
            return super::written(outcome);
        }
        if is_last {
            break;
        }
    }
    judge_input(&lines, &scanner)?;
    if mode.on_own_stamps {
        if run.timeline.latest().is_none() && run.tally.failures() > 0 {
            remark("no line has a time stamp, so all were taken to come at once");
        }
        let _ = io::stderr().write_all(run.summary(scanner.lines).as_bytes());
    }
    Ok(())
}

/// Silence must not pass for a clean log when it was not read at all.
fn judge_input(lines: &Lines, scanner: &Scanner) -> Result<(), Error> {
    if let Some(complaint) = foreign::complaint(&lines.head).filter(|_| !scanner.understood) {
        return Err(Error::new(Status::BadInput, complaint));
    }
    if scanner.lines <= 1 && foreign::ends_lines_in_cr(&lines.head) {
        return Err(Error::new(
            Status::BadInput,
            "the input's lines end in CR alone: pipe it through tr '\\r' '\\n'",
        ));
    }
    if lines.dropped > 0 {
        remark(&messages::long_lines(lines.dropped));
    }
    if scanner.lines > 0 && scanner.lacks_headers() {
        remark(messages::NO_HEADERS);
    }
    Ok(())
}

impl Run {
    fn read(&mut self, scanner: &mut Scanner, block: &[u8]) {
        let arrival = self.clock.now();
        // The block's first and last lines move a replay's clock even if no rule knows them.
        let lines = block.trim_ascii_end();
        let first = lines.split(|&byte| byte == b'\n').next().unwrap_or_default();
        let last = &lines[memrchr(b'\n', lines).map_or(0, |at| at + 1)..];
        self.pass_time_to(first, arrival);
        let mut latest = Millis::MIN;
        scanner.scan(block, false, |found| {
            let now =
                if self.mode.on_own_stamps { self.timeline.advance(found.stamp) } else { arrival };
            if std::mem::replace(&mut latest, now) != now {
                self.first_moment = self.first_moment.or(self.timeline.latest());
                self.ledger.advance(now);
            }
            self.record(&found, now);
        });
        self.pass_time_to(last, arrival);
    }

    fn pass_time_to(&mut self, line: &[u8], arrival: Millis) {
        if !self.mode.on_own_stamps {
            self.ledger.advance(arrival);
        } else if let Some(line) = header::parse(without_debris(line)) {
            self.ledger.advance(self.timeline.advance(line.stamp));
            self.first_moment = self.first_moment.or(self.timeline.latest());
        }
        self.report_changes();
    }

    #[inline]
    fn record(&mut self, found: &Found<'_>, now: Millis) {
        let rule = found.event.kind.name;
        let charge = self.ledger.record(found.event, &self.policy, now);
        if let Some(address) =
            charge.address.filter(|_| charge.failures != 0 && self.mode.on_own_stamps)
        {
            self.tally.count(rule, charge.failures, now);
            // Among very many addresses, one that has failed once is not worth a look-up.
            if !(charge.is_first && self.ranking.has_forgotten) {
                self.ranking
                    .count(self.policy.network_of(address, self.ledger.exempt()), charge.failures);
            }
        }
        if self.mode.explains {
            // Writing to memory cannot fail.
            let _ = rows::explanation(&mut self.rows, found.line_number, &charge, rule);
        }
        if self.ledger.has_changes() {
            self.report_changes();
        }
    }

    fn report_changes(&mut self) {
        for change in self.ledger.take_changes() {
            match change {
                Change::Block { network, block, .. } if block.delivery == Delivery::New => {
                    self.tally.count_decision(&block);
                    if !self.mode.explains {
                        let drift = if self.mode.on_own_stamps { 0 } else { self.clock.drift() };
                        let _ = rows::decision(&mut self.rows, network, &block, drift);
                    }
                }
                Change::Counted { network, rule, failures, pending, .. } if self.verbose => {
                    remark(&messages::counted_failures(network, rule, failures, pending));
                }
                Change::Gateway(network)
                    if !std::mem::replace(&mut self.has_named_gateway, true) =>
                {
                    remark(&messages::gateway(network))
                }
                Change::NoRoom(network) => remark(&messages::no_room(network)),
                _ => {}
            }
        }
    }

    fn summary(&mut self, lines: u64) -> String {
        (self.tally.lines, self.tally.evictions) = (lines, self.ledger.take_evictions());
        let span = self.first_moment.zip(self.timeline.latest());
        let span = span.map(|(first, last)| {
            format!("{} to {}\n", summary::minute(first), summary::minute(last))
        });
        format!(
            "{}{}\n{}",
            span.unwrap_or_default(),
            summary::totals(&self.tally),
            summary::tables(&self.tally, &self.ranking)
        )
    }
}
