//! The rules of pf, as pfctl lists them, and of NPF, whose listing is in much the same language.
//!
//! The last rule that matches decides, unless an earlier one is `quick`, or in NPF `final`.

use super::coverage::{all_conditions, skip, take, take_if, words, Match, NewConnection};
use super::first_match::{destination, Rule};

/// One TCP packet of a connection.
#[derive(Clone, Copy)]
pub struct Packet<'a> {
    pub connection: NewConnection<'a>,
    /// As pf writes them, such as `SA`.
    pub flags: &'static str,
    /// It goes from this host to the client.
    pub is_reply: bool,
    pub is_client_in_table: bool,
}

impl<'a> Packet<'a> {
    /// The first packet from a client that is in the table.
    pub fn syn(connection: NewConnection<'a>) -> Self {
        Self { connection, flags: "S", is_reply: false, is_client_in_table: true }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Block,
    Pass,
    /// It decides nothing, but may set a tag.
    Match,
    /// An anchor or a ruleset whose rules are not listed.
    Unlisted,
}

struct Listed<'a> {
    text: &'a str,
    action: Action,
    /// Its own conditions, after those of each anchor or group that it is in.
    conditions: Vec<Vec<&'a str>>,
    /// Whether the table's name means, where this rule stands, the table that we fill.
    sees_table: Match,
}

pub struct Ruleset<'a> {
    rules: Vec<Listed<'a>>,
    /// The indexes of the rules, in such an order that the first that matches decides.
    order: Vec<usize>,
    /// With its angle brackets.
    table: String,
}

/// A tag that a rule may have put on the packet.
#[derive(Clone, Copy)]
struct Tag<'a> {
    name: &'a str,
    is_set: Match,
    names_table: bool,
}

/// The main ruleset, an anchor or a group, while its lines are read.
#[derive(Default)]
struct Scope<'a> {
    conditions: Vec<Vec<&'a str>>,
    /// An anchor's, as `pfctl -a` takes it.
    path: String,
    is_quick: bool,
    /// The indexes of its rules.
    quick: Vec<usize>,
    others: Vec<usize>,
}

impl<'a> Scope<'a> {
    /// `header` is `anchor ["NAME"] CONDITIONS`, or the same with `group`.
    fn open(&self, header: &[&'a str]) -> Self {
        let name = header.get(1).and_then(|word| word.strip_prefix('"'));
        let own = header.get(1 + usize::from(name.is_some())..).unwrap_or_default();
        let path = match name.map(|it| it.trim_end_matches(['"', '*']).trim_end_matches('/')) {
            Some(name) if name.starts_with('/') || self.path.is_empty() => name.to_owned(),
            Some(name) => format!("{}/{name}", self.path),
            None => self.path.clone(),
        };
        Self {
            conditions: [&self.conditions[..], &[own.to_vec()]].concat(),
            path,
            // NPF stops at the end of a group in which a rule has matched.
            is_quick: header.first() == Some(&"group") || header.contains(&"quick"),
            ..Self::default()
        }
    }

    fn close(&mut self, mut inner: Self) {
        self.quick.append(&mut inner.quick);
        if inner.is_quick {
            self.quick.extend(inner.others.into_iter().rev());
        } else {
            self.others.append(&mut inner.others);
        }
    }
}

impl<'a> Ruleset<'a> {
    /// `has_own_table` says whether the anchor at a path declares a table of the same name.
    pub fn parse(listing: &'a str, table: &str, has_own_table: &dyn Fn(&str) -> Match) -> Self {
        let table = format!("<{table}>");
        let (mut rules, mut scope, mut outer) = (Vec::new(), Scope::default(), Vec::new());
        for line in listing.lines() {
            let text = line.split(" # id=").next().unwrap_or(line).trim();
            let header = text.strip_suffix('{');
            let words = words(header.unwrap_or(text));
            let (action, own) = match words[..] {
                ["block", ref own @ ..] => (Action::Block, own),
                ["pass", ref own @ ..] => (Action::Pass, own),
                ["match", ref own @ ..] => (Action::Match, own),
                // blocklistd(8) adds only rules that block.
                ["ruleset", "\"blocklistd\"" | "\"blacklistd\"", ..] => continue,
                ["anchor" | "group" | "ruleset", ..] => {
                    if header.is_some() {
                        let inner = scope.open(&words);
                        outer.push(std::mem::replace(&mut scope, inner));
                    }
                    // DragonFly's pfctl lists nothing inside an anchor that it names "*".
                    if header.is_some() && words.get(1) != Some(&"\"*\"") {
                        continue;
                    }
                    (Action::Unlisted, words.get(2..).unwrap_or_default())
                }
                ["}"] => {
                    let inner = std::mem::replace(&mut scope, outer.pop().unwrap_or_default());
                    scope.close(inner);
                    continue;
                }
                _ => continue,
            };
            match action {
                Action::Match => {}
                Action::Unlisted => scope.quick.push(rules.len()),
                _ if own.contains(&"quick") || own.contains(&"final") => {
                    scope.quick.push(rules.len())
                }
                _ => scope.others.push(rules.len()),
            }
            let may_be_hidden = !scope.path.is_empty() && text.contains(&table);
            let is_hidden = if may_be_hidden { has_own_table(&scope.path) } else { Match::No };
            let conditions = [&scope.conditions[..], &[own.to_vec()]].concat();
            rules.push(Listed { text, action, conditions, sees_table: is_hidden.negated_if(true) });
        }
        while let Some(parent) = outer.pop() {
            let inner = std::mem::replace(&mut scope, parent);
            scope.close(inner);
        }
        let order = scope.quick.into_iter().chain(scope.others.into_iter().rev()).collect();
        Self { rules, order, table }
    }

