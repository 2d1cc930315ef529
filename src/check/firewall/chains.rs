//! Follows a new connection from a blocked address through the chains of iptables or nft.

use super::coverage::{has_item, Match, NewConnection};
use std::collections::HashMap;

/// How many jumps from chain to chain are followed.
const JUMP_LIMIT: u8 = 8;

/// What a rule or a chain does with the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    /// Drops it because its address is blocked.
    pub drops: Match,
    pub accepts: Match,
    /// Ends the chain, so that the one which jumped here goes on.
    pub returns: Match,
}

impl Verdict {
    pub const NONE: Self = Self { drops: Match::No, accepts: Match::No, returns: Match::No };
    pub const UNKNOWN: Self = Self { drops: Match::Unknown, accepts: Match::Unknown, ..Self::NONE };

    /// The verdict of a rule with this target. `applies` is asked whether its conditions hold.
    pub fn provided(self, connection: NewConnection, applies: impl Fn(Test) -> Match) -> Self {
        let test = |assumed: Match| applies(Test { connection, assumed });
        let surely = test(Match::Unknown);
        Self {
            drops: self.drops.min(test(Match::Yes)),
            accepts: self.accepts.min(surely),
            returns: self.returns.min(surely),
        }
    }

    /// For alternatives, such as the entries of a verdict map.
    pub fn or(self, other: Self) -> Self {
        Self {
            drops: self.drops.max(other.drops),
            accepts: self.accepts.max(other.accepts),
            returns: self.returns.max(other.returns),
        }
    }

    pub fn of_chain(rules: impl Iterator<Item = Self>) -> Self {
        let all = rules.fold(Self::NONE, |earlier, rule| {
            let has_left = earlier.accepts.max(earlier.returns);
            let is_decided = has_left.max(earlier.drops);
            earlier.or(Self {
                drops: rule.drops.min(has_left.negated_if(true)),
                accepts: rule.accepts.min(is_decided.negated_if(true)),
                returns: rule.returns,
            })
        });
        Self { returns: Match::No, ..all }
    }

    /// For the chains that are hooked into the kernel: an accept in one does not stop the others.
    pub fn of_hooks(chains: impl Iterator<Item = Self>) -> Self {
        chains.fold(Self::NONE, Self::or)
    }

    /// The start of a sentence that ends with the fix.
    pub fn cause(self) -> &'static str {
        match self.accepts {
            Match::Yes => "a rule accepts it first; ",
            Match::Unknown => "a rule may accept it first; ",
            Match::No => "",
        }
    }
}

/// The connection, as the conditions of one rule are held against it.
#[derive(Clone, Copy)]
pub struct Test<'a> {
    pub connection: NewConnection<'a>,
    /// The answer for an interface, a destination or a port that we do not know. A rule that drops
    /// is taken to name the right one, whereas one that accepts may be meant for any other.
    pub assumed: Match,
}

impl Test<'_> {
    pub fn has_port(self, list: &str, is_negated: bool) -> Match {
        self.connection.port.map_or(self.assumed, |_| self.connection.has_port(list, is_negated))
    }

    pub fn has_protocol(self, list: &str) -> Match {
        match self.connection.port {
            _ if list.starts_with('@') => Match::Unknown,
            None if has_item(list, &["tcp", "6", "udp", "17", "sctp", "132"]) => self.assumed,
            _ => Match::from(has_item(list, &["tcp", "6"])),
        }
    }

    pub fn has_interface(self, list: &str, is_negated: bool) -> Match {
        self.or_assumed(self.connection.is_on(list).negated_if(is_negated))
    }

    pub fn has_destination(self, list: &str, is_negated: bool) -> Match {
        self.or_assumed(self.connection.is_to(list).negated_if(is_negated))
    }

    fn or_assumed(self, answer: Match) -> Match {
        match answer {
            Match::Unknown if self.connection.arrival.is_none() => self.assumed,
            answer => answer,
        }
    }
}

/// What is known of a table's chains, so that each is read once however many rules jump to it.
#[derive(Default)]
pub struct Jumps {
    /// By a chain's name, and whether a rule on the way to it has matched the set.
    known: HashMap<(String, bool), Verdict>,
    depth: u8,
}

impl Jumps {
    /// The chain's verdict. `read` is called only the first time.
    pub fn follow(
        &mut self,
        chain: &str,
        has_matched: bool,
        read: impl FnOnce(&mut Self) -> Verdict,
    ) -> Verdict {
        let key = (chain.to_owned(), has_matched);
        match self.known.get(&key) {
            Some(&known) => return known,
            None if self.depth == JUMP_LIMIT => return Verdict::UNKNOWN,
            None => self.depth += 1,
        }
        // A jump back into this chain finds this.
        self.known.insert(key.clone(), Verdict::UNKNOWN);
        let found = read(self);
        self.depth -= 1;
        self.known.insert(key, found);
        found
    }
}
