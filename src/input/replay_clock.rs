//! The clock of a replay. Where the stamps jump, it holds lines back until those that follow show
//! whether time really moved, or some stray lines bear a wrong time.

use super::stamp::{self, Stamp};
use crate::base::bytes::are_equal;
use crate::base::calendar::{is_leap, Date};
use crate::base::time::{Millis, DAY, MINUTE, SECOND};
use crate::sys;
use std::collections::VecDeque;

/// A shorter step forward is believed at once. A program in the wrong zone is further off.
const JUMP: Millis = 25 * MINUTE;
/// This many lines are taken to have a wrong time whatever their stamps, if the log then goes on where it was. More
/// must also fit into the time between their neighbours, or they are a log of their own.
const FEW: usize = 10;
const HELD_LIMIT: usize = 512;
/// Lines from several programs or hosts interleave this much out of order.
const DISORDER: Millis = MINUTE;
/// A stamp without a year that seems to step back further than this has gone on to the next year.
const LONGEST_STEP_BACK: Millis = 90 * DAY;

/// Lines at the front of the queue that count at the time of their neighbours.
#[derive(Default)]
struct Strays {
    count: usize,
    /// How far their stamps are from the true time.
    error: Millis,
    /// The moment of the line after them.
    end: Millis,
}

/// `T` is what the caller keeps of a line.
pub struct ReplayClock<T> {
    pub timeline: Timeline,
    /// The text of the latest stamp, unless its line was held back.
    latest_stamp: Vec<u8>,
    held: VecDeque<(Option<Stamp>, T)>,
    /// How many lines behind the first that is held have been looked at, without deciding whether the jump is real.
    examined: usize,
    strays: Strays,
    /// The earliest and latest moments that the clock has shown.
    pub span: Option<(Millis, Millis)>,
    /// Set when the clock is put back: from when to when.
    pub step_back: Option<(Millis, Millis)>,
}

impl<T> ReplayClock<T> {
    pub fn new(wall_clock: Millis) -> Self {
        Self {
            timeline: Timeline::new(wall_clock),
            latest_stamp: Vec::new(),
            held: VecDeque::new(),
            examined: 0,
            strays: Strays::default(),
            span: None,
            step_back: None,
        }
    }

    pub fn start_file(&mut self, written: Millis) {
        self.latest_stamp.clear();
        self.timeline.start_file(written);
    }

    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    /// Whether a line with this stamp simply shares the moment of the line before.
    pub fn stands_at(&self, text: &[u8]) -> bool {
        are_equal(text, &self.latest_stamp) && self.held.is_empty()
    }

    /// The moment of a line, or None if it must be given to `hold`. One without a readable stamp
    /// shares that of the line before.
    pub fn advance(&mut self, text: &[u8]) -> Option<Millis> {
        if self.is_holding() {
            return None;
        }
        if let Some(stamp) = read_stamp(text) {
            let moment = self.timeline.moment(&stamp);
            if self.is_jump(moment) {
                return None;
            }
            self.move_to(moment);
        }
        text.clone_into(&mut self.latest_stamp);
        Some(self.timeline.now())
    }

    pub fn hold(&mut self, text: &[u8], line: T) {
        self.latest_stamp.clear();
        self.held.push_back((read_stamp(text), line));
    }

    /// The next held line whose moment is known. Unless `can_wait`, that is every one.
    pub fn release(&mut self, can_wait: bool) -> Option<(Millis, T)> {
        let moment = self.held.front()?.0.map(|stamp| self.timeline.moment(&stamp));
        if let Some(first) = moment.filter(|&it| self.strays.count == 0 && self.is_jump(it)) {
            self.strays = self.find_strays(first).or_else(|| (!can_wait).then(Strays::default))?;
            self.examined = 0;
        }
        let (now, Strays { count, error, end }) = (self.timeline.now(), &self.strays);
        let moment = moment.map(|it| if *count > 0 { (it - error).min(*end).max(now) } else { it });
        self.strays.count = count.saturating_sub(1);
        moment.into_iter().for_each(|moment| self.move_to(moment));
        self.held.pop_front().map(|(_, line)| (self.timeline.now(), line))
    }

