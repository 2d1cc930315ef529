//! What a list of rules does with a packet from the table, if the first that matches decides.
//!
//! ipfw's rules are such a list, and those of pf and NPF can be put in that order.

use super::coverage::{Match, NewConnection};
use super::Inspection;
use crate::base::network::{is_internal, Network};
use crate::check::Finding;

/// A network with a shorter prefix is a large part of the internet, and so holds strangers.
const SHORTEST_OWN_PREFIX: u8 = 7;

/// A rule, as it bears on one packet.
#[derive(Clone, Copy, Debug)]
pub struct Rule<'a> {
    /// As the tool lists it.
    pub text: &'a str,
    pub blocks: bool,
    pub names_table: bool,
    pub applies: Match,
    /// The rule is for these sources alone, of which a stranger is not one.
    pub only_from: Option<&'a str>,
}

impl<'a> Rule<'a> {
    pub fn new(text: &'a str, blocks: bool, applies: Match) -> Self {
        Self { text, blocks, names_table: false, applies, only_from: None }
    }

    /// Stands for rules that cannot be seen or followed, which may do anything.
    pub fn unknown(text: &'a str) -> [Self; 2] {
        let passing = Self::new(text, false, Match::Unknown);
        [passing, Self { blocks: true, names_table: true, ..passing }]
    }

    /// For a source that is not the table.
    pub fn source(&mut self, word: &'a str, is_negated: bool, connection: NewConnection) -> Match {
        let is_this_host = match (word.parse::<Network>(), interface_in(word)) {
            (Ok(network), _) if network.length() < SHORTEST_OWN_PREFIX => {
                let holds_all = network.length() == 0 || !self.blocks;
                let holds = if holds_all { Match::Yes } else { Match::Unknown };
                return family(word, connection).min(holds).negated_if(is_negated);
            }
            (Ok(network), _) => {
                let address = network.address();
                let is_own = connection.arrival.is_some_and(|it| it.is_own(address));
                address.is_loopback()
                    || address.is_unspecified()
                    || word.starts_with("fe80:")
                    || (network.is_host() && is_own)
            }
            (_, Some((name, modifier))) => is_internal(name) || matches!(modifier, "" | "0"),
            _ if word == "any" => return Match::from(!is_negated),
            _ => ["me", "me6"].contains(&word),
        };
        if is_this_host || is_negated {
            return Match::from(is_negated);
        }
        self.only_from = Some(word);
        family(word, connection)
    }

    /// For a condition on the port, or on a protocol other than TCP. A connection without a port meets
    /// every such condition, but only in the table's own rules is it sure to.
    pub fn service(&self, holds: Match, connection: NewConnection) -> Match {
        if connection.port.is_none() && !self.names_table {
            Match::Unknown
        } else {
            holds
        }
    }
}

/// The name and the modifier in pf's `(em0:network)`, or in NPF's `ifaddrs(wm0)`.
fn interface_in(word: &str) -> Option<(&str, &str)> {
    let inside = word.trim_start_matches("ifaddrs").strip_prefix('(')?.strip_suffix(')')?;
    Some(inside.split_once(':').unwrap_or((inside, "")))
}

/// Whether a rule's word for an address means the one that the connection is made to.
pub fn destination(word: &str, connection: NewConnection) -> Match {
    match (word, interface_in(word), connection.arrival) {
        ("any" | "me" | "(self)", ..) => Match::Yes,
        ("me6", ..) => Match::from(connection.is_ipv6),
        (_, Some((name, "" | "0" | "network")), Some(arrival)) => arrival.is_to_address_of(name),
        _ => connection.is_to(word),
    }
}

fn family(word: &str, connection: NewConnection) -> Match {
    let address = word.split(['/', ',', '{']).next().unwrap_or(word);
    let is_ipv6 = address.parse::<Network>().map(|_| address.contains(':'));
    Match::from(is_ipv6.map_or(true, |it| it == connection.is_ipv6))
}

/// The rules that may match, down to the first that is sure to match a stranger's packet.
fn reached<'a, 'b>(rules: &'b [Rule<'a>]) -> impl Iterator<Item = &'b Rule<'a>> {
    let decides = |rule: &Rule| rule.applies == Match::Yes && rule.only_from.is_none();
    let end = rules.iter().position(decides).map_or(rules.len(), |last| last + 1);
    rules[..end].iter().filter(|rule| rule.applies != Match::No)
}

/// Whether a stranger's packet is decided on by a rule of which `holds` is true.
pub fn is_decided_by(rules: &[Rule], holds: impl Fn(&Rule) -> bool) -> Match {
    let candidates = || reached(rules).filter(|rule| rule.only_from.is_none());
    if !candidates().any(&holds) {
        Match::No
    } else if candidates().all(&holds) {
        candidates().map(|rule| rule.applies).max().unwrap_or(Match::No)
    } else {
        Match::Unknown
    }
}

/// What no rule matches is let in.
pub fn is_blocked(rules: &[Rule]) -> Match {
    is_decided_by(rules, |rule| rule.blocks)
}

/// The first rule that may let a stranger's packet pass.
pub fn passing<'a>(rules: &[Rule<'a>]) -> Option<&'a str> {
    reached(rules).find(|rule| !rule.blocks && rule.only_from.is_none()).map(|rule| rule.text)
}

/// Notes whether `rules` keep the table out. `claim` is "blocks <name>" or the like, and `fix`
/// gives the rule that would.
pub fn inspect<'a>(
    rules: &dyn Fn(NewConnection) -> Vec<Rule<'a>>,
    claim: &str,
    fix: &dyn Fn(NewConnection) -> String,
    found: &mut Inspection,
) {
    let advice = |connection: NewConnection| {
        let rules = rules(connection);
        let verb = if is_blocked(&rules) == Match::No { "lets" } else { "may let" };
        let cause = passing(&rules).map(|rule| format!("`{}` {verb} it in; ", rule.trim()));
        cause.unwrap_or_default() + &fix(connection)
    };
    let may_keep_out = |is_ipv6: bool| {
        let rules = rules(NewConnection::new(None, is_ipv6));
        rules.iter().any(|rule| rule.names_table) && is_blocked(&rules) != Match::No
    };
    if !may_keep_out(false) && !may_keep_out(true) {
        let to_sshd = found.connections.iter().find(|it| it.port.is_some()).copied();
        let advice = advice(to_sshd.unwrap_or(NewConnection::new(Some(22), false)));
        return found.add(Finding::failure(format!("no rule {claim}; {advice}")));
    }

    let mut blocking: Vec<Vec<Rule>> = found.connections.iter().map(|&it| rules(it)).collect();
    blocking.retain(|rules| is_blocked(rules) == Match::Yes);
    if !blocking.is_empty() {
        found.add(Finding::ok(format!("a rule {claim}")));
    }
    found.coverage(&|connection| Some(is_blocked(&rules(connection))), &advice);

    let mut let_in = Vec::new();
    for rule in blocking.iter().flat_map(|rules| reached(rules)).filter(|rule| !rule.blocks) {
        let_in.extend(rule.only_from.filter(|source| !let_in.contains(source)));
    }
    if !let_in.is_empty() {
        found.add(Finding::warning(format!(
            "another rule lets in {}, blocked or not; if that is not meant, put the table's rule first",
            let_in.join(", ")
        )));
    }
}