    pub fn rules_for(&self, packet: Packet) -> Vec<Rule<'a>> {
        let (mut rules, mut tags) = (Vec::new(), Vec::<Tag>::new());
        for listed in &self.rules {
            let rule = self.evaluate(listed, &tags, packet);
            if let Some(name) = listed.word_after("tag") {
                let is_set = if rule.only_from.is_some() { Match::No } else { rule.applies };
                // A packet has one tag at a time.
                for other in tags.iter_mut().filter(|it| it.name != name) {
                    other.is_set = other.is_set.min(is_set.negated_if(true));
                }
                tags.push(Tag { name, is_set, names_table: rule.names_table });
            }
            rules.push(rule);
        }
        let in_order = self.order.iter().map(|&index| (self.rules[index].action, rules[index]));
        let expand = |(action, rule): (Action, Rule<'a>)| match action {
            Action::Unlisted if rule.applies != Match::No => Rule::unknown(rule.text).to_vec(),
            _ => vec![rule],
        };
        in_order.flat_map(expand).collect()
    }

    /// A rule that passes under these conditions, and is not part of the ruleset.
    pub fn rule_of(&self, text: &'a str, conditions: &'a str, packet: Packet) -> Rule<'a> {
        let (action, conditions) = (Action::Pass, vec![words(conditions)]);
        self.evaluate(&Listed { text, action, conditions, sees_table: Match::Yes }, &[], packet)
    }

    fn evaluate(&self, listed: &Listed<'a>, tags: &[Tag], packet: Packet) -> Rule<'a> {
        let names_it = |words: &Vec<&str>| {
            let mut source =
                words.iter().skip_while(|&&it| it != "from").take_while(|&&it| it != "to");
            source.any(|word| word.contains(&self.table))
        };
        let tagged = listed.word_after("tagged");
        let mut rule = Rule::new(listed.text, listed.action == Action::Block, Match::Yes);
        rule.names_table = (listed.sees_table != Match::No
            && listed.conditions.iter().any(names_it))
            || tags.iter().any(|tag| tag.names_table && Some(tag.name) == tagged);
        for words in &listed.conditions {
            let applies = self.applies(words, listed.sees_table, &mut rule, tags, packet);
            rule.applies = rule.applies.min(applies);
        }
        rule
    }

    fn applies(
        &self,
        words: &[&'a str],
        sees_table: Match,
        rule: &mut Rule<'a>,
        tags: &[Tag],
        packet: Packet,
    ) -> Match {
        let connection = packet.connection;
        // Whether the latest `from` or `to` is this host's end of the connection.
        let mut is_this_host = false;
        all_conditions(words, &mut |word, rest| match word {
            "drop" | "log" | "quick" | "final" | "all" | "family" | "default" => Match::Yes,
            "keep" | "modulate" | "synproxy" | "no" | "state" | "allow-opts" => Match::Yes,
            _ if ["return", "stateful", "scrub", "("].iter().any(|it| word.starts_with(it)) => {
                Match::Yes
            }
            "label" | "ridentifier" | "apply" | "tag" | "queue" | "set" | "prio" => skip(rest),
            "in" | "out" => Match::from((word == "out") == packet.is_reply),
            "inet" | "inet4" | "inet6" => Match::from((word == "inet6") == connection.is_ipv6),
            "on" => {
                let is_negated = take_if(rest, "!");
                connection.is_on(take(rest)).negated_if(is_negated)
            }
            "proto" => match take(rest) {
                "tcp" | "6" => Match::Yes,
                others => rule.service(connection.has_protocol(others), connection),
            },
            "flags" => has_flags(packet.flags, take(rest)),
            "tagged" => has_tag(tags, take(rest)),
            "!" if take_if(rest, "tagged") => has_tag(tags, take(rest)).negated_if(true),
            "from" | "to" => {
                is_this_host = (word == "to") != packet.is_reply;
                let (address, is_negated) = take_address(rest);
                if is_this_host {
                    destination(address, connection).negated_if(is_negated)
                } else if address.contains(&self.table) {
                    sees_table.min(Match::from(packet.is_client_in_table)).negated_if(is_negated)
                } else {
                    rule.source(address, is_negated, connection)
                }
            }
            "port" => match has_port(rest, connection) {
                holds if is_this_host => rule.service(holds, connection),
                // A guesser can pick the port for which replies pass.
                _ if packet.is_reply => Match::from(!rule.blocks),
                _ => Match::Unknown,
            },
            _ => Match::Unknown,
        })
    }
}

impl<'a> Listed<'a> {
    fn word_after(&self, keyword: &str) -> Option<&'a str> {
        let own = self.conditions.last()?;
        own.iter().skip_while(|&&word| word != keyword).nth(1).copied()
    }
}

