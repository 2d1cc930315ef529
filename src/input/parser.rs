//! Finds the message in each line of one source, under whatever headers and wrappers it has.

use super::header::{self, HeaderCache};
use super::layers::{self, Expected};
use super::line::Line;
use super::wrapper::{self, Wrappers};
use super::{decoration, lines, prefix};

/// How far beyond a line colour codes are looked for, so that one search serves many lines.
const LOOK_AHEAD: usize = 1024;

/// The ways to read a line, the likeliest first. A piece of a longer message has none.
pub type Readings<'a> = [layers::Readings<'a>; 2];

pub struct Parser {
    expected: Expected,
    /// The longest message that a wrapper's records are joined into.
    message_limit: usize,
    header_cache: HeaderCache,
    wrappers: Wrappers,
    uncoloured: Vec<u8>,
    /// The line before may have been the first piece of a message.
    follows_a_piece: bool,
    /// Some line has had colours, or a unit's name for a tag.
    has_altered_text: bool,
    /// No colour code or escaped line end comes before the last so many bytes of the block.
    plain_until: usize,
}

impl Parser {
    pub fn new(expected: Expected, message_limit: usize) -> Self {
        Self {
            expected,
            message_limit,
            header_cache: HeaderCache::default(),
            wrappers: Wrappers::default(),
            uncoloured: Vec::new(),
            follows_a_piece: false,
            has_altered_text: false,
            plain_until: usize::MAX,
        }
    }

    pub fn start_block(&mut self) {
        self.plain_until = usize::MAX;
    }

    /// Whether every line has a syslog header, and no wrapper around that.
    fn has_only_headers(&self) -> bool {
        !(self.expected.bare_lines || self.expected.any_tag || self.wrappers.are_in_use)
    }

    /// Whether a line can be skipped for lacking every tag and text that the rules know.
    pub fn allows_skipping(&self) -> bool {
        self.has_only_headers() && !self.has_altered_text
    }

    /// Messages that were too long, though none of their lines was.
    pub fn dropped(&self) -> u64 {
        self.wrappers.dropped()
    }

    /// The parts of a line that has the commonest header, as nearly all do. `on_new_tag` is called
    /// unless the tag is that of the last such line.
    pub fn split_common<'a>(
        &mut self,
        text: &'a [u8],
        on_new_tag: impl FnOnce(&[u8]),
    ) -> Option<Line<'a>> {
        if !self.has_only_headers() {
            return None;
        }
        if !self.header_cache.is_start_of(text) {
            on_new_tag(self.header_cache.set(text)?);
        }
        self.header_cache.split(text)
    }

    /// False if the message from `split_common` is sure to be as the daemon wrote it. The line is the
    /// first `length` bytes of `block`.
    pub fn may_have_layers(
        &mut self,
        tag: &[u8],
        message: &[u8],
        block: &[u8],
        length: usize,
    ) -> bool {
        let after_line = block.len() - length;
        if self.plain_until > after_line {
            let ahead = &block[..length + after_line.min(LOOK_AHEAD)];
            self.plain_until = block.len() - decoration::plain_length(ahead);
        }
        let is_decorated = || decoration::plain_length(message) < message.len();
        (self.plain_until > after_line && is_decorated()) || prefix::is_nginx(tag)
    }

    /// For any line. None if it completes no message. `is_known` says whether a rule set reads a tag.
    pub fn readings<'a>(
        &'a mut self,
        raw: &'a [u8],
        is_cut: bool,
        mut is_known: impl FnMut(&[u8]) -> bool,
    ) -> Option<Readings<'a>> {
        let follows_a_piece = std::mem::replace(&mut self.follows_a_piece, lines::is_dropped(raw));
        let outer = self.wrappers.take_off(raw, self.message_limit)?;
        let uncoloured = decoration::without_colours(outer.message, &mut self.uncoloured);
        // A client's word that is all colour codes must not vanish and hide the line's guess, so a
        // coloured line is also read as it came.
        let coloured = Some(outer.message).filter(|text| text.len() > uncoloured.len());
        self.has_altered_text |= coloured.is_some();
        let mut readings = [Some(uncoloured), coloured].map(|text| {
            let Some(message) = text.map(decoration::without_line_end) else { return [None; 3] };
            let removed = outer.message.len() - message.len();
            let line = Line { message, removed, cut: is_cut, ..outer };
            layers::readings(line, self.expected, &mut is_known)
        });
        for reading in readings.as_flattened_mut() {
            let Some(line) = reading else { continue };
            let may_be_split = self.expected.any_tag && !line.tag.is_empty();
            self.follows_a_piece |= may_be_split && wrapper::may_go_on(line);
            self.has_altered_text |= header::may_name_its_unit(line);
            if may_be_split && follows_a_piece {
                *reading = None;
            }
        }
        Some(readings)
    }
}
