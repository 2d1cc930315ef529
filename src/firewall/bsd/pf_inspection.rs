//! Whether pf keeps a table's addresses out, by all that bears on it: rules, anchors, skipped
//! interfaces, redirections and states.

use super::first_match::{self, is_blocked, is_decided_by, Rule};
use super::pf_rules::{Packet, Ruleset};
use crate::firewall::coverage::{Match, NewConnection};
use crate::firewall::inspection::{Finding, Inspection};
use crate::firewall::refusal::Outcome;
use crate::firewall::tool::Tool;
use crate::sys::IS_DRAGONFLY;
use std::cell::OnceCell;

/// Deeper anchors stay unlisted.
const ANCHOR_DEPTH: usize = 4;

/// What pfctl has listed.
#[derive(Default)]
pub struct Listings {
    /// With the contents of anchors.
    pub rules: String,
    pub interfaces: String,
    pub translations: String,
    pub is_dragonfly: bool,
}

impl Listings {
    /// Only the rules, for one run of pfctl.
    pub fn of_rules(tool: &Tool) -> Outcome<Self> {
        let rules = tool.run(&["-a", "*", "-s", "rules"], "")?;
        let is_dragonfly = IS_DRAGONFLY || rules.contains("pickups");
        Ok(Self { rules, is_dragonfly, ..Self::default() })
    }

    pub fn complete(&mut self, tool: &Tool) {
        self.interfaces = tool.run(&["-v", "-s", "Interfaces"], "").unwrap_or_default();
        // OpenBSD's pfctl refuses to show `nat`.
        self.translations = list_with_anchors(tool, "nat", "").unwrap_or_default();
        // DragonFly's pfctl lists nothing for `anchor "NAME/*"`, and the wrong rules for a nested one.
        if self.rules.contains("anchor \"*\"")
            || (self.is_dragonfly && self.rules.contains("  anchor "))
        {
            if let Some(rules) = list_with_anchors(tool, "rules", "") {
                self.rules = rules;
            }
        }
    }
}

/// Lists the rules or the translations at a path, and asks for the contents of each anchor among them.
fn list_with_anchors(tool: &Tool, what: &str, path: &str) -> Option<String> {
    let arguments = ["-a", path, "-s", what];
    let listing = tool.run(&arguments[if path.is_empty() { 2 } else { 0 }..], "").ok()?;
    let contents_of = |line: &str| {
        let name = line.split_once("anchor \"")?.1.split('"').next()?;
        let path = if path.is_empty() { name.to_owned() } else { format!("{path}/{name}") };
        if line.ends_with('{')
            || name.starts_with(['/', '.'])
            || path.split('/').count() > ANCHOR_DEPTH
        {
            return None;
        }
        let Some(parent) = path.strip_suffix('*') else {
            return list_with_anchors(tool, what, &path);
        };
        let all = tool.run(&["-v", "-s", "Anchors"], "").ok()?;
        let children = all.lines().filter_map(|path| path.trim().strip_prefix(parent));
        let of_child = |child: &str| {
            let contents = list_with_anchors(tool, what, &format!("{parent}{child}"))?;
            Some(format!("anchor \"{child}\" all {{\n{contents}}}\n"))
        };
        children.filter(|child| !child.contains('/')).map(of_child).collect()
    };
    let with_contents = |line: &str| match contents_of(line) {
        Some(contents) => format!("{line} {{\n{contents}}}\n"),
        None => format!("{line}\n"),
    };
    Some(listing.lines().map(with_contents).collect())
}

/// `has_own_table` says whether the anchor at a path declares a table of the same name.
pub fn inspect(
    listings: &Listings,
    table: &str,
    has_own_table: &dyn Fn(&str) -> Match,
    inspection: &mut Inspection,
) {
    let hiding_anchor = OnceCell::new();
    let ruleset = Ruleset::parse(&listings.rules, table, &|anchor| {
        let has_own = has_own_table(anchor);
        if has_own == Match::Yes {
            hiding_anchor.get_or_init(|| anchor.to_owned());
        }
        has_own
    });
    let pf = Pf { listings, ruleset };
    let fix = |connection: NewConnection| match hiding_anchor.get() {
        Some(anchor) => format!("the anchor {anchor} has its own <{table}>: take that out"),
        None => pf.fix(table, connection),
    };
    first_match::inspect(&|it| pf.rules(it), &format!("blocks <{table}>"), &fix, inspection);
    if let Some(&connection) = inspection.connections.iter().find(|&&it| pf.freezes(it)) {
        let fix = match listings.is_dragonfly {
            true => format!(
                "the rule that lets them in must keep state; if there is none, add to pf.conf, \
                 as the first rule: {}",
                state_rule(connection)
            ),
            false => format!("end the rule for <{table}> with flags S/SA"),
        };
        let text = format!("a block freezes open sessions too, yours among them; {fix}");
        inspection.add(Finding::warning(text));
    }
}

/// Gives sessions a state. As the first rule and without `quick`, it yields to every other.
fn state_rule(connection: NewConnection) -> String {
    format!("pass in proto tcp to any{}", connection.port_after(" port "))
}

fn keeps_state(rule: &Rule) -> bool {
    rule.text.starts_with("pass") && !rule.text.contains(" no state")
}

struct Pf<'a> {
    listings: &'a Listings,
    ruleset: Ruleset<'a>,
}

