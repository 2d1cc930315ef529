//! The text of the state file: one record a line, of which later ones replace earlier ones.
//! rlockout(8) describes it. Every later release must read it, and format 1 too.

use super::fields::{word_for, Fields};
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::short_list::ShortList;
use crate::base::time::{Clock, Millis, Moment, HOUR, LONGEST, SECOND};
use crate::ledger::block::{Block, BlockState, Delivery};
use crate::ledger::offenders::{Failure, FailureState, Offender, Window, FAILURE_LIMIT};
use crate::ledger::policy::Policy;
use crate::ledger::records::Record;
use crate::ledger::trusted::Trust;
use crate::ledger::Ledger;
use crate::report::totals::Totals;
use std::collections::BTreeMap;
use std::io::{self, BufRead, Read, Write};
use std::net::IpAddr;

const TITLE: &str = "rlockout state ";
const VERSION: u32 = 2;
const LINE_LIMIT: usize = 64 * FAILURE_LIMIT;
/// Reading ends after so many damaged bytes, so that a huge file of junk does not delay the start.
const DAMAGE_LIMIT: usize = 256 << 20;
const LONGEST_KEYWORD: usize = "trusted".len();
/// The latest time that is read: about the year 33,000, beyond any clock and far from overflow.
const TIME_LIMIT: Millis = 1_000_000_000_000_000;
pub const FILTER_LIMIT: usize = 256;
const NAME_LIMIT: usize = 4096;

const BLOCK_STATES: [(&str, BlockState); 3] =
    [("untimed", BlockState::Untimed), ("banned", BlockState::Banned), ("over", BlockState::Over)];
const DELIVERIES: [(&str, Delivery); 4] = [
    ("new", Delivery::New),
    ("missing", Delivery::Missing),
    ("stale", Delivery::Stale),
    ("done", Delivery::Done),
];
const FAILURE_STATES: [(&str, FailureState); 4] = [
    ("t", FailureState::Tentative),
    ("c", FailureState::Counted),
    ("b", FailureState::Blocked),
    ("s", FailureState::Spent),
];

/// How many of another filter's events and lines have been counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counted {
    pub events: u64,
    pub lines: u64,
}

/// What is saved beside the ledger. It is small, so each save compares it with the last.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub totals: Totals,
    /// The id of the boot in which the firewall's table was last seen, and the table's own id.
    pub table: Option<(String, String)>,
    /// What has been counted for each of the other filters, by the random number that it goes by.
    pub filters: BTreeMap<u64, Counted>,
    /// The last addresses of the names under `IGNORE`.
    pub names: BTreeMap<String, Vec<IpAddr>>,
    /// When each service's latest line came, by the wall clock.
    pub last_lines: BTreeMap<String, Millis>,
    /// When a blocked address was last found to go on connecting, by the wall clock.
    pub last_leak: Option<Millis>,
}

impl Summary {
    pub fn note_line(&mut self, service: String, at: Millis) {
        if self.last_lines.len() >= NAME_LIMIT {
            self.last_lines.pop_first();
        }
        self.last_lines.insert(service, at);
    }
}

pub struct State {
    pub ledger: Ledger,
    pub summary: Summary,
    /// The latest reading of the clocks. None if there is no file.
    pub saved: Option<Moment>,
    /// How many lines the file has, if more can be appended to it.
    pub lines: Option<usize>,
    /// The first line that could not be read. A last line that a crash cut short is not damage.
    pub damaged_line: Option<usize>,
}

impl State {
    pub fn new(policy: &Policy, key: Key) -> Self {
        let (ledger, summary) = (Ledger::new(policy, key), Summary::default());
        Self { ledger, summary, saved: None, lines: None, damaged_line: None }
    }
}

#[derive(Debug)]
pub enum Unreadable {
    /// Nothing in it can be used: it is no state file, or has more bans than a ledger can hold.
    Damaged {
        line: usize,
    },
    Newer {
        version: u32,
    },
    Io(io::Error),
}