    fn is_jump(&self, moment: Millis) -> bool {
        self.timeline.latest.is_some_and(|now| !(-DISORDER..=JUMP).contains(&(moment - now)))
    }

    /// None if only further lines can tell; a count of 0 if the jump to `first` is real.
    fn find_strays(&mut self, first: Millis) -> Option<Strays> {
        let now = self.timeline.now();
        let error = first - now;
        // After a real step forward the next line is later still, so only one close by is a return.
        let longest_gap = if error > 0 { (error / 10).max(JUMP).min(error / 2) } else { i64::MAX };
        while let Some(&(stamp, _)) = self.held.get(self.examined + 1) {
            self.examined += 1;
            let count = self.examined;
            if let Some(end) = stamp.map(|stamp| self.timeline.moment(&stamp)) {
                if (-DISORDER..=longest_gap).contains(&(end - now)) {
                    let last = self.held.range(..count).rev().find_map(|(stamp, _)| *stamp);
                    let length = last.map_or(0, |stamp| self.timeline.moment(&stamp) - first);
                    let fits = count <= FEW || length <= end - now + DISORDER;
                    return Some(Strays { count: if fits { count } else { 0 }, error, end });
                }
                if count > FEW && !(-DISORDER..=longest_gap).contains(&(end - first)) {
                    return Some(Strays::default());
                }
            }
            if count >= HELD_LIMIT {
                return Some(Strays::default());
            }
        }
        None
    }

