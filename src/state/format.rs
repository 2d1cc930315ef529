//! The text of the state file. rlockout(8) describes it, and every later release must read it.

use crate::hash::Key;
use crate::ledger::blocks::{Block, Phase, BLOCK_LIMIT, RENEWAL};
use crate::ledger::memory::Memory;
use crate::ledger::offenders::Offender;
use crate::ledger::policy::TRACKED_LIMIT;
use crate::ledger::window::{Hit, Standing, Window, HIT_LIMIT};
use crate::network::Network;
use crate::report::tally::Tally;
use crate::rules::{is_valid_title, RuleName};
use crate::sync::lock;
use crate::sys;
use crate::time::{self, Clock, Millis, DAY, HOUR, LONGEST, SECOND};
use std::collections::BTreeSet;
use std::io::{self, BufRead, Read, Write};
use std::str::FromStr;
use std::sync::Mutex;

const TITLE: &str = "rlockout state ";
const VERSION: u32 = 1;
const LINE_LIMIT: u64 = 64 * HIT_LIMIT as u64;
const NAME_LIMIT: usize = 8192;
/// The year 33,000 or so: beyond any clock, and far from overflow.
const TIME_LIMIT: Millis = 1_000_000_000_000_000;
/// Across a reboot, a wall clock that says more than this has passed is taken to be wrong.
const LONGEST_ABSENCE: Millis = 366 * DAY;

const PHASES: [(&str, Phase); 3] =
    [("untimed", Phase::Untimed), ("banned", Phase::Banned), ("over", Phase::Over)];
const STANDINGS: [(&str, Standing); 5] = [
    ("t", Standing::Tentative),
    ("c", Standing::Counted),
    ("b", Standing::Blocked),
    ("s", Standing::Spent),
    ("f", Standing::Forgiven),
];

/// One reading of all the clocks.
#[derive(Clone, Debug)]
pub struct Moment {
    /// On the ledger's clock.
    pub now: Millis,
    pub wall: Millis,
    pub uptime: Millis,
    pub boot: Option<String>,
}

impl Moment {
    pub fn read(clock: Clock) -> Self {
        let uptime = sys::uptime();
        Self {
            now: clock.booted_at + uptime,
            wall: time::wall_clock(),
            uptime,
            boot: sys::boot_id(),
        }
    }