/// Starts a file. `append` must follow.
pub fn begin(out: &mut impl Write, key: Key) -> io::Result<()> {
    writeln!(out, "{TITLE}{VERSION}\nkey {} {}", key.0, key.1)
}

/// Writes the records, and whatever differs between the two summaries. Gives the number of lines.
pub fn append(
    out: &mut impl Write,
    moment: &Moment,
    (old, new): (&Summary, &Summary),
    records: impl Iterator<Item = Record>,
) -> io::Result<usize> {
    let Moment { now, wall, uptime, boot } = moment;
    let mut lines = vec![format!("clock {now} {wall} {uptime} {}", boot.as_deref().unwrap_or("-"))];
    // These come first, so that a write which is cut short can lose another filter's events, but
    // never has them counted twice.
    for (id, Counted { events, lines: count }) in changed(&old.filters, &new.filters) {
        lines.push(format!("filter {id} {events} {count}"));
    }
    let gone = old.filters.keys().filter(|id| !new.filters.contains_key(id));
    lines.extend(gone.map(|id| format!("filter {id} -")));
    for (name, addresses) in changed(&old.names, &new.names) {
        let addresses: Vec<String> = addresses.iter().map(IpAddr::to_string).collect();
        lines.push(format!("name {name} {}", addresses.join(",")));
    }
    let seen = changed(&old.last_lines, &new.last_lines);
    lines.extend(seen.map(|(service, at)| format!("seen {service} {at}")));
    let leak = new.last_leak.filter(|_| new.last_leak != old.last_leak);
    lines.extend(leak.map(|at| format!("leak {at}")));
    let counters =
        |totals: &Totals| totals.clone().counters().map(|count: &mut u64| count.to_string());
    if counters(&old.totals) != counters(&new.totals) {
        lines.push(format!("totals {}", counters(&new.totals).join(" ")));
    }
    let rules = new.totals.by_rule.iter().filter(|it| !old.totals.by_rule.contains(it));
    lines.extend(rules.map(|(rule, failures)| format!("rule {failures} {rule}")));
    let hours = changed(&old.totals.by_hour, &new.totals.by_hour);
    lines.extend(hours.map(|(hour, failures)| format!("hour {} {failures}", hour * HOUR)));
    lines.iter().try_for_each(|line| writeln!(out, "{line}"))?;
    let mut count = lines.len();
    for record in records {
        write_record(out, &record)?;
        count += 1;
    }
    // The table's id comes last. Once it is saved the table is no longer seen to be new, so the
    // blocks that it lacks must be marked as missing by then.
    if let Some((boot, table)) = new.table.as_ref().filter(|_| new.table != old.table) {
        writeln!(out, "table {boot} {table}")?;
    }
    Ok(count)
}

/// The entries of `new` that `old` lacks, or has with another value.
fn changed<'a, K: Ord, V: PartialEq>(
    old: &'a BTreeMap<K, V>,
    new: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = (&'a K, &'a V)> {
    new.iter().filter(|&(key, value)| old.get(key) != Some(value))
}

fn write_record(out: &mut impl Write, record: &Record) -> io::Result<()> {
    let (keyword, network, failures, rule) = match record {
        Record::Block(network, block) => {
            let Block { since, until, changed, sent, length, rung, forget, failures, rule, .. } =
                block;
            let (state, delivery) =
                (word_for(&BLOCK_STATES, block.state), word_for(&DELIVERIES, block.delivery));
            return writeln!(out, "block {network} {state} {since} {until} {changed} {sent} {length} {rung} {forget} {failures} {delivery} {rule}");
        }
        Record::Trusted(network, Trust { login, until }) => {
            return writeln!(out, "trusted {network} {login} {until}")
        }
        Record::Forget(network) => return writeln!(out, "forget {network}"),
        Record::Count(network, offender) if offender.window.failures.is_empty() => {
            return writeln!(out, "count {network} - -")
        }
        Record::Count(network, offender) => {
            ("count", network, &offender.window.failures[..], offender.rule)
        }
        Record::Failure(network, failure, rule) => {
            ("failure", network, std::slice::from_ref(failure), *rule)
        }
    };
    write!(out, "{keyword} {network}")?;
    for (index, Failure { at, fingerprint, group, state }) in failures.iter().enumerate() {
        let (separator, state) =
            (if index == 0 { ' ' } else { ',' }, word_for(&FAILURE_STATES, *state));
        write!(out, "{separator}{at}:{fingerprint}:{group}:{state}")?;
    }
    writeln!(out, " {rule}")
}

