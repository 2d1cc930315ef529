//! The text of the state file: one record a line, of which later ones replace earlier ones.
//! rlockout(8) describes it. Every later release must read it, and format 1 too.

use crate::base::event::{rule_name, RuleName};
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
use std::str::FromStr;

const TITLE: &str = "rlockout state ";
const VERSION: u32 = 2;
const LINE_LIMIT: usize = 64 * FAILURE_LIMIT;
/// Reading ends after so many damaged bytes, so that a huge file of junk does not delay the start.
const DAMAGE_LIMIT: usize = 256 << 20;
const LONGEST_KEYWORD: usize = "trusted".len();
/// The fields of a `block`, which has the most.
const WORD_LIMIT: usize = 13;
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
        insert_bounded(&mut self.last_lines, service, at);
    }
}

fn insert_bounded<T>(map: &mut BTreeMap<String, T>, name: String, value: T) {
    if map.len() >= NAME_LIMIT {
        map.pop_first();
    }
    map.insert(name, value);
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
    let [before, after] =
        [old, new].map(|it| it.totals.clone().counters().map(|it| it.to_string()));
    lines.extend((after != before).then(|| format!("totals {}", after.join(" "))));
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
    // If the file's key is lost, no login finds the failures from before. They still count.
    let mut loader = Loader {
        state: State::new(policy, Key::random()),
        forget: policy.forget,
        lines: 0,
        title: None,
        version: None,
        has_key: false,
        has_ended: false,
        may_lack_clock: true,
        is_overfull: false,
    };
    let (mut buffer, mut damaged_bytes) = (Vec::new(), 0);
    while damaged_bytes < DAMAGE_LIMIT {
        let length = next_line(&mut input, &mut buffer).map_err(Unreadable::Io)?;
        let Some(line) = buffer.strip_suffix(b"\n") else {
            // What a crash leaves of a record is text.
            if printable_end(&buffer).len() < length {
                loader.note_damage(loader.lines + 1);
            }
            break;
        };
        let text = printable_end(line);
        (loader.lines, loader.has_ended) = (loader.lines + 1, text == "end");
        let stated = text.strip_prefix(TITLE).and_then(|it| value(it.split(' ').next()?));
        if let Some(version) = stated.filter(|&it| it > VERSION && loader.lines == 1) {
            return Err(Unreadable::Newer { version });
        }
        if text.len() + 1 < length || loader.load(text).is_none() {
            loader.note_damage(loader.lines);
            // Where the damage has replaced a newline, the line ends in an intact record.
            let has_keyword =
                |end: &&str| end.bytes().take(LONGEST_KEYWORD + 1).any(|it| it == b' ');
            let ends = (0..text.len()).map(|start| &text[start..]);
            ends.filter(has_keyword).find_map(|end| loader.load(end));
            // A short line takes as long to read as one of the usual length.
            damaged_bytes += length.max(64);
        }
        if loader.is_overfull {
            return Err(Unreadable::Damaged { line: loader.lines });
        }
    }
    loader.finish(!buffer.is_empty())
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
    /// How long a ban's rung is remembered, which format 1 did not save.
    forget: Millis,
    /// How many lines have been read up to their newline.
    lines: usize,
    /// The format that the first line names.
    title: Option<u32>,
    /// The format of the first clock record. It is believed over the title, where one digit tells.
    version: Option<u32>,
    has_key: bool,
    /// Whether the latest line was the one that ends a file of format 1.
    has_ended: bool,
    /// Set from a damaged line to the next clock record, since the damage may have hidden another.
    may_lack_clock: bool,
    /// Set once the file has held more live bans than the ledger can.
    is_overfull: bool,
}

impl Loader {
    fn note_damage(&mut self, line: usize) {
        self.state.damaged_line.get_or_insert(line);
        self.may_lack_clock = true;
    }

    /// Whether a record is in format 1. Until a clock record has told, it is if it looks so.
    fn is_old(&self, looks_old: bool) -> bool {
        self.version.map_or(looks_old, |version| version == 1)
    }

