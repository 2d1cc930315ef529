//! Walks blocks of lines, skipping those that no rule could match, and gives their events.

use super::bits::{bits, bits_where};
use super::prefilter::{Landmark, Prefilter};
use super::programs::{Programs, Readers, OWN_TAG};
use super::quirks::Quirks;
use super::recogniser::Recogniser;
use super::regex_rule::RegexRule;
use super::set::{RuleSet, DEFAULT_CUT};
use super::{Event, Kind, Meaning};
use crate::bytes::are_equal;
use crate::hash::Key;
use crate::input::header::{Line, Precedent};
use crate::input::{repeat, without_debris};
use memchr::{memchr, memchr_iter, memrchr};

/// What the scanner needs from the settings.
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

pub struct Found<'a> {
    pub line_number: u64,
    pub stamp: &'a [u8],
    pub event: &'a Event,
}

pub struct Scanner {
    recogniser: Recogniser,
    regex_rules: Vec<RegexRule>,
    /// A folded line as it was before, for the regex rules.
    unfolded: Vec<u8>,
    programs: Programs,
    quirks: Quirks,
    /// With the sets that read its program.
    precedent: (Precedent, Readers),
    prefilter: Option<Prefilter>,
    /// The sets that read lines without a header, if `-tag` was given.
    bare_readers: Option<u64>,
    /// Set after a line of a program that we know, since the next is then likely to be one too.
    in_a_run: bool,
    /// The latest event with its line's number and host, for a repeat notice to refer to.
    event: Event,
    event_line: Option<u64>,
    event_host: Vec<u8>,
    /// This process's host and pid, as its own lines would give them.
    identity: (Vec<u8>, String),
    pub lines: u64,
    /// The sets whose programs have written a line since the caller last cleared this.
    pub seen: u64,
    /// Whether any line had a header that we know, or was recognised without one.
    pub understood: bool,
}

impl Scanner {
    pub fn new(selection: Selection, key: Key) -> Self {
        let mut programs = Programs::new(&selection.sets, selection.excluded);
        let tagged = selection.tag.as_ref().map(|tag| programs.readers(tag.as_bytes()).all());
        let bare_readers = selection.reads_bare_lines.then(|| selection.readers()).or(tagged);
        let quirks = Quirks::new(&selection.sets);
        let recogniser = Recogniser::new(selection.sets, key);
        let mut scanner = Self {
            recogniser,
            regex_rules: selection.regex_rules,
            unfolded: Vec::new(),
            programs,
            quirks,
            precedent: Default::default(),
            prefilter: None,
            bare_readers,
            in_a_run: false,
            event: Event::bare(Kind::new("", Meaning::Skip), None),
            event_line: None,
            event_host: Vec::new(),
            identity: (crate::sys::host_name(), std::process::id().to_string()),
            lines: 0,
            seen: 0,
            understood: false,
        };
        scanner.gather_landmarks();
        scanner
    }

    fn gather_landmarks(&mut self) {
        // A line without a header has no tag to search for.
        if self.bare_readers.is_some() {
            return;
        }
        let mut landmarks = self.recogniser.landmarks();
        landmarks.extend(
            self.regex_rules
                .iter()
                .flat_map(|rule| &rule.landmarks)
                .map(|text| Landmark::anywhere(text)),
        );
        self.prefilter = Prefilter::new(landmarks);
    }

    pub fn reads_json(&self) -> bool {
        self.recogniser.reads_json()
    }

    /// Whether the rules need headers, and no line has had one.
    pub fn lacks_headers(&self) -> bool {
        !self.understood && self.bare_readers.is_none() && self.regex_rules.is_empty()
    }

