//! A line into one event. Nothing here knows any daemon: that is all in the data files under `sets/`.
//!
//! The `Scanner` walks a block of text and skips what it can. It gives the readings of each other
//! line to `Rules`, which has the `Matcher` try the rules in their order, and fills in the event.

pub mod builtin;
mod failregex;
mod json_rule;
mod matcher;
mod pattern;
mod prefilter;
mod python_regex;
mod quirks;
pub mod regex_rule;
pub mod scanner;
pub mod selection;
pub mod set;
pub mod unread;

use crate::base::bytes::{are_equal, bits, has_prefix};
use crate::base::event::{Event, Kind, Link, LoggedBy, Meaning, COUNT_LIMIT};
use crate::base::hash::Key;
use crate::base::time::SECOND;
use crate::input::lines::LINE_LIMIT;
use crate::input::{header, saturating_number, stamp, Line};
use failregex::Subjects;
use json_rule::Document;
use matcher::{Captures, Matcher};
use prefilter::Literal;
use quirks::Quirks;
use regex_rule::{CacheSize, RegexRule};
use selection::{bits_where, Programs, Readers, Selection, OWN_TAG};
use set::{Form, Rule, RuleSet, DEFAULT_CUT};
use std::cell::OnceCell;
use unread::{nearest_rule, LineCounts, Miss};

/// A message's bytes at these offsets choose the rules to try. They are spread out, since a daemon's
/// messages often share their first word.
const OFFSETS: [usize; 4] = [0, 2, 7, 11];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    /// Not tried, since it may be only a part of a message.
    Incomplete,
    Unknown,
    /// Known, and to count nothing.
    Skipped,
    /// `Rules::event` is this line's.
    Event,
}

/// A rule set, with what has been worked out about it for speed.
struct IndexedSet {
    set: RuleSet,
    /// For each of `OFFSETS` and each byte's low bits, the rules that allow it there, one to a bit.
    rules_by_byte: Box<[[u64; 64]; OFFSETS.len()]>,
    /// Rules that are not tried until another has matched, one to a bit. They give no address, so
    /// they mean nothing before that, and in a set that reads every program they match many lines.
    deferred: u64,
    json_rules: u64,
    /// A hash of the name of the set, or of the one that it extends.
    service: u64,
    logged_by: LoggedBy,
    tracks_connections: bool,
}

impl IndexedSet {
    fn new(number: usize, set: RuleSet, key: Key) -> Self {
        let mut rules_by_byte = Box::new([[0; 64]; OFFSETS.len()]);
        for (offset, table) in OFFSETS.into_iter().zip(rules_by_byte.iter_mut()) {
            for (number, rule) in set.rules.iter().enumerate() {
                bits(rule.bytes_at(offset).low_bits()).for_each(|low| table[low] |= 1 << number);
            }
        }
        let only_follows = |rule: &Rule| {
            set.reads_every_program()
                && rule.kind.meaning == Meaning::Login
                && !rule.gives_address()
        };
        let is_echoed = !set.echoed.is_empty();
        Self {
            rules_by_byte,
            deferred: bits_where(&set.rules, only_follows),
            json_rules: bits_where(&set.rules, |rule| matches!(rule.form, Form::Json(_))),
            service: key.bytes(0, set.extends.as_ref().unwrap_or(&set.name).as_bytes()),
            logged_by: if is_echoed { LoggedBy::Daemon(1 << number) } else { LoggedBy::OneProgram },
            tracks_connections: set.tracks_connections(),
            set,
        }
    }

    /// The rules that might match a message, one to a bit.
    #[inline(always)]
    fn candidates(&self, message: &[u8]) -> u64 {
        let allowed = |(offset, table): (usize, &[u64; 64])| {
            message.get(offset).map_or(u64::MAX, |byte| table[usize::from(byte % 64)])
        };
        OFFSETS
            .into_iter()
            .zip(&*self.rules_by_byte)
            .map(allowed)
            .fold(!self.deferred, |a, b| a & b)
    }

