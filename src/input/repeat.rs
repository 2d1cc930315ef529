//! The two ways in which syslog daemons fold identical lines.

use super::header::Line;
use super::{saturating_number, split_digits};

/// No notice or count stands for more failures than this.
pub const COUNT_LIMIT: u32 = 1000;
/// rsyslog cuts the message that it quotes to this length, with the space before it.
const QUOTE_LIMIT: usize = 800;

/// In every notice, which need not hold the landmarks of the line that it stands for.
pub const LANDMARK: &[u8] = b"ge repeated ";
pub const BSD_NOTICE: &[u8] = b"last message repeated ";

fn split_count(text: &[u8]) -> Option<(u32, &[u8])> {
    let (digits, rest) = split_digits(text);
    let rest = rest.strip_prefix(b" time")?;
    let count = saturating_number(digits).min(COUNT_LIMIT);
    (count > 0).then_some((count, rest.strip_prefix(b"s").unwrap_or(rest)))
}

/// `last message repeated 3 times`: how many more times the line before it was logged.
#[inline(always)]
pub fn of_previous_line(line: &Line<'_>) -> Option<u32> {
    let (count, rest) = split_count(line.message.strip_prefix(BSD_NOTICE)?)?;
    let from_syslogd = matches!(line.tag, b"" | b"syslogd" | b"rsyslogd" | b"syslog");
    (from_syslogd && rest.trim_ascii().is_empty()).then_some(count)
}

/// `message repeated 3 times: [ text]`: replaces the message with the text, and gives the count.
#[inline(always)]
pub fn unfold(line: &mut Line<'_>) -> Option<u32> {
    let (count, rest) = split_count(line.message.strip_prefix(b"message repeated ")?)?;
    let quoted = rest.strip_prefix(b": [")?;
    let whole = quoted.trim_ascii_end().strip_suffix(b"]");
    let text = whole.unwrap_or(quoted);
    line.cut |= whole.is_none() || text.len() >= QUOTE_LIMIT;
    line.message = super::header::without_preamble(text);
    Some(count)
}
