//! Choices of rules, or of rule sets, kept as the bits of one word.

/// The numbers of the bits that are set, from the lowest.
pub fn bits(mut word: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (word != 0).then(|| word.trailing_zeros() as usize)?;
        word &= word - 1;
        Some(lowest)
    })
}

/// A word with a bit set for each item that is chosen, the first item lowest.
pub fn bits_where<T>(items: &[T], is_chosen: impl Fn(&T) -> bool) -> u64 {
    items.iter().rev().fold(0, |word, item| word << 1 | u64::from(is_chosen(item)))
}
