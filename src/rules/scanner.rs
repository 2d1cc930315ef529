//! Walks blocks of lines, skipping those that no rule could match, and gives their events.

use super::prefilter::Prefilter;
use super::selection::Selection;
use super::unread::{Miss, Unread};
use super::Rules;
use crate::base::event::Event;
use crate::base::hash::Key;
use crate::input::lines::{JSON_LINE_LIMIT, LINE_LIMIT};
use crate::input::parser::{is_continuation, Expected, Parser};
use crate::input::{without_stray_bytes, Line};
use memchr::{memchr, memrchr};

/// So many of a file's lines are all read, since they tell whether it has a wrapper.
const FIRST_LINES: u64 = 3;

pub struct Found<'a> {
    pub line_number: u64,
    pub stamp: &'a [u8],
    pub event: &'a Event,
}

pub struct Scanner {
    parser: Parser,
    rules: Rules,
    prefilter: Option<Prefilter>,
    pub lines: u64,
    file_start: u64,
}

impl Scanner {
    pub fn new(selection: Selection, key: Key) -> Self {
        let rules = Rules::new(selection, key);
        let expected =
            Expected { bare_lines: rules.bare_readers.is_some(), any_tag: rules.reads_any_tag };
        let limit = if rules.reads_json() { JSON_LINE_LIMIT } else { LINE_LIMIT };
        let parser = Parser::new(expected, limit);
        let mut scanner = Self { parser, rules, prefilter: None, lines: 0, file_start: 0 };
        scanner.build_prefilter();
        scanner
    }

    #[cold]
    fn build_prefilter(&mut self) {
        let is_usable = self.parser.allows_skipping();
        self.prefilter = is_usable.then(|| Prefilter::new(self.rules.literals())).flatten();
        self.rules.has_new_literals = false;
    }

    /// Tells a reader's scanner which lines are its filter's own.
    pub fn set_own_pid(&mut self, pid: u32) {
        self.rules.own_pid = pid.to_string();
    }

    pub fn start_file(&mut self) {
        self.file_start = self.lines;
    }

    pub fn reads_json(&self) -> bool {
        self.rules.reads_json()
    }

    /// The sets whose programs have written a line since `forget_seen`.
    pub fn seen(&self) -> u64 {
        self.rules.line_counts.seen
    }

    pub fn forget_seen(&mut self) {
        self.rules.line_counts.seen = 0;
    }

    /// What the lines so far suggest is not being read.
    pub fn unread(&self, has_ended: bool) -> Unread {
        // lockout's rules read every line, and nothing tells which are meant for them.
        if !self.rules.regex_rules.is_empty() {
            return Unread::default();
        }
        self.rules.line_counts.unread(self.lines, has_ended, self.rules.bare_readers.is_some())
    }

    /// Whether any line had a header that we know, or was recognised without one.
    pub fn has_understood(&self) -> bool {
        self.rules.line_counts.has_headers || self.rules.line_counts.has_events
    }

    /// Messages that were too long, though none of their lines was.
    pub fn dropped(&self) -> u64 {
        self.parser.dropped()
    }

    /// From now on, keeps for `take_misses` why each line gave no event.
    pub fn explain_misses(&mut self) {
        self.rules.misses = Some(Vec::new());
    }

    pub fn take_misses(&mut self) -> Vec<(u64, Miss)> {
        self.rules.misses.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// A last line without a newline is taken as whole unless `may_be_unfinished`.
    #[inline(never)]
    pub fn scan(
        &mut self,
        mut block: &[u8],
        may_be_unfinished: bool,
        mut deliver: impl FnMut(Found<'_>),
    ) {
        self.prefilter.iter_mut().for_each(Prefilter::start_block);
        self.parser.start_block();
        while !block.is_empty() {
            if !self.rules.expects_more {
                block = self.skip(block);
                if block.is_empty() {
                    return;
                }
            }
            let length = memchr(b'\n', block).unwrap_or(block.len());
            self.lines += 1;
            self.rules.line_number = self.lines;
            self.rules.is_unfinished = may_be_unfinished && length == block.len();
            if let Some(stamp) = read_line(&mut self.parser, &mut self.rules, block, length) {
                deliver(Found { line_number: self.lines, stamp, event: &self.rules.event });
            }
            if self.rules.has_new_literals {
                self.build_prefilter();
            }
            block = block.get(length + 1..).unwrap_or_default();
        }
    }

    /// Goes on to the next line that a rule could match, unless a warning or `-explain -v` needs
    /// to see every line.
    fn skip<'a>(&mut self, block: &'a [u8]) -> &'a [u8] {
        let may_skip = self.parser.allows_skipping()
            && self.lines >= self.file_start + FIRST_LINES
            && self.has_understood()
            && !self.rules.line_counts.is_sampling(self.lines)
            && self.rules.misses.is_none();
        let Some(prefilter) = self.prefilter.as_mut().filter(|_| may_skip) else { return block };
        let found = prefilter.find(block);
        let (skipped, rest) =
            block.split_at(memrchr(b'\n', &block[..found]).map_or(0, |at| at + 1));
        self.lines += bytecount::count(skipped, b'\n') as u64;
        rest
    }
}

/// Reads the line that is the first `length` bytes of `block`. If it makes an event, gives its stamp.
#[inline(always)]
fn read_line<'a>(
    parser: &'a mut Parser,
    rules: &mut Rules,
    block: &'a [u8],
    length: usize,
) -> Option<&'a [u8]> {
    let (raw, rest) = (&block[..length], block.get(length + 1..).unwrap_or_default());
    // A client's newline may have ended this line where the client liked.
    let (text, is_cut) = (without_stray_bytes(raw), is_continuation(rest));
    let (mut one, mut several);
    let readings: &mut [_] = match parser.split_common(text) {
        Some(line)
            if !parser.may_have_layers(&line, block, length)
                || rules.readers(line.tag).all() == 0 =>
        {
            one = [Line { cut: is_cut, ..line }];
            &mut one
        }
        _ => {
            several = parser.readings(raw, is_cut, |tag| rules.readers(tag).by_name != 0)?;
            &mut several
        }
    };
    rules.read(text, readings)
}
