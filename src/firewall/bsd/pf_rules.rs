//! The rules of pf, as pfctl lists them, and of NPF, whose listing is in much the same language.
//!
//! The last rule that matches decides, unless an earlier one is `quick`, or in NPF `final`.

use super::first_match::{interface, Rule};
use crate::firewall::coverage::{all_conditions, skip, take, take_if, words, Match, NewConnection};

/// A rule that blocks or passes.
struct Listed<'a> {
    text: &'a str,
    blocks: bool,
    /// Its own conditions, after those of each anchor or group that it is in.
    conditions: Vec<Vec<&'a str>>,
    /// Whether the table's name means, where this rule stands, the table that we fill.
    sees_table: Match,
}

/// The rules in such an order that the first that matches decides.
pub struct Ruleset<'a> {
    rules: Vec<Listed<'a>>,
    /// With its angle brackets.
    table: String,
}

/// The main ruleset, an anchor or a group, while its lines are read.
#[derive(Default)]
struct Scope<'a> {
    conditions: Vec<Vec<&'a str>>,
    /// An anchor's, as `pfctl -a` takes it.
    path: String,
    is_quick: bool,
    quick: Vec<Listed<'a>>,
    others: Vec<Listed<'a>>,
}

impl<'a> Scope<'a> {
    fn add(&mut self, text: &'a str, blocks: bool, is_quick: bool, own: &[&'a str], sees: Match) {
        let conditions = [&self.conditions[..], &[own.to_vec()]].concat();
        let rule = Listed { text, blocks, conditions, sees_table: sees };
        if is_quick { &mut self.quick } else { &mut self.others }.push(rule);
    }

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
        let (mut scope, mut outer) = (Scope::default(), Vec::new());
        for line in listing.lines() {
            let text = line.split(" # id=").next().unwrap_or(line).trim();
            let header = text.strip_suffix('{');
            let words = words(header.unwrap_or(text));
            match words[..] {
                ["anchor" | "group", ..] if header.is_some() => {
                    let inner = scope.open(&words);
                    outer.push(std::mem::replace(&mut scope, inner));
                }
                ["}"] => {
                    let inner = std::mem::replace(&mut scope, outer.pop().unwrap_or_default());
                    scope.close(inner);
                }
                [action @ ("block" | "pass"), ref own @ ..] => {
                    let is_quick = own.contains(&"quick") || own.contains(&"final");
                    let may_be_hidden = !scope.path.is_empty() && text.contains(&table);
                    let is_hidden =
                        if may_be_hidden { has_own_table(&scope.path) } else { Match::No };
                    scope.add(text, action == "block", is_quick, own, is_hidden.negated_if(true));
                }
                // blocklistd(8) adds only rules that block.
                ["ruleset", "\"blocklistd\"" | "\"blacklistd\"", ..] => {}
                // Their rules are not listed. The keyword is a condition that cannot be judged.
                ["anchor" | "group" | "ruleset", ..] => {
                    scope.add(text, false, true, &words, Match::Yes)
                }
                _ => {}
            }
        }
        while let Some(parent) = outer.pop() {
            let inner = std::mem::replace(&mut scope, parent);
            scope.close(inner);
        }
        let rules = scope.quick.into_iter().chain(scope.others.into_iter().rev()).collect();
        Self { rules, table }
    }

    fn names_table(&self, rule: &Listed) -> bool {
        let names_it = |words: &Vec<&str>| {
            let mut source =
                words.iter().skip_while(|&&it| it != "from").take_while(|&&it| it != "to");
            source.any(|word| word.contains(&self.table))
        };
        rule.sees_table != Match::No && rule.conditions.iter().any(names_it)
    }

    /// Without a rule that passes, pf keeps no states, and so every packet meets the table's rule.
    pub fn stops_open_connections(&self) -> bool {
        let has_flags = |rule: &Listed| rule.conditions.iter().any(|it| it.contains(&"flags"));
        self.rules.iter().all(|rule| rule.blocks)
            && self.rules.iter().any(|rule| self.names_table(rule) && !has_flags(rule))
    }

    /// The interfaces that the table's rules name.
    pub fn outside(&self) -> Vec<&'a str> {
        let for_table = self.rules.iter().filter(|rule| self.names_table(rule));
        let pairs = for_table.flat_map(|rule| &rule.conditions).flat_map(|words| words.windows(2));
        pairs.filter(|pair| pair[0] == "on" && pair[1] != "!").map(|pair| pair[1]).collect()
    }

    pub fn rules_for(&self, connection: NewConnection) -> Vec<Rule<'a>> {
        let outside = self.outside();
        let evaluate = |listed: &Listed<'a>| {
            let mut rule = Rule::new(listed.text, listed.blocks, Match::Yes);
            rule.names_table = self.names_table(listed);
            for words in &listed.conditions {
                let applies =
                    self.applies(words, listed.sees_table, &mut rule, &outside, connection);
                rule.applies = rule.applies.min(applies);
            }
            rule
        };
        self.rules.iter().map(evaluate).collect()
    }

    fn applies(
        &self,
        words: &[&'a str],
        sees_table: Match,
        rule: &mut Rule<'a>,
        outside: &[&str],
        connection: NewConnection,
    ) -> Match {
        let mut is_destination = false;
        all_conditions(words, &mut |word, rest| match word {
            "drop" | "in" | "log" | "quick" | "final" | "all" | "family" | "default" => Match::Yes,
            "keep" | "modulate" | "synproxy" | "no" | "state" | "allow-opts" => Match::Yes,
            _ if ["return", "stateful", "("].iter().any(|it| word.starts_with(it)) => Match::Yes,
            "label" | "ridentifier" | "apply" | "tag" | "queue" | "set" | "prio" => skip(rest),
            "out" => Match::No,
            "inet" | "inet4" | "inet6" => Match::from((word == "inet6") == connection.is_ipv6),
            "on" => {
                let is_negated = take_if(rest, "!");
                interface(take(rest), outside).negated_if(is_negated)
            }
            "proto" => match take(rest) {
                "tcp" | "6" => Match::Yes,
                others => rule.service(connection.has_protocol(others), connection),
            },
            "flags" => matches_syn(take(rest)),
            "from" | "to" => {
                is_destination = word == "to";
                let (address, is_negated) = take_address(rest);
                if is_destination {
                    rule.destination(address, is_negated, connection)
                } else if address.contains(&self.table) {
                    sees_table.negated_if(is_negated)
                } else {
                    rule.source(address, is_negated, connection)
                }
            }
            "port" => {
                let holds = has_port(rest, connection);
                if is_destination {
                    rule.service(holds, connection)
                } else {
                    Match::Unknown
                }
            }
            _ => Match::Unknown,
        })
    }
}