    /// Changes nothing unless the whole record is valid.
    fn load(&mut self, text: &str) -> Option<()> {
        let words: Vec<&str> = text.splitn(WORD_LIMIT, ' ').collect();
        let counters = if self.is_old(words.len() == 1 + 6) { 6 } else { 7 };
        let State { ledger, summary, .. } = &mut self.state;
        match words[..] {
            ["rlockout", "state", title @ ("1" | "2")] if self.lines == 1 => {
                self.title = value(title)
            }
            ["end"] if self.version != Some(2) => {}
            ["key", first, second] if !self.has_key => {
                ledger.set_key(Key(value(first)?, value(second)?));
                self.has_key = true;
            }
            // The times of format 1 are on the wall clock.
            ["saved", wall, uptime, boot] if self.version.is_none() => {
                self.set_clock(1, [wall, wall, uptime, boot])?;
                self.state.summary.table = Some((boot.into(), "-".into()));
            }
            ["clock", now, wall, uptime, boot] if self.version != Some(1) => {
                self.set_clock(2, [now, wall, uptime, boot])?
            }
            ["totals", ref counts @ ..] if counts.len() == counters => {
                let counts: Vec<u64> = counts.iter().map(|it| value(it)).collect::<Option<_>>()?;
                let totals = summary.totals.counters().into_iter().zip(counts);
                totals.for_each(|(total, count)| *total = count);
            }
            ["rule", count, ref name @ ..] => *summary.totals.of_rule(rule(name)?) = value(count)?,
            ["hour", at, count] => *summary.totals.of_hour(moment(at)? / HOUR) = value(count)?,
            ["table", boot, id] => summary.table = Some((boot.into(), id.into())),
            ["seen", service, at] => summary.note_line(service.into(), moment(at)?),
            ["leak", at] => summary.last_leak = Some(moment(at)?),
            ["name", name, addresses] => {
                let addresses = addresses.split(',').map(value).collect::<Option<_>>()?;
                insert_bounded(&mut summary.names, name.into(), addresses);
            }
            ["filter", id, "-"] => drop(summary.filters.remove(&value(id)?)),
            ["filter", id, events, lines] => {
                let (id, filters) = (value(id)?, &mut summary.filters);
                (filters.len() < FILTER_LIMIT || filters.contains_key(&id)).then_some(())?;
                filters.insert(id, Counted { events: value(events)?, lines: value(lines)? });
            }
            [keyword, address, ref rest @ ..] => {
                let record = self.record(keyword, network(address)?, rest)?;
                self.is_overfull |= !self.state.ledger.load(record);
            }
            _ => return None,
        }
        Some(())
    }

    fn set_clock(&mut self, version: u32, [now, wall, uptime, boot]: [&str; 4]) -> Option<()> {
        let (now, wall, uptime) = (moment(now)?, moment(wall)?, moment(uptime)?);
        self.state.saved = Some(Moment { now, wall, uptime, boot: Some(boot.into()) });
        (self.version, self.may_lack_clock) = (Some(version), false);
        Some(())
    }

    fn record(&self, keyword: &str, network: Network, words: &[&str]) -> Option<Record> {
        Some(match (keyword, words) {
            ("block", _) => Record::Block(network, self.block(words)?),
            ("forget", []) => Record::Forget(network),
            ("trusted", [login, until]) => {
                let (login, until) = (self.time(login, SECOND)?, self.time(until, 2 * LONGEST)?);
                Record::Trusted(network, Trust { login, until })
            }
            ("failure", [failure, name @ ..]) => {
                Record::Failure(network, self.failure(failure)?, rule(name)?)
            }
            ("count", [list, name @ ..]) => {
                // Format 1 kept forgiven failures, which count for nothing.
                let is_forgiven = |text: &str| self.is_old(true) && text.ends_with(":f");
                let texts = list.split(',').filter(|it| *it != "-" && !is_forgiven(it));
                let mut failures: Vec<_> =
                    texts.map(|it| self.failure(it)).collect::<Option<_>>()?;
                failures.shrink_to_fit();
                let window = Some(Window { failures: ShortList::Any(failures) })
                    .filter(|it| it.failures.len() <= FAILURE_LIMIT)?;
                Record::Count(network, Offender { window, rule: rule(name)? })
            }
            _ => return None,
        })
    }

    fn block(&self, words: &[&str]) -> Option<Block> {
        let [state, since, until, changed, sent, length, rung, rest @ ..] = words else {
            return None;
        };
        let is_old = self.is_old(one_of(&DELIVERIES, rest.get(2)?).is_none());
        let (forget, failures, delivery, name) = match rest {
            [failures, "0", name @ ..] if is_old => (self.forget, failures, "done", name),
            [failures, "1", name @ ..] if is_old => (self.forget, failures, "new", name),
            [forget, failures, delivery, name @ ..] if !is_old => {
                (up_to(LONGEST, forget)?, failures, *delivery, name)
            }
            _ => return None,
        };
        Some(Block {
            state: one_of(&BLOCK_STATES, state)?,
            since: self.time(since, SECOND)?,
            until: self.time(until, 2 * LONGEST)?,
            changed: self.time(changed, SECOND)?,
            sent: self.time(sent, SECOND)?,
            length: up_to(2 * LONGEST, length)?,
            rung: up_to(LONGEST, rung)?,
            forget,
            failures: value(failures)?,
            delivery: one_of(&DELIVERIES, delivery)?,
            rule: rule(name)?,
            filter: 0,
        })
    }