    /// Texts of which every line that is tried holds one: its tags, or else its rules' words.
    fn literals(&self) -> Vec<Literal> {
        let set = &self.set;
        if !set.reads_every_program() {
            return set.globs().flat_map(Literal::of_tag).collect();
        }
        let active = bits(!self.deferred).map_while(|number| set.rules.get(number));
        active.flat_map(|rule| set.literals(rule)).map(Literal::anywhere).collect()
    }
}

/// One source's rules, and what they remember from line to line.
struct Rules {
    sets: Vec<IndexedSet>,
    regex_rules: Vec<RegexRule>,
    cache_size: CacheSize,
    matcher: Matcher,
    key: Key,
    /// A deferred rule has come into use since the prefilter was built.
    has_new_literals: bool,
    programs: Programs,
    /// The latest tag that was looked up, which under attack is that of most lines.
    latest_tag: (Vec<u8>, Readers),
    /// The sets that read lines without a header, if any may.
    bare_readers: Option<u64>,
    /// The sets that could read a container's lines, and whether they do.
    container_readers: u64,
    reads_any_tag: bool,
    quirks: Quirks,
    /// The filter's host and pid, as its own lines would give them.
    own_host: Vec<u8>,
    own_pid: String,
    line_number: u64,
    /// The line had no newline, so more of it may have been meant.
    is_unfinished: bool,
    /// The latest event with its line's number and host, for a repeat notice to refer to.
    event: Event,
    event_line: Option<u64>,
    event_host: Vec<u8>,
    /// The latest line was of a program that a set names, so the next is likely to be too, or it
    /// made an event, which a repeat notice may follow.
    expects_more: bool,
    line_counts: LineCounts,
    /// Why each line gave no event, if that has been asked for.
    misses: Option<Vec<(u64, Miss)>>,
}

impl Rules {
    fn new(selection: Selection, key: Key) -> Self {
        let (sets, readers) = (&selection.sets, selection.readers());
        let mut programs = Programs::new(sets, selection.excluded);
        let tagged = selection.tag.as_ref().map(|tag| programs.readers(tag.as_bytes()).all());
        let bare_readers = selection.reads_bare_lines.then_some(readers).or(tagged);
        let rules = bits(readers).flat_map(|number| &sets[number].rules);
        let failregexes = rules.filter(|rule| matches!(rule.form, Form::Regex(_))).count();
        Self {
            cache_size: CacheSize::shared_by(failregexes + selection.regex_rules.len()),
            // Only rlockout itself may tell us whom to block.
            container_readers: readers & !bits_where(sets, RuleSet::has_remote_decisions),
            quirks: Quirks::new(sets),
            sets: (0..)
                .zip(selection.sets)
                .map(|(at, set)| IndexedSet::new(at, set, key))
                .collect(),
            regex_rules: selection.regex_rules,
            matcher: Matcher::default(),
            key,
            has_new_literals: false,
            programs,
            latest_tag: (
                Vec::new(),
                Readers { by_name: bare_readers.unwrap_or(0), by_wildcard: 0 },
            ),
            bare_readers,
            reads_any_tag: selection.reads_any_tag,
            own_host: crate::sys::host_name(),
            own_pid: std::process::id().to_string(),
            line_number: 0,
            is_unfinished: false,
            event: Event::bare(Kind::new("", Meaning::Skip), None),
            event_line: None,
            event_host: Vec::new(),
            expects_more: false,
            line_counts: LineCounts::default(),
            misses: None,
        }
    }

    fn reads_json(&self) -> bool {
        self.sets.iter().any(|set| set.json_rules != 0)
    }

    /// Texts of which every line that could make an event holds one.
    fn literals(&self) -> Vec<Literal> {
        let of_regexes = self.regex_rules.iter().flat_map(|rule| &rule.literals);
        let of_sets = self.sets.iter().flat_map(IndexedSet::literals);
        of_sets.chain(of_regexes.map(|text| Literal::anywhere(text))).collect()
    }

    #[inline(always)]
    fn readers(&mut self, tag: &[u8]) -> Readers {
        if !are_equal(tag, &self.latest_tag.0) {
            self.look_up(tag);
        }
        self.latest_tag.1
    }

