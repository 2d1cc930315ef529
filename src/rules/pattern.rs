//! Compiles the rule language's patterns: literal text, `<places>` and `{one|another}`.
//!
//! A pattern matches a whole message. It is not a regex because places are typed, and because
//! a regex engine takes longer to capture them than a line may cost in all.

use super::compiler::{self, Compiler};
use super::steps::{Role, Step, Token};
use crate::base::bytes::rarity;

/// With more ways to begin than this, a pattern's first byte has to do.
const OPENING_LIMIT: usize = 8;

/// The bytes with which a part of a pattern can start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Starts {
    bits: [u64; 4],
    /// It can also match nothing at all.
    pub empty: bool,
}

impl Starts {
    pub fn has(&self, byte: u8) -> bool {
        self.bits[usize::from(byte >> 6)] >> (byte & 63) & 1 == 1
    }

    pub fn admits(&self, next: Option<&u8>) -> bool {
        next.map_or(self.empty, |&byte| self.has(byte))
    }

    pub fn of(bytes: impl IntoIterator<Item = u8>) -> Self {
        let mut starts = Self::default();
        for byte in bytes {
            starts.bits[usize::from(byte >> 6)] |= 1 << (byte & 63);
        }
        starts
    }

    fn or(self, other: Self) -> Self {
        Self {
            bits: std::array::from_fn(|i| self.bits[i] | other.bits[i]),
            empty: self.empty || other.empty,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Pattern {
    pub steps: Vec<Step>,
    /// For each step, how the pattern from there on can start.
    pub starts: Vec<Starts>,
    /// The longest text that is in every match.
    pub literal: Vec<u8>,
    /// It has braces without a `|`, which were most likely meant as text.
    pub has_lone_alternative: bool,
    /// Every match begins with one of these texts of up to 16 bytes, each with a mask of its length.
    openings: Vec<(u128, u128)>,
    #[cfg(test)]
    pub source: String,
}

impl Pattern {
    pub fn compile(source: &str) -> Result<Self, String> {
        let Compiler { mut steps, literal, has_lone_alternative, .. } = compiler::compile(source)?;
        let starts = starts_of(&steps);
        look_ahead(&mut steps, &starts);
        let mut openings = Vec::new();
        if !collect_openings(&steps, 0, &mut openings) {
            openings = vec![(0, 0)];
        }
        let pattern = Self {
            steps,
            starts,
            literal,
            has_lone_alternative,
            openings,
            #[cfg(test)]
            source: source.to_owned(),
        };
        pattern.check_addresses_are_delimited()?;
        Ok(pattern)
    }

    /// False for most messages that do not match.
    pub fn may_match(&self, message: &[u8]) -> bool {
        let start = message.first_chunk().map(|bytes| u128::from_le_bytes(*bytes));
        start.is_none_or(|start| self.openings.iter().any(|&(text, mask)| start & mask == text))
    }

    pub fn has_token(&self, token: Token) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Token(found) if *found == token))
    }

    pub fn looks_like_a_regex(&self) -> bool {
        let has_repeat = |text: &[u8]| text.windows(2).any(|pair| pair == b".*" || pair == b".+");
        matches!(&self.steps[..], [Step::Literal(text), ..] if text.starts_with(b"^"))
            || matches!(&self.steps[..], [.., Step::Literal(text), _] if text.ends_with(b"$"))
            || self.steps.iter().any(|step| matches!(step, Step::Literal(it) if has_repeat(it)))
    }

