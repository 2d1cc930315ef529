//! Whether pf keeps a table's addresses out, by all that bears on it: the table, rules, anchors,
//! skipped interfaces, redirections and states. NPF's rules are read in the same way.

use super::coverage::{Match, NewConnection};
use super::first_match::{self, is_blocked, is_decided_by, Rule};
use super::pf_rules::{Packet, Ruleset};
use super::{Inspection, TRIAL_ADDRESSES};
use crate::check::expiry::Expiry;
use crate::check::Finding;
use crate::firewall::pf::{NO_TABLE, TOO_LARGE};
use crate::firewall::refusal::{optional, Outcome};
use crate::firewall::target::Firewall;
use crate::firewall::tool::Tool;
use crate::firewall::{explain, Contents};
use crate::sys::{self, IS_DRAGONFLY};
use std::cell::OnceCell;

const ENABLED: &str = "Status: Enabled";
/// The default of FreeBSD's net.pf.request_maxcount. Past it, entries can only be added and deleted.
const REQUEST_MAXCOUNT: usize = 65_535;
/// Deeper anchors stay unlisted.
const ANCHOR_DEPTH: usize = 4;

/// syslogd starts a filter at each log rotation, so the short inspection runs pfctl only twice.
pub fn inspect(firewall: &Firewall, table: &str, inspection: &mut Inspection) -> Outcome {
    let (pfctl, is_short) = (firewall.tool(), inspection.is_short());
    inspection.expiry = Expiry::cron(table, format!("pfctl -q -t {table} -T expire 86400"));
    let mut listings = Listings::of_rules(&pfctl)?;
    inspection.tool_works(&pfctl);

    let listing = pfctl.list(&["-s", "info", "-t", table, "-T", "show"]);
    let info = match &listing {
        Ok(text) => Some(text.contains(ENABLED)),
        Err(_) if is_short => None,
        Err(_) => Some(pfctl.run(&["-s", "info"], "")?.contains(ENABLED)),
    };
    if let Some(is_on) = info {
        inspection.require(is_on, "pf is on", "pf is off; run pfctl -e, and enable it at boot");
    }
    let explained = |refusal| explain(&*firewall.backend(), &refusal, "");
    match optional(listing, &NO_TABLE) {
        Ok(listing) => inspect_table(table, listing.as_deref(), inspection),
        Err(refusal) if refusal.mentions(&[TOO_LARGE]) => {
            let text = format!("cannot list the table: {}", explained(refusal));
            inspection.add(Finding::failure(text).of_kind("table"));
        }
        Err(refusal) => return Err(refusal),
    }
    if is_short {
        inspect_rules(&listings, table, &|_| Match::Unknown, inspection);
        return Ok(());
    }

    if is_const(&pfctl, table) {
        let text =
            format!("the table <{table}> is const; write in pf.conf: table <{table}> persist");
        inspection.add(Finding::failure(text));
    }
    // With -n the kernel makes the entry, which counts against its limit, and then discards it.
    let trial = pfctl.run(&["-n", "-t", table, "-T", "add", TRIAL_ADDRESSES[0]], "");
    if let Some(refusal) = trial.err().filter(|it| it.mentions(&["allocate memory"])) {
        let text = format!("the table <{table}> takes no new entry: {}", explained(refusal));
        inspection.add(Finding::failure(text).of_kind("table"));
    }
    listings.complete(&pfctl);
    let has_own_table = |anchor: &str| {
        let tables = pfctl.run(&["-a", anchor, "-s", "Tables"], "");
        tables.map_or(Match::Unknown, |it| Match::from(it.lines().any(|name| name == table)))
    };
    inspect_rules(&listings, table, &has_own_table, inspection);
    Ok(())
}

/// `listing` is None if there is no such table.
fn inspect_table(table: &str, listing: Option<&str>, inspection: &mut Inspection) {
    inspection.require(
        listing.is_some(),
        format!("the table <{table}> exists"),
        format!("there is no table <{table}>; add to pf.conf: table <{table}> persist"),
    );
    let listing = listing.unwrap_or_default();
    let negated = |row: &str| row.trim().strip_prefix('!')?.parse().ok();
    inspection.negated = listing.lines().filter_map(negated).collect();
    let entries = Contents::from_lines(listing).entries.len();
    let is_near = |limit: &usize| entries > limit / 4 * 3;
    if let Some(limit) = is_near(&REQUEST_MAXCOUNT).then(request_limit).flatten().filter(is_near) {
        let text = format!(
            "the table <{table}> has {entries} entries, and past {limit} pfctl can neither \
             list nor expire it; raise the sysctl net.pf.request_maxcount"
        );
        inspection.add(Finding::warning(text).of_kind("size"));
    }
}

/// The value of net.pf.request_maxcount, or None on the systems that have no such limit.
fn request_limit() -> Option<usize> {
    if !sys::HAS_PF_REQUEST_LIMIT {
        return None;
    }
    let value = Tool::named("sysctl").run(&["-n", "net.pf.request_maxcount"], "").ok();
    value.and_then(|it| it.trim().parse().ok()).or(Some(REQUEST_MAXCOUNT))
}

/// pfctl prints each table's flags and then its name. The first flag is `c` for a const table.
fn is_const(pfctl: &Tool, table: &str) -> bool {
    let is_it = |(flags, name): (&str, &str)| flags.starts_with('c') && name == table;
    let tables = pfctl.run(&["-v", "-s", "Tables"], "").unwrap_or_default();
    tables.lines().filter_map(|row| row.split_once('\t')).any(is_it)
}

pub fn inspect_npf(firewall: &Firewall, table: &str, inspection: &mut Inspection) -> Outcome {
    let npfctl = firewall.tool();
    inspection.expiry = Expiry::cron(table, format!("npfctl table {table} flush"));
    let rules = npfctl.run(&["show"], "")?;
    inspection.tool_works(&npfctl);
    let is_off = rules.lines().any(|line| line.contains("iltering:") && line.contains("inactive"));
    inspection.require(!is_off, "NPF is on", "NPF is off; run npfctl start, and enable it at boot");
    let is_const = rules.contains(&format!("table <{table}> type const"));
    let fault = if is_const { "nothing can be added to the const" } else { "there is no" };
    inspection.require(
        !firewall.backend().list()?.is_missing && !is_const,
        format!("the table <{table}> exists"),
        format!("{fault} table <{table}>; write in npf.conf: table <{table}> type lpm"),
    );
    let ruleset = Ruleset::parse(&rules, table, &|_| Match::No);
    let fix = |connection: NewConnection| {
        format!(
            "add to npf.conf, first in its group: \
             block in final proto tcp flags S/SA from <{table}> to any{}",
            connection.port_after(" port ")
        )
    };
    let claim = format!("blocks <{table}>");
    first_match::inspect(
        &|connection| ruleset.rules_for(Packet::syn(connection)),
        &claim,
        &fix,
        inspection,
    );
    Ok(())
}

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
    fn of_rules(tool: &Tool) -> Outcome<Self> {
        let rules = tool.run(&["-a", "*", "-s", "rules"], "")?;
        let is_dragonfly = IS_DRAGONFLY || rules.contains("pickups");
        Ok(Self { rules, is_dragonfly, ..Self::default() })
    }

    fn complete(&mut self, tool: &Tool) {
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
pub fn inspect_rules(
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
