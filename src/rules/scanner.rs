//! Walks blocks of lines, skipping those that no rule could match, and gives their events.

use super::classifier::{Classifier, Recognition};
use super::prefilter::Prefilter;
use super::programs::Readers;
pub use super::selection::Selection;
use super::unread::{Miss, Unread};
use crate::base::event::Event;
use crate::base::hash::Key;
use crate::input::line::Line;
use crate::input::lines::{JSON_LINE_LIMIT, LINE_LIMIT};
use crate::input::parser::Parser;
use crate::input::{layers, without_stray_bytes};
use memchr::{memchr, memrchr};

/// So many of a file's lines are all read, since they tell whether it has a wrapper.
const FIRST_LINES: u64 = 3;

pub struct Found<'a> {
    pub line_number: u64,
    pub stamp: &'a [u8],
    pub event: &'a Event,
}

pub struct Scanner {
    classifier: Classifier,
    parser: Parser,
    /// The sets that read the tag which the parser last split off.
    readers: Readers,
    prefilter: Option<Prefilter>,
    /// Set after a line of a program that we know, since the next is then likely to be one too,
    /// and after an event, which a repeat notice may follow.
    reads_next_line: bool,
    pub lines: u64,
    file_start: u64,
}

impl Scanner {
    pub fn new(selection: Selection, key: Key) -> Self {
        let classifier = Classifier::new(selection, key);
        let limit = if classifier.reads_json() { JSON_LINE_LIMIT } else { LINE_LIMIT };
        let mut scanner = Self {
            parser: Parser::new(classifier.expected(), limit),
            classifier,
            readers: Readers::default(),
            prefilter: None,
            reads_next_line: false,
            lines: 0,
            file_start: 0,
        };
        scanner.build_prefilter();
        scanner
    }

    fn build_prefilter(&mut self) {
        let is_usable = self.parser.allows_skipping();
        self.prefilter = is_usable.then(|| Prefilter::new(self.classifier.literals())).flatten();
    }

    pub fn start_file(&mut self) {
        self.file_start = self.lines;
    }

    pub fn reads_json(&self) -> bool {
        self.classifier.reads_json()
    }

    /// The sets whose programs have written a line since `forget_seen`.
    pub fn seen(&self) -> u64 {
        self.classifier.seen
    }

    pub fn forget_seen(&mut self) {
        self.classifier.seen = 0;
    }

    /// What the lines so far suggest is not being read.
    pub fn unread(&self, has_ended: bool) -> Unread {
        self.classifier.unread(self.lines, has_ended)
    }

    /// Whether any line had a header that we know, or was recognised without one.
    pub fn has_understood(&self) -> bool {
        self.classifier.has_understood()
    }

    /// Messages that were too long, though none of their lines was.
    pub fn dropped(&self) -> u64 {
        self.parser.dropped()
    }

    /// From now on, keeps for `take_misses` why each line gave no event.
    pub fn explain_misses(&mut self) {
        self.classifier.misses = Some(Vec::new());
    }

    pub fn take_misses(&mut self) -> Vec<(u64, Miss)> {
        self.classifier.misses.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// A last line without a newline is taken as whole unless `may_be_unfinished`.
    pub fn scan(
        &mut self,
        mut block: &[u8],
        may_be_unfinished: bool,
        mut deliver: impl FnMut(Found<'_>),
    ) {
        self.prefilter.iter_mut().for_each(Prefilter::start_block);
        self.parser.start_block();
        while !block.is_empty() {
            let may_skip = !self.reads_next_line
                && self.lines >= self.file_start + FIRST_LINES
                && !self.classifier.needs_every_line(self.lines);
            if let Some(prefilter) = self.prefilter.as_mut().filter(|_| may_skip) {
                let found = prefilter.find(block);
                let (skipped, rest) =
                    block.split_at(memrchr(b'\n', &block[..found]).map_or(0, |at| at + 1));
                self.lines += bytecount::count(skipped, b'\n') as u64;
                block = rest;
                if block.is_empty() {
                    return;
                }
            }
            let length = memchr(b'\n', block).unwrap_or(block.len());
            self.lines += 1;
            self.classifier.start_line(self.lines, may_be_unfinished && length == block.len());
            let (raw, rest) = (&block[..length], block.get(length + 1..).unwrap_or_default());
            // A client's newline may have ended this line where the client liked.
            let is_cut = layers::is_continuation(rest);
            let text = without_stray_bytes(raw);
            match self.split_common(text, block, length) {
                Some(mut line) => {
                    line.cut = is_cut;
                    let recognition = self.classifier.try_sets(&mut line, self.readers);
                    let stamp = self.classifier.finish_line(recognition, text, &line);
                    self.reads_next_line = self.readers.by_name != 0 || stamp.is_some();
                    if let Some(stamp) = stamp {
                        let event = &self.classifier.event;
                        deliver(Found { line_number: self.lines, stamp, event });
                    }
                }
                None => self.try_readings(raw, is_cut, &mut deliver),
            }
            if self.classifier.has_new_literals() {
                self.build_prefilter();
            }
            block = rest;
        }
    }

    /// None unless the line has only one reading. `self.readers` is then its own.
    #[inline(always)]
    fn split_common<'a>(
        &mut self,
        text: &'a [u8],
        block: &[u8],
        length: usize,
    ) -> Option<Line<'a>> {
        let line =
            self.parser.split_common(text, |tag| self.readers = self.classifier.readers(tag))?;
        let is_read = self.readers.all() != 0;
        if is_read && self.parser.may_have_layers(line.tag, line.message, block, length) {
            return None;
        }
        Some(line)
    }

    /// The first reading that a rule knows is taken.
    fn try_readings(&mut self, raw: &[u8], is_cut: bool, mut deliver: impl FnMut(Found<'_>)) {
        let classifier = &mut self.classifier;
        let is_known = |tag: &[u8]| classifier.readers(tag).by_name != 0;
        if let Some(readings) = self.parser.readings(raw, is_cut, is_known) {
            let (mut chosen, mut recognition) = (Line::default(), Recognition::Incomplete);
            for mut line in readings.into_iter().flatten().flatten() {
                let readers = classifier.readers(line.tag);
                let found = classifier.try_sets(&mut line, readers);
                if found != Recognition::Unknown || recognition == Recognition::Incomplete {
                    (chosen, recognition) = (line, found);
                }
                if found != Recognition::Unknown {
                    break;
                }
            }
            let stamp = classifier.finish_line(recognition, without_stray_bytes(raw), &chosen);
            self.reads_next_line = stamp.is_some() || classifier.readers(chosen.tag).by_name != 0;
            if let Some(stamp) = stamp {
                deliver(Found { line_number: self.lines, stamp, event: &classifier.event });
            }
        }
        if !self.parser.allows_skipping() {
            self.prefilter = None;
        }
    }
}
