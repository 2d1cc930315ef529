//! Between moments and dates.

use super::time::{Millis, SECOND};
use crate::sys;
use std::fmt::Write;

pub const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

const DAY_SECONDS: i64 = 86_400;

/// A reading of a calendar and a clock, in no particular zone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Date {
    pub year: i64,
    /// 1 to 12.
    pub month: i64,
    pub day: i64,
    pub second_of_day: i64,
}

pub fn is_leap(year: i64) -> bool {
    year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)
}

fn days_before(year: i64, month: i64) -> i64 {
    let leap_days = |year: i64| year / 4 - year / 100 + year / 400;
    // The formula gives February 30 days; later months take the excess back.
    let excess = if month > 2 { 2 - i64::from(is_leap(year)) } else { 0 };
    (year - 1970) * 365 + leap_days(year - 1) - leap_days(1969) + (367 * month - 362) / 12 - excess
}

impl Date {
    /// Seconds since 1970, were this reading taken in UTC.
    pub fn seconds(&self) -> i64 {
        (days_before(self.year, self.month) + self.day - 1) * DAY_SECONDS + self.second_of_day
    }

    pub fn from_seconds(seconds: i64) -> Self {
        let days = seconds.div_euclid(DAY_SECONDS);
        let mut year = 1971 + days / 365;
        while days_before(year, 1) > days {
            year -= 1;
        }
        let month = (1..=12).rfind(|&month| days_before(year, month) <= days).unwrap_or(1);
        let day = days - days_before(year, month) + 1;
        Self { year, month, day, second_of_day: seconds.rem_euclid(DAY_SECONDS) }
    }

    pub fn local(moment: Millis) -> Self {
        let seconds = moment.div_euclid(SECOND);
        Self::from_seconds(seconds + sys::zone_offset(seconds))
    }

    pub fn time_of_day(&self) -> String {
        let second = self.second_of_day;
        format!("{:02}:{:02}:{:02}", second / 3600, second / 60 % 60, second % 60)
    }

    pub fn month_name(&self) -> &'static str {
        MONTHS[(self.month - 1).rem_euclid(12) as usize]
    }

    pub fn iso_day(&self) -> String {
        format!("{:04}-{:02}-{:02}", self.year, self.month, self.day)
    }
}

/// ISO 8601 in the local zone. A replay writes one for each row, so `format!` would be too slow.
pub fn iso(moment: Millis) -> String {
    let date = Date::local(moment);
    let mut text = String::with_capacity(25);
    let _ = write!(text, "{:04}", date.year);
    let mut put = |sign: char, number: i64| {
        text.push(sign);
        text.extend([number / 10 % 10, number % 10].map(|digit| char::from(b'0' + digit as u8)));
    };
    put('-', date.month);
    put('-', date.day);
    put('T', date.second_of_day / 3600);
    put(':', date.second_of_day / 60 % 60);
    put(':', date.second_of_day % 60);
    match (date.seconds() - moment.div_euclid(SECOND)) / 60 {
        0 => text.push('Z'),
        minutes => {
            put(if minutes < 0 { '-' } else { '+' }, minutes.abs() / 60);
            put(':', minutes.abs() % 60);
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_dates() {
        let date = |year, month, day| Date { year, month, day, second_of_day: 0 };
        assert_eq!(date(1970, 1, 1).seconds(), 0);
        assert_eq!(date(2026, 1, 1).seconds(), 1_767_225_600);
        assert_eq!(date(2024, 3, 1).seconds(), 1_709_251_200);
        assert_eq!(Date::from_seconds(1_709_164_800), date(2024, 2, 29));
    }

    #[test]
    fn every_day_round_trips() {
        for seconds in (-400..50_000).map(|day| day * DAY_SECONDS + 7) {
            assert_eq!(Date::from_seconds(seconds).seconds(), seconds);
        }
    }
}
