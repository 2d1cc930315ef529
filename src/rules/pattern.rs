//! Compiles the rule language's patterns: literal text, `<places>` and `{one|another}`.
//!
//! A pattern matches a whole message. It is not a regex because places are typed, and because
//! a regex engine takes longer to capture them than a line may cost in all.

use crate::base::bytes::rarity;
use crate::base::text::unknown;

/// Bounds on one pattern, and so on what the matcher keeps.
const STEP_LIMIT: usize = 256;
pub const SPAN_LIMIT: usize = 24;
/// With more ways to begin than this, a pattern's first byte has to do.
const OPENING_LIMIT: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Address,
    /// An address, or a name, which gives none.
    Host,
    Port,
    Count,
    Prefix,
    Seconds,
    Number,
    Time,
    Text,
    User,
    Word,
    Id,
    Service,
}

const PLACES: [(&str, Place); 13] = [
    ("addr", Place::Address),
    ("host", Place::Host),
    ("port", Place::Port),
    ("count", Place::Count),
    ("prefix", Place::Prefix),
    ("seconds", Place::Seconds),
    ("number", Place::Number),
    ("time", Place::Time),
    ("text", Place::Text),
    ("user", Place::User),
    ("word", Place::Word),
    ("id", Place::Id),
    ("service", Place::Service),
];

pub fn place_names() -> impl Iterator<Item = &'static str> {
    PLACES.iter().map(|(name, _)| *name)
}

/// With a tag of its own, the matcher tells the kinds apart by one byte.
#[derive(Clone, Debug)]
#[repr(u8)]
pub enum Part {
    Literal(Vec<u8>),
    /// A place whose form tells where it ends.
    Token(Place),
    /// A place that ends wherever the rest of the pattern matches.
    Span(Span),
    /// Try the next step, and failing that the one with this number.
    Choice(usize),
    /// Matches nothing, and leads to the next step.
    Jump,
    End,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub part: Part,
    /// The number of the step that follows, which is always higher.
    pub next: usize,
    /// How the pattern from here on can start.
    pub starts: Starts,
}

impl Step {
    fn new(part: Part, next: usize) -> Self {
        Self { part, next, starts: Starts::default() }
    }

