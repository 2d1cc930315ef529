//! Tries the selected rule sets on one line, and makes an event of the first rule that matches.

use super::matcher::{self, Captures};
use super::prefilter;
use super::set::{Rule, RuleSet};
use super::{Event, Kind, Link, Meaning, Witness};
use crate::hash::Key;
use crate::input::header::Line;
use crate::input::repeat::COUNT_LIMIT;

struct Selected {
    set: RuleSet,
    /// For each first byte of a message, the rules that it can start, one to a bit.
    rules_by_first_byte: Box<[u64; 256]>,
    service: u64,
    witness: Witness,
    tracks_connections: bool,
}

pub struct Recogniser {
    sets: Vec<Selected>,
    key: Key,
}

/// The numbers of the bits that are set, from the lowest.
fn bits(mut word: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (word != 0).then(|| word.trailing_zeros() as usize)?;
        word &= word - 1;
        Some(lowest)
    })
}

impl Recogniser {
    pub fn new(sets: Vec<RuleSet>, key: Key) -> Self {
        let select = |(position, set): (usize, RuleSet)| {
            let mut rules_by_first_byte = Box::new([0; 256]);
            for (number, rule) in set.rules.iter().enumerate() {
                for (byte, rules) in (0..=u8::MAX).zip(rules_by_first_byte.iter_mut()) {
                    *rules |= u64::from(rule.pattern.starts[0].has(byte)) << number;
                }
            }
            let service = key.bytes(0, set.extends.as_ref().unwrap_or(&set.name).as_bytes());
            let tracks_connections = set.tracks_connections();
            let witness =
                if set.echoed.is_empty() { Witness::Sole } else { Witness::Daemon(1 << position) };
            Selected { set, rules_by_first_byte, service, witness, tracks_connections }
        };
        Self { sets: sets.into_iter().enumerate().map(select).collect(), key }
    }

    pub fn landmarks(&self) -> Vec<&[u8]> {
        self.sets.iter().flat_map(|selected| prefilter::landmarks(&selected.set)).collect()
    }

    /// Tries the sets whose bits are given. A time that the message holds fills in for a missing
    /// one in `line`. If the line is `unfinished`, an address at its very end may be incomplete.
    #[inline]
    pub fn recognise(&self, line: &mut Line<'_>, sets: u64, unfinished: bool) -> Option<Event> {
        let message = line.message.trim_ascii_end();
        let first_byte = usize::from(*message.first()?);
        let mut captures = Captures::default();
        for selected in bits(sets).map(|number| &self.sets[number]) {
            let mut candidates = bits(selected.rules_by_first_byte[first_byte])
                .map(|number| &selected.set.rules[number]);
            let Some(rule) =
                candidates.find(|rule| matcher::matches(&rule.pattern, message, &mut captures))
            else {
                continue;
            };
            if rule.kind.meaning == Meaning::Skip {
                captures = Captures::default();
                continue;
            }
            if line.stamp.is_empty() {
                line.stamp = captures.stamp;
            }
            let may_be_cut = line.cut || line.message.len() >= selected.set.cut;
            if (may_be_cut && !captures.survives_a_cut())
                || (unfinished && captures.address_ends_message)
            {
                captures = Captures::default();
            }
            return Some(self.event(selected, rule, line, &captures));
        }
        None
    }

    /// The selected sets whose failures this PAM service echoes, and the likeliest of them.
    fn daemons_behind(&self, service: &[u8]) -> Option<(&Selected, Witness)> {
        let is_echoed =
            |selected: &Selected| selected.set.echoed.iter().any(|name| name.as_bytes() == service);
        let daemons = self
            .sets
            .iter()
            .rev()
            .fold(0, |word, selected| word << 1 | u64::from(is_echoed(selected)));
        let likeliest = bits(daemons)
            .map(|number| &self.sets[number])
            .min_by_key(|it| it.set.name.as_bytes() != service)?;
        Some((likeliest, Witness::Echo(daemons)))
    }

    fn event(
        &self,
        selected: &Selected,
        rule: &Rule,
        line: &Line<'_>,
        captures: &Captures<'_>,
    ) -> Event {
        // An echo counts as the daemon's own line would: under its limits, and forgiven by its logins.
        let echo = captures.service.and_then(|service| self.daemons_behind(service));
        let (owner, witness) = echo.unwrap_or((selected, selected.witness));
        let group = owner.set.rules.first().map_or(rule.kind.group, |first| first.kind.group);
        let origin = self.key.bytes(owner.service, line.host);
        let link = match captures.id {
            _ if !selected.tracks_connections || echo.is_some() => Link::None,
            Some(id) => Link::Session(self.key.bytes(origin, id)),
            None if line.pid.is_empty() => Link::Endpoint,
            None => Link::Process(self.key.bytes(origin, line.pid)),
        };
        Event {
            kind: Kind { group, ..rule.kind },
            witness,
            address: captures.address,
            port: captures.port,
            origin,
            account: captures.user.map(|user| self.key.bytes(origin, user)),
            link,
            count: captures.count.unwrap_or(1).min(COUNT_LIMIT),
            copies: 1,
        }
    }
}
