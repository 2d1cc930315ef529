//! Cuts a stream of bytes into blocks of whole lines, in one buffer of bounded size.

use super::wrapper::Record;
use memchr::{memchr, memrchr};
use std::io::{self, Read};

/// The longest line that is read. syslogd passes 8 KiB and a header.
pub const LINE_LIMIT: usize = 16 * 1024;
/// The same for a line that ends in a JSON object, where rules read those. Caddy logs up to 1 MiB of
/// a client's headers, and may write six bytes for each.
pub const JSON_LINE_LIMIT: usize = 8 << 20;
/// ASCII's "cancel" fills a line that is dropped, since what follows may be the rest of its message.
const DROPPED: u8 = 0x18;
const HEAD_SIZE: usize = 1024;
const BUFFER_SIZE: usize = 256 * 1024;

pub struct Lines {
    buffer: Vec<u8>,
    /// The start of a line whose end has not arrived.
    unfinished: std::ops::Range<usize>,
    complete: std::ops::Range<usize>,
    discarding: bool,
    /// `LINE_LIMIT` or `JSON_LINE_LIMIT`.
    limit: usize,
    /// Lines dropped for their length.
    pub dropped: u64,
    pub bytes_read: u64,
    /// The first bytes of the input, which tell whether it is text.
    pub head: Vec<u8>,
}

impl Default for Lines {
    fn default() -> Self {
        Self {
            buffer: vec![0; BUFFER_SIZE],
            unfinished: 0..0,
            complete: 0..0,
            discarding: false,
            limit: LINE_LIMIT,
            dropped: 0,
            bytes_read: 0,
            head: Vec::new(),
        }
    }
}

impl Lines {
    /// For an input whose next byte may not be the first of a line. The end of a line may be a
    /// client's text, and must never pass for a whole one.
    pub fn starting_mid_line() -> Self {
        Self { discarding: true, unfinished: 0..1, ..Self::default() }
    }

    /// Lets JSON be longer than other lines, if there are rules that read it.
    pub fn for_json(self, reads_json: bool) -> Self {
        Self { limit: if reads_json { JSON_LINE_LIMIT } else { LINE_LIMIT }, ..self }
    }

    pub fn is_mid_line(&self) -> bool {
        self.discarding || !self.unfinished.is_empty()
    }

    /// What `read` last gave.
    pub fn complete(&self) -> &[u8] {
        &self.buffer[self.complete.clone()]
    }

    /// Reads once and gives the lines that are now complete, or `None` at the end of input. A
    /// line that is too long is given as one that `is_dropped`, so that line numbers stay right.
    pub fn read(&mut self, input: &mut impl Read) -> io::Result<Option<&[u8]>> {
        if self.unfinished.len() > self.limit {
            self.dropped += u64::from(!self.discarding);
            self.discarding = true;
            // One byte is kept, to be marked when the line ends.
            self.unfinished = 0..1;
        }
        if self.unfinished.start > 0 {
            self.buffer.copy_within(self.unfinished.clone(), 0);
        }
        let kept = self.unfinished.len();
        self.unfinished = 0..kept;
        // The buffer grows only for a long line of JSON, and shrinks again after it.
        let size = (kept + LINE_LIMIT).next_multiple_of(BUFFER_SIZE);
        if size != self.buffer.len() {
            self.complete = 0..0;
            self.buffer.resize(size, 0);
            self.buffer.shrink_to_fit();
        }
        let end = kept + input.read(&mut self.buffer[kept..])?;
        if end == kept {
            return Ok(None);
        }
        self.bytes_read += (end - kept) as u64;
        self.head.extend(self.buffer[kept..end].iter().take(HEAD_SIZE - self.head.len()));
        let complete = memrchr(b'\n', &self.buffer[kept..end]).map_or(0, |at| kept + at + 1);
        self.unfinished = complete..end;
        let mut start = 0;
        if let Some(at) = memchr(b'\n', &self.buffer[..complete]).filter(|_| self.discarding) {
            (start, self.discarding) = (at.saturating_sub(1), false);
            self.buffer[start..at].fill(DROPPED);
        }
        self.complete = start..complete;
        let block = &mut self.buffer[start..complete];
        self.dropped += blank_long_lines(block, self.limit);
        Ok(Some(block))
    }

    /// At the end of input: the last line, if it had no newline.
    pub fn take_unfinished(&mut self) -> &[u8] {
        let rest = std::mem::take(&mut self.unfinished);
        if self.discarding {
            &[]
        } else {
            &self.buffer[rest]
        }
    }
}

pub fn is_dropped(line: &[u8]) -> bool {
    line.first() == Some(&DROPPED)
}

fn blank_long_lines(block: &mut [u8], json_limit: usize) -> u64 {
    let (mut start, mut blanked) = (0, 0);
    while let Some(window) = block.get(start..=start + LINE_LIMIT) {
        start += match memrchr(b'\n', window) {
            Some(at) => at + 1,
            None => {
                let length = memchr(b'\n', &block[start..]).unwrap_or(block.len() - start);
                let line = &mut block[start..start + length];
                let may_be_json = |line: &[u8]| {
                    line.trim_ascii_end().ends_with(b"}") || Record::parse(line).is_some()
                };
                if length > json_limit || !may_be_json(line) {
                    line.fill(DROPPED);
                    blanked += 1;
                }
                length + 1
            }
        };
    }
    blanked
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_json_may_be_longer_and_the_buffer_shrinks_after_it() {
        for (reads_json, length, end, fits) in [
            (true, JSON_LINE_LIMIT, "}", true),
            (true, JSON_LINE_LIMIT + 1, "}", false),
            (true, JSON_LINE_LIMIT + 3 * BUFFER_SIZE, "}", false),
            (true, LINE_LIMIT + 1, "x", false),
            (false, LINE_LIMIT + 1, "}", false),
        ] {
            let input = format!("a\n{}{end}\nb\n", "x".repeat(length - 1));
            let (mut lines, mut rest) = (Lines::default().for_json(reads_json), input.as_bytes());
            let mut seen = Vec::new();
            while let Some(block) = lines.read(&mut rest).unwrap() {
                seen.extend_from_slice(block);
            }
            assert_eq!((seen == input.as_bytes(), lines.dropped), (fits, u64::from(!fits)));
            assert!(seen.ends_with(b"\nb\n") && lines.buffer.capacity() == BUFFER_SIZE);
        }
    }

    #[test]
    fn a_long_line_is_dropped_whole_however_it_arrives() {
        for length in [LINE_LIMIT, LINE_LIMIT + 1, 3 * BUFFER_SIZE] {
            for piece in [7, 4096, LINE_LIMIT + 1, BUFFER_SIZE] {
                let input = format!("first\n{}\nthird\nlast", "x".repeat(length));
                let (mut lines, mut rest, mut seen) =
                    (Lines::default(), input.as_bytes(), Vec::new());
                while let Some(block) = lines.read(&mut (&mut rest).take(piece as u64)).unwrap() {
                    seen.extend_from_slice(block);
                }
                seen.extend_from_slice(lines.take_unfinished());
                let seen = String::from_utf8(seen).unwrap();
                let lengths: Vec<usize> = seen
                    .lines()
                    .map(|line| if is_dropped(line.as_bytes()) { 0 } else { line.len() })
                    .collect();
                let fits = length <= LINE_LIMIT;
                assert_eq!(lengths, [5, if fits { length } else { 0 }, 5, 4]);
                assert_eq!(lines.dropped, u64::from(!fits));
                assert_eq!(seen.contains(char::from(DROPPED)), !fits);
            }
        }
    }
}