/// A tag that no listed rule sets may come from a translation, a bridge or IPsec.
fn has_tag(tags: &[Tag], name: &str) -> Match {
    tags.iter().filter(|it| it.name == name).map(|it| it.is_set).max().unwrap_or(Match::Unknown)
}

/// With whether it is negated. NPF puts no space after the `!`.
fn take_address<'a>(words: &mut &[&'a str]) -> (&'a str, bool) {
    let is_negated = take_if(words, "!");
    let word = take(words);
    (word.trim_start_matches('!'), is_negated || word.starts_with('!'))
}

/// `condition` is `SET/CHECKED`, or `any`.
fn has_flags(flags: &str, condition: &str) -> Match {
    let (set, checked) = condition.split_once('/').unwrap_or((condition, condition));
    let agrees = |flag: char| set.contains(flag) == flags.contains(flag);
    Match::from(condition == "any" || checked.chars().all(agrees))
}

/// Takes what follows the word `port`.
fn has_port(words: &mut &[&str], connection: NewConnection) -> Match {
    let within = |low: &str, high: &str| connection.has_port(&format!("{low}:{high}"), false);
    match take(words) {
        "=" => connection.has_port(take(words), false),
        "!=" => connection.has_port(take(words), true),
        "<=" => within("0", take(words)),
        ">=" => within(take(words), "65535"),
        "<" => connection.has_port(&format!("{}:65535", take(words)), true),
        ">" => connection.has_port(&format!("0:{}", take(words)), true),
        low if take_if(words, "<>") => connection.has_port(&format!("{low}:{}", take(words)), true),
        low if take_if(words, "><") => {
            let high = take(words);
            within(low, high).min(connection.has_port(&format!("{low},{high}"), true))
        }
        list => connection.has_port(list, false),
    }
}

#[cfg(test)]
mod tests {
    use super::super::arrivals::Host;
    use super::super::first_match::is_blocked;
    use super::*;
    use crate::check::firewall::coverage::answers;

    const BLOCK: &str = "block drop in quick proto tcp from <t> to any port = ssh flags S/SA";

    /// `; ` ends a line, and `BLOCK` is the manual's rule. The anchor `a/own` has its own table.
    fn assert_answers(cases: &[(&str, &str)]) {
        for (rules, expected) in cases {
            let listing = rules.replace("; ", "\n").replace("BLOCK", BLOCK);
            let ruleset = Ruleset::parse(&listing, "t", &|path| Match::from(path == "a/own"));
            let host = Host::made_up("em0", ["192.0.2.1", "2001:db8::1"], &["egress"]);
            let on_em0 = host.connections_to_ssh();
            let found = answers(|it| {
                let connection = NewConnection { port: it.port, ..on_em0[usize::from(it.is_ipv6)] };
                is_blocked(&ruleset.rules_for(Packet::syn(connection)))
            });
            assert_eq!(found, *expected, "{rules}");
        }
    }

