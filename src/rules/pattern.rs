//! Compiles the rule language's patterns: literal text, `<places>` and `{one|another}`.
//!
//! A pattern matches a whole message. It is not a regex because places are typed, and because
//! a regex engine takes longer to capture them than a line may cost in all.

use crate::text::unknown;

/// Bounds on one pattern, and so on the matcher's stack and work.
pub const SPAN_LIMIT: usize = 24;
const STEP_LIMIT: usize = 256;

/// A place whose form tells where it ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token {
    Address,
    /// An address, or a name, which gives none.
    Host,
    Port,
    Count,
    Number,
    Time,
}

/// A place that ends wherever the rest of the pattern matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Text,
    User,
    Word,
    Id,
    Service,
}

const TOKENS: [(&str, Token); 6] = [
    ("addr", Token::Address),
    ("host", Token::Host),
    ("port", Token::Port),
    ("count", Token::Count),
    ("number", Token::Number),
    ("time", Token::Time),
];
const ROLES: [(&str, Role); 5] = [
    ("text", Role::Text),
    ("user", Role::User),
    ("word", Role::Word),
    ("id", Role::Id),
    ("service", Role::Service),
];

pub fn place_names() -> impl Iterator<Item = &'static str> {
    TOKENS.iter().map(|(name, _)| *name).chain(ROLES.iter().map(|(name, _)| *name))
}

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

    fn of(bytes: impl IntoIterator<Item = u8>) -> Self {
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
pub struct Span {
    pub role: Role,
    pub shortest: bool,
    /// Bytes that it never holds.
    pub excluded: Vec<u8>,
    /// Its number among the pattern's spans.
    pub index: usize,
}

impl Span {
    pub fn least_length(&self) -> usize {
        usize::from(!matches!(self.role, Role::Text | Role::User))
    }
}

#[derive(Clone, Debug)]
pub enum Step {
    Literal(Vec<u8>),
    Token(Token),
    Span(Span),
    /// Try the next step, and failing that the one with this number.
    Choice(usize),
    Jump(usize),
    End,
}

#[derive(Clone, Debug)]
pub struct Pattern {
    pub steps: Vec<Step>,
    /// For each step, how the pattern from there on can start.
    pub starts: Vec<Starts>,
    /// The longest text that is in every match.
    pub landmark: Vec<u8>,
}

impl Pattern {
    pub fn compile(source: &str) -> Result<Self, String> {
        let mut compiler =
            Compiler { rest: source.as_bytes(), steps: Vec::new(), spans: 0, landmark: Vec::new() };
        compiler.sequence(true)?;
        if let Some(&stray) = compiler.rest.first() {
            return Err(format!("a {0} outside {{...}} is written \\{0}", char::from(stray)));
        }
        compiler.steps.push(Step::End);
        let starts = starts_of(&compiler.steps);
        let pattern = Self { steps: compiler.steps, starts, landmark: compiler.landmark };
        pattern.check_addresses_are_delimited()?;
        Ok(pattern)
    }

    pub fn has_token(&self, token: Token) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Token(found) if *found == token))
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

/// Every jump goes forward, so one pass from the end is enough.
fn starts_of(steps: &[Step]) -> Vec<Starts> {
    let mut starts = vec![Starts::default(); steps.len()];
    let anything = Starts { bits: [u64::MAX; 4], empty: false };
    for (index, step) in steps.iter().enumerate().rev() {
        starts[index] = match step {
            Step::Literal(text) => Starts::of(text.first().copied()),
            Step::Token(Token::Address) => Starts::of(*b"0123456789abcdefABCDEF:"),
            Step::Token(Token::Port | Token::Count | Token::Number) => Starts::of(b'0'..=b'9'),
            Step::Span(span) if span.least_length() == 0 => anything.or(starts[index + 1]),
            Step::Token(Token::Host | Token::Time) | Step::Span(_) => anything,
            Step::Choice(other) => starts[index + 1].or(starts[*other]),
            Step::Jump(target) => starts[*target],
            Step::End => Starts { empty: true, ..Starts::default() },
        };
    }
    starts
}

struct Compiler<'a> {
    rest: &'a [u8],
    steps: Vec<Step>,
    spans: usize,
    landmark: Vec<u8>,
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

    fn push(&mut self, step: Step) -> Result<usize, String> {
        if self.steps.len() == STEP_LIMIT {
            return Err(format!("the pattern has more than the limit of {STEP_LIMIT} parts"));
        }
        self.steps.push(step);
        Ok(self.steps.len() - 1)
    }

    fn sequence(&mut self, outermost: bool) -> Result<(), String> {
        loop {
            let literal = self.text_until(b"<{|}")?;
            if outermost && literal.len() > self.landmark.len() {
                self.landmark.clone_from(&literal);
            }
            if !literal.is_empty() {
                self.push(Step::Literal(literal))?;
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
            let choice = self.push(Step::End)?;
            self.sequence(false)?;
            if self.take(b'}') {
                self.steps[choice] = Step::Jump(choice + 1);
                break;
            }
            if !self.take(b'|') {
                return Err("a { is never closed; a literal one is written \\{".to_owned());
            }
            exits.push(self.push(Step::End)?);
            self.steps[choice] = Step::Choice(self.steps.len());
        }
        for exit in exits {
            self.steps[exit] = Step::Jump(self.steps.len());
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
        if let Some(&(_, token)) = TOKENS.iter().find(|(known, _)| *known == name) {
            if shortest || !excluded.is_empty() {
                return Err(format!("<{name}> takes no ? or ^"));
            }
            return self.push(Step::Token(token)).map(drop);
        }
        let Some(&(_, role)) = ROLES.iter().find(|(known, _)| *known == name) else {
            return Err(unknown("place", &name, place_names()));
        };
        if self.spans == SPAN_LIMIT {
            return Err(format!(
                "the pattern has more than the limit of {SPAN_LIMIT} places for text"
            ));
        }
        if !matches!(role, Role::Text | Role::User) {
            excluded.push(b' ');
        }
        self.spans += 1;
        self.push(Step::Span(Span { role, shortest, excluded, index: self.spans - 1 })).map(drop)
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
    fn the_landmark_is_in_every_match() {
        assert_eq!(
            Pattern::compile("{a very long choice|b} from <addr>.").unwrap().landmark,
            b" from "
        );
    }
}
