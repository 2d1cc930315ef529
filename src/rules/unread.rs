//! Notices when lines keep coming and none is understood, and says why a single line was not.

use super::set::{Form, Rule, RuleSet, SET_LIMIT};
use crate::base::bytes::bits;
use crate::base::event::RuleName;
use memchr::memmem;

/// So many lines without one header are no accident.
const MANY_BARE_LINES: u64 = 50;
/// Nor are so many lines that no rule knows.
const MANY_LINES: u64 = 100;
/// Until a line makes an event, the first lines are tried against the rules whatever their tag.
const SAMPLE_SIZE: u64 = 1000;
const MANY_UNDER_OTHER_TAGS: u64 = 5;
/// A rule and a message share fewer bytes than this by chance.
const LEAST_SHARED: usize = 6;

/// Why a line made no event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    NoHeader,
    /// With the rule that would have counted it under its own program's tag.
    OtherProgram(Option<RuleName>),
    /// With the rule that comes nearest.
    NoRule(Option<RuleName>),
    Skipped,
    /// Too long, or a later line or piece of a message.
    Incomplete,
}

/// The likely reason why a source counts nothing. A later one in this list tells more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    #[default]
    None,
    NoHeaders,
    /// No line is a selected program's.
    OtherPrograms,
    /// No line has a selected program's tag, but some have its wording.
    OtherTag,
}

impl Cause {
    pub const ALL: [Self; 4] = [Self::None, Self::NoHeaders, Self::OtherPrograms, Self::OtherTag];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unread {
    pub source: Cause,
    /// The sets, one to a bit, whose programs have written many lines and none that a rule knows.
    pub sets: u64,
}

impl Unread {
    /// The part of this that is not in `reported`, which then has it too.
    pub fn beyond(self, reported: &mut Self) -> Self {
        let source = if self.source > reported.source { self.source } else { Cause::None };
        let sets = self.sets & !reported.sets;
        *reported = Self { source: reported.source.max(source), sets: reported.sets | sets };
        Self { source, sets }
    }
}

#[derive(Default)]
pub struct LineCounts {
    /// The sets whose programs have written a line since this was last cleared.
    pub seen: u64,
    pub has_headers: bool,
    pub has_events: bool,
    /// The sets that have known a line, or share a program with one that has.
    pub known: u64,
    pub under_other_tags: u64,
    /// For each set that is not in `known`, how many lines its program has written.
    lines: Vec<u8>,
    /// A line that is read in several ways is counted once.
    latest_line: u64,
}

impl LineCounts {
    #[inline]
    pub fn count(&mut self, line_number: u64, sets: u64, has_header: bool) {
        self.seen |= sets;
        self.has_headers |= has_header;
        if sets & !self.known != 0 && self.latest_line != line_number {
            self.latest_line = line_number;
            self.lines.resize(SET_LIMIT, 0);
            bits(sets).for_each(|set| self.lines[set] = self.lines[set].saturating_add(1));
        }
    }

    pub fn is_sampling(&self, lines: u64) -> bool {
        !self.has_events && lines < SAMPLE_SIZE
    }

    pub fn unread(&self, lines: u64, has_ended: bool, reads_bare_lines: bool) -> Unread {
        let enough = if has_ended { 1 } else { MANY_BARE_LINES };
        let source = match () {
            () if self.has_events => Cause::None,
            () if self.under_other_tags >= MANY_UNDER_OTHER_TAGS => Cause::OtherTag,
            () if self.latest_line > 0 => Cause::None,
            () if !self.has_headers && !reads_bare_lines && lines >= enough => Cause::NoHeaders,
            () if lines >= MANY_LINES => Cause::OtherPrograms,
            () => Cause::None,
        };
        let many = (0..).zip(&self.lines).filter(|&(_, &lines)| u64::from(lines) >= MANY_LINES);
        Unread { source, sets: many.fold(0, |sets, (set, _)| sets | 1 << set) & !self.known }
    }
}

/// For a message that matched nothing: the first of the rules that share the most words with it.
pub fn nearest_rule<'a>(
    sets: impl IntoIterator<Item = &'a RuleSet>,
    message: &[u8],
) -> Option<RuleName> {
    let rules = sets.into_iter().flat_map(|set| set.rules.iter().map(move |rule| (set, rule)));
    let shares = rules.map(|(set, rule)| (shared_text(set, rule, message), rule.kind.name));
    let (shared, name) = shares.min_by_key(|&(shared, _)| std::cmp::Reverse(shared))?;
    (shared >= LEAST_SHARED).then_some(name)
}

/// How many bytes of the rule's distinct words the message holds.
fn shared_text(set: &RuleSet, rule: &Rule, message: &[u8]) -> usize {
    let mut texts = set.literals(rule);
    texts.extend(rule.patterns().map(|pattern| &pattern.words[..]));
    if let Form::Json(fields) = &rule.form {
        texts.extend(fields.iter().map(|field| set.paths[field.path].as_bytes()));
    }
    let mut shared: Vec<&[u8]> = Vec::new();
    for word in texts.iter().flat_map(|text| text.split(|byte| !byte.is_ascii_alphanumeric())) {
        if word.len() > 2 && !shared.contains(&word) && memmem::find(message, word).is_some() {
            shared.push(word);
        }
    }
    shared.iter().map(|word| word.len()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nearest_rule_shares_the_most_words() {
        let mut own = RuleSet::new("app").unwrap();
        let rules = "FAILURE token \"bad token from <addr>\"\n\
            FAILURE password \"bad password for <user> from <addr>\"\n\
            FAILURE key regex \"unknown key from <HOST>$\"\n\
            FAILURE code json\nFIELD client.address \"<addr>\"";
        crate::base::directive::for_each(rules, |_, directive| own.apply(directive)).unwrap();
        for (message, expected) in [
            ("wrong password for bob from 192.0.2.1", Some("app.password")),
            ("unknown key from 192.0.2.1 port 1", Some("app.key")),
            (r#"{"client":{"address":"gate"}}"#, Some("app.code")),
            ("started from cron", None),
        ] {
            assert_eq!(nearest_rule([&own], message.as_bytes()), expected, "{message}");
        }
    }
}
