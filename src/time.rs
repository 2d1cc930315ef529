//! Times and lengths of time, and the clock of a live run.

use crate::{sys, text::shown};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// A length of time, or a moment counted from 1970.
pub type Millis = i64;

pub const SECOND: Millis = 1000;
pub const MINUTE: Millis = 60 * SECOND;
pub const HOUR: Millis = 60 * MINUTE;
pub const DAY: Millis = 24 * HOUR;
/// Ten years. The bound keeps every sum of times far from overflow.
pub const LONGEST: Millis = 3650 * DAY;

const UNITS: [(char, Millis); 5] =
    [('w', 7 * DAY), ('d', DAY), ('h', HOUR), ('m', MINUTE), ('s', SECOND)];

/// Reads `90`, `90s`, `30m`, `2h`, `1d` or `1w`.
pub fn parse_length(text: &str) -> Result<Millis, String> {
    let lower = text.to_ascii_lowercase();
    let with_unit = |&(unit, size): &(char, Millis)| Some((lower.strip_suffix(unit)?, size));
    let (digits, unit) = UNITS.iter().find_map(with_unit).unwrap_or((&lower, SECOND));
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(format!(
            "{} is not a time: give a whole number with s, m, h, d or w",
            shown(text)
        ));
    }
    let length = digits.parse::<Millis>().ok().and_then(|count| count.checked_mul(unit));
    length
        .filter(|&length| length <= LONGEST)
        .ok_or_else(|| format!("{} is longer than the limit of 3650d", shown(text)))
}

/// Like `parse_length`, where no time at all makes no sense.
pub fn parse_positive_length(text: &str) -> Result<Millis, String> {
    match parse_length(text)? {
        0 => Err("a time must be at least 1s".to_owned()),
        length => Ok(length),
    }
}

/// A length in its two largest units, for people: `2h 5m`.
pub fn brief(length: Millis) -> String {
    let mut left = whole_seconds(length) * SECOND;
    let mut parts: Vec<String> = Vec::new();
    for (unit, size) in UNITS.iter().skip(1).skip_while(|(_, size)| length < *size).take(2) {
        if left >= *size {
            parts.push(format!("{}{unit}", left / size));
        }
        left %= size;
    }
    if parts.is_empty() {
        parts.push(format!("{}s", whole_seconds(length)));
    }
    parts.join(" ")
}

/// Rounds up, so that a ban with any time left never reads as zero.
pub fn whole_seconds(length: Millis) -> i64 {
    (length.max(0) + SECOND - 1) / SECOND
}

pub fn duration(length: Millis) -> Duration {
    Duration::from_millis(length.max(0).unsigned_abs())
}

pub fn wall_clock() -> Millis {
    let since_1970 = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Millis::try_from(since_1970.as_millis()).unwrap_or(0)
}

/// Starts at the wall clock's time and then runs steadily, whatever happens to the wall clock.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    pub booted_at: Millis,
}

impl Clock {
    pub fn start() -> Self {
        Self { booted_at: wall_clock() - sys::uptime() }
    }

    pub fn now(&self) -> Millis {
        self.booted_at + sys::uptime()
    }

    /// What to add to this clock's times to get the wall clock's.
    pub fn drift(&self) -> Millis {
        wall_clock() - self.now()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_lengths() {
        for (text, length) in
            [("90", 90 * SECOND), ("30m", 30 * MINUTE), ("2H", 2 * HOUR), ("1w", 7 * DAY)]
        {
            assert_eq!(parse_length(text), Ok(length));
        }
        for text in ["", "h", "1.5h", "-1", "+1", "1y", "1h30m", "3651d", "99999999999999999999w"] {
            assert!(parse_length(text).is_err(), "{text}");
        }
    }

    #[test]
    fn writes_lengths() {
        for (length, text) in
            [(0, "0s"), (1, "1s"), (HOUR, "1h"), (125 * MINUTE + 9, "2h 5m"), (30 * DAY, "30d")]
        {
            assert_eq!(brief(length), text);
        }
    }
}
