//! Puts log files in order, oldest first: by the times in them, and failing that by their names.

use super::log_file::LogFile;
use super::replay_clock::{is_leap_day, read_stamp, Timeline};
use super::stamp::Stamp;
use super::wrapper::stamp_of;
use crate::base::error::Error;
use crate::base::time::{Millis, DAY};
use std::cmp::{Ordering, Reverse};

/// A file's time is the median of this many stamps, so that a stray one cannot misplace it.
const SAMPLE: usize = 21;
const YEAR: Millis = 365 * DAY;

struct Dated {
    log: LogFile,
    /// A moment near its start.
    start: Option<Millis>,
    lacks_year: bool,
}

pub fn oldest_first(logs: Vec<LogFile>) -> Result<Vec<LogFile>, Error> {
    let mut all = logs.into_iter().map(date).collect::<Result<Vec<Dated>, Error>>()?;
    join_around_the_year(&mut all);
    let has_stamps = all.iter().any(|it| it.start.is_some());
    // The lines of a pipe are unknown, so pipes come last and stay in their order.
    let key = |it: &Dated| match it.log.size {
        Some(_) => {
            let name = it.log.name.clone().unwrap_or_default();
            let time = if has_stamps { it.start.unwrap_or(it.log.written) } else { 0 };
            (time, Reverse(age_by_name(&name)), name)
        }
        None => (Millis::MAX, Reverse(0), String::new()),
    };
    all.sort_by_cached_key(key);
    Ok(all.into_iter().map(|it| it.log).collect())
}

fn date(mut log: LogFile) -> Result<Dated, Error> {
    let head = log.examine()?;
    let stamps: Vec<Stamp> =
        head.split(|&byte| byte == b'\n').filter_map(any_stamp).take(SAMPLE).collect();
    let mut timeline = Timeline::new(log.written);
    let moment = |stamp: &Stamp| match stamp.year {
        Some(_) => timeline.moment(stamp),
        // Whatever the year, it must come between 28 February and 1 March.
        None if is_leap_day(stamp) => {
            let eve = Stamp { day: 28, second_of_day: 86_399, ..*stamp };
            timeline.guess(&eve).1 + stamp.second_of_day / 100
        }
        None => timeline.guess(stamp).1,
    };
    let mut moments: Vec<Millis> = stamps.iter().map(moment).collect();
    moments.sort();
    let start = moments.get(moments.len() / 2).copied();
    Ok(Dated { log, start, lacks_year: stamps.first().is_some_and(|it| it.year.is_none()) })
}

/// A daemon's own file has no header: its time comes first, or after the first bracket.
fn any_stamp(line: &[u8]) -> Option<Stamp> {
    let after_bracket = || read_stamp(&line[memchr::memchr(b'[', line)? + 1..]);
    stamp_of(line).and_then(read_stamp).or_else(|| read_stamp(line)).or_else(after_bracket)
}

/// Copied files all have the day of the copying for their time. Stamps without a year that lie on both
/// sides of that day are then put a year apart. The oldest is then the one after the longest gap in the calendar.
fn join_around_the_year(all: &mut [Dated]) {
    let yearless = || all.iter().filter(|it| it.lacks_year);
    let written = || yearless().map(|it| it.log.written);
    if written().max().zip(written().min()).is_none_or(|(last, first)| last - first > DAY) {
        return;
    }
    let starts = || yearless().filter_map(|it| it.start);
    let gap_before = |start: Millis| {
        let previous = starts().filter(|&other| other < start).max();
        start - previous.or_else(|| Some(starts().max()? - YEAR)).unwrap_or(start)
    };
    let oldest = starts().max_by_key(|&start| gap_before(start));
    // A quiet log that is rotated by size has long gaps too, so the names must not disagree.
    let age = |start: Option<Millis>| {
        let name = yearless().find(|it| it.start == start)?.log.name.as_deref()?;
        Some(age_by_name(name))
    };
    let is_older = match age(oldest).cmp(&age(starts().min())) {
        Ordering::Equal => oldest.is_some_and(|start| gap_before(start) > 270 * DAY),
        order => order.is_gt(),
    };
    if oldest == starts().min() || !is_older {
        return;
    }
    for dated in all.iter_mut().filter(|it| it.lacks_year && it.start >= oldest) {
        dated.start = dated.start.map(|start| start - YEAR);
        dated.log.written = dated.start.unwrap_or_default() + 30 * DAY;
    }
}

/// Highest for `auth.log.10.gz`, then `auth.log.0`, then a name with a date, then `auth.log`.
fn age_by_name(path: &str) -> u32 {
    let name = path.rsplit('/').next().unwrap_or(path);
    let number = name.rsplit('.').take(2).find_map(|part| part.parse::<u32>().ok());
    match number.filter(|&number| number < 1000) {
        Some(number) => number + 2,
        None => u32::from(name.bytes().filter(u8::is_ascii_digit).count() >= 6),
    }
}
