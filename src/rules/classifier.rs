//! Makes an event of one line, by the sets that read its program, a repeat notice or a `RULE`.

use super::bits::bits_where;
use super::prefilter::Literal;
use super::programs::{Programs, Readers, OWN_TAG};
use super::quirks::Quirks;
use super::recogniser::Recogniser;
use super::regex_rule::RegexRule;
use super::selection::Selection;
use super::set::{RuleSet, DEFAULT_CUT};
use super::unread::{LineCounts, Miss, Unread};
use crate::base::bytes::are_equal;
use crate::base::event::{Event, Kind, Meaning};
use crate::base::hash::Key;
use crate::input::layers::Expected;
use crate::input::line::Line;
use crate::input::{header, repeat};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recognition {
    Unknown,
    /// Not tried, since it may be only a part of a message.
    Incomplete,
    /// Known, and to count nothing.
    Skipped,
    /// `Classifier::event` is this line's.
    Event,
}

pub struct Classifier {
    recogniser: Recogniser,
    regex_rules: Vec<RegexRule>,
    /// A folded line as it was before, for the regex rules.
    unfolded: Vec<u8>,
    programs: Programs,
    quirks: Quirks,
    /// The sets that read lines without a header, if any may.
    bare_readers: Option<u64>,
    /// The sets that could read a container's lines, and whether they do.
    container_readers: u64,
    reads_any_tag: bool,
    line_number: u64,
    /// The line had no newline, so more of it may have been meant.
    is_unfinished: bool,
    /// The latest event with its line's number and host, for a repeat notice to refer to.
    pub event: Event,
    event_line: Option<u64>,
    event_host: Vec<u8>,
    /// This process's host and pid, as its own lines would give them.
    identity: (Vec<u8>, String),
    /// The sets whose programs have written a line, one to a bit.
    pub seen: u64,
    line_counts: LineCounts,
    /// Why each line gave no event, if that has been asked for.
    pub misses: Option<Vec<(u64, Miss)>>,
}

fn first_label(host: &[u8]) -> &[u8] {
    host.split(|&byte| byte == b'.').next().unwrap_or(host)
}

impl Classifier {
    pub fn new(selection: Selection, key: Key) -> Self {
        let mut programs = Programs::new(&selection.sets, selection.excluded);
        let tagged = selection.tag.as_ref().map(|tag| programs.readers(tag.as_bytes()).all());
        // Only rlockout itself may tell us whom to block.
        let container_readers =
            selection.readers() & !bits_where(&selection.sets, RuleSet::has_remote_decisions);
        Self {
            bare_readers: selection.reads_bare_lines.then(|| selection.readers()).or(tagged),
            container_readers,
            reads_any_tag: selection.reads_any_tag,
            quirks: Quirks::new(&selection.sets),
            recogniser: Recogniser::new(selection.sets, key),
            regex_rules: selection.regex_rules,
            unfolded: Vec::new(),
            programs,
            line_number: 0,
            is_unfinished: false,
            event: Event::bare(Kind::new("", Meaning::Skip), None),
            event_line: None,
            event_host: Vec::new(),
            identity: (crate::sys::host_name(), std::process::id().to_string()),
            seen: 0,
            line_counts: LineCounts::default(),
            misses: None,
        }
    }

    pub fn expected(&self) -> Expected {
        Expected { bare_lines: self.bare_readers.is_some(), any_tag: self.reads_any_tag }
    }

    /// Texts of which every line that could make an event holds one.
    pub fn literals(&self) -> Vec<Literal> {
        let mut literals = self.recogniser.literals();
        let of_regexes = self.regex_rules.iter().flat_map(|rule| &rule.literals);
        literals.extend(of_regexes.map(|text| Literal::anywhere(text)));
        literals
    }

    pub fn has_new_literals(&mut self) -> bool {
        self.recogniser.has_new_literals()
    }

    pub fn reads_json(&self) -> bool {
        self.recogniser.reads_json()
    }

    pub fn has_understood(&self) -> bool {
        self.line_counts.has_headers || self.event_line.is_some()
    }

    /// Whether no line may be skipped, since warnings or `-explain -v` need to see them all.
    pub fn needs_every_line(&self, lines: u64) -> bool {
        !self.has_understood() || self.line_counts.is_sampling(lines) || self.misses.is_some()
    }

    pub fn unread(&self, lines: u64, has_ended: bool) -> Unread {
        // lockout's rules read every line, and nothing tells which are meant for them.
        if !self.regex_rules.is_empty() {
            return Unread::default();
        }
        self.line_counts.unread(lines, has_ended, self.bare_readers.is_some())
    }

    pub fn readers(&mut self, tag: &[u8]) -> Readers {
        if tag.is_empty() {
            return Readers { by_name: self.bare_readers.unwrap_or(0), by_wildcard: 0 };
        }
        let mut readers = self.programs.readers(tag);
        if self.reads_any_tag && readers.by_name == 0 && tag != OWN_TAG {
            readers.by_wildcard |= self.container_readers;
        }
        readers
    }

    pub fn start_line(&mut self, number: u64, is_unfinished: bool) {
        (self.line_number, self.is_unfinished) = (number, is_unfinished);
    }

