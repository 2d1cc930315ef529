//! The parts that a pattern is compiled into.

use crate::base::bytes::length_before;
use memchr::{memchr, memchr2};

pub const SPAN_LIMIT: usize = 24;

/// A place whose form tells where it ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token {
    Address,
    /// An address, or a name, which gives none.
    Host,
    Port,
    Count,
    Prefix,
    Seconds,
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

pub const TOKENS: [(&str, Token); 8] = [
    ("addr", Token::Address),
    ("host", Token::Host),
    ("port", Token::Port),
    ("count", Token::Count),
    ("prefix", Token::Prefix),
    ("seconds", Token::Seconds),
    ("number", Token::Number),
    ("time", Token::Time),
];

pub const ROLES: [(&str, Role); 5] = [
    ("text", Role::Text),
    ("user", Role::User),
    ("word", Role::Word),
    ("id", Role::Id),
    ("service", Role::Service),
];

pub fn place_names() -> impl Iterator<Item = &'static str> {
    TOKENS.iter().map(|(name, _)| *name).chain(ROLES.iter().map(|(name, _)| *name))
}

#[derive(Clone, Debug)]
pub struct Span {
    pub role: Role,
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
    /// The most that it can take of `text`.
    pub fn longest(&self, text: &[u8]) -> usize {
        match self.excluded[..] {
            [] => text.len(),
            [b' '] => length_before(text, [b' ']),
            [a, b' '] => length_before(text, [a, b' ']),
            [a] => memchr(a, text).unwrap_or(text.len()),
            [a, b] => memchr2(a, b, text).unwrap_or(text.len()),
            _ => text.iter().take_while(|byte| !self.excluded.contains(byte)).count(),
        }
    }

    pub fn least_length(&self) -> usize {
        usize::from(!matches!(self.role, Role::Text | Role::User))
    }
}

/// With a tag of its own, the matcher tells the kinds apart by one byte.
#[derive(Clone, Debug)]
#[repr(u8)]
pub enum Step {
    Literal(Vec<u8>),
    Token(Token),
    Span(Span),
    /// Try the next step, and failing that the one with this number.
    Choice(usize),
    Jump(usize),
    End,
}
