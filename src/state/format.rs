//! The text of the state file: one record a line, of which later ones replace earlier ones.
//! rlockout(8) describes it. Every later release must read it, and format 1 too.

use super::fields::{word_for, Fields};
use crate::base::hash::Key;
use crate::base::short_list::ShortList;
use crate::base::time::{Millis, Moment, HOUR, LONGEST, SECOND};
use crate::ledger::block::{Block, BlockState, Delivery};
use crate::ledger::offenders::Offender;
use crate::ledger::policy::Policy;
use crate::ledger::records::Record;
use crate::ledger::trusted::Trust;
use crate::ledger::window::{Failure, FailureState, Window, FAILURE_LIMIT};
use crate::ledger::Ledger;
use crate::report::totals::Totals;
use std::collections::BTreeMap;
use std::io::{self, BufRead, Read, Write};
use std::net::IpAddr;

const TITLE: &str = "rlockout state ";
const VERSION: u32 = 2;
const LINE_LIMIT: u64 = 64 * FAILURE_LIMIT as u64;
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
    Damaged { line: usize },
    Newer { version: u32 },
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
pub fn read(mut input: impl BufRead, policy: &Policy) -> Result<State, Unreadable> {
    let state = State::new(policy, Key(0, 0));
    let mut parser = Parser { state, version: 0, is_overfull: false, forget: policy.forget };
    let mut buffer = Vec::new();
    for line in 1.. {
        buffer.clear();
        (&mut input).take(LINE_LIMIT).read_until(b'\n', &mut buffer).map_err(Unreadable::Io)?;
        let is_last = input.fill_buf().map_err(Unreadable::Io)?.is_empty();
        let whole = buffer.strip_suffix(b"\n");
        let text = whole.and_then(|text| std::str::from_utf8(text).ok()).unwrap_or_default();
        if line == 1 {
            let version = text.strip_prefix(TITLE).and_then(|it| Fields::new(it, ' ').value());
            parser.version = match version {
                Some(version @ 1..=VERSION) => version,
                Some(version) if version > VERSION => return Err(Unreadable::Newer { version }),
                _ => return Err(Unreadable::Damaged { line }),
            };
        } else if parser.version == 1 && text == "end" && line > 3 && is_last {
            break;
        } else if parser.read_line(line, text).is_none() {
            // Format 1 was only ever written whole, and nothing can be read without key and clock.
            if parser.version == 1 || line <= 3 || parser.is_overfull {
                return Err(Unreadable::Damaged { line });
            }
            if whole.is_some() || !is_last {
                parser.state.damaged_line.get_or_insert(line);
            }
            if whole.is_none() || is_last {
                break;
            }
        } else if is_last && parser.version == VERSION && line >= 3 {
            parser.state.lines = Some(line).filter(|_| parser.state.damaged_line.is_none());
            break;
        }
    }
    Ok(parser.state)
}

struct Parser {
    state: State,
    version: u32,
    /// Set once the file has held more live bans than the ledger can.
    is_overfull: bool,
    /// How long a ban's rung is remembered, which format 1 did not save.
    forget: Millis,
}