    #[inline(never)]
    fn look_up(&mut self, tag: &[u8]) {
        let mut readers = self.programs.readers(tag);
        if tag.is_empty() {
            readers.by_name = self.bare_readers.unwrap_or(0);
        } else if self.reads_any_tag && readers.by_name == 0 && tag != OWN_TAG {
            readers.by_wildcard |= self.container_readers;
        }
        tag.clone_into(&mut self.latest_tag.0);
        self.latest_tag.1 = readers;
    }

    /// Takes the first of a line's readings that a rule knows. `text` is the whole line. If it makes
    /// an event, gives its stamp.
    #[inline(always)]
    fn read<'a>(&mut self, text: &[u8], readings: &mut [Line<'a>]) -> Option<&'a [u8]> {
        let (mut chosen, mut outcome, mut is_named) = (None, Outcome::Incomplete, false);
        if let [first, others @ ..] = readings {
            let readers = self.readers(first.tag);
            outcome = self.try_reading(first, readers);
            (chosen, is_named) = (Some(&*first), readers.by_name != 0);
            if outcome == Outcome::Unknown && !others.is_empty() {
                if let Some((line, found)) = self.try_other_readings(others) {
                    (chosen, outcome, is_named) =
                        (Some(line), found, self.readers(line.tag).by_name != 0);
                }
            }
        }
        let counts =
            |event: &Event| outcome == Outcome::Event && event.kind.meaning != Meaning::Note;
        if !self.regex_rules.is_empty() && !counts(&self.event) && self.try_regex_rules(text) {
            outcome = Outcome::Event;
        }
        self.expects_more = is_named || outcome == Outcome::Event;
        if outcome != Outcome::Event {
            if self.misses.is_some() || self.line_counts.is_sampling(self.line_number) {
                self.note_miss(outcome, chosen.copied().unwrap_or_default());
            }
            return None;
        }
        (self.event_line, self.line_counts.has_events) = (Some(self.line_number), true);
        let (stamp, host) = chosen.map(|line| (line.stamp, line.host)).unwrap_or_default();
        if !are_equal(&self.event_host, host) {
            host.clone_into(&mut self.event_host);
        }
        Some(stamp)
    }

    #[inline(never)]
    fn try_other_readings<'a, 'b>(
        &mut self,
        readings: &'b mut [Line<'a>],
    ) -> Option<(&'b Line<'a>, Outcome)> {
        readings.iter_mut().find_map(|line| {
            let readers = self.readers(line.tag);
            let outcome = self.try_reading(line, readers);
            (outcome != Outcome::Unknown).then_some((&*line, outcome))
        })
    }

    #[inline(always)]
    fn try_reading(&mut self, line: &mut Line<'_>, readers: Readers) -> Outcome {
        let own = if self.reads_any_tag { readers.all() } else { readers.by_name };
        self.line_counts.count(self.line_number, own, !line.tag.is_empty());
        if let Some(copies) = header::repeats_of_previous_line(line) {
            // metalog's notice has no header.
            let is_same_host = line.host == self.event_host || line.stamp.is_empty();
            if self.event_line != Some(self.line_number - 1) || !is_same_host {
                return Outcome::Skipped;
            }
            self.event.copies = copies;
            return Outcome::Event;
        }
        let readers = readers.all();
        if (readers & self.quirks.splitting != 0 && self.quirks.is_later_piece(line))
            || (line.tag == OWN_TAG && self.is_our_own(line))
        {
            return Outcome::Skipped;
        }
        let mut copies = header::unfold(line).unwrap_or(1);
        let outcome = self.try_sets(line, readers);
        if outcome != Outcome::Unknown {
            self.line_counts.known |= own;
        }
        if outcome == Outcome::Event {
            if readers & self.quirks.doubling != 0 && !line.pid.is_empty() {
                copies = self.quirks.without_duplicates(line, copies);
            }
            self.event.copies = copies;
        }
        outcome
    }

    /// Makes the event of the first rule of these sets that matches. A `SKIP` ends only its own set.
    /// A time that the message holds fills in for a missing one in `line`.
    #[inline(always)]
    fn try_sets(&mut self, line: &mut Line<'_>, sets: u64) -> Outcome {
        let (message, mut outcome) = (line.message.trim_ascii_end(), Outcome::Unknown);
        for number in bits(if message.is_empty() { 0 } else { sets }) {
            let set = &self.sets[number];
            let fitting = if line.message.len() > LINE_LIMIT { set.json_rules } else { u64::MAX };
            if let candidates @ 1.. = set.candidates(message) & fitting {
                match self.try_rules(number, candidates, line, message.len()) {
                    Outcome::Event => return Outcome::Event,
                    Outcome::Skipped => outcome = Outcome::Skipped,
                    _ => {}
                }
            }
        }
        outcome
    }

    /// Tries some rules of the set with this number. `length` is the message's without white space
    /// at its end.
    #[inline(never)]
    fn try_rules(
        &mut self,
        number: usize,
        rules: u64,
        line: &mut Line<'_>,
        length: usize,
    ) -> Outcome {
        let (set, matcher, message) =
            (&self.sets[number].set, &mut self.matcher, &line.message[..length]);
        let may_be_cut = |line: &Line<'_>| line.cut || line.logged_length() >= set.cut;
        let (document, subjects) = (OnceCell::new(), OnceCell::new());
        for rule in bits(rules).map(|number| &set.rules[number]) {
            let mut captures;
            let (stamp, is_cut) = match &rule.form {
                Form::Pattern(pattern) if matcher.matches(pattern, message) => {
                    captures = Captures::default();
                    let stamp = matcher.capture(message, &mut captures).unwrap_or_default();
                    let is_cut = (may_be_cut(line) && !matcher.survives_a_cut(pattern, length))
                        || (self.is_unfinished && matcher.address_end() == Some(length));
                    (stamp, is_cut)
                }
                Form::Json(fields) => {
                    let document =
                        document.get_or_init(|| Document::parse(line.message, &set.paths));
                    let Some(found) = document.as_ref().and_then(|it| it.matches(fields, matcher))
                    else {
                        continue;
                    };
                    captures = found.0;
                    (found.1, false)
                }
                Form::Regex(regex) if regex.may_match(line) => {
                    let subjects = subjects.get_or_init(|| Subjects::new(line));
                    let Some(found) = regex.find(subjects, self.cache_size) else { continue };
                    captures = found;
                    (subjects.stamp, self.is_unfinished || may_be_cut(line))
                }
                Form::Pattern(_) | Form::Regex(_) => continue,
            };
            if rule.kind.meaning == Meaning::Skip {
                return Outcome::Skipped;
            }
            if line.stamp.is_empty() {
                line.stamp = stamp;
            }
            if is_cut {
                captures = Captures::default();
            }
            self.event.kind = rule.kind;
            self.fill_in_event(number, line, &captures);
            return Outcome::Event;
        }
        Outcome::Unknown
    }

    /// The event has its kind already, from the set with this number. Setting each field in its
    /// place is faster than making a new event.
    fn fill_in_event(&mut self, number: usize, line: &Line<'_>, captures: &Captures<'_>) {
        self.has_new_literals |= std::mem::take(&mut self.sets[number].deferred) != 0;
        let (set, event, key) = (&self.sets[number], &mut self.event, &self.key);
        (event.address, event.port, event.seconds) =
            (captures.address, captures.port, captures.seconds);
        event.prefix = captures.prefix.and_then(|length| length.try_into().ok());
        event.count = captures.count.unwrap_or(1).min(COUNT_LIMIT);
        // An echo counts as the daemon's own line would: under its limits, and forgiven by its logins.
        let echo = captures.service.and_then(|service| daemons_behind(&self.sets, service));
        let daemon;
        (daemon, event.logged_by) = echo.unwrap_or((set, set.logged_by));
        if let Some(first) = daemon.set.rules.first() {
            event.kind.group = first.kind.group;
        }
        event.origin = key.bytes(daemon.service, line.host);
        event.account = captures.user.map(|user| key.bytes(event.origin, user));
        event.link = match captures.id {
            _ if !set.tracks_connections || echo.is_some() => Link::None,
            Some(id) => Link::Session(key.bytes(event.origin, id)),
            None if line.pid.is_empty() => Link::Endpoint,
            None => Link::Process(key.bytes(event.origin, line.pid)),
        };
        let has_own_process = set.set.forks && matches!(event.link, Link::Process(_));
        event.pid = has_own_process.then(|| saturating_number(line.pid));
        // Nothing needs to be asked of the system about a line that gives the client's port.
        event.is_local = has_own_process
            && (captures.port.is_none() || event.kind.closes)
            && is_name_of(&self.own_host, line.host);
        event.issued = match event.kind.meaning {
            Meaning::Remote(_) => stamp::exact(line.stamp),
            Meaning::Failure if event.kind.tentative => {
                stamp::parse(line.stamp).map(|(it, _)| it.second_of_day * SECOND)
            }
            _ => None,
        };
    }

    /// A `RULE` sees the line with its header. The first that gives an address makes the event, or
    /// else the first that matches. False if none does.
    #[inline(never)]
    fn try_regex_rules(&mut self, text: &[u8]) -> bool {
        let mut line = header::parse(text).unwrap_or(Line { message: text, ..Line::default() });
        if line.tag == OWN_TAG || header::repeats_of_previous_line(&line).is_some() {
            return false;
        }
        let header = &text[..text.len() - line.message.len()];
        let copies = header::unfold(&mut line);
        let unfolded = copies.map(|_| [header, line.message].concat());
        let may_be_cut = self.is_unfinished || line.cut || line.logged_length() >= DEFAULT_CUT;
        let mut events = self.regex_rules.iter().filter_map(|rule| {
            let address =
                rule.find(unfolded.as_deref().unwrap_or(text), may_be_cut, self.cache_size)?;
            Some(Event { copies: copies.unwrap_or(1), ..Event::bare(rule.kind, address) })
        });
        let Some(first) = events.next() else { return false };
        self.event =
            [first].into_iter().chain(events).find(|it| it.address.is_some()).unwrap_or(first);
        true
    }

    #[cold]
    fn note_miss(&mut self, outcome: Outcome, mut line: Line<'_>) {
        let readers = self.readers(line.tag);
        let miss = if outcome == Outcome::Skipped {
            Miss::Skipped
        } else if outcome == Outcome::Incomplete {
            Miss::Incomplete
        } else if readers.by_name != 0 || (self.reads_any_tag && readers.all() != 0) {
            let sets = bits(readers.all()).map(|number| &self.sets[number].set);
            Miss::NoRule(self.misses.as_ref().and_then(|_| nearest_rule(sets, line.message)))
        } else if line.tag.is_empty() {
            Miss::NoHeader
        } else {
            // No repeat notice can refer to the event any more, so it may be written over.
            self.is_unfinished = false;
            let outcome = self.try_sets(&mut line, self.container_readers & !readers.all());
            let Event { kind, address, .. } = self.event;
            let would_count = outcome == Outcome::Event
                && matches!(kind.meaning, Meaning::Failure | Meaning::Attempt);
            self.line_counts.under_other_tags += u64::from(would_count && address.is_some());
            Miss::OtherProgram(would_count.then_some(kind.name))
        };
        self.misses.iter_mut().for_each(|misses| misses.push((self.line_number, miss)));
    }

    /// A set may read the lines of another rlockout, but none reads ours.
    fn is_our_own(&self, line: &Line<'_>) -> bool {
        line.pid == self.own_pid.as_bytes()
            && (line.host.is_empty() || first_label(line.host) == first_label(&self.own_host))
    }
}

/// The sets whose failures this PAM service echoes, and the likeliest of them.
#[inline(never)]
fn daemons_behind<'a>(
    sets: &'a [IndexedSet],
    service: &[u8],
) -> Option<(&'a IndexedSet, LoggedBy)> {
    let daemons =
        bits_where(sets, |it| it.set.echoed.iter().any(|name| name.as_bytes() == service));
    let likeliest = bits(daemons)
        .map(|number| &sets[number])
        .min_by_key(|it| it.set.name.as_bytes() != service)?;
    Some((likeliest, LoggedBy::Echo(daemons)))
}

/// Whether a line's name for its host is this whole name or its first label. Another domain may have
/// a host of the same first name.
fn is_name_of(host: &[u8], name: &[u8]) -> bool {
    !name.is_empty()
        && has_prefix(host, name)
        && (name.len() == host.len() || name == first_label(host))
}

fn first_label(host: &[u8]) -> &[u8] {
    host.split(|&byte| byte == b'.').next().unwrap_or(host)
}
