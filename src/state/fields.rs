//! Reads the fields of one line of a message between the owner and a peer.

use crate::base::event::{rule_name, RuleName};
use crate::base::time::Millis;
use std::ops::RangeInclusive;
use std::str::FromStr;

pub struct Fields<'a> {
    rest: &'a str,
    separator: char,
}

impl<'a> Fields<'a> {
    pub fn new(text: &'a str, separator: char) -> Self {
        Self { rest: text, separator }
    }

    pub fn word(&mut self) -> Option<&'a str> {
        let (word, rest) = self.rest.split_once(self.separator).unwrap_or((self.rest, ""));
        self.rest = rest;
        Some(word).filter(|word| !word.is_empty())
    }

    /// No value is written with a `+`, so one that has it is damaged, though Rust would parse it.
    pub fn value<T: FromStr>(&mut self) -> Option<T> {
        self.word().filter(|word| !word.starts_with('+'))?.parse().ok()
    }

    pub fn within<T: FromStr + PartialOrd>(&mut self, range: RangeInclusive<T>) -> Option<T> {
        self.value().filter(|value| range.contains(value))
    }

    pub fn number(&mut self, limit: Millis) -> Option<Millis> {
        self.within(0..=limit)
    }

    /// Reads a length of time for which 0 stands for none.
    pub fn optional_length(&mut self, limit: Millis) -> Option<Option<Millis>> {
        self.number(limit).map(|length| (length > 0).then_some(length))
    }

    pub fn rest(&mut self) -> &'a str {
        std::mem::take(&mut self.rest)
    }

    /// Reads a rule's name, which may hold spaces and so is the last field of its line.
    pub fn rule(&mut self) -> Option<RuleName> {
        rule_name(self.rest())
    }
}
