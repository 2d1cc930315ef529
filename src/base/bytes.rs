//! Searches and comparisons of short texts, eight bytes at a time, and the bits of a word.
//!
//! The fields of a log line are so short that a call to memchr or memcmp costs more than its work.

const ONES: u64 = u64::from_le_bytes([1; 8]);
const TOPS: u64 = ONES << 7;

/// Higher for a byte that log messages hold less often, and so is better to search for.
pub fn rarity(byte: &u8) -> usize {
    const FROM_THE_COMMONEST: &[u8] = b" 120.e3ta54oin6srl789dcu:mphgf";
    FROM_THE_COMMONEST.iter().position(|common| common == byte).unwrap_or(40)
}

/// The numbers of the bits that are set, from the lowest.
pub fn bits(mut word: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (word != 0).then(|| word.trailing_zeros() as usize)?;
        word &= word - 1;
        Some(lowest)
    })
}

/// Sets the top bit of each byte that equals `byte`.
fn equal_to(word: u64, byte: u8) -> u64 {
    let difference = word ^ (ONES * u64::from(byte));
    !(((difference & !TOPS) + !TOPS) | difference) & TOPS
}

/// Where the first of any of these bytes is, or the text's length.
#[inline]
pub fn length_before<const N: usize>(text: &[u8], ends: [u8; N]) -> usize {
    // A borrow may set a bit above the first that is found, but none below it.
    let find = |word: &[u8; 8]| {
        let differences = ends.map(|end| u64::from_le_bytes(*word) ^ (ONES * u64::from(end)));
        let found = differences.iter().fold(0, |all, it| all | it.wrapping_sub(ONES) & !it) & TOPS;
        (found != 0).then(|| found.trailing_zeros() as usize / 8)
    };
    let mut rest = text;
    while let Some((word, after)) = rest.split_first_chunk() {
        if let Some(at) = find(word) {
            return text.len() - rest.len() + at;
        }
        rest = after;
    }
    match text.last_chunk() {
        Some(word) => find(word).map_or(text.len(), |at| text.len() - 8 + at),
        None => text.iter().take_while(|byte| !ends.contains(byte)).count(),
    }
}

pub fn find_last(mut text: &[u8], byte: u8) -> Option<usize> {
    while let Some((before, word)) = text.split_last_chunk() {
        if let found @ 1.. = equal_to(u64::from_le_bytes(*word), byte) {
            return Some(text.len() - 1 - found.leading_zeros() as usize / 8);
        }
        text = before;
    }
    text.iter().rposition(|&other| other == byte)
}

#[inline]
pub fn count_digits(text: &[u8]) -> usize {
    if let Some(word) = text.first_chunk() {
        let values = u64::from_le_bytes(*word) ^ (ONES * u64::from(b'0'));
        if let others @ 1.. = (((values & !TOPS) + ONES * (0x80 - 10)) | values) & TOPS {
            return others.trailing_zeros() as usize / 8;
        }
    }
    text.iter().take_while(|byte| byte.is_ascii_digit()).count()
}

#[inline(always)]
pub fn are_equal(a: &[u8], b: &[u8]) -> bool {
    fn ends_agree<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        a.first_chunk::<N>() == b.first_chunk() && a.last_chunk::<N>() == b.last_chunk()
    }
    a.len() == b.len()
        && match a.len() {
            0 => true,
            1..4 => a[0] == b[0] && a[a.len() / 2] == b[a.len() / 2] && a.last() == b.last(),
            4..8 => ends_agree::<4>(a, b),
            8..16 => ends_agree::<8>(a, b),
            16..=32 => ends_agree::<16>(a, b),
            _ => a == b,
        }
}

#[inline(always)]
pub fn has_prefix(text: &[u8], prefix: &[u8]) -> bool {
    text.get(..prefix.len()).is_some_and(|start| are_equal(start, prefix))
}

/// Up to eight bytes as one number, the first highest.
pub fn as_number(text: &[u8]) -> u64 {
    match (text.first_chunk(), text.last_chunk()) {
        (Some(&high), Some(&low)) => {
            u64::from(u32::from_be_bytes(high)) << (8 * (text.len() - 4))
                | u64::from(u32::from_be_bytes(low))
        }
        _ => text.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_agrees_with_the_plain_loop_for_every_byte_in_every_place() {
        for (length, byte) in (1..40).flat_map(|length| (0..=255).map(move |byte| (length, byte))) {
            for place in 0..length {
                let plain = vec![b'7'; length];
                let mut text = plain.clone();
                text[place] = byte;
                let first = text.iter().position(|byte| b" :".contains(byte));
                assert_eq!(length_before(&text, *b" :"), first.unwrap_or(length));
                assert_eq!(find_last(&text, b'6'), text.iter().rposition(|&byte| byte == b'6'));
                assert_eq!(count_digits(&text), if byte.is_ascii_digit() { length } else { place });
                assert_eq!(are_equal(&text, &plain), text == plain);
                let short = &text[..length.min(8)];
                assert_eq!(
                    as_number(short),
                    short.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
                );
            }
        }
    }
}
