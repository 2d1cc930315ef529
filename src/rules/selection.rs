//! The rules that one source's lines are read by.

use super::bits::{bits, bits_where};
use super::regex_rule::RegexRule;
use super::set::RuleSet;
use crate::base::event::Kind;

#[derive(Clone, Debug, Default)]
pub struct Selection {
    pub sets: Vec<RuleSet>,
    pub regex_rules: Vec<RegexRule>,
    /// The program that wrote the lines which have no header.
    pub tag: Option<String>,
    /// The sets that do not read this source, one to a bit. They are here so that every source of a
    /// filter numbers its sets and rules alike.
    pub excluded: u64,
    /// Whether all the other sets read the lines which have no header, whatever `tag` is.
    pub reads_bare_lines: bool,
    /// Whether they read the lines of programs that none of them knows.
    pub reads_any_tag: bool,
}

impl Selection {
    /// The names of the sets that read this source.
    pub fn services(&self) -> impl Iterator<Item = &str> {
        bits(self.readers()).map(|number| self.sets[number].name.as_str())
    }

    pub fn readers(&self) -> u64 {
        bits_where(&self.sets, |_| true) & !self.excluded
    }

    /// Numbers the rules, and gives what each says about its lines.
    pub fn kinds(&mut self) -> Vec<Kind> {
        let of_sets =
            self.sets.iter_mut().flat_map(|set| &mut set.rules).map(|rule| &mut rule.kind);
        let all = of_sets.chain(self.regex_rules.iter_mut().map(|rule| &mut rule.kind));
        let numbered = |(index, kind): (u16, &mut Kind)| {
            kind.index = index;
            *kind
        };
        (0..=u16::MAX).zip(all).map(numbered).collect()
    }
}
