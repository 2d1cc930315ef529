//! Bytes into lines: reading, syslog headers, repeat notices and time stamps.

pub mod foreign;
pub mod header;
pub mod lines;
pub mod repeat;
pub mod source;
pub mod stamp;
pub mod timeline;

/// Splits off the digits at the start of `text`.
pub fn split_digits(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(text.iter().position(|byte| !byte.is_ascii_digit()).unwrap_or(text.len()))
}

/// The value of some digits, or the largest value if they do not fit.
pub fn saturating_number(digits: &[u8]) -> u32 {
    let add = |sum: u32, digit: &u8| sum.saturating_mul(10).saturating_add(u32::from(digit & 15));
    digits.iter().fold(0, add)
}
