//! Walks blocks of lines, skipping those that no rule could match, and gives their events.

use super::classifier::{Classifier, Recognition};
use super::prefilter::Prefilter;
use super::programs::Readers;
pub use super::selection::Selection;
use super::unread::{Miss, Unread};
use crate::base::event::Event;
use crate::base::hash::Key;
use crate::input::header::{self, HeaderCache};
use crate::input::layers::{self, Expected};
use crate::input::line::Line;
use crate::input::lines::{self, JSON_LINE_LIMIT, LINE_LIMIT};
use crate::input::wrapper::{self, Wrappers};
use crate::input::{decoration, prefix, without_stray_bytes};
use memchr::{memchr, memchr_iter, memrchr};

/// So many of a file's lines are all read, since they tell whether it has a wrapper.
const FIRST_LINES: u64 = 3;

pub struct Found<'a> {
    pub line_number: u64,
    pub stamp: &'a [u8],
    pub event: &'a Event,
}

pub struct Scanner {
    classifier: Classifier,
    expected: Expected,
    /// With the sets that read its program.
    header_cache: (HeaderCache, Readers),
    wrappers: Wrappers,
    uncoloured: Vec<u8>,
    /// The line before may have been the first piece of a message.
    follows_a_piece: bool,
    prefilter: Option<Prefilter>,
    /// Some line has had colours, or a unit's name for a tag.
    hides_literals: bool,
    /// Set after a line of a program that we know, since the next is then likely to be one too,
    /// and after an event, which a repeat notice may follow.
    in_a_run: bool,
    pub lines: u64,
    file_start: u64,
}

impl Scanner {
    pub fn new(selection: Selection, key: Key) -> Self {
        let classifier = Classifier::new(selection, key);
        let mut scanner = Self {
            expected: classifier.expected(),
            classifier,
            header_cache: Default::default(),
            wrappers: Wrappers::default(),
            uncoloured: Vec::new(),
            follows_a_piece: false,
            prefilter: None,
            hides_literals: false,
            in_a_run: false,
            lines: 0,
            file_start: 0,
        };
        scanner.build_prefilter();
        scanner
    }

    /// Every line has a header with a tag to search for, and its text as the daemon wrote it.
    #[inline(always)]
    fn is_plain(&self) -> bool {
        !(self.expected.bare_lines || self.expected.any_tag || self.wrappers.are_in_use)
    }

    fn build_prefilter(&mut self) {
        let is_usable = self.is_plain() && !self.hides_literals;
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
        self.wrappers.dropped()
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
        while !block.is_empty() {
            let may_skip = !self.in_a_run
                && self.lines >= self.file_start + FIRST_LINES
                && !self.classifier.needs_every_line(self.lines);
            if let Some(prefilter) = self.prefilter.as_mut().filter(|_| may_skip) {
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
            self.classifier.start_line(self.lines, may_be_unfinished && length == block.len());
            let (raw, rest) = (&block[..length], block.get(length + 1..).unwrap_or_default());
            // A client's newline may have ended this line where the client liked.
            self.scan_line(raw, layers::is_continuation(rest), &mut deliver);
            block = rest;
        }
    }

    #[inline(always)]
    fn scan_line(&mut self, raw: &[u8], is_cut: bool, deliver: &mut impl FnMut(Found<'_>)) {
        let text = without_stray_bytes(raw);
        match self.split_plain(text) {
            Some((mut line, readers)) => {
                line.cut = is_cut;
                let recognition = self.classifier.try_sets(&mut line, readers);
                let stamp = self.classifier.conclude(recognition, text, &line);
                self.in_a_run = readers.by_name != 0 || stamp.is_some();
                if let Some(stamp) = stamp {
                    deliver(Found {
                        line_number: self.lines,
                        stamp,
                        event: &self.classifier.event,
                    });
                }
            }
            None => self.scan_layers(raw, is_cut, deliver),
        }
        if self.classifier.has_new_literals() {
            self.build_prefilter();
        }
    }

    /// The parts of a line that has a common header and nothing else to take off, as nearly all do.
    #[inline(always)]
    fn split_plain<'a>(&mut self, text: &'a [u8]) -> Option<(Line<'a>, Readers)> {
        if !self.is_plain() {
            return None;
        }
        let (header_cache, readers) = &mut self.header_cache;
        let line = match header_cache.follow(text) {
            Some(line) => line,
            None => {
                let line = header_cache.set(text)?;
                *readers = self.classifier.readers(line.tag);
                line
            }
        };
        let has_more = readers.all() != 0
            && (decoration::may_be_in(line.message) || prefix::is_nginx(line.tag));
        (!has_more).then_some((line, *readers))
    }

    #[inline(never)]
    fn scan_layers(&mut self, raw: &[u8], is_cut: bool, deliver: &mut dyn FnMut(Found<'_>)) {
        let follows_a_piece = std::mem::replace(&mut self.follows_a_piece, lines::is_dropped(raw));
        let limit = if self.reads_json() { JSON_LINE_LIMIT } else { LINE_LIMIT };
        if let Some(outer) = self.wrappers.take_off(raw, limit) {
            let classifier = &mut self.classifier;
            let uncoloured = decoration::without_colours(outer.message, &mut self.uncoloured);
            let (mut recognition, mut chosen) = (Recognition::Unknown, None);
            // A client's word that is all colour codes must not vanish, and hide the line's guess.
            let is_coloured = uncoloured.len() < outer.message.len();
            for text in &[uncoloured, outer.message][..1 + usize::from(is_coloured)] {
                let message = decoration::without_line_end(text);
                let removed = outer.message.len() - message.len();
                let line = Line { message, removed, cut: is_cut, ..outer };
                let is_known = |tag: &[u8]| classifier.readers(tag).by_name != 0;
                for mut line in
                    layers::readings(line, self.expected, is_known).into_iter().flatten()
                {
                    let may_be_split = self.expected.any_tag && !line.tag.is_empty();
                    self.follows_a_piece |= may_be_split && wrapper::may_go_on(&line);
                    if recognition == Recognition::Unknown && !(may_be_split && follows_a_piece) {
                        let readers = classifier.readers(line.tag);
                        recognition = classifier.try_sets(&mut line, readers);
                        if recognition != Recognition::Unknown || chosen.is_none() {
                            chosen = Some(line);
                        }
                    }
                }
            }
            let (line, recognition) = chosen
                .map_or((Line::default(), Recognition::Incomplete), |line| (line, recognition));
            let stamp = classifier.conclude(recognition, without_stray_bytes(raw), &line);
            self.in_a_run = stamp.is_some() || classifier.readers(line.tag).by_name != 0;
            self.hides_literals |= is_coloured || header::may_name_its_unit(&line);
            if let Some(stamp) = stamp {
                deliver(Found { line_number: self.lines, stamp, event: &classifier.event });
            }
        }
        if self.hides_literals || self.wrappers.are_in_use {
            self.prefilter = None;
        }
    }
}
