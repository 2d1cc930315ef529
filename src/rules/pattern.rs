//! Compiles the rule language's patterns: literal text, `<places>` and `{one|another}`.
//!
//! A pattern matches a whole message. It is not a regex because places are typed, and because
//! a regex engine takes longer to capture them than a line may cost in all.

use crate::base::bytes::{bits, rarity};
use crate::base::text::unknown;

/// Bounds on one pattern, and so on what the matcher keeps.
const STEP_LIMIT: usize = 256;
pub const SPAN_LIMIT: usize = 24;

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
    /// A place whose form tells where it ends.
    Token(Place),
    /// A place that ends wherever the rest of the pattern matches.
    Span(Box<Span>),
    /// Try the next step, and failing that the one with this number.
    Choice(usize),
    /// Matches nothing, and leads to the next step. The matcher meets none: see `look_ahead`.
    Jump,
    End,
}

/// Literal text, which may be empty, and the part after it.
#[derive(Clone, Debug)]
pub struct Step {
    pub text: Box<[u8]>,
    pub part: Part,
    /// The number of the step that follows. Steps lead only forward.
    pub next: usize,
}

impl Step {
    fn place(&self) -> Option<Place> {
        match &self.part {
            Part::Token(place) => Some(*place),
            Part::Span(span) => Some(span.place),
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
    /// How the pattern can go on after that literal.
    pub after_literal: Starts,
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
    pub const ANY: Self = Self { bits: [u64::MAX; 4], empty: false };

    /// Each byte's remainder by 64, one to a bit.
    pub fn low_bits(&self) -> u64 {
        self.bits.iter().fold(0, |all, bits| all | bits)
    }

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
    pub looks_like_a_regex: bool,
    /// Its literal texts, of all alternatives, each with a space after it.
    pub words: Vec<u8>,
    pub spans: usize,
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
        let (steps, has_repeat) =
            (&mut pattern.steps, |pair: &[u8]| pair == b".*" || pair == b".+");
        pattern.looks_like_a_regex = pattern.words.windows(2).any(has_repeat)
            || steps.first().is_some_and(|step| step.text.starts_with(b"^"))
            || steps.last().is_some_and(|step| step.text.ends_with(b"$"));
        steps.push(Step { text: Box::default(), part: Part::End, next: steps.len() });
        steps.shrink_to_fit();
        check_addresses_are_delimited(steps)?;
        look_ahead(steps);
        #[cfg(test)]
        source.clone_into(&mut pattern.source);
        Ok(pattern)
    }

    /// The bytes that a match can have at this offset, which must be below 64, and perhaps others.
    pub fn bytes_at(&self, offset: usize) -> Starts {
        // For each step, the offsets up to that one at which it can begin, one to a bit.
        let (mut begins, mut found) = (vec![0; self.steps.len()], Starts::default());
        begins[0] = 1;
        for (index, Step { text, part, next }) in self.steps.iter().enumerate() {
            for begin in bits(begins[index]) {
                match (text.get(offset - begin), part) {
                    (Some(&byte), _) => found = found.or(Starts::of([byte])),
                    (None, Part::Choice(other)) => [*next, *other]
                        .into_iter()
                        .for_each(|it| begins[it] |= 1 << (begin + text.len())),
                    (None, Part::End) => {}
                    (None, Part::Token(place)) if offset == 0 => {
                        found = found.or(starts_of(*place))
                    }
                    (None, _) => return Starts::ANY,
                }
            }
        }
        found
    }

    pub fn has(&self, place: Place) -> bool {
        self.steps.iter().any(|step| step.place() == Some(place))
    }

    /// About how many bytes it takes.
    pub fn memory(&self) -> usize {
        let of_step = |step: &Step| match &step.part {
            Part::Span(span) => step.text.len() + size_of::<Span>() + span.excluded.len(),
            _ => step.text.len(),
        };
        let texts = self.literal.capacity() + self.words.capacity();
        size_of_val(&self.steps[..]) + self.steps.iter().map(of_step).sum::<usize>() + texts
    }
}

/// Free text beside an address could take some of its digits, and leave a bystander's.
fn check_addresses_are_delimited(steps: &[Step]) -> Result<(), String> {
    // For each step: can an address, or any place, be the very next thing from there?
    let mut ahead = vec![(false, false); steps.len()];
    for (index, step) in steps.iter().enumerate().rev().filter(|(_, step)| step.text.is_empty()) {
        let (address_next, place_next) = ahead[step.next];
        let is_address = matches!(step.place(), Some(Place::Address | Place::Host));
        let is_place = step.place().is_some();
        ahead[index] = match step.part {
            Part::Choice(other) => (address_next || ahead[other].0, place_next || ahead[other].1),
            Part::Jump => (address_next, place_next),
            _ if (is_address && place_next) || (is_place && address_next) => {
                return Err("an address needs literal text between it and another place".to_owned());
            }
            _ => (is_address, is_place),
        };
    }
    Ok(())
}

fn starts_of(place: Place) -> Starts {
    match place {
        Place::Address => Starts::of(*b"0123456789abcdefABCDEF:"),
        Place::Port | Place::Count | Place::Prefix | Place::Seconds | Place::Number => {
            Starts::of(b'0'..=b'9')
        }
        _ => Starts::ANY,
    }
}

/// Joins each jump with the step that it leads to, and tells each span what follows it, so that the
/// matcher need not try every end. One pass from the last step is enough.
fn look_ahead(steps: &mut [Step]) {
    // For each step, how the pattern can go on after its text.
    let mut after_text = vec![Starts::default(); steps.len()];
    for index in (0..steps.len()).rev() {
        let (next, starts) = (steps[index].next, |at: usize| {
            steps[at].text.first().map_or(after_text[at], |&byte| Starts::of([byte]))
        });
        let (following, after) = (steps[next].clone(), starts(next));
        after_text[index] = match &steps[index].part {
            Part::Token(place) => starts_of(*place),
            Part::Span(span) => {
                Starts { empty: after.empty && span.least_length() == 0, ..Starts::ANY }
            }
            Part::Choice(other) => after.or(starts(*other)),
            Part::Jump => after_text[next],
            Part::End => Starts { empty: true, ..Starts::default() },
        };
        let step = &mut steps[index];
        if let Part::Span(span) = &mut step.part {
            let ends = Starts::of(span.excluded.iter().copied());
            span.ends_only_at_its_longest = after.or(ends).bits == ends.bits;
            span.anchor_byte =
                following.text.iter().copied().enumerate().max_by_key(|(_, byte)| rarity(byte));
            span.after_literal = after_text[next];
        } else if let Part::Jump = step.part {
            *step = Step { text: [&step.text[..], &following.text].concat().into(), ..following };
        }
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
        let next = self.pattern.steps.len() + 1;
        self.pattern.steps.push(Step { text: Box::default(), part, next });
        Ok(self.pattern.steps.len() - 1)
    }

    fn sequence(&mut self, outermost: bool) -> Result<(), String> {
        loop {
            let literal = self.text_until(b"<{|}")?;
            if outermost && literal.len() > self.pattern.literal.len() {
                self.pattern.literal.clone_from(&literal);
            }
            if !literal.is_empty() {
                self.pattern.words.extend(literal.iter().chain(b" "));
                let step = self.push(Part::Jump)?;
                self.pattern.steps[step].text = literal.into();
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
        self.pattern.spans += 1;
        let span = Span {
            place,
            shortest,
            excluded,
            index: self.pattern.spans - 1,
            anchor_byte: None,
            after_literal: Starts::ANY,
            ends_only_at_its_longest: false,
        };
        self.push(Part::Span(Box::new(span))).map(drop)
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
