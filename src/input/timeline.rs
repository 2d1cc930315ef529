//! The clock of a replay: turns each line's stamp, which may lack a year and a zone, into a moment.

use super::stamp::{self, Stamp};
use crate::bytes::are_equal;
use crate::calendar::{is_leap, Date};
use crate::sys;
use crate::time::{Millis, DAY, MINUTE, SECOND};

/// Lines from several programs or hosts interleave a little out of order. A longer step back is
/// real: rotated files were joined newest first, or the clock was set.
const DISORDER: Millis = MINUTE;
/// A stamp without a year that seems to step back further than this has gone on to the next year.
const LONGEST_STEP_BACK: Millis = 90 * DAY;

pub struct Timeline {
    started: Millis,
    latest: Option<Millis>,
    latest_text: Vec<u8>,
    /// A quarter of an hour of local time, and the zone's offset during it.
    zone: (i64, i64),
}

impl Timeline {
    pub fn new(wall_clock: Millis) -> Self {
        Self { started: wall_clock, latest: None, latest_text: Vec::new(), zone: (i64::MIN, 0) }
    }

    pub fn latest(&self) -> Option<Millis> {
        self.latest
    }

    /// The moment of a line. One without a readable stamp shares that of the line before.
    #[inline(always)]
    pub fn advance(&mut self, text: &[u8]) -> Millis {
        if !are_equal(text, &self.latest_text) {
            self.read(text);
        }
        self.latest.unwrap_or(self.started)
    }

    fn read(&mut self, text: &[u8]) {
        text.clone_into(&mut self.latest_text);
        if let Some((stamp, _)) = stamp::parse(text) {
            let moment = self.moment(&stamp);
            let is_disorder = |latest: &Millis| (0..=DISORDER).contains(&(latest - moment));
            self.latest = self.latest.filter(is_disorder).or(Some(moment));
        }
    }

    fn moment(&mut self, stamp: &Stamp) -> Millis {
        if let Some(year) = stamp.year {
            return self.in_year(stamp, year);
        }
        let is_possible = |year: &i64| is_leap(*year) || (stamp.month, stamp.day) != (Some(2), 29);
        let reference = self.latest.unwrap_or(self.started);
        let year = Date::from_seconds(reference / SECOND).year;
        let found = match self.latest {
            None => {
                let mut newest_first = (year - 8..=year + 1).rev().filter(is_possible);
                newest_first.find_map(|year| {
                    Some(self.in_year(stamp, year)).filter(|&at| at <= reference + DAY)
                })
            }
            Some(_) => [year, year + 1, year - 1].into_iter().find_map(|year| {
                let earliest = reference - LONGEST_STEP_BACK;
                Some(self.in_year(stamp, year))
                    .filter(|at| (earliest..earliest + 366 * DAY).contains(at))
            }),
        };
        found.unwrap_or(reference)
    }

    fn in_year(&mut self, stamp: &Stamp, year: i64) -> Millis {
        let month = stamp.month.unwrap_or_else(|| {
            let previous = Date::local(self.latest.unwrap_or(self.started));
            let has_turned = self.latest.is_some() && stamp.day + 1 < previous.day;
            (previous.month - 1 + i64::from(has_turned)) % 12 + 1
        });
        let local =
            Date { year, month, day: stamp.day, second_of_day: stamp.second_of_day }.seconds();
        (local - stamp.zone.unwrap_or_else(|| self.local_offset(local))) * SECOND
    }

    fn local_offset(&mut self, local: i64) -> i64 {
        if self.zone.0 != local / 900 {
            self.zone = (local / 900, sys::zone_offset(local - sys::zone_offset(local)));
        }
        self.zone.1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dates(stamps: &[&str]) -> Vec<String> {
        let midsummer_2026 = 1_782_000_000 * SECOND;
        let mut timeline = Timeline::new(midsummer_2026);
        let show = |date: Date| format!("{} {}", date.iso_day(), date.time_of_day());
        stamps.iter().map(|stamp| show(Date::local(timeline.advance(stamp.as_bytes())))).collect()
    }

    #[test]
    fn the_year_is_the_latest_that_is_not_in_the_future() {
        assert_eq!(dates(&["Mar  5 12:00:00"]), ["2026-03-05 12:00:00"]);
        assert_eq!(dates(&["Feb 29 12:00:00"]), ["2024-02-29 12:00:00"]);
        assert_eq!(
            dates(&["Dec 31 23:59:59", "Jan  1 00:00:01", "Dec 24 12:00:00"]),
            ["2025-12-31 23:59:59", "2026-01-01 00:00:01", "2025-12-24 12:00:00"]
        );
    }

    #[test]
    fn slight_disorder_and_missing_stamps_hold_the_clock() {
        assert_eq!(dates(&["Mar  5 12:00:05", "Mar  5 12:00:00", ""]), ["2026-03-05 12:00:05"; 3]);
    }
}
