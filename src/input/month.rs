//! The names of months, as journalctl writes them in each of glibc's locales.

use super::{saturating_number, split_digits};
use crate::base::calendar::MONTHS;

/// How each month's name starts, in the languages that journalctl is most often set to.
const STEMS: [&str; 12] = [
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
const LONGEST_NAME: usize = 48;

pub fn is_word(word: &[u8]) -> bool {
    let is_letter = |byte: &u8| !byte.is_ascii() || byte.is_ascii_alphabetic();
    let is_allowed = |byte: &u8| is_letter(byte) || byte.is_ascii_digit() || b".-'/".contains(byte);
    let longest = if word.is_ascii() { 10 } else { LONGEST_NAME };
    (2..=longest).contains(&word.len()) && word.iter().all(is_allowed) && word.iter().any(is_letter)
}

/// Splits off a name and the spaces after it. Not any two words will do, or a message such as
/// `Invalid user NAME` could pass for a header.
pub fn split_name(text: &[u8]) -> Option<(&[u8], &[u8])> {
    // Chinese, Japanese and Korean pad their names to one width.
    let (text, is_padded) = text.strip_prefix(b" ").map_or((text, false), |rest| (rest, true));
    let mut words = text[..text.len().min(2 * LONGEST_NAME)].split(|&byte| byte == b' ');
    let [first, second, third] = [(); 3].map(|()| words.next().unwrap_or_default());
    if !is_word(first) || (is_padded && first.is_ascii()) {
        return None;
    }
    let two_words = first.len() + 1 + second.len();
    let (start, end) = match (first, second, third) {
        // Vietnamese, Catalan and Miskito.
        (b"Thg", [b'1'..=b'9', ..], _) => (first.len() + 1, two_words),
        (b"de", ..) if is_word(second) => (first.len() + 1, two_words),
        (_, b"kati", _) => (0, two_words),
        (_, b"wainhka" | b"mairin", b"kati") => (0, two_words + 1 + third.len()),
        _ if !first.is_ascii() && !second.is_ascii() => (0, two_words),
        _ => (0, first.len()),
    };
    let spaces = text[end..].iter().take(4).take_while(|&&byte| byte == b' ').count();
    (spaces > 0).then_some((&text[start..end], &text[end + spaces..]))
}

/// None in a language that we do not know.
pub fn number(name: &[u8]) -> Option<i64> {
    if let (digits @ [_, ..], _) = split_digits(name) {
        return Some(i64::from(saturating_number(digits))).filter(|month| (1..=12).contains(month));
    }
    let begins_with = |stem: &str| {
        name.get(..stem.len()).is_some_and(|start| start.eq_ignore_ascii_case(stem.as_bytes()))
    };
    let english = MONTHS.iter().position(|stem| begins_with(stem));
    let index = english.or_else(|| STEMS.iter().position(|it| it.split(' ').any(begins_with)))?;
    Some(index as i64 + 1)
}
