//! Reads the time stamps of syslog daemons, and of daemons that write their own files.

use super::{saturating_number, split_digits};
use crate::calendar::Date;
use crate::time::{Millis, SECOND};
use std::ops::RangeInclusive;

/// How each month's name starts, in English and the languages that journalctl is most often set to.
const MONTH_STEMS: [&str; 12] = [
    "jan ene gen sty янв",
    "feb fév fev lut фев",
    "mar mär mrz mrt мар",
    "apr avr abr kwi апр",
    "may mai mag mei maj мая май",
    "jun juin giu cze июн",
    "jul juil lug lip июл",
    "aug aoû ago sie авг",
    "sep set wrz сен",
    "oct okt ott out paź окт",
    "nov lis ноя",
    "dec déc dez dic des gru дек",
];
const WEEKDAYS: [&[u8]; 7] = [b"Mon ", b"Tue ", b"Wed ", b"Thu ", b"Fri ", b"Sat ", b"Sun "];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub year: Option<i64>,
    /// None if it is in a language that we do not know.
    pub month: Option<i64>,
    pub day: i64,
    pub second_of_day: i64,
    /// Seconds ahead of UTC; None for local time.
    pub zone: Option<i64>,
    pub is_syslog_form: bool,
}

/// The length of a stamp in one of syslog's two common forms, told without reading its numbers.
#[inline(always)]
pub fn common_length(text: &[u8]) -> Option<usize> {
    match text {
        [b'A'..=b'Z', _, _, b' ', _, b'0'..=b'9', b' ', _, _, b':', _, _, b':', _, _, b' ', next, ..]
            if !next.is_ascii_digit() =>
        {
            Some(15)
        }
        [b'1' | b'2', _, _, _, b'-', _, _, b'-', _, _, b'T', _, _, b':', _, _, b':', _, _, b'.', _, _, _, _, _, _, b'+' | b'-', _, _, b':', _, _, b' ', ..] => {
            Some(32)
        }
        _ => None,
    }
}

pub fn length(text: &[u8]) -> Option<usize> {
    parse(text).map(|(_, length)| length)
}

/// The moment of a stamp in RFC 3339's form, which alone leaves nothing to guess.
pub fn exact(text: &[u8]) -> Option<Millis> {
    let (stamp, _) = parse(text).filter(|(stamp, _)| stamp.is_syslog_form)?;
    let date = Date {
        year: stamp.year?,
        month: stamp.month?,
        day: stamp.day,
        second_of_day: stamp.second_of_day,
    };
    let fraction = text.get(19..)?.strip_prefix(b".").map_or(&[][..], |rest| split_digits(rest).0);
    let thousandths = fraction
        .iter()
        .chain(b"000")
        .take(3)
        .fold(0, |sum, digit| sum * 10 + Millis::from(digit & 15));
    Some((date.seconds() - stamp.zone?) * SECOND + thousandths)
}

