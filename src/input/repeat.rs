//! The ways in which syslog daemons fold identical lines.

use super::line::Line;
use super::{saturating_number, split_digits};
use crate::base::event::COUNT_LIMIT;

/// rsyslog cuts the message that it quotes to this length, with the space before it.
const QUOTE_LIMIT: usize = 800;
const METALOG_NOTICE: &[u8] = b"                - Last output repeated ";

fn split_count(text: &[u8]) -> Option<(u32, &[u8])> {
    let (digits, rest) = split_digits(text);
    let rest = rest.strip_prefix(b" time")?;
    let count = saturating_number(digits).min(COUNT_LIMIT);
    (count > 0).then_some((count, rest.strip_prefix(b"s").unwrap_or(rest)))
}

/// `last message repeated 3 times`, as BSD, macOS, sysklogd and metalog each word it.
pub fn count_in(message: &[u8]) -> Option<u32> {
    let counted = match message.strip_prefix(METALOG_NOTICE) {
        // This includes the line itself, unlike metalog's numbers.
        Some(b"twice -") => return Some(1),
        Some(rest) => rest,
        None => {
            let rest = message.strip_prefix(b"--- ").unwrap_or(message);
            let rest = rest.strip_prefix(b"last message ")?;
            rest.strip_prefix(b"repeated ").or_else(|| rest.strip_prefix(b"buffered "))?
        }
    };
    let (count, rest) = split_count(counted)?;
    matches!(rest.trim_ascii(), b"" | b"-" | b"---").then_some(count)
}

/// How many more times the line before this one was logged, if it is such a notice.
pub fn of_previous_line(line: &Line<'_>) -> Option<u32> {
    matches!(line.tag, b"" | b"syslogd" | b"rsyslogd" | b"syslog")
        .then(|| count_in(line.message))?
}

/// `message repeated 3 times: [ text]`: replaces the message with the text, and gives the count.
#[inline(always)]
pub fn unfold(line: &mut Line<'_>) -> Option<u32> {
    let (count, rest) = split_count(line.message.strip_prefix(b"message repeated ")?)?;
    let quoted = rest.strip_prefix(b": [")?;
    let whole = quoted.trim_ascii_end().strip_suffix(b"]");
    let text = whole.unwrap_or(quoted);
    line.cut |= whole.is_none() || text.len() + line.removed >= QUOTE_LIMIT;
    let bare = super::decoration::without_line_end(text);
    line.removed += text.len() - bare.len();
    line.message = super::fields::without_preamble(bare);
    Some(count)
}
