//! Finds the whole addresses in a text: those that are no part of a name or of a longer address.

use crate::base::network::{leading_ipv4, parse_address};
use crate::input::split_digits;
use std::net::IpAddr;

/// The longest IPv6 address, with a port and a sign after it.
const RUN_LIMIT: usize = 45 + 7;

/// Each way to read an address that starts at `at`, with its end; the longest first. There are
/// several if the last colon of an IPv6 address may be that of a port or of the sentence.
pub fn starting_at(text: &[u8], at: usize) -> Vec<(IpAddr, usize)> {
    let (before, rest) = text.split_at(at);
    if is_in_a_word(before.iter().rev()) {
        return Vec::new();
    }
    let mut found = Vec::from_iter(leading_ipv4(rest));
    if found.is_empty() && !ends_in_an_ipv6_group(before) {
        let is_part = |byte: &&u8| byte.is_ascii_hexdigit() || b":.".contains(byte);
        let run = rest.iter().take(RUN_LIMIT).take_while(is_part).count();
        for length in (2..=run).rev().filter(|&length| is_port_or_sign(&rest[length..run])) {
            let is_zone = |byte: &&u8| byte.is_ascii_alphanumeric() || b"%._-".contains(byte);
            let zone = if rest[length..].starts_with(b"%") { &rest[length..] } else { &[] };
            let end = length + zone.iter().take_while(is_zone).count();
            found.extend(parse_address(&rest[..length]).map(|address| (address, end)));
        }
    }
    found.retain(|&(_, length)| !is_in_a_word(rest[length..].iter()));
    found.iter_mut().for_each(|(_, length)| *length += at);
    found
}

/// Whether the bytes next to some text, the nearest first, make it part of a longer word or name.
pub fn is_in_a_word<'a>(mut beside: impl Iterator<Item = &'a u8>) -> bool {
    match beside.next() {
        Some(b'.' | b'-' | b'_') => beside.next(),
        nearest => nearest,
    }
    .is_some_and(u8::is_ascii_alphanumeric)
}

/// True of `2001:` and `db8::`, and false of `ip:` and `IPv6:`.
fn ends_in_an_ipv6_group(text: &[u8]) -> bool {
    let text = text.strip_suffix(b"::").or(text.strip_suffix(b":")).unwrap_or_default();
    let word = text.iter().rev().take_while(|byte| byte.is_ascii_alphanumeric()).count();
    let digits = text.iter().rev().take_while(|byte| byte.is_ascii_hexdigit()).count();
    digits >= word.clamp(1, 4)
}

fn is_port_or_sign(text: &[u8]) -> bool {
    let after_port = text.strip_prefix(b":").map_or(text, |port| split_digits(port).1);
    after_port.iter().all(|byte| b":.".contains(byte))
}
