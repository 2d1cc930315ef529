//! Tries the selected rule sets on one line, and makes an event of the first rule that matches.

use super::bits::{bits, bits_where};
use super::details::Details;
use super::failregex::Subjects;
use super::json_rule::Document;
use super::matcher::{Captures, Matcher};
use super::nearest::{shared_text, LEAST_SHARED};
use super::prefilter::Literal;
use super::programs;
use super::set::{Form, Rule, RuleSet};
use crate::base::event::{Event, Link, LoggedBy, Meaning, RuleName, COUNT_LIMIT};
use crate::base::hash::Key;
use crate::base::time::SECOND;
use crate::input::line::Line;
use crate::input::lines::LINE_LIMIT;
use crate::input::{saturating_number, stamp};

struct Selected {
    set: RuleSet,
    /// For each first byte of a message, the rules that it can start, one to a bit.
    rules_by_first_byte: Box<[u64; 256]>,
    /// Rules that are not tried until another has matched, one to a bit. They give no address, so
    /// they mean nothing before that, and in a set that reads every program they match many lines.
    deferred: u64,
    /// The rules that are patterns, and those that read JSON, one to a bit.
    pattern_rules: u64,
    json_rules: u64,
    /// A hash of the name of the set, or of the one that it extends.
    service: u64,
    logged_by: LoggedBy,
    tracks_connections: bool,
}

impl Selected {
    fn may_be_cut(&self, line: &Line<'_>) -> bool {
        line.cut || line.logged_length() >= self.set.cut
    }
}

pub struct Recogniser {
    sets: Vec<Selected>,
    key: Key,
    has_new_literals: bool,
}

impl Recogniser {
    pub fn new(sets: Vec<RuleSet>, key: Key) -> Self {
        let select = |(position, set): (usize, RuleSet)| {
            let mut rules_by_first_byte = Box::new([0; 256]);
            for (number, rule) in set.rules.iter().enumerate() {
                let starts = rule.starts();
                for (byte, rules) in (0..=u8::MAX).zip(rules_by_first_byte.iter_mut()) {
                    *rules |= u64::from(starts.has(byte)) << number;
                }
            }
            let only_follows = |rule: &Rule| {
                set.reads_every_program()
                    && rule.kind.meaning == Meaning::Login
                    && !rule.gives_address()
            };
            let deferred = bits_where(&set.rules, only_follows);
            let service = key.bytes(0, set.extends.as_ref().unwrap_or(&set.name).as_bytes());
            let tracks_connections = set.tracks_connections();
            let logged_by = if set.echoed.is_empty() {
                LoggedBy::OneProgram
            } else {
                LoggedBy::Daemon(1 << position)
            };
            Selected {
                pattern_rules: bits_where(&set.rules, |rule| rule.pattern().is_some()),
                json_rules: bits_where(&set.rules, |rule| matches!(rule.form, Form::Json(_))),
                set,
                rules_by_first_byte,
                deferred,
                service,
                logged_by,
                tracks_connections,
            }
        };
        Self {
            sets: sets.into_iter().enumerate().map(select).collect(),
            key,
            has_new_literals: false,
        }
    }

    /// Texts of which every line that is tried holds one: a set's tags, or else its patterns' words.
    pub fn literals(&self) -> Vec<Literal> {
        let of_set = |selected: &Selected| -> Vec<Literal> {
            if !selected.set.reads_every_program() {
                let texts = programs::globs(&selected.set).flat_map(programs::literals);
                return texts.map(|text| Literal { text, is_of_a_tag: true }).collect();
            }
            let active = selected
                .set
                .rules
                .iter()
                .enumerate()
                .filter(|(number, _)| selected.deferred >> number & 1 == 0);
            active
                .flat_map(|(_, rule)| selected.set.literals(rule))
                .map(Literal::anywhere)
                .collect()
        };
        self.sets.iter().flat_map(of_set).collect()
    }

    /// Whether there are new literals since the last call.
    pub fn has_new_literals(&mut self) -> bool {
        std::mem::take(&mut self.has_new_literals)
    }

    /// Tries the sets whose bits are given, and fills in `event` if one matches. A time that the
    /// message holds fills in for a missing one in `line`. If the line is `unfinished`, an address
    /// at its very end may be incomplete. Gives the meaning of the rule that matched.
    #[inline(always)]
    pub fn recognise(
        &mut self,
        line: &mut Line<'_>,
        sets: u64,
        unfinished: bool,
        event: &mut Event,
    ) -> Option<Meaning> {
        let first_byte = *line.message.trim_ascii_end().first()?;
        let mut skip = None;
        for number in bits(sets) {
            let selected = &self.sets[number];
            let mut candidates =
                selected.rules_by_first_byte[usize::from(first_byte)] & !selected.deferred;
            if line.message.len() > LINE_LIMIT {
                candidates &= selected.json_rules;
            }
            let meaning = if candidates == 0 {
                continue;
            } else if candidates & !selected.pattern_rules == 0 {
                self.try_patterns(selected, candidates, line, unfinished, event)
            } else {
                self.try_any_rules(selected, candidates, line, unfinished, event)
            };
            if meaning.is_some_and(|meaning| meaning != Meaning::Skip) {
                self.has_new_literals |= std::mem::take(&mut self.sets[number].deferred) != 0;
                return meaning;
            }
            skip = skip.or(meaning);
        }
        skip
    }