    /// Within one boot the wall clock is not asked at all. Otherwise it is believed if it can be
    /// right, and if not, only the time that has surely passed is counted.
    fn elapsed_since(&self, saved: &Self) -> Millis {
        let by_uptime = self.uptime - saved.uptime;
        let least = if by_uptime >= 0 { by_uptime } else { self.uptime };
        match self.wall - saved.wall {
            _ if self.boot.is_some() && self.boot == saved.boot && by_uptime >= 0 => by_uptime,
            by_wall @ 0..=LONGEST_ABSENCE => by_wall,
            _ => least,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Saved {
    pub key: Key,
    pub totals: Tally,
    pub memory: Memory,
}

#[derive(Debug)]
pub enum Unreadable {
    Damaged { line: usize },
    Newer { version: u32 },
    Io(io::Error),
}

fn word_for<T: PartialEq>(table: &[(&'static str, T)], value: T) -> &'static str {
    table.iter().find(|(_, known)| *known == value).map_or("", |(word, _)| word)
}

pub fn write(out: &mut impl Write, saved: &Saved, moment: &Moment) -> io::Result<()> {
    let Saved { key, totals, memory } = saved;
    let wall = |at: Millis| at + moment.wall - moment.now;
    writeln!(out, "{TITLE}{VERSION}")?;
    writeln!(
        out,
        "saved {} {} {}",
        moment.wall,
        moment.uptime,
        moment.boot.as_deref().unwrap_or("-")
    )?;
    writeln!(out, "key {} {}", key.0, key.1)?;
    let Tally { lines, forgiven, blocks, unblocks, evictions, firewall_errors, .. } = totals;
    writeln!(out, "totals {lines} {forgiven} {blocks} {unblocks} {evictions} {firewall_errors}")?;
    for (rule, failures) in &totals.by_rule {
        writeln!(out, "rule {failures} {rule}")?;
    }
    for (hour, failures) in &totals.by_hour {
        writeln!(out, "hour {} {failures}", hour * HOUR)?;
    }
    for (network, block) in &memory.blocks {
        let Block { length, rung, failures, rule, .. } = block;
        let [since, until, changed, ordered] =
            [block.since, block.until, block.changed, block.ordered].map(wall);
        let (phase, owed) = (word_for(&PHASES, block.phase), u8::from(block.owed));
        writeln!(out, "block {network} {phase} {since} {until} {changed} {ordered} {length} {rung} {failures} {owed} {rule}")?;
    }
    for (network, offender) in memory.offenders.iter().filter(|(_, it)| !it.window.hits.is_empty())
    {
        write!(out, "count {network}")?;
        for (index, hit) in offender.window.hits.iter().enumerate() {
            let (separator, standing) =
                (if index == 0 { ' ' } else { ',' }, word_for(&STANDINGS, hit.standing));
            write!(
                out,
                "{separator}{}:{}:{}:{}:{standing}",
                wall(hit.at),
                hit.id,
                hit.fingerprint,
                hit.group
            )?;
        }
        writeln!(out, " {}", offender.rule)?;
    }
    writeln!(out, "end")
}

/// Gives the times on the clock that `moment` was read from.
pub fn read(input: impl BufRead, moment: &Moment) -> Result<Saved, Unreadable> {
    read_latest(input, moment, TRACKED_LIMIT)
}

/// May leave out all but the `wanted` counts seen last, so that the file's size does not set ours.
pub fn read_latest(
    mut input: impl BufRead,
    moment: &Moment,
    wanted: usize,
) -> Result<Saved, Unreadable> {
    let mut saved = Saved { key: Key(0, 0), totals: Tally::default(), memory: Memory::default() };
    let (mut buffer, mut shift) = (Vec::new(), 0);
    for line in 1.. {
        buffer.clear();
        (&mut input).take(LINE_LIMIT).read_until(b'\n', &mut buffer).map_err(Unreadable::Io)?;
        let text = buffer.strip_suffix(b"\n").and_then(|text| std::str::from_utf8(text).ok());
        let mut fields = Fields {
            rest: text.ok_or(Unreadable::Damaged { line })?,
            separator: ' ',
            shift,
            now: moment.now,
        };
        if line == 1 {
            match fields
                .rest
                .strip_prefix(TITLE)
                .and_then(|rest| rest.split(' ').next()?.parse().ok())
            {
                Some(VERSION) => continue,
                Some(version) if version > VERSION => return Err(Unreadable::Newer { version }),
                _ => return Err(Unreadable::Damaged { line }),
            }
        }
        let understood = match (line, fields.word()) {
            (2, Some("saved")) => fields
                .moment()
                .map(|then| shift = moment.now - moment.elapsed_since(&then) - then.wall),
            (3, Some("key")) => {
                fields.value().zip(fields.value()).map(|(a, b)| saved.key = Key(a, b))
            }
            (4.., Some("end")) if input.fill_buf().map_err(Unreadable::Io)?.is_empty() => break,
            (4.., Some(record)) => read_record(record, &mut fields, &mut saved),
            _ => None,
        };
        understood.filter(|()| fields.rest.is_empty()).ok_or(Unreadable::Damaged { line })?;
        let counts = &mut saved.memory.offenders;
        if counts.len() > wanted + wanted / 4 {
            counts.drain(..counts.len() - wanted);
        }
    }
    Ok(saved)
}

fn read_record(record: &str, fields: &mut Fields<'_>, saved: &mut Saved) -> Option<()> {
    let (totals, memory) = (&mut saved.totals, &mut saved.memory);
    match record {
        "totals" => {
            let Tally { lines, forgiven, blocks, unblocks, evictions, firewall_errors, .. } =
                totals;
            for total in [lines, forgiven, blocks, unblocks, evictions, firewall_errors] {
                *total = fields.value()?;
            }
        }
        "rule" => {
            let failures = fields.value()?;
            totals.add_to_rule(fields.rule()?, failures);
        }
        "hour" => totals.add_to_hour(fields.number(TIME_LIMIT)? / HOUR, fields.value()?),
        "block" if memory.blocks.len() < BLOCK_LIMIT => {
            memory.blocks.push((fields.value()?, fields.block()?))
        }
        "count" if memory.offenders.len() < TRACKED_LIMIT => {
            let network: Network = fields.value()?;
            let hit = |rest| Fields { rest, separator: ':', ..*fields }.hit();
            let (hits, rest) = fields.rest.split_once(' ')?;
            let hits = hits
                .split(',')
                .map(hit)
                .collect::<Option<Vec<Hit>>>()
                .filter(|hits| hits.len() <= HIT_LIMIT)?;
            fields.rest = rest;
            memory
                .offenders
                .push((network, Offender { window: Window { hits }, rule: fields.rule()? }));
        }
        _ => return None,
    }
    Some(())
}

struct Fields<'a> {
    rest: &'a str,
    separator: char,
    /// From the file's times to ours.
    shift: Millis,
    now: Millis,
}

impl<'a> Fields<'a> {
    fn word(&mut self) -> Option<&'a str> {
        let (word, rest) = self.rest.split_once(self.separator).unwrap_or((self.rest, ""));
        self.rest = rest;
        Some(word).filter(|word| !word.is_empty())
    }

    fn value<T: FromStr>(&mut self) -> Option<T> {
        self.word()?.parse().ok()
    }

    fn one_of<T: Copy>(&mut self, table: &[(&str, T)]) -> Option<T> {
        let word = self.word()?;
        table.iter().find(|(known, _)| *known == word).map(|&(_, value)| value)
    }

    fn number(&mut self, limit: Millis) -> Option<Millis> {
        self.value().filter(|number| (0..=limit).contains(number))
    }

    /// Brought within `ahead` of now, whatever the file says, so that all sums and timers stay sane.
    fn time(&mut self, ahead: Millis) -> Option<Millis> {
        let written =
            self.value::<Millis>().filter(|at| (-TIME_LIMIT..=TIME_LIMIT).contains(at))?;
        Some((written + self.shift).clamp(self.now - 2 * LONGEST, self.now + ahead))
    }

    fn past_time(&mut self) -> Option<Millis> {
        self.time(SECOND)
    }

    fn moment(&mut self) -> Option<Moment> {
        let (wall, uptime) = (self.number(TIME_LIMIT)?, self.number(TIME_LIMIT)?);
        Some(Moment { now: wall, wall, uptime, boot: Some(self.word()?.to_owned()) })
    }

    fn block(&mut self) -> Option<Block> {
        let mut block = Block {
            phase: self.one_of(&PHASES)?,
            since: self.past_time()?,
            until: self.time(2 * LONGEST)?,
            changed: self.past_time()?,
            ordered: self.past_time()?,
            length: self.number(2 * LONGEST)?,
            rung: self.number(LONGEST)?,
            failures: self.value()?,
            owed: self.one_of(&[("0", false), ("1", true)])?,
            rule: self.rule()?,
        };
        // Renewals are caught up one by one, and one is enough.
        if block.phase == Phase::Banned {
            block.ordered = block.ordered.max(self.now - RENEWAL);
        }
        Some(block)
    }

    fn hit(&mut self) -> Option<Hit> {
        let hit = Hit {
            at: self.past_time()?,
            id: self.value()?,
            fingerprint: self.value()?,
            group: self.value()?,
            standing: self.one_of(&STANDINGS)?,
        };
        self.rest.is_empty().then_some(hit)
    }

    /// The rest of the line. Names are kept for the life of the program, each once.
    fn rule(&mut self) -> Option<RuleName> {
        static NAMES: Mutex<BTreeSet<RuleName>> = Mutex::new(BTreeSet::new());
        let name = Some(std::mem::take(&mut self.rest)).filter(|name| is_valid_title(name))?;
        let mut names = lock(&NAMES);
        if !names.contains(name) && names.len() < NAME_LIMIT {
            names.insert(name.to_owned().leak());
        }
        Some(names.get(name).copied().unwrap_or("unknown"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::MINUTE;

    #[test]
    fn a_record_from_the_far_future_is_brought_to_the_present() {
        let far = TIME_LIMIT - 1;
        let text = format!("{TITLE}1\nsaved 9 9 -\nkey 1 2\nblock 203.0.113.1 banned {far} {far} {far} {far} 1000 0 5 0 a\nend\n");
        let now = 20_000 * DAY;
        let (_, block) = read(text.as_bytes(), &Moment { now, wall: now, uptime: 9, boot: None })
            .unwrap()
            .memory
            .blocks[0];
        assert_eq!([block.since, block.changed, block.ordered], [now + SECOND; 3]);
    }

    #[test]
    fn a_step_of_the_wall_clock_is_not_taken_for_time_that_passed() {
        let at = |wall, uptime, boot: Option<&str>| Moment {
            now: 0,
            wall,
            uptime,
            boot: boot.map(str::to_owned),
        };
        let (then, year) = (20_000 * DAY, 365 * DAY);
        let saved = at(then, HOUR, Some("a"));
        for (later, elapsed) in [
            (at(then + 30 * DAY, HOUR + MINUTE, Some("a")), MINUTE),
            (at(then - year, HOUR + MINUTE, Some("a")), MINUTE),
            (at(then + DAY, MINUTE, Some("b")), DAY),
            (at(then + 10 * year, MINUTE, Some("b")), MINUTE),
            (at(0, MINUTE, Some("b")), MINUTE),
            (at(then + DAY, 2 * HOUR, None), DAY),
            (at(then - year, 2 * HOUR, None), HOUR),
        ] {
            assert_eq!(later.elapsed_since(&saved), elapsed, "{later:?}");
        }
    }
}