impl<'a> Pf<'a> {
    /// All that a new connection meets, the first that matches deciding.
    fn rules(&self, connection: NewConnection) -> Vec<Rule<'a>> {
        let mut rules = self.bypasses(connection);
        rules.extend(self.stray_state(connection));
        rules.extend(self.ruleset.rules_for(Packet::syn(connection)));
        rules
    }

    /// Neither a skipped interface's packets nor those of `rdr pass` meet any rule.
    fn bypasses(&self, connection: NewConnection) -> Vec<Rule<'a>> {
        let skipped = self.listings.interfaces.lines().filter_map(|row| {
            Some(Rule::new(row, false, connection.is_on(row.strip_suffix(" (skip)")?)))
        });
        let redirected = self.listings.translations.lines();
        skipped.chain(redirected.filter_map(|row| self.redirection(row, connection))).collect()
    }

    /// An `rdr pass` line, as a rule for the connections that it leads to this host's port.
    fn redirection(&self, row: &'a str, connection: NewConnection) -> Option<Rule<'a>> {
        let (conditions, target) = row.trim().strip_prefix("rdr pass ")?.split_once(" -> ")?;
        let applies_to = |it: &'a str| self.ruleset.rule_of(row, it, Packet::syn(connection));
        let words: Vec<&str> = target.split(' ').collect();
        let (mut rule, changes_port) = match words[..] {
            // The client may then connect to any port.
            [_, "port", port, ..] => {
                let to_port =
                    conditions.rfind(" port ").filter(|&at| Some(at) > conditions.rfind(" to "));
                let mut rule = applies_to(&conditions[..to_port.unwrap_or(conditions.len())]);
                let leads_here = rule.service(connection.has_port(port, false), connection);
                rule.applies = rule.applies.min(leads_here);
                (rule, to_port.is_none() || applies_to(conditions).applies == Match::No)
            }
            _ => (applies_to(conditions), false),
        };
        let reaches_us = match (words.first()?.parse::<std::net::IpAddr>(), connection.arrival) {
            // A translation that changes nothing lets nobody past the rules.
            (Ok(address), Some(arrival)) if Some(address) == arrival.destination => {
                Match::from(changes_port)
            }
            (Ok(address), _) if address.is_loopback() => Match::Yes,
            // Another address of this host may be a jail's.
            (Ok(address), Some(arrival)) if !arrival.is_own(address) => Match::No,
            _ => Match::Unknown,
        };
        rule.applies = rule.applies.min(reaches_us);
        Some(rule)
    }

    /// The rule by which a blocked client can get a state without a SYN. Its SYN then matches that
    /// state, and meets no rule. Either its own stray packet makes the state, or the reset that
    /// answers it does.
    fn stray_state(&self, connection: NewConnection) -> Option<Rule<'a>> {
        let syn = Packet::syn(connection);
        if is_blocked(&self.ruleset.rules_for(syn)) == Match::No {
            return None;
        }
        let stray = self.ruleset.rules_for(Packet { flags: "F", ..syn });
        let reset = self.ruleset.rules_for(Packet { flags: "R", is_reply: true, ..syn });
        let gets_in = is_blocked(&stray).negated_if(true);
        let made_by = |rules: &[Rule<'a>]| {
            let takes_any_packet = |rule: &Rule| keeps_state(rule) && rule.text.contains(" flags ");
            let applies = is_decided_by(rules, takes_any_packet).min(gets_in);
            Some(Rule::new(first_match::passing(rules)?, false, applies))
        };
        let states = [made_by(&reset), made_by(&stray)].into_iter().flatten();
        states.filter(|it| it.applies != Match::No).max_by_key(|it| it.applies)
    }

    /// Whether a block surely stops a session that was opened before it. One whose SYN made a state
    /// meets no rule. A state that only a reply has made ends after a short silence.
    fn freezes(&self, connection: NewConnection) -> bool {
        let syn = Packet::syn(connection);
        let opening = self.ruleset.rules_for(Packet { is_client_in_table: false, ..syn });
        let later = self.ruleset.rules_for(Packet { flags: "A", ..syn });
        is_blocked(&later) == Match::Yes
            && is_blocked(&opening) == Match::No
            && is_decided_by(&opening, keeps_state) == Match::No
            && self.bypasses(connection).iter().all(|it| it.applies != Match::Yes)
    }

    fn fix(&self, table: &str, connection: NewConnection) -> String {
        let port = connection.port_after(" port ");
        let block = format!("block in quick proto tcp from <{table}> to any{port}");
        if let Some(bypass) = self.bypasses(connection).iter().find(|it| it.applies != Match::No) {
            return match bypass.text.contains("rdr pass") {
                true => "take out its word pass, and let the port in by a rule".to_owned(),
                false => "take that interface out of `set skip` in pf.conf".to_owned(),
            };
        }
        let stray = "a stray packet makes a state there, which a SYN can follow";
        let two_rules = format!("as the first two rules: {block}; {}", state_rule(connection));
        match (self.stray_state(connection).is_some(), self.listings.is_dragonfly) {
            (true, true) => format!("{stray}; write the table's rule without flags, {two_rules}"),
            (true, false) => format!("{stray}; give that rule flags S/SA"),
            (false, true) => format!("add to pf.conf, {two_rules}"),
            (false, false) => format!("add to pf.conf, as the first rule: {block} flags S/SA"),
        }
    }
}