/// With whether it is negated. NPF puts no space after the `!`.
fn take_address<'a>(words: &mut &[&'a str]) -> (&'a str, bool) {
    let is_negated = take_if(words, "!");
    let word = take(words);
    (word.trim_start_matches('!'), is_negated || word.starts_with('!'))
}

/// `flags` is `SET/CHECKED`, and a first packet has only S.
fn matches_syn(flags: &str) -> Match {
    let (set, checked) = flags.split_once('/').unwrap_or((flags, flags));
    Match::from(flags == "any" || set == if checked.contains('S') { "S" } else { "" })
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
    use super::super::first_match::decide;
    use super::*;
    use crate::firewall::coverage::answers;

    const BLOCK: &str = "block drop in quick proto tcp from <t> to any port = ssh flags S/SA";

    /// `; ` ends a line, and `BLOCK` is the manual's rule. The anchor `a/own` has its own table.
    fn assert_answers(cases: &[(&str, &str)]) {
        for (rules, expected) in cases {
            let listing = rules.replace("; ", "\n").replace("BLOCK", BLOCK);
            let ruleset = Ruleset::parse(&listing, "t", &|path| Match::from(path == "a/own"));
            let found = answers(|connection| decide(&ruleset.rules_for(connection)).is_blocked);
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
            ("pass in quick on em1 all; BLOCK", "UNU"),
            ("pass in quick on em1 all; block drop in quick on em0 from <t> to any", "YYY"),
            ("pass in quick on egress all; block drop in quick on em0 from <t> to any", "UUU"),
            ("block drop in all; pass in proto tcp from ! <t> to any port = ssh", "YYY"),
            ("block drop in inet from any to 192.0.2.255; pass in from ! <t> to any", "UUN"),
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
            ("anchor \"unlisted\" all; BLOCK", "UNU"),
            (
                "group \"a\" on wm0 { # id=\"1\" ; block from <t>; }; group default {; pass all; }",
                "YYY",
            ),
            ("group \"a\" {; pass all; }; group default {; block in final from <t>; }", "NNN"),
            ("group default {; block all; pass stateful in from !<t>; }", "YYY"),
            ("group default {; ruleset \"a\"; block in final from <t>; }", "UUU"),
        ]);
    }
}
