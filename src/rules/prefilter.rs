//! Finds the next line that any rule could match, by searching a whole block for literals.

use crate::base::bytes::rarity;
use aho_corasick::{packed, AhoCorasick, AhoCorasickKind, BuildError, Match, MatchKind};
use memchr::{memmem, memrchr2};

/// Shorter literals are in so many lines that searching for them saves nothing.
const SHORTEST_USEFUL: usize = 3;
/// With more literals, the vectorised search stops at so many look-alikes that a second pass is faster.
const LITERALS_IN_A_PASS: usize = 30;
/// More passes would take longer than reading each line's header.
const PASS_LIMIT: usize = 4;
/// How far before a literal the end of a tag is looked for.
const LOOK_BACK: usize = 128;

enum Searcher {
    /// It is chosen explicitly, since aho-corasick's own choice would stop at each first byte.
    Vectorised(packed::Searcher),
    /// For a single literal, as the default set has, and for processors without vector instructions.
    Automaton(AhoCorasick),
}

/// Builds a search for any of these texts. It is an NFA, whose size is in proportion to theirs.
pub fn automaton(texts: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<AhoCorasick, BuildError> {
    AhoCorasick::builder()
        .match_kind(MatchKind::LeftmostFirst)
        .kind(Some(AhoCorasickKind::ContiguousNFA))
        .build(texts)
}

#[derive(Clone)]
pub struct Literal {
    text: Vec<u8>,
    /// The literal is part of a tag, and means nothing in a message, as when a user has a daemon's name.
    is_of_a_tag: bool,
}

impl Literal {
    pub fn anywhere(text: &[u8]) -> Self {
        Self { text: text.to_vec(), is_of_a_tag: false }
    }

    /// Texts of which every line with a tag that matches `glob` holds one.
    pub fn of_tag(glob: &[u8]) -> Vec<Self> {
        let longest =
            glob.split(|&byte| byte == b'*').max_by_key(|part| part.len()).unwrap_or_default();
        // The search tells four bytes apart much better than three.
        let is_short = longest.len() < 4 && glob.ends_with(longest);
        let ends: &[&[u8]] = if is_short { &[b"[", b":", b" "] } else { &[b""] };
        ends.iter().map(|end| Self { text: [longest, end].concat(), is_of_a_tag: true }).collect()
    }

    /// The vectorised search stops wherever the first four bytes might be.
    fn start_at_rarest(&mut self) {
        let rarest = self
            .text
            .windows(4)
            .enumerate()
            .max_by_key(|(_, bytes)| bytes.iter().map(rarity).sum::<usize>());
        self.text.drain(..rarest.map_or(0, |(offset, _)| offset));
    }

    fn covers(&self, other: &Self) -> bool {
        (other.is_of_a_tag || !self.is_of_a_tag) && memmem::find(&other.text, &self.text).is_some()
    }
}

struct Pass {
    searcher: Searcher,
    literals: Vec<Literal>,
    /// How far from the block's end its next literal is, if that is known.
    next_from_end: usize,
}

impl Pass {
    /// Of two literals in one place the first listed is found, so those that count anywhere come first.
    fn new(literals: &[Literal], vectorised: bool) -> Option<Self> {
        let mut literals = literals.to_vec();
        literals.sort_by_key(|literal| literal.is_of_a_tag);
        let texts = literals.iter().map(|literal| &literal.text);
        let searcher = if vectorised && literals.len() > 1 {
            Searcher::Vectorised(packed::Searcher::new(texts)?)
        } else {
            Searcher::Automaton(automaton(texts).ok()?)
        };
        Some(Self { searcher, literals, next_from_end: usize::MAX })
    }

    fn find(&self, text: &[u8]) -> Option<usize> {
        let mut from = 0;
        loop {
            let place = |found: Match| (found.pattern().as_usize(), found.start());
            let (literal, ahead) = match &self.searcher {
                Searcher::Vectorised(searcher) => place(searcher.find(&text[from..])?),
                Searcher::Automaton(automaton) => place(automaton.find(&text[from..])?),
            };
            let at = from + ahead;
            let is_past_the_tag = || {
                memrchr2(b'\n', b']', &text[at.saturating_sub(LOOK_BACK)..at]).is_some_and(|back| {
                    text[at.saturating_sub(LOOK_BACK) + back..].starts_with(b"]: ")
                })
            };
            if !(self.literals[literal].is_of_a_tag && is_past_the_tag()) {
                return Some(at);
            }
            from = at + 1;
        }
    }
}

pub struct Prefilter(Vec<Pass>);

impl Prefilter {
    /// None if every line is better tried.
    pub fn new(mut literals: Vec<Literal>) -> Option<Self> {
        literals.first()?;
        literals.sort_by_key(|literal| literal.text.len());
        let mut needed: Vec<Literal> = Vec::new();
        for literal in literals {
            if literal.text.len() < SHORTEST_USEFUL
                || needed.len() > PASS_LIMIT * LITERALS_IN_A_PASS
            {
                return None;
            }
            if !needed.iter().any(|shorter| shorter.covers(&literal)) {
                needed.push(literal);
            }
        }
        needed.iter_mut().for_each(Literal::start_at_rarest);
        let share = needed.len().div_ceil(needed.len().div_ceil(LITERALS_IN_A_PASS));
        let vectorised: Option<Vec<Pass>> =
            needed.chunks(share).map(|some| Pass::new(some, true)).collect();
        vectorised.or_else(|| Some(vec![Pass::new(&needed, false)?])).map(Self)
    }

    pub fn start_block(&mut self) {
        self.0.iter_mut().for_each(|pass| pass.next_from_end = usize::MAX);
    }

    /// Where the first literal is in what is left of the block, or else its length.
    pub fn find(&mut self, rest: &[u8]) -> usize {
        for pass in self.0.iter_mut().filter(|pass| pass.next_from_end > rest.len()) {
            pass.next_from_end = pass.find(rest).map_or(0, |at| rest.len() - at);
        }
        rest.len() - self.0.iter().map(|pass| pass.next_from_end).max().unwrap_or(0)
    }
}