    fn failure(&self, text: &str) -> Option<Failure> {
        let (numbers, state) = text.rsplit_once(':')?;
        let mut numbers = numbers.split(':');
        let at = self.time(numbers.next()?, SECOND)?;
        if self.is_old(numbers.clone().count() == 3) {
            let _id: u32 = value(numbers.next()?)?;
        }
        let (fingerprint, group) = (value(numbers.next()?)?, value(numbers.next()?)?);
        let state = one_of(&FAILURE_STATES, state)?;
        numbers.next().is_none().then_some(Failure { at, fingerprint, group, state })
    }

    /// Reads a time, and limits it to `ahead` of the file's clock, so that no sum can overflow and
    /// no timer waits for ever. A clock record that is lost may have been any amount later.
    fn time(&self, word: &str, ahead: Millis) -> Option<Millis> {
        let (earliest, latest) = match &self.state.saved {
            Some(clock) if self.may_lack_clock => (clock.now, clock.now + LONGEST),
            Some(clock) => (clock.now, clock.now),
            None => (0, TIME_LIMIT),
        };
        Some(value::<Millis>(word)?.clamp(earliest - 2 * LONGEST, latest + ahead))
    }

    fn finish(mut self, is_torn: bool) -> Result<State, Unreadable> {
        let State { ledger, summary, saved, .. } = &mut self.state;
        let latest = self.may_lack_clock.then(|| ledger.records().filter_map(time_of).max());
        if let Some(latest) = latest.flatten() {
            *saved = Some(estimated_clock(saved.take(), latest, &summary.totals));
        }
        // Whole lines may be missing or wrong, which leaves none that cannot be read.
        if self.title.is_none_or(|title| self.version.is_some_and(|it| it != title)) {
            self.state.damaged_line = Some(1);
        } else if !self.has_key {
            self.note_damage(2);
        } else if self.version.is_none() {
            self.note_damage(3);
        } else if self.version == Some(1) && (is_torn || !self.has_ended) {
            self.note_damage(self.lines + 1);
        }
        let state = self.state;
        if state.saved.is_none() {
            return Err(Unreadable::Damaged { line: state.damaged_line.unwrap_or(1) });
        }
        let can_grow = self.version == Some(VERSION) && !is_torn && state.damaged_line.is_none();
        Ok(State { lines: can_grow.then_some(self.lines), ..state })
    }
}

/// No value is written with a `+`, so one that has it is damaged, though Rust would parse it.
fn value<T: FromStr>(word: &str) -> Option<T> {
    word.parse().ok().filter(|_| !word.starts_with('+'))
}

fn up_to(limit: Millis, word: &str) -> Option<Millis> {
    value(word).filter(|number| (0..=limit).contains(number))
}

fn moment(word: &str) -> Option<Millis> {
    up_to(TIME_LIMIT, word)
}

/// A rule's name may hold spaces, and so comes last in its record.
fn rule(words: &[&str]) -> Option<RuleName> {
    rule_name(&words.join(" "))
}

fn one_of<T: Copy>(table: &[(&str, T)], word: &str) -> Option<T> {
    table.iter().find(|(known, _)| *known == word).map(|&(_, value)| value)
}

fn word_for<T: PartialEq>(table: &[(&'static str, T)], value: T) -> &'static str {
    table.iter().find(|(_, known)| *known == value).map_or("", |(word, _)| word)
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
fn time_of(record: Record) -> Option<Millis> {
    match record {
        Record::Block(_, block) => Some(block.changed.max(block.sent)),
        Record::Trusted(_, trust) => Some(trust.login),
        Record::Count(_, offender) => offender.window.last_seen(),
        Record::Failure(_, failure, _) => Some(failure.at),
        Record::Forget(_) => None,
    }
}

/// Stands in for the last clock record, which may be lost. `earlier` is the last that was read, and
/// `latest` is the latest time in the ledger. Where this errs, bans end late, not early.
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
    fn a_rules_name_keeps_all_of_its_spaces() {
        let name = " new  0 a b c d e f g h i j k l m ";
        for sample in [FORMAT_1, FORMAT_2] {
            let state = open(sample.replace("sshd.password", name).as_bytes()).unwrap();
            assert_eq!((state.damaged_line, state.summary.totals.by_rule[0].0), (None, name));
            let rules: Vec<_> = state.ledger.blocks().map(|(_, block)| block.rule).collect();
            assert_eq!(rules, [name; 4]);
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