    #[test]
    fn a_rule_covers_its_ports_and_families() {
        assert_answers(&[
            ("BLOCK", "YNY"),
            ("block drop in log (all) quick on em0 inet from <t> to any label \"a b\"", "YYN"),
            ("block return in quick proto tcp from <t> to (em0) port 2000:3000", "NYN"),
            ("block drop in quick proto tcp from <t> to any port != 22", "NYN"),
            ("block drop in quick proto tcp from <t> to any port 22 >< 2223", "NYN"),
            ("block drop in quick proto tcp from <t> to any port 22 <> 99", "NYN"),
            ("block drop in quick proto tcp from <t> to any port < 2222", "YNY"),
            ("block drop in quick proto tcp from <t> to any port >= 2222", "NYN"),
            ("block drop in quick proto tcp from <t> port = ssh to any", "UUU"),
            ("block drop in quick proto tcp from <t> to any flags A/A", "NNN"),
            ("block drop in quick on lo0 from <t> to any", "NNN"),
            ("block drop in quick from <t2> to any", "NNN"),
            ("block drop in quick from ! <t> to any", "NNN"),
            ("block drop in quick from any to <t>", "UUU"),
            ("block drop in quick from <t> to any probability 10%", "UUU"),
            ("\tblock in final proto tcp flags S/SA from <t> to any port 22 # id=\"1\" ", "YNY"),
            ("\tblock in final family inet6 from <t> to any port { 22, 2222 }", "NNY"),
        ]);
    }

    #[test]
    fn the_last_match_decides_unless_one_is_quick() {
        assert_answers(&[
            ("pass all flags S/SA keep state; BLOCK; pass all", "YNY"),
            ("pass all; block drop in from <t> to any", "YYY"),
            ("block drop in from <t> to any; pass in proto tcp from any to any port = 22", "NYN"),
            ("block drop in from <t> to any; pass out all; match in all scrub (no-df)", "YYY"),
            ("pass in quick inet all; BLOCK", "NNY"),
            ("pass quick on lo0 all; pass in quick proto udp all; BLOCK", "YNY"),
            ("pass in quick inet from 10.0.0.0/8 to any; BLOCK", "YNY"),
            ("pass in quick from ! <bad> to any; BLOCK", "NNN"),
            ("pass in quick all tagged VPN; BLOCK", "UNU"),
            ("pass in quick on em1 all; BLOCK", "YNY"),
            ("pass in quick on em1 all; block drop in quick on em0 from <t> to any", "YYY"),
            ("pass in quick on egress all; block drop in quick on em0 from <t> to any", "NNN"),
            ("block drop in all; pass in proto tcp from ! <t> to any port = ssh", "YYY"),
            ("block drop in inet from any to 192.0.2.255; pass in from ! <t> to any", "NNN"),
            ("block drop in quick all tagged T; match in from <t> to any tag T", "UUU"),
            ("match in inet from <t> to any tag T; block drop in quick all tagged T", "YYN"),
            ("match from <t> to any tag T; match inet all tag U; block all tagged T", "NNY"),
            ("match in from <t> to any tag T; block all; pass all ! tagged T", "YYY"),
        ]);
    }

    #[test]
    fn anchors_and_groups_have_conditions_and_tables_of_their_own() {
        assert_answers(&[
            ("anchor \"a/*\" all {; anchor \"b\" all {; BLOCK; }; }", "YNY"),
            ("anchor \"a/*\" all {; anchor \"own\" all {; BLOCK; }; }", "NNN"),
            ("anchor \"a\" out all {; BLOCK; }", "NNN"),
            ("anchor inet from <t> to any {; block drop all; }", "YYN"),
            ("anchor \"a\" all {; block drop from <t> to any; }; pass all", "NNN"),
            ("anchor \"a\" quick all {; block drop from <t> to any; }; pass all", "YYY"),
            ("anchor \"unlisted\" all; BLOCK", "UUU"),
            ("anchor \"*\" all {; }; BLOCK", "UUU"),
            ("anchor \"unlisted\" on em1 all; BLOCK", "YNY"),
            (
                "group \"a\" on em0 { # id=\"1\" ; block from <t>; }; group default {; pass all; }",
                "YYY",
            ),
            ("group \"a\" {; pass all; }; group default {; block in final from <t>; }", "NNN"),
            ("group default {; block all; pass stateful in from !<t>; }", "YYY"),
            ("group default {; ruleset \"a\"; block in final from <t>; }", "UUU"),
        ]);
    }
}