    /// May be called for several readings of one line, until one is known.
    #[inline(always)]
    pub fn try_sets(&mut self, line: &mut Line<'_>, readers: Readers) -> Recognition {
        let own = if self.reads_any_tag { readers.all() } else { readers.by_name };
        self.seen |= own;
        self.line_counts.count(self.line_number, own, !line.tag.is_empty());
        if let Some(copies) = repeat::of_previous_line(line) {
            // metalog's notice has no header.
            let is_same_host = line.host == self.event_host || line.stamp.is_empty();
            if self.event_line != Some(self.line_number - 1) || !is_same_host {
                return Recognition::Skipped;
            }
            self.event.copies = copies;
            return Recognition::Event;
        }
        let readers = readers.all();
        if self.quirks.is_later_piece(line, readers)
            || (line.tag == OWN_TAG && self.is_our_own(line))
        {
            return Recognition::Skipped;
        }
        let copies = repeat::unfold(line).unwrap_or(1);
        match self.recogniser.recognise(line, readers, self.is_unfinished, &mut self.event) {
            None => Recognition::Unknown,
            Some(meaning) => {
                self.line_counts.known |= readers & own;
                if meaning == Meaning::Skip {
                    return Recognition::Skipped;
                }
                self.event.is_local = self.event.pid.is_some() && self.is_this_host(line.host);
                self.event.copies = self.quirks.without_duplicates(line, readers, copies);
                Recognition::Event
            }
        }
    }

    /// `text` is the whole line. If it has made an event, gives the stamp.
    #[inline(always)]
    pub fn finish_line<'a>(
        &mut self,
        mut recognition: Recognition,
        text: &[u8],
        line: &Line<'a>,
    ) -> Option<&'a [u8]> {
        if !self.regex_rules.is_empty()
            && (recognition != Recognition::Event || self.event.kind.meaning == Meaning::Note)
        {
            if let Some(event) = self.try_regex_rules(text) {
                (self.event, recognition) = (event, Recognition::Event);
            }
        }
        if recognition != Recognition::Event {
            if self.misses.is_some() || self.line_counts.is_sampling(self.line_number) {
                self.note_miss(recognition, *line);
            }
            return None;
        }
        (self.event_line, self.line_counts.has_events) = (Some(self.line_number), true);
        if !are_equal(&self.event_host, line.host) {
            line.host.clone_into(&mut self.event_host);
        }
        Some(line.stamp)
    }

    #[cold]
    fn note_miss(&mut self, recognition: Recognition, mut line: Line<'_>) {
        let readers = self.readers(line.tag);
        let miss = if recognition == Recognition::Skipped {
            Miss::Skipped
        } else if recognition == Recognition::Incomplete {
            Miss::Incomplete
        } else if readers.by_name != 0 || (self.reads_any_tag && readers.all() != 0) {
            let nearest = || self.recogniser.nearest(line.message, readers.all());
            Miss::NoRule(self.misses.as_ref().and_then(|_| nearest()))
        } else if line.tag.is_empty() {
            Miss::NoHeader
        } else {
            let (mut event, sets) = (self.event, self.container_readers & !readers.all());
            let meaning = self.recogniser.recognise(&mut line, sets, false, &mut event);
            let would_count = matches!(meaning, Some(Meaning::Failure | Meaning::Attempt));
            self.line_counts.under_other_tags += u64::from(would_count && event.address.is_some());
            Miss::OtherProgram(would_count.then_some(event.kind.name))
        };
        self.misses.iter_mut().for_each(|misses| misses.push((self.line_number, miss)));
    }

    /// A set may read the lines of another rlockout, but none reads ours.
    fn is_our_own(&self, line: &Line<'_>) -> bool {
        let (host, pid) = &self.identity;
        line.pid == pid.as_bytes()
            && (line.host.is_empty() || first_label(line.host) == first_label(host))
    }

    /// Another domain may have a host of the same first name.
    fn is_this_host(&self, name: &[u8]) -> bool {
        let (host, _) = &self.identity;
        !name.is_empty() && (name == host || name == first_label(host))
    }

    /// A `RULE` sees the line with its header. Only the first that gives an address counts.
    fn try_regex_rules(&mut self, text: &[u8]) -> Option<Event> {
        let mut line = header::parse(text).unwrap_or(Line { message: text, ..Line::default() });
        if line.tag == OWN_TAG || repeat::of_previous_line(&line).is_some() {
            return None;
        }
        self.unfolded.clear();
        self.unfolded.extend_from_slice(&text[..text.len() - line.message.len()]);
        let copies = repeat::unfold(&mut line).unwrap_or(1);
        self.unfolded.extend_from_slice(line.message);
        let may_be_cut = self.is_unfinished || line.cut || line.logged_length() >= DEFAULT_CUT;
        let mut without_address = None;
        for rule in &self.regex_rules {
            let found = rule.find(&self.unfolded, may_be_cut);
            match found.map(|address| Event { copies, ..Event::bare(rule.kind, address) }) {
                Some(event) if event.address.is_some() => return Some(event),
                other => without_address = without_address.or(other),
            }
        }
        without_address
    }
}