    fn place(&self) -> Option<Place> {
        match self.part {
            Part::Token(place) | Part::Span(Span { place, .. }) => Some(place),
            _ => None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Span {
    pub place: Place,
    pub shortest: bool,
    /// Bytes that it never holds.
    pub excluded: Vec<u8>,
    /// Its number among the pattern's spans.
    pub index: usize,
    /// The rarest byte of the literal that follows, with its offset there.
    pub anchor_byte: Option<(usize, u8)>,
    /// What follows can start only with a byte that it never holds.
    pub ends_only_at_its_longest: bool,
}

impl Span {
    pub fn least_length(&self) -> usize {
        usize::from(!matches!(self.place, Place::Text | Place::User))
    }
}

/// The bytes with which a part of a pattern can start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Starts {
    bits: [u64; 4],
    /// It can also match nothing at all.
    empty: bool,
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

#[derive(Clone, Debug, Default)]
pub struct Pattern {
    pub steps: Vec<Step>,
    /// The longest text that is in every match.
    pub literal: Vec<u8>,
    /// It has braces without a `|`, which were most likely meant as text.
    pub has_lone_alternative: bool,
    pub spans: usize,
    /// Every match begins with one of these texts of up to 16 bytes, each with a mask of its length.
    openings: Vec<(u128, u128)>,
    #[cfg(test)]
    pub source: String,
}

impl Pattern {
    pub fn compile(source: &str) -> Result<Self, String> {
        let mut compiler = Compiler { rest: source.as_bytes(), pattern: Self::default() };
        compiler.sequence(true)?;
        if let Some(&stray) = compiler.rest.first() {
            return Err(format!("a {0} outside {{...}} is written \\{0}", char::from(stray)));
        }
        let mut pattern = compiler.pattern;
        pattern.steps.push(Step::new(Part::End, pattern.steps.len()));
        pattern.steps.shrink_to_fit();
        pattern.check_addresses_are_delimited()?;
        look_ahead(&mut pattern.steps);
        if !collect_openings(&pattern.steps, 0, &mut pattern.openings) {
            pattern.openings = vec![(0, 0)];
        }
        #[cfg(test)]
        source.clone_into(&mut pattern.source);
        Ok(pattern)
    }

    /// False for most messages that do not match.
    pub fn may_match(&self, message: &[u8]) -> bool {
        let start = message.first_chunk().map(|bytes| u128::from_le_bytes(*bytes));
        start.is_none_or(|start| self.openings.iter().any(|&(text, mask)| start & mask == text))
    }

    pub fn has(&self, place: Place) -> bool {
        self.steps.iter().any(|step| step.place() == Some(place))
    }

    /// Its literal texts, of all alternatives.
    pub fn texts(&self) -> impl Iterator<Item = &[u8]> {
        self.steps.iter().filter_map(|step| match &step.part {
            Part::Literal(text) => Some(&text[..]),
            _ => None,
        })
    }

    /// About how many bytes it takes.
    pub fn memory(&self) -> usize {
        let of_step = |step: &Step| match &step.part {
            Part::Literal(text) | Part::Span(Span { excluded: text, .. }) => text.capacity(),
            _ => 0,
        };
        size_of_val(&self.steps[..])
            + self.steps.iter().map(of_step).sum::<usize>()
            + self.literal.len()
    }

    pub fn looks_like_a_regex(&self) -> bool {
        let has_repeat = |text: &[u8]| text.windows(2).any(|pair| pair == b".*" || pair == b".+");
        let last = self.steps.iter().nth_back(1).map(|step| &step.part);
        matches!(&self.steps[0].part, Part::Literal(text) if text.starts_with(b"^"))
            || matches!(last, Some(Part::Literal(text)) if text.ends_with(b"$"))
            || self.texts().any(has_repeat)
    }

    /// Free text beside an address could take some of its digits, and leave a bystander's.
    fn check_addresses_are_delimited(&self) -> Result<(), String> {
        // For each step: can an address, or any place, be the very next thing from there?
        let mut ahead = vec![(false, false); self.steps.len()];
        for (index, step) in self.steps.iter().enumerate().rev() {
            let (address_next, place_next) = ahead[step.next];
            let is_address = matches!(step.place(), Some(Place::Address | Place::Host));
            let is_place = step.place().is_some();
            ahead[index] = match step.part {
                Part::Choice(other) => {
                    (address_next || ahead[other].0, place_next || ahead[other].1)
                }
                Part::Jump => (address_next, place_next),
                _ if (is_address && place_next) || (is_place && address_next) => {
                    return Err(
                        "an address needs literal text between it and another place".to_owned()
                    );
                }
                _ => (is_address, is_place),
            };
        }
        Ok(())
    }
}

/// False if the pattern can begin with something other than a few literals.
fn collect_openings(steps: &[Step], from: usize, openings: &mut Vec<(u128, u128)>) -> bool {
    let Step { part, next, .. } = &steps[from];
    match part {
        Part::Literal(text) => {
            let bytes = text.iter().take(16).rev();
            openings.push(bytes.fold((0, 0), |(text, mask), &byte| {
                (text << 8 | u128::from(byte), mask << 8 | 0xff)
            }));
            openings.len() <= OPENING_LIMIT
        }
        Part::Choice(other) => {
            collect_openings(steps, *next, openings) && collect_openings(steps, *other, openings)
        }
        Part::Jump => collect_openings(steps, *next, openings),
        Part::Token(_) | Part::Span(_) | Part::End => false,
    }
}

/// Tells each step what follows it, so that the matcher meets no jump and need not try every end of
/// a span. Steps lead only forward, so one pass from the end is enough.
fn look_ahead(steps: &mut [Step]) {
    let anything = Starts { bits: [u64::MAX; 4], empty: false };
    let past_jump = |steps: &[Step], index: usize| match steps[index].part {
        Part::Jump => steps[index].next,
        _ => index,
    };
    for index in (0..steps.len()).rev() {
        let next = past_jump(steps, steps[index].next);
        let after = steps[next].starts;
        let anchor_byte = match &steps[next].part {
            Part::Literal(text) => {
                text.iter().copied().enumerate().max_by_key(|(_, it)| rarity(it))
            }
            _ => None,
        };
        let starts = match steps[index].part {
            Part::Literal(ref text) => Starts::of(text.first().copied()),
            Part::Token(Place::Address) => Starts::of(*b"0123456789abcdefABCDEF:"),
            Part::Token(Place::Host | Place::Time) => anything,
            Part::Token(_) => Starts::of(b'0'..=b'9'),
            Part::Span(ref mut span) => {
                let ends = Starts::of(span.excluded.iter().copied());
                span.ends_only_at_its_longest = after.or(ends).bits == ends.bits;
                span.anchor_byte = anchor_byte;
                Starts { empty: after.empty && span.least_length() == 0, ..anything }
            }
            Part::Choice(other) => {
                steps[index].part = Part::Choice(past_jump(steps, other));
                after.or(steps[other].starts)
            }
            Part::Jump => after,
            Part::End => Starts { empty: true, ..Starts::default() },
        };
        (steps[index].next, steps[index].starts) = (next, starts);
    }
}

/// Reads the text of a pattern into steps.
struct Compiler<'a> {
    rest: &'a [u8],
    pattern: Pattern,
}

impl Compiler<'_> {
    fn take(&mut self, byte: u8) -> bool {
        self.rest.strip_prefix(&[byte]).inspect(|rest| self.rest = rest).is_some()
    }

    /// Reads up to the first of `ends` that has no backslash before it.
    fn text_until(&mut self, ends: &[u8]) -> Result<Vec<u8>, String> {
        let mut text = Vec::new();
        loop {
            let (byte, rest) = match self.rest {
                [b'\\', b't', rest @ ..] => (b'\t', rest),
                [b'\\', byte, rest @ ..] if byte.is_ascii_punctuation() => (*byte, rest),
                [b'\\', ..] => {
                    return Err("a backslash is written \\\\; a pattern is not a regex".to_owned())
                }
                [byte, rest @ ..] if !ends.contains(byte) => (*byte, rest),
                _ => return Ok(text),
            };
            text.push(byte);
            self.rest = rest;
        }
    }

    fn push(&mut self, part: Part) -> Result<usize, String> {
        if self.pattern.steps.len() == STEP_LIMIT {
            return Err(format!("the pattern has more than the limit of {STEP_LIMIT} parts"));
        }
        self.pattern.steps.push(Step::new(part, self.pattern.steps.len() + 1));
        Ok(self.pattern.steps.len() - 1)
    }

    fn sequence(&mut self, outermost: bool) -> Result<(), String> {
        loop {
            let literal = self.text_until(b"<{|}")?;
            if outermost && literal.len() > self.pattern.literal.len() {
                self.pattern.literal.clone_from(&literal);
            }
            if !literal.is_empty() {
                self.push(Part::Literal(literal))?;
            }
            if self.take(b'<') {
                self.place()?;
            } else if self.take(b'{') {
                self.alternatives()?;
            } else {
                return Ok(());
            }
        }
    }

    fn alternatives(&mut self) -> Result<(), String> {
        let mut exits = Vec::new();
        loop {
            let choice = self.push(Part::Jump)?;
            self.sequence(false)?;
            if self.take(b'}') {
                self.pattern.has_lone_alternative |= exits.is_empty();
                break;
            }
            if !self.take(b'|') {
                return Err("a { is never closed; a literal one is written \\{".to_owned());
            }
            exits.push(self.push(Part::Jump)?);
            self.pattern.steps[choice].part = Part::Choice(self.pattern.steps.len());
        }
        for exit in exits {
            self.pattern.steps[exit].next = self.pattern.steps.len();
        }
        Ok(())
    }

    fn place(&mut self) -> Result<(), String> {
        let name = String::from_utf8_lossy(&self.text_until(b"?^>")?).to_ascii_lowercase();
        let shortest = self.take(b'?');
        let mut excluded = if self.take(b'^') { self.text_until(b">")? } else { Vec::new() };
        if !self.take(b'>') {
            return Err("a < is never closed; a literal one is written \\<".to_owned());
        }
        let Some(&(_, place)) = PLACES.iter().find(|(known, _)| *known == name) else {
            return Err(unknown("place", &name, place_names()));
        };
        match place {
            Place::Text | Place::User => {}
            Place::Word | Place::Id | Place::Service => excluded.push(b' '),
            _ if shortest || !excluded.is_empty() => {
                return Err(format!("<{name}> takes no ? or ^"))
            }
            _ => return self.push(Part::Token(place)).map(drop),
        }
        if self.pattern.spans == SPAN_LIMIT {
            return Err(format!(
                "the pattern has more than the limit of {SPAN_LIMIT} places for text"
            ));
        }
        let (index, anchor_byte, ends_only_at_its_longest) = (self.pattern.spans, None, false);
        self.pattern.spans += 1;
        let span = Span { place, shortest, excluded, index, anchor_byte, ends_only_at_its_longest };
        self.push(Part::Span(span)).map(drop)
    }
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
