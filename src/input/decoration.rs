//! What a daemon writes for a terminal: colour codes, and a CR before the newline.

use memchr::memchr3;

/// ESC and `[`: as they are, from rsyslog, and from BSD's syslogd.
const INTRODUCERS: [&[u8]; 3] = [b"\x1b[", b"#033[", b"^[["];
/// CR and newline, in the same three forms.
const LINE_ENDS: [&[u8]; 6] = [b"\r", b"\n", b"#015", b"#012", b"^M", b"^J"];

/// How much of the text comes before the first byte that may begin a colour code or a line end.
pub fn plain_length(text: &[u8]) -> usize {
    memchr3(0x1b, b'#', b'^', text).unwrap_or(text.len())
}

pub fn without_line_end(mut text: &[u8]) -> &[u8] {
    while let Some(rest) = LINE_ENDS.iter().find_map(|end| text.strip_suffix(*end)) {
        text = rest;
    }
    text
}

/// `buffer` is used only if the text has colour codes.
pub fn without_colours<'a>(text: &'a [u8], buffer: &'a mut Vec<u8>) -> &'a [u8] {
    buffer.clear();
    let (mut kept, mut at) = (0, 0);
    while let Some(ahead) = memchr3(0x1b, b'#', b'^', &text[at..]) {
        at += ahead;
        match after_code(&text[at..]) {
            Some(rest) => {
                buffer.extend_from_slice(&text[kept..at]);
                kept = text.len() - rest.len();
                at = kept;
            }
            None => at += 1,
        }
    }
    if kept == 0 {
        return text;
    }
    buffer.extend_from_slice(&text[kept..]);
    buffer
}

/// Only a code that sets colours, or clears the rest of the line. Others may end in any letter, so
/// that half of one at the end of a client's text could take the daemon's next word with it.
fn after_code(text: &[u8]) -> Option<&[u8]> {
    let inside = INTRODUCERS.iter().find_map(|start| text.strip_prefix(*start))?;
    let length = inside.iter().take_while(|byte| byte.is_ascii_digit() || **byte == b';').count();
    matches!(inside.get(length), Some(b'm' | b'K')).then(|| &inside[length + 1..])
}