/// Reads a whole state file. The ledger keeps no more counts than `policy` allows, so a large file
/// cannot use more memory.
///
/// Damage loses the records that it touches and no others. The format has no checksum, so damage
/// that leaves a valid record, as one digit for another does, cannot be seen.
pub fn read(mut input: impl BufRead, policy: &Policy) -> Result<State, Unreadable> {
    let mut loader = Loader::new(policy);
    let (mut buffer, mut damaged_bytes, mut lines, mut is_torn) = (Vec::new(), 0, 0, false);
    while damaged_bytes < DAMAGE_LIMIT {
        let length = next_line(&mut input, &mut buffer).map_err(Unreadable::Io)?;
        if length == 0 {
            break;
        }
        lines += 1;
        let whole = buffer.strip_suffix(b"\n");
        let text = printable_end(whole.unwrap_or(&buffer));
        is_torn = whole.is_none();
        let is_sound = match is_torn {
            true => text.len() == length && loader.version != Some(1),
            false => loader.read_line(lines, text, text.len() + 1 == length)?,
        };
        if !is_sound {
            loader.note_damage(lines);
            // A short line takes as long to read as one of the usual length.
            damaged_bytes += length.max(64);
        }
    }
    loader.finish(lines, is_torn)
}

/// Reads up to the next newline, and gives the number of bytes that were read. Of a line that is too
/// long only the end is kept, since an intact record may follow junk that has replaced a newline.
fn next_line(input: &mut impl BufRead, buffer: &mut Vec<u8>) -> io::Result<usize> {
    buffer.clear();
    let mut length = 0;
    loop {
        let more = input.take(LINE_LIMIT as u64).read_until(b'\n', buffer)?;
        length += more;
        buffer.drain(..buffer.len().saturating_sub(LINE_LIMIT));
        if more == 0 || buffer.ends_with(b"\n") || length >= DAMAGE_LIMIT {
            return Ok(length);
        }
    }
}

/// What follows the last byte that no record can hold.
fn printable_end(line: &[u8]) -> &str {
    let end = line.rsplit(|byte| !(b' '..=b'~').contains(byte)).next().unwrap_or_default();
    std::str::from_utf8(end).unwrap_or_default()
}

struct Loader {
    state: State,
    /// None while damage hides which format the file has.
    version: Option<u32>,
    has_key: bool,
    /// Whether the latest line was the one that ends a file of format 1.
    has_ended: bool,
    /// Set from a damaged line to the next clock record, since the damage may have hidden another.
    may_lack_clock: bool,
    /// The latest time at which something happened, among the records read while that is set.
    latest: Option<Millis>,
    /// Set once the file has held more live bans than the ledger can.
    is_overfull: bool,
    /// How long a ban's rung is remembered, which format 1 did not save.
    forget: Millis,
}

impl Loader {
    fn new(policy: &Policy) -> Self {
        Self {
            // If the file's key is lost, no login finds the failures from before. They still count.
            state: State::new(policy, Key::random()),
            version: None,
            has_key: false,
            has_ended: false,
            may_lack_clock: true,
            latest: None,
            is_overfull: false,
            forget: policy.forget,
        }
    }

    fn note_damage(&mut self, line: usize) {
        self.state.damaged_line.get_or_insert(line);
        self.may_lack_clock = true;
    }