impl Parser {
    fn read_line(&mut self, line: usize, text: &str) -> Option<()> {
        let fields = &mut Fields::new(text, ' ');
        let Summary { totals, table, filters, names, .. } = &mut self.state.summary;
        match (self.version, line, fields.word()?) {
            (1, 2, "saved") => {
                let moment = read_moment(None, fields)?;
                *table = Some((moment.boot.clone()?, "-".to_owned()));
                self.state.saved = Some(moment);
            }
            (1, 3, "key") | (2, 2, "key") => {
                self.state.ledger.set_key(Key(fields.value()?, fields.value()?))
            }
            (2, 3.., "clock") => {
                self.state.saved = Some(read_moment(Some(fields.number(TIME_LIMIT)?), fields)?)
            }
            _ if line <= 3 => return None,
            (_, _, "totals") => {
                let count = if self.version == 1 { 6 } else { 7 };
                for total in totals.counters().into_iter().take(count) {
                    *total = fields.value()?;
                }
            }
            (_, _, "rule") => {
                let failures = fields.value()?;
                *totals.of_rule(fields.rule()?) = failures;
            }
            (_, _, "hour") => {
                let (hour, failures) = (fields.number(TIME_LIMIT)? / HOUR, fields.value()?);
                *totals.of_hour(hour) = failures;
            }
            (2, _, "table") => {
                *table = Some((fields.word()?.to_owned(), fields.word()?.to_owned()))
            }
            (2, _, "seen") => {
                self.state.summary.note_line(fields.word()?.to_owned(), fields.number(TIME_LIMIT)?)
            }
            (2, _, "leak") => self.state.summary.last_leak = Some(fields.number(TIME_LIMIT)?),
            (2, _, "name") => {
                let name = fields.word()?.to_owned();
                let addresses = fields.word()?.split(',').map(str::parse).collect::<Result<_, _>>();
                if names.len() >= NAME_LIMIT {
                    names.pop_first();
                }
                names.insert(name, addresses.ok()?);
            }
            (2, _, "filter") => match (fields.value()?, fields.word()?) {
                (id, "-") => drop(filters.remove(&id)),
                (id, events) if filters.len() < FILTER_LIMIT || filters.contains_key(&id) => {
                    let (events, lines) = (events.parse().ok()?, fields.value()?);
                    filters.insert(id, Counted { events, lines });
                }
                _ => return None,
            },
            (_, _, keyword) => {
                let record = self.record(keyword, fields).filter(|_| fields.is_empty())?;
                self.is_overfull = !self.state.ledger.load(record);
                return (!self.is_overfull).then_some(());
            }
        }
        fields.is_empty().then_some(())
    }

    fn record(&self, keyword: &str, fields: &mut Fields<'_>) -> Option<Record> {
        let network = fields.value()?;
        Some(match keyword {
            "block" => Record::Block(network, self.block(fields)?),
            "trusted" => Record::Trusted(
                network,
                Trust { login: self.time(fields, SECOND)?, until: self.time(fields, 2 * LONGEST)? },
            ),
            "forget" => Record::Forget(network),
            "failure" => Record::Failure(network, self.failure(fields.word()?)?, fields.rule()?),
            "count" => {
                // Format 1 kept forgiven failures, which count for nothing.
                let texts =
                    fields.word()?.split(',').filter(|it| *it != "-" && !it.ends_with(":f"));
                let mut failures =
                    texts.map(|text| self.failure(text)).collect::<Option<Vec<Failure>>>()?;
                failures.shrink_to_fit();
                let window = Some(Window { failures: ShortList::Any(failures) })
                    .filter(|it| it.failures.len() <= FAILURE_LIMIT)?;
                Record::Count(network, Offender { window, rule: fields.rule()? })
            }
            _ => return None,
        })
    }

    /// Reads a time, and limits it to `ahead` of the file's clock, so that no sum can overflow and
    /// no timer waits for ever.
    fn time(&self, fields: &mut Fields<'_>, ahead: Millis) -> Option<Millis> {
        let now = self.state.saved.as_ref()?.now;
        Some(fields.value::<Millis>()?.clamp(now - 2 * LONGEST, now + ahead))
    }

    fn block(&self, fields: &mut Fields<'_>) -> Option<Block> {
        let is_old = self.version == 1;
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

    fn failure(&self, text: &str) -> Option<Failure> {
        let fields = &mut Fields::new(text, ':');
        let at = self.time(fields, SECOND)?;
        if self.version == 1 {
            let _id: u32 = fields.value()?;
        }
        let (fingerprint, group) = (fields.value()?, fields.value()?);
        let failure = Failure { at, fingerprint, group, state: fields.one_of(&FAILURE_STATES)? };
        fields.is_empty().then_some(failure)
    }
}

/// Format 1 has no `now`: its times are on the wall clock.
fn read_moment(now: Option<Millis>, fields: &mut Fields<'_>) -> Option<Moment> {
    let (wall, uptime) = (fields.number(TIME_LIMIT)?, fields.number(TIME_LIMIT)?);
    Some(Moment { now: now.unwrap_or(wall), wall, uptime, boot: Some(fields.word()?.to_owned()) })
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
}