/// Reads a stamp at the start of `text`; gives it with its length.
pub fn parse(text: &[u8]) -> Option<(Stamp, usize)> {
    let forms: [fn(&mut Cursor<'_>) -> Option<Stamp>; 5] =
        [year_first, month_first, day_first, compact, epoch];
    forms.iter().find_map(|form| {
        let mut cursor = Cursor(text);
        Some((form(&mut cursor)?, text.len() - cursor.0.len()))
    })
}

/// `2026-03-05T01:02:03.5+01:00`, `2026-03-05  1:02:03,500 +0100`, `2026/03/05 01:02:03`.
fn year_first(cursor: &mut Cursor<'_>) -> Option<Stamp> {
    let year = Some(cursor.year()?);
    cursor.one_of(b"-/")?;
    let month = Some(cursor.number(2..=2, 1..=12)?);
    cursor.one_of(b"-/")?;
    let day = cursor.day()?;
    let is_syslog_form = cursor.one_of(b"T").is_some();
    if !is_syslog_form {
        cursor.spaces()?;
    }
    let second_of_day = cursor.time_of_day()?;
    Some(Stamp {
        year,
        month,
        day,
        second_of_day,
        zone: cursor.maybe(Cursor::zone),
        is_syslog_form,
    })
}

/// `Mar  5 01:02:03`, `Thu Mar 05 01:02:03.500000 2026`.
fn month_first(cursor: &mut Cursor<'_>) -> Option<Stamp> {
    // `Mon ` could also be a month in some language, but none that we know.
    let after_weekday = WEEKDAYS.iter().find_map(|name| cursor.0.strip_prefix(*name));
    cursor.0 = after_weekday.unwrap_or(cursor.0);
    let name = cursor.month_name(b" ")?;
    cursor.spaces()?;
    let day = cursor.day()?;
    cursor.spaces()?;
    let second_of_day = cursor.time_of_day()?;
    let year = cursor.maybe(|cursor| {
        cursor.one_of(b" ")?;
        cursor.year().filter(|_| matches!(cursor.0.first(), None | Some(b' ' | b']')))
    });
    let is_syslog_form = after_weekday.is_none() && year.is_none();
    Some(Stamp { year, month: month_number(name), day, second_of_day, zone: None, is_syslog_form })
}

/// `05/Mar/2026:01:02:03 +0100`, `05-Mar-2026 01:02:03.500`.
fn day_first(cursor: &mut Cursor<'_>) -> Option<Stamp> {
    let day = cursor.day()?;
    cursor.one_of(b"-/")?;
    let month = Some(month_number(cursor.month_name(b"-/")?)?);
    cursor.one_of(b"-/")?;
    let year = Some(cursor.year()?);
    cursor.one_of(b": ")?;
    let second_of_day = cursor.time_of_day()?;
    Some(Stamp {
        year,
        month,
        day,
        second_of_day,
        zone: cursor.maybe(Cursor::zone),
        is_syslog_form: false,
    })
}

/// `260305  1:02:03`, from MySQL before 5.6 and MariaDB before 10.1.
fn compact(cursor: &mut Cursor<'_>) -> Option<Stamp> {
    let date = cursor.number(6..=6, 0..=999_999)?;
    let (year, month, day) = (Some(2000 + date / 10_000), date / 100 % 100, date % 100);
    cursor.spaces()?;
    let second_of_day = cursor.time_of_day()?;
    let stamp = Stamp { year, month: Some(month), day, second_of_day, ..Stamp::default() };
    ((1..=12).contains(&month) && (1..=31).contains(&day)).then_some(stamp)
}

/// Seconds since 1970, as in `1772672523.5`, or their thousandths, millionths or billionths.
fn epoch(cursor: &mut Cursor<'_>) -> Option<Stamp> {
    let (digits, rest) = split_digits(cursor.0);
    if !matches!((digits.len(), digits.first()), (10 | 13 | 16 | 19, Some(b'1'..=b'3'))) {
        return None;
    }
    cursor.0 = match rest {
        [b'.', fraction @ ..] if !split_digits(fraction).0.is_empty() => split_digits(fraction).1,
        _ => rest,
    };
    let seconds = digits[..10].iter().fold(0, |sum, digit| sum * 10 + i64::from(digit & 15));
    let Date { year, month, day, second_of_day } = Date::from_seconds(seconds);
    let (year, month) = (Some(year), Some(month));
    Some(Stamp { year, month, day, second_of_day, zone: Some(0), is_syslog_form: false })
}

fn month_number(name: &[u8]) -> Option<i64> {
    // Chinese, Japanese and Korean write the number and a sign for "month".
    if let (digits @ [_, ..], _) = split_digits(name) {
        return Some(i64::from(saturating_number(digits))).filter(|month| (1..=12).contains(month));
    }
    let begins_with = |stem: &str| {
        name.get(..stem.len()).is_some_and(|start| start.eq_ignore_ascii_case(stem.as_bytes()))
    };
    let english = crate::calendar::MONTHS.iter().position(|stem| begins_with(stem));
    let index = english
        .or_else(|| MONTH_STEMS.iter().position(|stems| stems.split(' ').any(begins_with)))?;
    Some(index as i64 + 1)
}

#[derive(Clone, Copy)]
struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    /// Reads an optional part: the cursor moves only if all of it is there.
    fn maybe<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        read(&mut ahead).inspect(|_| *self = ahead)
    }

    fn one_of(&mut self, bytes: &[u8]) -> Option<u8> {
        let (&first, rest) = self.0.split_first().filter(|(first, _)| bytes.contains(first))?;
        self.0 = rest;
        Some(first)
    }

    fn spaces(&mut self) -> Option<()> {
        self.one_of(b" ")?;
        self.one_of(b" ");
        Some(())
    }

    fn number(&mut self, width: RangeInclusive<usize>, range: RangeInclusive<i64>) -> Option<i64> {
        let (digits, rest) = split_digits(self.0);
        let value = i64::from(saturating_number(digits));
        (width.contains(&digits.len()) && range.contains(&value)).then(|| {
            self.0 = rest;
            value
        })
    }

    fn year(&mut self) -> Option<i64> {
        self.number(4..=4, 1970..=2999)
    }

    fn day(&mut self) -> Option<i64> {
        self.number(1..=2, 1..=31)
    }

    fn month_name(&mut self, ends: &[u8]) -> Option<&'a [u8]> {
        let length = self.0.iter().take(24).position(|byte| ends.contains(byte))?;
        let (name, rest) = self.0.split_at(length);
        let (digits, letters) = split_digits(name);
        let is_letter = |byte: &u8| {
            !byte.is_ascii() || (digits.is_empty() && (byte.is_ascii_alphabetic() || *byte == b'.'))
        };
        self.0 = rest;
        (letters.len() >= 3 && letters.iter().all(is_letter)).then_some(name)
    }

    /// A fraction of a second is skipped.
    fn time_of_day(&mut self) -> Option<i64> {
        let hour = self.number(1..=2, 0..=23)?;
        self.one_of(b":")?;
        let minute = self.number(2..=2, 0..=59)?;
        self.one_of(b":")?;
        let second = self.number(2..=2, 0..=60)?;
        self.maybe(|cursor| cursor.one_of(b".,").and_then(|_| cursor.number(1..=9, 0..=i64::MAX)));
        Some(hour * 3600 + minute * 60 + second)
    }

    fn zone(&mut self) -> Option<i64> {
        if self.one_of(b"Z").is_some() {
            return Some(0);
        }
        self.one_of(b" ");
        let sign = if self.one_of(b"+-")? == b'-' { -1 } else { 1 };
        let (hours, minutes) = match self.number(4..=4, 0..=2359) {
            Some(both) => (both / 100, both % 100),
            None => {
                let hours = self.number(2..=2, 0..=23)?;
                let minutes = self
                    .maybe(|cursor| cursor.one_of(b":").and_then(|_| cursor.number(2..=2, 0..=59)));
                (hours, minutes.unwrap_or(0))
            }
        };
        Some(sign * (hours * 3600 + minutes * 60))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_gives_the_same_time() {
        for (text, year, zone) in [
            ("Mar  5 01:02:03", None, None),
            ("mars 05 01:02:03.250", None, None),
            ("3月 05 01:02:03", None, None),
            ("Thu Mar 05 01:02:03.123456 2026", Some(2026), None),
            ("2026-03-05T01:02:03Z", Some(2026), Some(0)),
            ("2026-03-05T01:02:03.123456-05:30", Some(2026), Some(-19_800)),
            ("2026-03-05 01:02:03.123 +03", Some(2026), Some(10_800)),
            ("2026-03-05  1:02:03", Some(2026), None),
            ("2026/03/05 01:02:03", Some(2026), None),
            ("05/Mar/2026:01:02:03 +0100", Some(2026), Some(3600)),
            ("05-Mar-2026 01:02:03.123", Some(2026), None),
            ("260305  1:02:03", Some(2026), None),
            ("1772672523.1234567", Some(2026), Some(0)),
            ("1772672523123456", Some(2026), Some(0)),
        ] {
            let (stamp, length) = parse(format!("{text} rest").as_bytes()).expect(text);
            assert_eq!((stamp.year, stamp.month, stamp.day), (year, Some(3), 5), "{text}");
            assert_eq!(
                (stamp.second_of_day, stamp.zone, length),
                (3723, zone, text.len()),
                "{text}"
            );
        }
    }

    #[test]
    fn impossible_times_are_none() {
        for text in
            ["Mar 32 01:02:03", "Mar  5 24:02:03", "2026-13-05T01:02:03Z", "12 5 01:02:03", ""]
        {
            assert_eq!(parse(text.as_bytes()), None, "{text}");
        }
    }
}
