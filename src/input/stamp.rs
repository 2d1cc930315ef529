//! Reads the time stamps of syslog daemons, and of daemons that write their own files.

use super::{saturating_number, split_digits};
use crate::base::calendar::{Date, MONTHS};
use crate::base::time::{Millis, SECOND};
use std::ops::RangeInclusive;

const WEEKDAYS: [&[u8]; 7] = [b"Mon ", b"Tue ", b"Wed ", b"Thu ", b"Fri ", b"Sat ", b"Sun "];
/// How each month's name starts, in the languages that journalctl is most often set to.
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
/// In bytes. Shan has the longest.
const LONGEST_MONTH: usize = 48;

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

/// The length of a stamp in one of the forms that daemons write themselves.
pub fn length(text: &[u8]) -> Option<usize> {
    parse_as(&FORMS[..DAEMONS_FORMS], text).map(|(_, length)| length)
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

type Form = fn(&mut Cursor<'_>) -> Option<Stamp>;
const FORMS: [Form; 8] =
    [year_first, month_first, day_first, compact, weekday_first, epoch, tai64n, since_boot];
const DAEMONS_FORMS: usize = 6;

/// Reads a stamp at the start of `text`; gives it with its length.
pub fn parse(text: &[u8]) -> Option<(Stamp, usize)> {
    parse_as(&FORMS, text)
}

fn parse_as(forms: &[Form], text: &[u8]) -> Option<(Stamp, usize)> {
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
    // svlogd writes UTC, with `_` or `T`, and alone has five decimals.
    let is_svlogd = !is_syslog_form && cursor.one_of(b"_").is_some();
    if !is_syslog_form && !is_svlogd {
        cursor.spaces()?;
    }
    let before = cursor.0.len();
    let second_of_day = cursor.time_of_day()?;
    let is_svlogd = is_svlogd || (is_syslog_form && before - cursor.0.len() == 14);
    let zone = cursor.maybe(Cursor::zone).or(is_svlogd.then_some(0));
    Some(Stamp { year, month, day, second_of_day, zone, is_syslog_form })
}

/// journalctl's `Thu 2026-03-05 01:02:03 CET`. Its zone is this host's, unless it was told otherwise.
fn weekday_first(cursor: &mut Cursor<'_>) -> Option<Stamp> {
    cursor.0 = WEEKDAYS.iter().find_map(|name| cursor.0.strip_prefix(*name))?;
    let mut stamp = year_first(cursor)?;
    if stamp.zone.is_none() {
        cursor.one_of(b" ")?;
        let length = cursor.0.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
        let (name, rest) = cursor.0.split_at(length);
        name.first().filter(|first| first.is_ascii_uppercase())?;
        (stamp.zone, cursor.0) = (matches!(name, b"UTC" | b"GMT").then_some(0), rest);
    }
    Some(Stamp { is_syslog_form: true, ..stamp })
}

fn in_utc(seconds: i64) -> Stamp {
    let Date { year, month, day, second_of_day } = Date::from_seconds(seconds);
    let (year, month) = (Some(year), Some(month));
    Stamp { year, month, day, second_of_day, zone: Some(0), is_syslog_form: true }
}

/// Seconds since 1970, with a fraction or not, or else milli-, micro- or nanoseconds.
fn epoch(cursor: &mut Cursor<'_>) -> Option<Stamp> {
    let (digits, rest) = split_digits(cursor.0);
    let is_plausible = matches!((digits.len(), digits), (10 | 13 | 16 | 19, [b'1'..=b'3', ..]));
    let seconds = digits.get(..10).filter(|_| is_plausible)?;
    cursor.0 = match rest {
        [b'.', b'0'..=b'9', ..] => split_digits(&rest[1..]).1,
        _ => rest,
    };
    Some(in_utc(seconds.iter().fold(0, |sum, digit| sum * 10 + i64::from(digit & 15))))
}

/// `@4000000069a8d61b075bcd15`, from multilog, svlogd and s6-log.
fn tai64n(cursor: &mut Cursor<'_>) -> Option<Stamp> {
    // The first two add this to the clock's seconds. s6-log adds later leap seconds too.
    const OFFSET: i64 = 10;
    let (digits, rest) = cursor.0.strip_prefix(b"@40000000")?.split_at_checked(16)?;
    let add = |sum: u64, &digit: &u8| Some(sum << 4 | u64::from(char::from(digit).to_digit(16)?));
    cursor.0 = rest;
    Some(in_utc((digits.iter().try_fold(0, add)? >> 32) as i64 - OFFSET))
}

/// journalctl's `[ 1234.567890]` and `[ 1234.567890 <  1.500000 >]`, as if it had booted in 1970.
fn since_boot(cursor: &mut Cursor<'_>) -> Option<Stamp> {
    cursor.one_of(b"[")?;
    cursor.0 = cursor.0.trim_ascii_start();
    let seconds = cursor.number(1..=9, 0..=i64::MAX)?;
    cursor.one_of(b".")?;
    cursor.number(6..=6, 0..=999_999)?;
    while cursor.one_of(b" <>*.0123456789").is_some() {}
    cursor.one_of(b"]").map(|_| in_utc(seconds))
}

/// `Mar  5 01:02:03`, `Thu Mar 05 01:02:03.500000 2026`.
fn month_first(cursor: &mut Cursor<'_>) -> Option<Stamp> {
    // `Mon ` could also be a month in some language, but none that we know.
    let after_weekday = WEEKDAYS.iter().find_map(|name| cursor.0.strip_prefix(*name));
    cursor.0 = after_weekday.unwrap_or(cursor.0);
    let name;
    (name, cursor.0) = split_month(cursor.0)?;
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
    let name;
    (name, cursor.0) = cursor.0.split_at(cursor.0.iter().position(|byte| b"-/".contains(byte))?);
    let month = Some(month_number(name).filter(|_| may_be_month(name))?);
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

/// `260305  1:02:03`, from MySQL before 5.6 and MariaDB before 10.1, and xrdp's `20260305-01:02:03`.
fn compact(cursor: &mut Cursor<'_>) -> Option<Stamp> {
    let date = match cursor.number(6..=6, 0..=999_999) {
        Some(date) => cursor.spaces().map(|()| 20_000_000 + date)?,
        None => cursor
            .number(8..=8, 19_700_000..=29_999_999)
            .filter(|_| cursor.one_of(b"-").is_some())?,
    };
    let (year, month, day) = (Some(date / 10_000), date / 100 % 100, date % 100);
    let second_of_day = cursor.time_of_day()?;
    let stamp = Stamp { year, month: Some(month), day, second_of_day, ..Stamp::default() };
    ((1..=12).contains(&month) && (1..=31).contains(&day)).then_some(stamp)
}

fn may_be_month(word: &[u8]) -> bool {
    let is_letter = |byte: &u8| !byte.is_ascii() || byte.is_ascii_alphabetic();
    let is_allowed = |byte: &u8| is_letter(byte) || byte.is_ascii_digit() || b".-'/".contains(byte);
    let longest = if word.is_ascii() { 10 } else { LONGEST_MONTH };
    (2..=longest).contains(&word.len()) && word.iter().all(is_allowed) && word.iter().any(is_letter)
}

/// Splits off a month's name, in any of glibc's locales, and the spaces after it. Not any two words will do, or a message such as
/// `Invalid user NAME` could pass for a header.
fn split_month(text: &[u8]) -> Option<(&[u8], &[u8])> {
    // Chinese, Japanese and Korean pad their names to one width.
    let (text, is_padded) = text.strip_prefix(b" ").map_or((text, false), |rest| (rest, true));
    let mut words = text[..text.len().min(2 * LONGEST_MONTH)].split(|&byte| byte == b' ');
    let [first, second, third] = [(); 3].map(|()| words.next().unwrap_or_default());
    if !may_be_month(first) || (is_padded && first.is_ascii()) {
        return None;
    }
    let two_words = first.len() + 1 + second.len();
    let (start, end) = match (first, second, third) {
        // Vietnamese, Catalan and Miskito.
        (b"Thg", [b'1'..=b'9', ..], _) => (first.len() + 1, two_words),
        (b"de", ..) if may_be_month(second) => (first.len() + 1, two_words),
        (_, b"kati", _) => (0, two_words),
        (_, b"wainhka" | b"mairin", b"kati") => (0, two_words + 1 + third.len()),
        _ if !first.is_ascii() && !second.is_ascii() => (0, two_words),
        _ => (0, first.len()),
    };
    let spaces = text[end..].iter().take(4).take_while(|&&byte| byte == b' ').count();
    (spaces > 0).then_some((&text[start..end], &text[end + spaces..]))
}

/// None in a language that we do not know.
fn month_number(name: &[u8]) -> Option<i64> {
    if let (digits @ [_, ..], _) = split_digits(name) {
        return Some(i64::from(saturating_number(digits))).filter(|month| (1..=12).contains(month));
    }
    let begins_with = |stem: &str| {
        name.get(..stem.len()).is_some_and(|start| start.eq_ignore_ascii_case(stem.as_bytes()))
    };
    let english = MONTHS.iter().position(|stem| begins_with(stem));
    let index =
        english.or_else(|| MONTH_STEMS.iter().position(|it| it.split(' ').any(begins_with)))?;
    Some(index as i64 + 1)
}

#[derive(Clone, Copy)]
struct Cursor<'a>(&'a [u8]);

impl Cursor<'_> {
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
            ("20260305-01:02:03", Some(2026), None),
            ("Thg 3 05 01:02:03", None, None),
            ("de març 05 01:02:03", None, None),
            ("2026-03-05_01:02:03.02421", Some(2026), Some(0)),
            ("2026-03-05T01:02:03.02421", Some(2026), Some(0)),
            ("Thu 2026-03-05 01:02:03 UTC", Some(2026), Some(0)),
            ("Thu 2026-03-05 01:02:03.000001 CET", Some(2026), None),
            ("Thu 2026-03-05 01:02:03 +04", Some(2026), Some(14_400)),
            ("1772672523.000000", Some(2026), Some(0)),
            ("1772672523000000", Some(2026), Some(0)),
            ("@4000000069a8d615075bcd15", Some(2026), Some(0)),
            ("[5446923.567890 <    1.500000 >]", Some(1970), Some(0)),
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