    /// Reads `text`, which is the end of a line or all of it. False if the line is damaged.
    fn read_line(&mut self, line: usize, text: &str, is_all: bool) -> Result<bool, Unreadable> {
        if let Some(number) = text.strip_prefix(TITLE).filter(|_| line == 1) {
            match Fields::new(number, ' ').value() {
                Some(version) if version > VERSION => return Err(Unreadable::Newer { version }),
                _ => self.version = number.parse().ok().filter(|&version| version > 0),
            }
        }
        let stated = self.version;
        self.has_ended = is_all && text == "end" && stated != Some(2);
        if self.has_ended || (line == 1 && stated.is_some()) {
            return Ok(is_all);
        }
        let is_sound = is_all && self.read_any_format(text);
        if !is_sound {
            // Where the damage has replaced a newline, the line ends in an intact record.
            self.note_damage(line);
            let mut ends = (0..text.len()).map(|start| &text[start..]);
            let has_keyword =
                |end: &str| end.bytes().take(LONGEST_KEYWORD + 1).any(|it| it == b' ');
            ends.any(|end| has_keyword(end) && self.read_any_format(end));
        }
        if self.is_overfull {
            return Err(Unreadable::Damaged { line });
        }
        if stated.is_some_and(|it| self.version != Some(it)) || (line == 1 && is_sound) {
            // The title names the wrong format, or is gone.
            self.state.damaged_line = Some(1);
        }
        Ok(is_sound)
    }

    fn read_any_format(&mut self, text: &str) -> bool {
        let known = self.version;
        let mut versions = [2, 1].into_iter().filter(|&it| known.is_none_or(|known| known == it));
        versions.any(|version| self.read_record(version, &mut Fields::new(text, ' ')).is_some())
    }

    /// Changes nothing unless the whole record is valid.
    fn read_record(&mut self, version: u32, fields: &mut Fields<'_>) -> Option<()> {
        let summary = &mut self.state.summary;
        match (version, fields.word()?) {
            // The first clock record tells the format, whatever the title says.
            (_, "saved") if self.state.saved.is_none() => {
                let moment = read_moment(None, fields)?;
                summary.table = Some((moment.boot.clone()?, "-".to_owned()));
                self.set_clock(1, moment);
            }
            (_, "clock") if version == 2 || self.state.saved.is_none() => {
                let moment = read_moment(Some(fields.number(TIME_LIMIT)?), fields)?;
                self.set_clock(2, moment);
            }
            (_, "key") if !self.has_key => {
                let key = Key(fields.value()?, fields.value()?);
                self.state.ledger.set_key(fields.end(key)?);
                self.has_key = true;
            }
            (_, "totals") => {
                let counts = (0..if version == 1 { 6 } else { 7 }).map(|_| fields.value());
                let counts: Vec<u64> = counts.collect::<Option<_>>()?;
                let totals = summary.totals.counters().into_iter().zip(fields.end(counts)?);
                totals.for_each(|(total, count)| *total = count);
            }
            (_, "rule") => {
                let failures = fields.value()?;
                *summary.totals.of_rule(fields.rule()?) = failures;
            }
            (_, "hour") => {
                let (hour, failures) = (fields.number(TIME_LIMIT)? / HOUR, fields.value()?);
                *summary.totals.of_hour(fields.end(hour)?) = failures;
            }
            (2, "table") => {
                let table = (fields.word()?.to_owned(), fields.word()?.to_owned());
                summary.table = Some(fields.end(table)?);
            }
            (2, "seen") => {
                let (service, at) = (fields.word()?.to_owned(), fields.number(TIME_LIMIT)?);
                summary.note_line(service, fields.end(at)?);
            }
            (2, "leak") => {
                let at = fields.number(TIME_LIMIT)?;
                summary.last_leak = Some(fields.end(at)?);
            }
            (2, "name") => {
                let name = fields.word()?.to_owned();
                let addresses = fields.rest().split(',').map(|address| address.parse().ok());
                let addresses = addresses.collect::<Option<_>>()?;
                if summary.names.len() >= NAME_LIMIT {
                    summary.names.pop_first();
                }
                summary.names.insert(name, addresses);
            }
            (2, "filter") => match (fields.value()?, fields.word()?, &mut summary.filters) {
                (id, "-", filters) => drop(filters.remove(&fields.end(id)?)),
                (id, events, filters)
                    if filters.len() < FILTER_LIMIT || filters.contains_key(&id) =>
                {
                    let counted = Counted { events: events.parse().ok()?, lines: fields.value()? };
                    filters.insert(id, fields.end(counted)?);
                }
                _ => return None,
            },
            (_, keyword) => {
                let record = self.ledger_record(version, keyword, fields)?;
                let record = fields.end(record)?;
                if self.may_lack_clock {
                    self.latest = self.latest.max(time_of(&record));
                }
                self.is_overfull |= !self.state.ledger.load(record);
            }
        }
        Some(())
    }

