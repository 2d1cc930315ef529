//! Reads the text of a pattern into steps.

use super::steps::{place_names, Role, Span, Step, ROLES, SPAN_LIMIT, TOKENS};
use crate::base::text::unknown;

/// A bound on one pattern, and so on the matcher's stack.
const STEP_LIMIT: usize = 256;

pub fn compile(source: &str) -> Result<Compiler<'_>, String> {
    let mut compiler = Compiler { rest: source.as_bytes(), ..Compiler::default() };
    compiler.sequence(true)?;
    if let Some(&stray) = compiler.rest.first() {
        return Err(format!("a {0} outside {{...}} is written \\{0}", char::from(stray)));
    }
    compiler.steps.push(Step::End);
    Ok(compiler)
}

#[derive(Default)]
pub struct Compiler<'a> {
    rest: &'a [u8],
    spans: usize,
    pub steps: Vec<Step>,
    /// The longest text that is in every match.
    pub literal: Vec<u8>,
    pub has_lone_alternative: bool,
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
            if outermost && literal.len() > self.literal.len() {
                self.literal.clone_from(&literal);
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
                self.has_lone_alternative |= exits.is_empty();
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
        self.push(Step::Span(Span {
            role,
            shortest,
            excluded,
            index: self.spans - 1,
            anchor_byte: None,
            ends_only_at_its_longest: false,
        }))
        .map(drop)
    }
}
