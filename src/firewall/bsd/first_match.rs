//! What a list of rules does with a new connection from the table, if the first that matches decides.
//!
//! ipfw's rules are such a list, and those of pf and NPF can be put in that order.

use crate::base::network::Network;
use crate::firewall::coverage::{Match, NewConnection};
use crate::firewall::inspection::{Finding, Grade, Inspection};

/// A rule, as it bears on one connection.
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

    /// A rule for the table is taken to name the right address and port of this host. Another
    /// that blocks may be for some other one, and so proves nothing.
    fn if_meant(&self) -> Match {
        if self.blocks && !self.names_table {
            Match::Unknown
        } else {
            Match::Yes
        }
    }

    /// For a source that is not the table.
    pub fn source(&mut self, word: &'a str, is_negated: bool, connection: NewConnection) -> Match {
        let is_local = word.starts_with(['(', ':'])
            || ["127.", "fe80:", "0.0.0.0", "ifaddrs("].iter().any(|it| word.starts_with(it))
            || ["me", "me6"].contains(&word);
        match word {
            "any" | "0.0.0.0/0" | "::/0" => family(word, connection).negated_if(is_negated),
            _ if is_local || is_negated => Match::from(is_negated),
            _ => {
                self.only_from = Some(word);
                family(word, connection)
            }
        }
    }

    pub fn destination(&self, word: &str, is_negated: bool, connection: NewConnection) -> Match {
        let is_elsewhere = ["127.", "::1", "fe80:", "ff0"].iter().any(|it| word.starts_with(it));
        match word {
            _ if is_elsewhere => Match::from(is_negated),
            _ if is_negated => Match::Unknown,
            "any" | "me" | "(self)" | "0.0.0.0/0" | "::/0" => family(word, connection),
            "me6" => Match::from(connection.is_ipv6),
            _ if word.starts_with(['<', '{']) || word.starts_with("table(") => Match::Unknown,
            _ => family(word, connection).min(self.if_meant()),
        }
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

fn family(word: &str, connection: NewConnection) -> Match {
    let address = word.split(['/', ',', '{']).next().unwrap_or(word);
    let is_ipv6 = address.parse::<Network>().map(|_| address.contains(':'));
    Match::from(is_ipv6.map_or(true, |it| it == connection.is_ipv6))
}

/// Whether the connection comes in on this interface. It is taken to come in on those that the
/// table's rules name, which are `outside`.
pub fn interface(name: &str, outside: &[&str]) -> Match {
    // A name without a number is a group's, or a pattern.
    let is_single = |name: &&str| name.ends_with(|sign: char| sign.is_ascii_digit());
    let driver = name.trim_end_matches(|sign: char| sign.is_ascii_digit() || sign == '*');
    if ["lo", "pflog", "pfsync"].contains(&driver) {
        Match::No
    } else if name == "all" || outside.contains(&name) {
        Match::Yes
    } else if !outside.is_empty() && outside.iter().chain([&name]).all(is_single) {
        Match::No
    } else {
        Match::Unknown
    }
}

#[derive(Debug)]
pub struct Decision<'a> {
    pub is_blocked: Match,
    /// The first rule that may let the connection in.
    passing: Option<&'a str>,
    /// Sources that are let in, though they be in the table.
    let_in: Vec<&'a str>,
}

/// What no rule matches is let in.
pub fn decide<'a>(rules: &[Rule<'a>]) -> Decision<'a> {
    let (mut may_block, mut passing, mut let_in) = (false, None, Vec::new());
    let mut is_decided = false;
    for rule in rules.iter().filter(|rule| rule.applies != Match::No) {
        if let Some(source) = rule.only_from {
            let_in.extend((!rule.blocks).then_some(source));
            continue;
        }
        may_block |= rule.blocks;
        passing = passing.or((!rule.blocks).then_some(rule.text));
        is_decided = rule.applies == Match::Yes;
        if is_decided {
            break;
        }
    }
    let may_pass = passing.is_some() || !is_decided;
    let is_blocked = if may_block && may_pass { Match::Unknown } else { Match::from(may_block) };
    Decision { is_blocked, passing, let_in }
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
        let decision = decide(&rules(connection));
        let verb = if decision.is_blocked == Match::No { "lets" } else { "may let" };
        let cause = decision.passing.map(|rule| format!("`{}` {verb} it in; ", rule.trim()));
        cause.unwrap_or_default() + &fix(connection)
    };
    let to_any_port = [false, true].map(|is_ipv6| NewConnection { port: None, is_ipv6 });
    let may_keep_out = |connection: &NewConnection| {
        let rules = rules(*connection);
        rules.iter().any(|rule| rule.names_table) && decide(&rules).is_blocked != Match::No
    };
    if !to_any_port.iter().any(may_keep_out) {
        let text = format!(
            "no rule {claim}; {}",
            advice(NewConnection { port: Some(22), is_ipv6: false })
        );
        return found.findings.push(Finding::new(Grade::Failure, text));
    }

    let decisions = found.connections.iter().map(|&connection| decide(&rules(connection)));
    let blocked: Vec<Decision> = decisions.filter(|it| it.is_blocked == Match::Yes).collect();
    if !blocked.is_empty() {
        found.findings.push(Finding::new(Grade::Ok, format!("a rule {claim}")));
    }
    found.coverage(&|connection| Some(decide(&rules(connection)).is_blocked), &advice);

    let mut let_in = Vec::new();
    for &source in blocked.iter().flat_map(|it| &it.let_in) {
        let_in.extend((!let_in.contains(&source)).then_some(source));
    }
    if !let_in.is_empty() {
        let text = format!(
            "another rule lets in {}, blocked or not; if that is not meant, put the table's rule first",
            let_in.join(", ")
        );
        found.findings.push(Finding::new(Grade::Warning, text));
    }
}