    fn move_to(&mut self, moment: Millis) {
        let before = self.timeline.latest;
        self.timeline.move_to(moment);
        let now = self.timeline.now();
        if let Some(before) = before.filter(|&before| before > now) {
            self.step_back = Some((before, now));
        }
        let (first, last) = self.span.unwrap_or((now, now));
        self.span = Some((first.min(now), last.max(now)));
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Year {
    Unseen,
    Guessed,
    /// A stamp has named it.
    Given,
    /// A 29 February has overruled the guess.
    Corrected,
}

/// Turns a line's stamp, which may lack a year and a zone, into a moment.
pub struct Timeline {
    /// When the log was last written, which none of its stamps is later than.
    written: Millis,
    /// Whether the next stamp takes its year from `written`, and not from the line before.
    is_at_start: bool,
    latest: Option<Millis>,
    year: Year,
    /// What to add to a moment to get its true date. Correcting the year changes only this, so the
    /// ledger's clock runs on steadily.
    pub correction: Millis,
    /// A quarter of an hour of local time, and the zone's offset during it.
    zone: (i64, i64),
}

impl Timeline {
    pub fn new(written: Millis) -> Self {
        let (year, zone) = (Year::Unseen, (i64::MIN, 0));
        Self { written, is_at_start: true, latest: None, year, correction: 0, zone }
    }

    fn start_file(&mut self, written: Millis) {
        // After a correction, the files' times are known to be those of copies.
        if self.year != Year::Corrected {
            (self.written, self.is_at_start) = (written, true);
        }
    }

    fn now(&self) -> Millis {
        self.latest.unwrap_or(self.written)
    }

    pub fn may_correct_year(&self) -> bool {
        self.year == Year::Guessed
    }

    /// Slight disorder leaves the clock where it is.
    fn move_to(&mut self, moment: Millis) {
        let is_disorder = |latest: &Millis| (0..=DISORDER).contains(&(latest - moment));
        (self.latest, self.is_at_start) = (self.latest.filter(is_disorder).or(Some(moment)), false);
    }

    /// Believes every stamp. A line without one shares the moment of the line before.
    #[cfg(any(test, fuzzing))]
    pub fn advance(&mut self, text: &[u8]) -> Millis {
        if let Some(stamp) = read_stamp(text) {
            let moment = self.moment(&stamp);
            self.move_to(moment);
        }
        self.now()
    }

    pub fn moment(&mut self, stamp: &Stamp) -> Millis {
        if let Some(year) = stamp.year {
            self.year = Year::Given;
            return self.in_year(stamp, year) - self.correction;
        }
        if self.year == Year::Unseen {
            self.year = Year::Guessed;
        }
        let (year, moment) = self.guess(stamp);
        if is_leap_day(stamp) && !is_leap(year) && self.may_correct_year() {
            let leap_year = (year - 8..year).rfind(|&year| is_leap(year)).unwrap_or(year);
            if let Some(date) = self.latest.map(Date::local) {
                let corrected = Date { year: date.year + leap_year - year, ..date };
                self.correction = self.local(corrected) - self.local(date);
            }
            let moment = self.in_year(stamp, leap_year);
            (self.year, self.written) = (Year::Corrected, moment + LONGEST_STEP_BACK);
            return moment - self.correction;
        }
        moment - self.correction
    }

    /// The likeliest year of a stamp that has none, and its moment in that year.
    pub fn guess(&mut self, stamp: &Stamp) -> (i64, Millis) {
        let (reference, earliest) = if self.is_at_start {
            (self.written, self.written - 365 * DAY + 1)
        } else {
            let latest = self.now() + self.correction;
            (latest, latest - LONGEST_STEP_BACK)
        };
        let year = Date::from_seconds(reference / SECOND).year;
        let years =
            if self.is_at_start { [year + 1, year, year - 1] } else { [year, year + 1, year - 1] };
        let found = years.into_iter().find_map(|year| {
            Some((year, self.in_year(stamp, year)))
                .filter(|(_, at)| (earliest..earliest + 366 * DAY).contains(at))
        });
        found.unwrap_or((year, reference))
    }

    fn in_year(&mut self, stamp: &Stamp, year: i64) -> Millis {
        let month = stamp.month.unwrap_or_else(|| {
            let previous = Date::local(self.latest.map_or(self.written, |it| it + self.correction));
            let has_turned = self.latest.is_some() && stamp.day + 1 < previous.day;
            (previous.month - 1 + i64::from(has_turned)) % 12 + 1
        });
        let date = Date { year, month, day: stamp.day, second_of_day: stamp.second_of_day };
        match stamp.zone {
            Some(zone) => (date.seconds() - zone) * SECOND,
            None => self.local(date),
        }
    }

    fn local(&mut self, date: Date) -> Millis {
        let local = date.seconds();
        if self.zone.0 != local / 900 {
            self.zone = (local / 900, sys::zone_offset(local - sys::zone_offset(local)));
        }
        (local - self.zone.1) * SECOND
    }
}

pub fn read_stamp(text: &[u8]) -> Option<Stamp> {
    stamp::parse(text).map(|(stamp, _)| stamp)
}

pub fn is_leap_day(stamp: &Stamp) -> bool {
    (stamp.month, stamp.day) == (Some(2), 29)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dates(stamps: &[&str]) -> Vec<String> {
        let midsummer_2026 = 1_782_000_000 * SECOND;
        let mut timeline = Timeline::new(midsummer_2026);
        let moments: Vec<Millis> =
            stamps.iter().map(|stamp| timeline.advance(stamp.as_bytes())).collect();
        let show = |date: Date| format!("{} {}", date.iso_day(), date.time_of_day());
        moments.iter().map(|moment| show(Date::local(moment + timeline.correction))).collect()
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
    fn a_leap_day_corrects_the_lines_before_it() {
        assert_eq!(
            dates(&["Dec 31 12:00:00", "Feb 29 12:00:00", "Mar  1 12:00:00"]),
            ["2023-12-31 12:00:00", "2024-02-29 12:00:00", "2024-03-01 12:00:00"]
        );
        assert_eq!(
            dates(&["Mar  2 12:00:00", "Feb 29 12:00:00"]),
            ["2024-03-02 12:00:00", "2024-02-29 12:00:00"]
        );
    }

    #[test]
    fn slight_disorder_and_missing_stamps_hold_the_clock() {
        assert_eq!(dates(&["Mar  5 12:00:05", "Mar  5 12:00:00", ""]), ["2026-03-05 12:00:05"; 3]);
    }
}
