//! Finds the next line that any rule could match, by searching a whole block for landmarks.

use super::programs;
use super::set::RuleSet;
use crate::input::repeat;
use aho_corasick::{packed, AhoCorasick};
use memchr::memmem;

/// Shorter landmarks are in so many lines that searching for them saves nothing.
const SHORTEST_USEFUL: usize = 3;

pub enum Prefilter {
    /// Asked for by name: left to itself, the library would stop at every `s` for the default set.
    Vectorised(packed::Searcher),
    /// For other processors, and for very many landmarks.
    Automaton(AhoCorasick),
}

/// Texts of which every line that the set matches holds one: its tags, or else its patterns' words.
pub fn landmarks(set: &RuleSet) -> Vec<&[u8]> {
    if set.reads_every_program() {
        set.rules.iter().map(|rule| &rule.pattern.landmark[..]).collect()
    } else {
        programs::globs(set).map(programs::landmark).collect()
    }
}

impl Prefilter {
    /// None if some rule has no landmark, so that every line must be tried.
    pub fn new(mut landmarks: Vec<&[u8]>) -> Option<Self> {
        landmarks.push(repeat::LANDMARK);
        landmarks.sort_by_key(|landmark| landmark.len());
        let mut needed: Vec<&[u8]> = Vec::new();
        for landmark in landmarks {
            if landmark.len() < SHORTEST_USEFUL {
                return None;
            }
            if !needed.iter().any(|shorter| memmem::find(landmark, shorter).is_some()) {
                needed.push(landmark);
            }
        }
        packed::Searcher::new(&needed)
            .map(Self::Vectorised)
            .or_else(|| AhoCorasick::new(&needed).ok().map(Self::Automaton))
    }

    pub fn find(&self, block: &[u8]) -> Option<usize> {
        let found = match self {
            Self::Vectorised(searcher) => searcher.find(block),
            Self::Automaton(automaton) => automaton.find(block),
        };
        found.map(|found| found.start())
    }
}