    pub fn has_role(&self, role: Role) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Span(span) if span.role == role))
    }

    /// Free text beside an address could take some of its digits, and leave a bystander's.
    fn check_addresses_are_delimited(&self) -> Result<(), String> {
        let is_address = |step: &Step| matches!(step, Step::Token(Token::Address | Token::Host));
        let is_place = |step: &Step| matches!(step, Step::Token(_) | Step::Span(_));
        // For each step: can an address, or any place, be the very next thing from there?
        let mut ahead = vec![(false, false); self.steps.len() + 1];
        for (index, step) in self.steps.iter().enumerate().rev() {
            let (address_next, place_next) = ahead[index + 1];
            ahead[index] = match step {
                Step::Choice(other) => {
                    (address_next || ahead[*other].0, place_next || ahead[*other].1)
                }
                Step::Jump(target) => ahead[*target],
                _ if (is_address(step) && place_next) || (is_place(step) && address_next) => {
                    return Err(
                        "an address needs literal text between it and another place".to_owned()
                    );
                }
                _ => (is_address(step), is_place(step)),
            };
        }
        Ok(())
    }
}

/// False if the pattern can begin with something other than a few literals.
fn collect_openings(steps: &[Step], from: usize, openings: &mut Vec<(u128, u128)>) -> bool {
    match &steps[from] {
        Step::Literal(text) => {
            let bytes = text.iter().take(16).rev();
            openings.push(bytes.fold((0, 0), |(text, mask), &byte| {
                (text << 8 | u128::from(byte), mask << 8 | 0xff)
            }));
            openings.len() <= OPENING_LIMIT
        }
        Step::Choice(other) => {
            collect_openings(steps, from + 1, openings) && collect_openings(steps, *other, openings)
        }
        Step::Jump(target) => collect_openings(steps, *target, openings),
        Step::Token(_) | Step::Span(_) | Step::End => false,
    }
}

/// The first step from this one on that is no jump.
fn destination(steps: &[Step], mut index: usize) -> usize {
    while let Step::Jump(target) = steps[index] {
        index = target;
    }
    index
}

/// Tells each span what follows it, so that the matcher need not try every end.
fn look_ahead(steps: &mut [Step], starts: &[Starts]) {
    for index in 1..steps.len() {
        let following = &steps[destination(steps, index)];
        let anchor_byte = match following {
            Step::Literal(text) => {
                text.iter().copied().enumerate().max_by_key(|(_, byte)| rarity(byte))
            }
            _ => None,
        };
        if let Step::Span(span) = &mut steps[index - 1] {
            let ends = Starts::of(span.excluded.iter().copied());
            (span.anchor_byte, span.ends_only_at_its_longest) =
                (anchor_byte, starts[index].or(ends).bits == ends.bits);
        }
    }
}

/// Every jump goes forward, so one pass from the end is enough.
fn starts_of(steps: &[Step]) -> Vec<Starts> {
    let mut starts = vec![Starts::default(); steps.len()];
    let anything = Starts { bits: [u64::MAX; 4], empty: false };
    for (index, step) in steps.iter().enumerate().rev() {
        starts[index] = match step {
            Step::Literal(text) => Starts::of(text.first().copied()),
            Step::Token(Token::Address) => Starts::of(*b"0123456789abcdefABCDEF:"),

            Step::Span(span) if span.least_length() == 0 => anything.or(starts[index + 1]),
            Step::Token(Token::Host | Token::Time) | Step::Span(_) => anything,
            Step::Token(_) => Starts::of(b'0'..=b'9'),
            Step::Choice(other) => starts[index + 1].or(starts[*other]),
            Step::Jump(target) => starts[*target],
            Step::End => Starts { empty: true, ..Starts::default() },
        };
    }
    starts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn faults_are_named() {
        for (source, cause) in [
            ("from <adr>", "unknown place adr (addr?)"),
            ("from <addr", "a < is never closed"),
            ("{a|b", "a { is never closed"),
            ("a|b", "outside {...}"),
            ("port \\d+", "not a regex"),
            ("<text><addr>", "needs literal text"),
            ("<addr>{ |}<text>", "needs literal text"),
            (&"{".repeat(3000), "limit of 256"),
        ] {
            let error = Pattern::compile(source).unwrap_err();
            assert!(error.contains(cause), "{source}: {error}");
        }
    }

    #[test]
    fn the_literal_is_in_every_match() {
        assert_eq!(
            Pattern::compile("{a very long choice|b} from <addr>.").unwrap().literal,
            b" from "
        );
    }
}