    fn set_clock(&mut self, version: u32, moment: Moment) {
        (self.version, self.state.saved) = (Some(version), Some(moment));
        (self.may_lack_clock, self.latest) = (false, None);
    }

    fn finish(mut self, lines: usize, is_torn: bool) -> Result<State, Unreadable> {
        // Whole lines may be missing, which leaves no damaged one.
        if !self.has_key {
            self.note_damage(2);
        } else if self.state.saved.is_none() {
            self.note_damage(3);
        } else if self.version == Some(1) && !self.has_ended {
            self.note_damage(lines + 1);
        }
        let mut state = self.state;
        if let Some(latest) = self.latest {
            state.saved = Some(estimated_clock(state.saved, latest, &state.summary.totals));
        }
        if state.saved.is_none() {
            return Err(Unreadable::Damaged { line: state.damaged_line.unwrap_or(1) });
        }
        let can_grow = self.version == Some(VERSION) && !is_torn && state.damaged_line.is_none();
        Ok(State { lines: can_grow.then_some(lines), ..state })
    }

    fn ledger_record(
        &self,
        version: u32,
        keyword: &str,
        fields: &mut Fields<'_>,
    ) -> Option<Record> {
        Some(match keyword {
            "block" => Record::Block(network(fields.word()?)?, self.block(version, fields)?),
            "trusted" => Record::Trusted(
                network(fields.word()?)?,
                Trust { login: self.time(fields, SECOND)?, until: self.time(fields, 2 * LONGEST)? },
            ),
            "forget" => Record::Forget(network(fields.rest())?),
            "failure" => {
                let network = network(fields.word()?)?;
                Record::Failure(network, self.failure(version, fields.word()?)?, fields.rule()?)
            }
            "count" => {
                let network = network(fields.word()?)?;
                // Format 1 kept forgiven failures, which count for nothing.
                let is_forgiven = |text: &str| version == 1 && text.ends_with(":f");
                let texts = fields.word()?.split(',').filter(|it| *it != "-" && !is_forgiven(it));
                let failures = texts.map(|text| self.failure(version, text));
                let mut failures = failures.collect::<Option<Vec<Failure>>>()?;
                failures.shrink_to_fit();
                let window = Some(Window { failures: ShortList::Any(failures) })
                    .filter(|it| it.failures.len() <= FAILURE_LIMIT)?;
                Record::Count(network, Offender { window, rule: fields.rule()? })
            }
            _ => return None,
        })
    }

    /// Reads a time, and limits it to `ahead` of the file's clock, so that no sum can overflow and
    /// no timer waits for ever. A clock record that is lost may have been any amount later.
    fn time(&self, fields: &mut Fields<'_>, ahead: Millis) -> Option<Millis> {
        let (earliest, latest) = match &self.state.saved {
            Some(clock) if self.may_lack_clock => (clock.now, clock.now + LONGEST),
            Some(clock) => (clock.now, clock.now),
            None => (0, TIME_LIMIT),
        };
        Some(fields.value::<Millis>()?.clamp(earliest - 2 * LONGEST, latest + ahead))
    }

