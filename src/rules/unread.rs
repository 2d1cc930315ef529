//! Notices when lines keep coming and none is understood, and says why a single line was not.

use super::bits::bits;
use super::set::SET_LIMIT;
use crate::base::event::RuleName;

/// So many lines without one header are no accident.
const MANY_BARE_LINES: u64 = 50;
/// Nor are so many lines that no rule knows.
const MANY_LINES: u64 = 100;
/// Until a line makes an event, the first lines are tried against the rules whatever their tag.
const SAMPLE_SIZE: u64 = 1000;
const MANY_UNDER_OTHER_TAGS: u64 = 5;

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

pub struct LineCounts {
    pub has_headers: bool,
    pub has_events: bool,
    /// The sets that have known a line, or share a program with one that has.
    pub known: u64,
    pub under_other_tags: u64,
    /// For each set that is not in `known`, how many lines its program has written.
    lines: [u8; SET_LIMIT],
    /// A line that is read in several ways is counted once.
    latest_line: u64,
}

impl Default for LineCounts {
    fn default() -> Self {
        Self {
            has_headers: false,
            has_events: false,
            known: 0,
            under_other_tags: 0,
            lines: [0; SET_LIMIT],
            latest_line: 0,
        }
    }
}

impl LineCounts {
    pub fn count(&mut self, line_number: u64, sets: u64, has_header: bool) {
        self.has_headers |= has_header;
        if sets & !self.known != 0 && self.latest_line != line_number {
            self.latest_line = line_number;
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
        let many = (0..).zip(self.lines).filter(|&(_, lines)| u64::from(lines) >= MANY_LINES);
        Unread { source, sets: many.fold(0, |sets, (set, _)| sets | 1 << set) & !self.known }
    }
}