    /// Gives the meaning of the first of `rules` that matches, and fills in `event` unless it is
    /// `Skip`.
    #[inline(always)]
    fn try_patterns(
        &self,
        selected: &Selected,
        rules: u64,
        line: &mut Line<'_>,
        unfinished: bool,
        event: &mut Event,
    ) -> Option<Meaning> {
        let message = line.message.trim_ascii_end();
        let mut matcher = Matcher::new(message);
        for rule in bits(rules).map(|number| &selected.set.rules[number]) {
            match rule.pattern() {
                Some(pattern) if matcher.matches(pattern) => {}
                _ => continue,
            }
            if rule.kind.meaning != Meaning::Skip {
                let captures = &mut matcher.captures;
                if line.stamp.is_empty() {
                    line.stamp = captures.stamp.of(message).unwrap_or_default();
                }
                if (selected.may_be_cut(line) && !captures.survives_a_cut())
                    || (unfinished && captures.address_ends_message)
                {
                    *captures = Captures::NONE;
                }
                self.fill(event, selected, rule, line, &Details::new(captures, message));
            }
            return Some(rule.kind.meaning);
        }
        None
    }

    /// Like `try_patterns`, for rules of every form.
    fn try_any_rules(
        &self,
        selected: &Selected,
        rules: u64,
        line: &mut Line<'_>,
        unfinished: bool,
        event: &mut Event,
    ) -> Option<Meaning> {
        let document = (rules & selected.json_rules != 0)
            .then(|| Document::parse(line.message, &selected.set.paths))
            .flatten();
        let mut subjects = None;
        bits(rules).find_map(|number| {
            let rule = &selected.set.rules[number];
            let (details, stamp) = match &rule.form {
                Form::Pattern(_) => {
                    return self.try_patterns(selected, 1 << number, line, unfinished, event)
                }
                Form::Json(fields) => document.as_ref()?.matches(fields)?,
                Form::Regex(regex) if !regex.may_match(line) => return None,
                Form::Regex(regex) => {
                    let subjects = subjects.get_or_insert_with(|| Subjects::new(line));
                    let details = regex.find(subjects)?;
                    let is_whole = !(unfinished || selected.may_be_cut(line));
                    (if is_whole { details } else { Details::default() }, subjects.stamp)
                }
            };
            if rule.kind.meaning != Meaning::Skip {
                if line.stamp.is_empty() {
                    line.stamp = stamp;
                }
                self.fill(event, selected, rule, line, &details);
            }
            Some(rule.kind.meaning)
        })
    }

    /// For a message that matched nothing: the rule of these sets that shares the most words with it.
    pub fn nearest(&self, message: &[u8], sets: u64) -> Option<RuleName> {
        let mut nearest = (LEAST_SHARED - 1, None);
        for set in bits(sets).filter_map(|number| Some(&self.sets.get(number)?.set)) {
            for rule in &set.rules {
                let shared = shared_text(set, rule, message);
                if shared > nearest.0 {
                    nearest = (shared, Some(rule.kind.name));
                }
            }
        }
        nearest.1
    }

    pub fn reads_json(&self) -> bool {
        self.sets.iter().any(|selected| selected.json_rules != 0)
    }

    /// The selected sets whose failures this PAM service echoes, and the likeliest of them.
    fn daemons_behind(&self, service: &[u8]) -> Option<(&Selected, LoggedBy)> {
        let is_echoed =
            |selected: &Selected| selected.set.echoed.iter().any(|name| name.as_bytes() == service);
        let daemons = bits_where(&self.sets, is_echoed);
        let likeliest = bits(daemons)
            .map(|number| &self.sets[number])
            .min_by_key(|it| it.set.name.as_bytes() != service)?;
        Some((likeliest, LoggedBy::Echo(daemons)))
    }

    /// Sets every field in its place, which is faster than copying a whole event.
    #[inline(always)]
    fn fill(
        &self,
        event: &mut Event,
        selected: &Selected,
        rule: &Rule,
        line: &Line<'_>,
        details: &Details<'_>,
    ) {
        // An echo counts as the daemon's own line would: under its limits, and forgiven by its logins.
        let echo = details.service.and_then(|service| self.daemons_behind(service));
        let (owner, logged_by) = echo.unwrap_or((selected, selected.logged_by));
        let group = owner.set.rules.first().map_or(rule.kind.group, |first| first.kind.group);
        let origin = self.key.bytes(owner.service, line.host);
        let link = match details.id {
            _ if !selected.tracks_connections || echo.is_some() => Link::None,
            Some(id) => Link::Session(self.key.bytes(origin, id)),
            None if line.pid.is_empty() => Link::Endpoint,
            None => Link::Process(self.key.bytes(origin, line.pid)),
        };
        let needs_pid = selected.set.forks && (details.port.is_none() || rule.kind.closes);
        event.kind = rule.kind;
        event.kind.group = group;
        (event.origin, event.link, event.logged_by) = (origin, link, logged_by);
        (event.address, event.port) = (details.address, details.port);
        event.pid =
            (needs_pid && matches!(link, Link::Process(_))).then(|| saturating_number(line.pid));
        event.prefix = details.prefix.and_then(|length| length.try_into().ok());
        event.seconds = details.seconds;
        event.issued = match rule.kind.meaning {
            Meaning::Remote(_) => stamp::exact(line.stamp),
            Meaning::Failure if rule.kind.tentative => {
                stamp::parse(line.stamp).map(|(it, _)| it.second_of_day * SECOND)
            }
            _ => None,
        };
        event.account = details.user.map(|user| self.key.bytes(origin, user));
        (event.count, event.copies) = (details.count.unwrap_or(1).min(COUNT_LIMIT), 1);
    }
}