    fn block(&self, version: u32, fields: &mut Fields<'_>) -> Option<Block> {
        let is_old = version == 1;
        Some(Block {
            state: fields.one_of(&BLOCK_STATES)?,
            since: self.time(fields, SECOND)?,
            until: self.time(fields, 2 * LONGEST)?,
            changed: self.time(fields, SECOND)?,
            sent: self.time(fields, SECOND)?,
            length: fields.number(2 * LONGEST)?,
            rung: fields.number(LONGEST)?,
            forget: if is_old { self.forget } else { fields.number(LONGEST)? },
            failures: fields.value()?,
            delivery: fields.one_of(if is_old {
                &[("0", Delivery::Done), ("1", Delivery::New)]
            } else {
                &DELIVERIES
            })?,
            rule: fields.rule()?,
            filter: 0,
        })
    }

    fn failure(&self, version: u32, text: &str) -> Option<Failure> {
        let fields = &mut Fields::new(text, ':');
        let at = self.time(fields, SECOND)?;
        if version == 1 {
            let _id: u32 = fields.value()?;
        }
        let (fingerprint, group) = (fields.value()?, fields.value()?);
        let failure = Failure { at, fingerprint, group, state: fields.one_of(&FAILURE_STATES)? };
        fields.end(failure)
    }
}

/// Format 1 has no `now`: its times are on the wall clock.
fn read_moment(now: Option<Millis>, fields: &mut Fields<'_>) -> Option<Moment> {
    let (wall, uptime) = (fields.number(TIME_LIMIT)?, fields.number(TIME_LIMIT)?);
    let boot = Some(fields.word()?.to_owned());
    fields.end(Moment { now: now.unwrap_or(wall), wall, uptime, boot })
}

/// Reads a network more strictly than a flag's value, where a zone or the bits beyond the prefix are
/// dropped. Here they are damage, and would make `203.0.113.123` into `203.0.113.1/3`.
fn network(text: &str) -> Option<Network> {
    let (address, length) = text.split_once('/').unwrap_or((text, "1"));
    let (address, network): (IpAddr, Network) = (address.parse().ok()?, text.parse().ok()?);
    let is_plain = network.address() == address.to_canonical() && !length.starts_with(['+', '0']);
    is_plain.then_some(network)
}

/// A time that was not in the future when the record was written.
fn time_of(record: &Record) -> Option<Millis> {
    match record {
        Record::Block(_, block) => Some(block.changed.max(block.sent)),
        Record::Trusted(_, trust) => Some(trust.login),
        Record::Count(_, offender) => offender.window.last_seen(),
        Record::Failure(_, failure, _) => Some(failure.at),
        Record::Forget(_) => None,
    }
}