    /// A last line without a newline is taken as whole unless `may_be_unfinished`.
    pub fn scan(
        &mut self,
        mut block: &[u8],
        may_be_unfinished: bool,
        mut deliver: impl FnMut(Found<'_>),
    ) {
        self.prefilter.iter_mut().for_each(Prefilter::start_block);
        while !block.is_empty() {
            if let Some(prefilter) =
                self.prefilter.as_mut().filter(|_| self.understood && !self.in_a_run)
            {
                let hit = prefilter.find(block);
                let (skipped, rest) =
                    block.split_at(memrchr(b'\n', &block[..hit]).map_or(0, |at| at + 1));
                self.lines += memchr_iter(b'\n', skipped).count() as u64;
                block = rest;
                if block.is_empty() {
                    return;
                }
            }
            let length = memchr(b'\n', block).unwrap_or(block.len());
            self.lines += 1;
            self.scan_line(
                &block[..length],
                may_be_unfinished && length == block.len(),
                &mut deliver,
            );
            block = block.get(length + 1..).unwrap_or_default();
        }
    }

    #[inline(always)]
    fn scan_line(&mut self, text: &[u8], unfinished: bool, deliver: &mut impl FnMut(Found<'_>)) {
        let text = without_debris(text);
        let (mut line, readers) = self.split(text);
        if let Some(copies) = repeat::of_previous_line(&line) {
            if self.event_line != Some(self.lines - 1) || line.host != self.event_host {
                return;
            }
            self.event.copies = copies;
        } else if !self.recognise(text, &mut line, readers, unfinished) {
            return;
        }
        (self.understood, self.event_line) = (true, Some(self.lines));
        if !are_equal(&self.event_host, line.host) {
            line.host.clone_into(&mut self.event_host);
        }
        deliver(Found { line_number: self.lines, stamp: line.stamp, event: &self.event });
    }

    /// True if the line has made a new event.
    #[inline(always)]
    fn recognise(
        &mut self,
        text: &[u8],
        line: &mut Line<'_>,
        readers: u64,
        unfinished: bool,
    ) -> bool {
        if self.quirks.is_later_piece(line, readers)
            || (line.tag == OWN_TAG && self.is_our_own(line))
        {
            return false;
        }
        let header = &text[..text.len() - line.message.len()];
        let copies = repeat::unfold(line).unwrap_or(1);
        let mut is_known = self.recogniser.recognise(line, readers, unfinished, &mut self.event);
        if !self.regex_rules.is_empty()
            && line.tag != OWN_TAG
            && !(is_known && self.event.kind.meaning != Meaning::Note)
        {
            if let Some(event) = self.try_regex_rules(header, line, unfinished) {
                (self.event, is_known) = (event, true);
            }
        }
        if self.recogniser.has_woken() {
            self.gather_landmarks();
        }
        if is_known {
            self.event.copies = self.quirks.without_twins(line, readers, copies);
        }
        is_known
    }

    /// A set may read the lines of another rlockout, but none reads ours.
    fn is_our_own(&self, line: &Line<'_>) -> bool {
        let (host, pid) = &self.identity;
        line.pid == pid.as_bytes()
            && (line.host.is_empty() || line.host.split(|&byte| byte == b'.').next() == Some(host))
    }

    /// The first rule that gives an address counts, and only that one.
    fn try_regex_rules(
        &mut self,
        header: &[u8],
        line: &Line<'_>,
        unfinished: bool,
    ) -> Option<Event> {
        self.unfolded.clear();
        self.unfolded.extend_from_slice(header);
        self.unfolded.extend_from_slice(line.message);
        let may_be_cut = unfinished || line.cut || line.message.len() >= DEFAULT_CUT;
        let mut without_address = None;
        for rule in &self.regex_rules {
            match rule
                .find(&self.unfolded, may_be_cut)
                .map(|address| Event::bare(rule.kind, address))
            {
                Some(event) if event.address.is_some() => return Some(event),
                other => without_address = without_address.or(other),
            }
        }
        without_address
    }

    /// The parts of a line, and the sets that read it.
    #[inline(always)]
    fn split<'a>(&mut self, text: &'a [u8]) -> (Line<'a>, u64) {
        let (precedent, readers) = &mut self.precedent;
        if let Some(line) = precedent.follow(text) {
            self.in_a_run = readers.by_name != 0;
            self.seen |= readers.by_name;
            return (line, readers.all());
        }
        self.in_a_run = false;
        if let Some(line) = precedent.set(text) {
            *readers = self.programs.readers(line.tag);
            self.in_a_run = readers.by_name != 0;
            if self.in_a_run || !line.doubtful || self.bare_readers.is_none() {
                (self.understood, self.seen) = (true, self.seen | readers.by_name);
                return (line, readers.all());
            }
        }
        self.seen |= self.bare_readers.unwrap_or(0);
        (Line { message: text, ..Line::default() }, self.bare_readers.unwrap_or(0))
    }
}
