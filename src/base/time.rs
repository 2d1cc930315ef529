//! Times and lengths of time, and the clock of a live run.

use super::text::shown;
use crate::sys;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// A length of time, or a moment counted from 1970.
pub type Millis = i64;

pub const SECOND: Millis = 1000;
pub const MINUTE: Millis = 60 * SECOND;
pub const HOUR: Millis = 60 * MINUTE;
pub const DAY: Millis = 24 * HOUR;
/// Ten years. The bound keeps every sum of times far from overflow.
pub const LONGEST: Millis = 3650 * DAY;

/// Across a reboot, a wall clock that says more than this has passed is taken to be wrong.
const LONGEST_ABSENCE: Millis = 366 * DAY;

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

/// One reading of all the clocks.
#[derive(Clone, Debug)]
pub struct Moment {
    /// On the ledger's clock.
    pub now: Millis,
    pub wall: Millis,
    pub uptime: Millis,
    pub boot: Option<String>,
}

impl Moment {
    pub fn is_from_an_earlier_boot(&self) -> bool {
        self.precedes_the_boot_of(&Clock::start().read())
    }

    /// A state file has `-` for a boot that had no id.
    fn precedes_the_boot_of(&self, later: &Self) -> bool {
        match self.boot.as_ref().filter(|boot| *boot != "-").zip(later.boot.as_ref()) {
            Some((ours, theirs)) => ours != theirs,
            None => later.uptime < self.uptime,
        }
    }

    /// Within one boot the wall clock is not asked at all. Otherwise it is believed if it can be
    /// right, and if not, only the time that has surely passed is counted.
    fn elapsed_since(&self, saved: &Self) -> Millis {
        let by_uptime = self.uptime - saved.uptime;
        let least = if by_uptime >= 0 { by_uptime } else { self.uptime };
        match self.wall - saved.wall {
            _ if self.boot.is_some() && self.boot == saved.boot && by_uptime >= 0 => by_uptime,
            by_wall @ 0..=LONGEST_ABSENCE => by_wall,
            _ => least,
        }
    }
}

/// Starts at the wall clock's time and then runs steadily, whatever happens to the wall clock.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    booted_at: Millis,
}

impl Clock {
    pub fn start() -> Self {
        Self { booted_at: wall_clock() - sys::uptime() }
    }

    /// Goes on from an earlier run's clock, so that the times which it saved need no conversion.
    pub fn resume(saved: Option<&Moment>) -> Self {
        saved.map_or_else(Self::start, |saved| {
            let present = Self::start().read();
            Self { booted_at: saved.now + present.elapsed_since(saved) - present.uptime }
        })
    }

    pub fn read(&self) -> Moment {
        let uptime = sys::uptime();
        Moment { now: self.booted_at + uptime, wall: wall_clock(), uptime, boot: sys::boot_id() }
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
    fn a_step_of_the_wall_clock_is_not_taken_for_time_that_passed() {
        let at = |wall, uptime, boot: Option<&str>| Moment {
            now: 0,
            wall,
            uptime,
            boot: boot.map(str::to_owned),
        };
        let (then, year) = (20_000 * DAY, 365 * DAY);
        let saved = at(then, HOUR, Some("a"));
        for (later, elapsed) in [
            (at(then + 30 * DAY, HOUR + MINUTE, Some("a")), MINUTE),
            (at(then - year, HOUR + MINUTE, Some("a")), MINUTE),
            (at(then + DAY, MINUTE, Some("b")), DAY),
            (at(then + 10 * year, MINUTE, Some("b")), MINUTE),
            (at(0, MINUTE, Some("b")), MINUTE),
            (at(then + DAY, 2 * HOUR, None), DAY),
            (at(then - year, 2 * HOUR, None), HOUR),
        ] {
            assert_eq!(later.elapsed_since(&saved), elapsed, "{later:?}");
        }
        let (soon, late) = (at(then, MINUTE, Some("b")), at(then, DAY, Some("b")));
        let without_id = at(then, HOUR, Some("-"));
        assert!(saved.precedes_the_boot_of(&late) && without_id.precedes_the_boot_of(&soon));
        assert!(!without_id.precedes_the_boot_of(&late));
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