/// Stands in for the last clock record, which is lost. `earlier` is the last that was read, and
/// `latest` is the latest time in the records after it. Where this errs, bans end late, not early.
fn estimated_clock(earlier: Option<Moment>, latest: Millis, totals: &Totals) -> Moment {
    let present = Clock::start().read();
    let Some(Moment { now, wall, uptime, boot }) = earlier else {
        // The ledger's clock began at the wall clock's time. If the wall clock has since been put
        // forward, the hours of the failures show it.
        let last_hour = totals.by_hour.last_key_value().map_or(0, |(hour, _)| hour * HOUR);
        let wall = latest.max(last_hour).min(present.wall);
        return Moment { now: latest.clamp(0, TIME_LIMIT), wall, boot: None, ..present };
    };
    let passed = (latest - now).min(present.wall - wall).max(0);
    Moment { now: now + passed, wall: wall + passed, uptime: uptime + passed, boot }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_from_the_far_future_is_brought_to_the_present() {
        let far = TIME_LIMIT - 1;
        let text = format!("{TITLE}1\nsaved 9 9 -\nkey 1 2\nblock 203.0.113.1 banned {far} {far} {far} {far} 1000 0 5 0 a\nend\n");
        let ledger = read(text.as_bytes(), &Policy::default()).unwrap().ledger;
        let (_, block) = ledger.blocks().next().unwrap();
        assert_eq!([block.since, block.changed, block.sent], [9 + SECOND; 3]);
    }

    const FORMAT_1: &str = include_str!("../../tests/compatibility/state-files/format-1.state");
    const FORMAT_2: &str = include_str!("../../tests/compatibility/state-files/format-2.state");
    /// The kinds of record that the sample of format 2 lacks.
    const OTHER_KINDS: &str = "clock 1797854700000 1797851100000 3252000 -\nfilter 7 1 2\n\
        name a.example 192.0.2.1,::1\nseen sshd 1797851100000\nleak 1797851100000\n\
        trusted 203.0.113.123 1797854700000 1797954700000\ntable boot 12\n";

    fn open(bytes: &[u8]) -> Result<State, Unreadable> {
        read(bytes, &Policy::default())
    }

    /// All that a state holds, but for its key and its clock.
    fn contents(state: State) -> (Vec<Record>, Summary) {
        let mut records: Vec<Record> = state.ledger.records().collect();
        // Blocks come in the order of a hash table, and the other records in one that matters.
        records.sort_by_key(
            |it| if let Record::Block(network, _) = it { Some(*network) } else { None },
        );
        (records, state.summary)
    }

    /// Replaces `span` of the sample by `junk`, and compares what is read with a sound file of only
    /// the untouched records.
    fn check_damage(sample: &str, span: std::ops::Range<usize>, junk: &[u8]) {
        let bytes =
            [&sample.as_bytes()[..span.start], junk, &sample.as_bytes()[span.end..]].concat();
        let (mut sound, mut start, mut first, mut key) = (String::new(), 0, None, None);
        let (mut has_saved, mut has_time) = (false, false);
        for (line, number) in sample.split_inclusive('\n').zip(1..) {
            let is_touched = start < span.end && span.start < start + line.len();
            let keyword = line.split([' ', '\n']).next().unwrap();
            start += line.len();
            if is_touched {
                first.get_or_insert(number);
            } else {
                has_saved |= keyword == "saved";
                has_time |= ["saved", "clock", "block", "failure", "trusted"].contains(&keyword)
                    || (keyword == "count" && !line.contains(" - -") && !line.contains(":f "));
                key = key.or(line.strip_prefix("key "));
            }
            if !is_touched || ["rlockout", "key", "saved", "clock", "end"].contains(&keyword) {
                sound += line;
            }
        }
        let case =
            format!("{span:?} as {:?}", junk[..junk.len().min(8)].escape_ascii().to_string());
        let Ok(state) = open(&bytes) else { return assert!(!has_time, "{case}") };
        // Text in place of the last newline looks like a write that a crash has cut short.
        let is_torn = sample.starts_with("rlockout state 2")
            && span.end == sample.len()
            && junk.iter().all(u8::is_ascii_graphic);
        assert_eq!((state.damaged_line, state.lines), (first.filter(|_| !is_torn), None), "{case}");
        let mut expected = open(sound.as_bytes()).unwrap();
        assert_eq!(expected.damaged_line, None);
        assert_eq!(state.ledger.key() == expected.ledger.key(), key.is_some(), "{case}");
        if sample.starts_with("rlockout state 1") && !has_saved {
            expected.summary.table = None;
        }
        assert_eq!(contents(state), contents(expected), "{case}");
    }

    #[test]
    fn damage_at_any_position_loses_only_the_records_that_it_touches() {
        let seed = Key(0x9e37_79b9_7f4a_7c15, 0xbf58_476d_1ce4_e5b9);
        for sample in [FORMAT_1.to_owned(), format!("{FORMAT_2}{OTHER_KINDS}")] {
            for at in 0..sample.len() {
                let random = |turn: usize| seed.pair(at as u64, turn as u64) as usize;
                let span = |length: usize| at..sample.len().min(at + length);
                // One byte, which is lost or has its high bit set.
                check_damage(&sample, span(1), &[[0, sample.as_bytes()[at] | 0x80][random(0) % 2]]);
                // A run of zeros, or of any bytes between two that are no text.
                let run = span(2 + random(1) % 600);
                let mut junk = vec![0; run.len()];
                for index in (1..run.len().saturating_sub(1)).filter(|_| random(2) % 2 == 0) {
                    junk[index] = random(3 + index) as u8;
                }
                check_damage(&sample, run, &junk);
            }
        }
    }

    #[test]
    fn a_record_straight_after_junk_of_any_length_is_read() {
        for sample in [FORMAT_1.to_owned(), format!("{FORMAT_2}{OTHER_KINDS}")] {
            for (newline, _) in sample.match_indices('\n') {
                for length in [1, LINE_LIMIT - 20, LINE_LIMIT, 128 << 10] {
                    check_damage(&sample, newline..newline + 1, &vec![0; length]);
                }
                // No rule's name has a quote.
                let text: &[u8] = if newline + 1 == sample.len() { b"x" } else { b"\" x " };
                check_damage(&sample, newline..newline + 1, text);
            }
        }
    }

    #[test]
    fn a_title_that_names_the_other_format_loses_nothing() {
        for (sample, digit) in [(FORMAT_1, b"2"), (FORMAT_2, b"1"), (FORMAT_2, b"0")] {
            check_damage(sample, TITLE.len()..TITLE.len() + 1, digit);
        }
    }

    #[test]
    fn damage_to_an_address_blocks_no_other_unless_it_leaves_a_well_formed_one() {
        for address in ["203.0.113.123", "2001:db8:1:2::/64"] {
            let record = |address: &[u8]| {
                let rest = b" banned 9 99 9 9 90 90 0 5 done a\n";
                [b"rlockout state 2\nkey 1 2\nclock 9 9 9 -\nblock ", address, rest].concat()
            };
            for (at, byte) in (0..address.len()).flat_map(|at| (0..=255).map(move |it| (at, it))) {
                let mut damaged = address.as_bytes().to_vec();
                damaged[at] = byte;
                for (network, _) in open(&record(&damaged)).unwrap().ledger.blocks() {
                    assert!(byte.is_ascii_hexdigit() || b".:/".contains(&byte), "{network}");
                    let written = String::from_utf8_lossy(&damaged);
                    assert_eq!(written.split('/').next().unwrap().parse(), Ok(network.address()));
                }
            }
        }
    }

    #[test]
    fn a_file_that_is_no_state_file_is_refused() {
        for text in ["", "\0\0\0", "a table of mine\nhour 1 2\n", "rlockout state 2\nkey 1 2\n"] {
            assert!(matches!(open(text.as_bytes()), Err(Unreadable::Damaged { .. })), "{text:?}");
        }
        let newer = FORMAT_2.replacen("state 2", "state 3", 1);
        assert!(matches!(open(newer.as_bytes()), Err(Unreadable::Newer { version: 3 })));
    }

    #[test]
    fn without_its_clock_record_a_ban_keeps_its_end() {
        use crate::base::time::{wall_clock, DAY, MINUTE};
        // A ban of a day was saved two hours ago, so 22 are left.
        let wall = (wall_clock() - 2 * HOUR) / HOUR * HOUR;
        let left = wall + DAY - wall_clock();
        for (drift, idle, slack) in [
            (0, None, 0),
            (-3 * DAY, None, 0),
            (-20_000 * DAY, None, 0),
            (3 * DAY, None, 3 * HOUR),
            (-3 * DAY, Some(DAY), 0),
            (3 * DAY, Some(400 * DAY), 0),
        ] {
            let (now, until) = (wall + drift, wall + drift + DAY);
            let earlier = idle.map(|it| format!("clock {} {} 5 old\n", now - it, wall - it));
            let text = format!(
                "{TITLE}2\nkey 1 2\n{}clo\0\nhour {wall} 5\n\
                 block 203.0.113.1 banned {now} {until} {now} {now} {DAY} {DAY} 0 5 done a\n",
                earlier.unwrap_or_default()
            );
            let state = open(text.as_bytes()).unwrap();
            let (_, block) = state.ledger.blocks().next().unwrap();
            let error = block.until - Clock::resume(state.saved.as_ref()).now() - left;
            assert!((-10 * MINUTE..=slack + SECOND).contains(&error), "{drift} {idle:?}: {error}");
        }
    }
}
