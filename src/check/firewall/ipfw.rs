//! Whether ipfw keeps out a table's addresses, or those of the rules that rlockout adds. The first
//! rule that matches decides.

use super::coverage::{all_conditions, skip, take, take_if, words, Match, NewConnection};
use super::first_match::{self, destination, Rule};
use super::Inspection;
use crate::base::network::Network;
use crate::check::expiry::Expiry;
use crate::check::Finding;
use crate::firewall::refusal::Outcome;
use crate::firewall::target::Firewall;
use crate::firewall::tool::Tool;
use crate::sys::IS_DRAGONFLY;

/// The rule number to advise. FreeBSD's stock rules use 50 for NAT, and then the hundreds.
const FREE_RULE: u16 = 40;
/// How many `call`s are followed, since one may lead back to itself.
const CALL_LIMIT: usize = 16;

pub fn inspect_table(firewall: &Firewall, table: &str, inspection: &mut Inspection) -> Outcome {
    inspection.expiry = Expiry::cron(table, format!("ipfw -fq table {table} flush"));
    let rules = inspect_firewall(&firewall.tool(), inspection)?;
    inspection.require(
        !firewall.backend().list()?.is_missing,
        format!("the table {table} exists"),
        format!("there is no table {table}; run ipfw table {table} create"),
    );
    let source = if IS_DRAGONFLY { format!("<{table}>") } else { format!("table({table})") };
    let fix = |connection: NewConnection| {
        let (number, port) = (first_number(&rules), connection.port_after(" "));
        format!("run ipfw add {number} deny tcp from '{source}' to me{port} setup")
    };
    inspect_rules(&rules, table, &format!("denies the table {table}"), &fix, inspection);
    Ok(())
}

pub fn inspect_number(ipfw: &Tool, number: u16, inspection: &mut Inspection) -> Outcome {
    // The cron job deletes every rule of its number, so it is advised only for a number that is
    // free.
    let rules = inspect_firewall(ipfw, inspection)?;
    let taken = numbers_of_others(&rules);
    let free = [number].into_iter().chain(FREE_RULE..u16::MAX).find(|it| !taken.contains(it));
    if let Some(free) = free {
        inspection.expiry = Expiry::cron(&free.to_string(), format!("ipfw -q delete {free}"));
    }
    if free != Some(number) {
        let advice = free.map_or("-ipfwtbl".to_owned(), |free| format!("-ipfw {free}"));
        let text = format!(
            "ipfw has another rule {number}, which `ipfw delete {number}` would take out with \
             the blocks; give {advice}"
        );
        inspection.add(Finding::failure(text).of_kind("table"));
    }
    // One made-up rule for a table stands in for all the rules that the filter would make.
    let ours = format!("{number} deny tcp from <blocked> to me 22");
    let mut listing: Vec<&str> = rules.lines().collect();
    listing.insert(listing.partition_point(|it| number_of(it) <= Some(number)), &ours);
    let fix = |connection: NewConnection| match connection.port {
        None | Some(22) => format!("give -ipfw {}", first_number(&rules)),
        Some(_) => "-ipfw shuts only port 22: use -ipfwtbl".to_owned(),
    };
    let claim = format!("numbered {number} would deny a guesser");
    inspect_rules(&listing.join("\n"), "blocked", &claim, &fix, inspection);
    Ok(())
}

/// The numbers of the listed rules that are not of the form that `IpfwRule` adds.
fn numbers_of_others(rules: &str) -> Vec<u16> {
    let number_of_other = |rule: &str| {
        let words: Vec<&str> = rule.split_whitespace().filter(|&it| it != "dst-port").collect();
        let is_ours = matches!(words[..], [_, "deny", "tcp", "from", source, "to", "me", "22"]
            if source.parse::<Network>().is_ok());
        number_of(rule).filter(|_| !is_ours)
    };
    rules.lines().filter_map(number_of_other).collect()
}

/// Gives None if sysctl cannot read the switch.
fn is_switched_on(switch: &str) -> Option<bool> {
    Tool::named("sysctl").run(&["-n", switch], "").ok().map(|value| value.trim() != "0")
}

/// Checks that ipfw is on, and gives its rules. It can be loaded and list them while switched off.
fn inspect_firewall(tool: &Tool, inspection: &mut Inspection) -> Outcome<String> {
    let rules = tool.run(&["list"], "")?;
    inspection.tool_works(tool);
    if let Some(is_on) = is_switched_on("net.inet.ip.fw.enable") {
        inspection.require(is_on, "ipfw is on", "ipfw is off; run sysctl net.inet.ip.fw.enable=1");
    }
    Ok(rules)
}

fn inspect_rules(
    listing: &str,
    table: &str,
    claim: &str,
    fix: &dyn Fn(NewConnection) -> String,
    inspection: &mut Inspection,
) {
    let ipv6_fault = if IS_DRAGONFLY {
        Some("DragonFly's ipfw filters only IPv4: use -pf")
    } else {
        (is_switched_on("net.inet6.ip6.fw.enable") == Some(false))
            .then_some("ipfw is off for IPv6: run sysctl net.inet6.ip6.fw.enable=1")
    };
    let fault = |connection: NewConnection| ipv6_fault.filter(|_| connection.is_ipv6);
    let rules = |connection: NewConnection| {
        fault(connection).map_or_else(|| rules_for(listing, table, connection), |_| Vec::new())
    };
    let fix = |connection: NewConnection| {
        fault(connection).map_or_else(|| fix(connection), str::to_owned)
    };
    first_match::inspect(&rules, claim, &fix, inspection);
}

fn number_of(rule: &str) -> Option<u16> {
    rule.split_whitespace().next()?.parse().ok()
}

/// A number that comes before every listed rule, if there is one.
fn first_number(rules: &str) -> u16 {
    let lowest = rules.lines().find_map(number_of);
    lowest.map_or(FREE_RULE, |it| it.saturating_sub(1).clamp(1, FREE_RULE))
}

/// A line of the listing, as it bears on one connection.
struct Line<'a> {
    number: u32,
    action: &'a str,
    /// The rule that `skipto` or `call` goes to.
    target: Option<u32>,
    rule: Rule<'a>,
}

fn read_line<'a>(text: &'a str, table: &str, connection: NewConnection) -> Option<Line<'a>> {
    let words = words(text);
    let mut rest = &words[..];
    let number = take(&mut rest).parse().ok()?;
    let is_chance = take_if(&mut rest, "prob") && !take(&mut rest).is_empty();
    let action = take(&mut rest);
    let target = if has_argument(action) { take(&mut rest).parse().ok() } else { None };
    let blocks = ["deny", "drop", "reject", "reset", "unreach", "abort"]
        .contains(&action.trim_end_matches('6'));
    let rule =
        Rule { names_table: names_table(&words, table), ..Rule::new(text, blocks, Match::Yes) };
    let mut conditions = Conditions { rule, table, connection };
    let applies = all_conditions(rest, &mut |word, rest| conditions.evaluate(word, rest));
    let applies = if is_chance { applies.min(Match::Unknown) } else { applies };
    Some(Line { number, action, target, rule: Rule { applies, ..conditions.rule } })
}

/// The rules in the order in which the connection meets them. `table` is the one that we fill.
pub fn rules_for<'a>(listing: &'a str, table: &str, connection: NewConnection) -> Vec<Rule<'a>> {
    let lines: Vec<Line> =
        listing.lines().filter_map(|text| read_line(text, table, connection)).collect();
    let first_from = |number: u32| lines.partition_point(|line| line.number < number);
    let (mut rules, mut next) = (Vec::new(), 0);
    let (mut callers, mut calls) = (Vec::new(), 0);
    // The rules below this number may be skipped.
    let mut maybe_skipped_to = 0;
    while let Some(&Line { number, action, target, mut rule }) = lines.get(next) {
        next += 1;
        if number < maybe_skipped_to {
            rule.applies = rule.applies.min(Match::Unknown);
        }
        let is_sure = rule.applies == Match::Yes && rule.only_from.is_none();
        match (action, target) {
            _ if rule.blocks || rule.applies == Match::No => rules.push(rule),
            ("allow" | "accept" | "pass" | "permit", _) => rules.push(rule),
            // The search goes on after these. A new connection has no state.
            ("" | "count" | "check-state" | "reass" | "tee" | "setfib" | "setdscp", _) => {}
            ("skipto", Some(target)) if is_sure => next = next.max(first_from(target)),
            ("skipto", Some(target)) if rule.only_from.is_none() => {
                maybe_skipped_to = maybe_skipped_to.max(target)
            }
            ("call", Some(target)) if is_sure && calls < CALL_LIMIT => {
                callers.push(number);
                (next, calls) = (first_from(target), calls + 1);
            }
            // Outside a call, the search goes on after a return.
            ("return", _) if is_sure || callers.is_empty() => {
                next = callers.pop().map_or(next, |caller| first_from(caller.saturating_add(1)))
            }
            ("call" | "return", _) if rule.only_from.is_none() => {
                rules.extend(Rule::unknown(rule.text))
            }
            // NAT, pipes and the like end the search or not, as a sysctl or a daemon has it.
            _ => rules.push(Rule { applies: rule.applies.min(Match::Unknown), ..rule }),
        }
    }
    // A jump for the table can keep it out, by leading to a rule that denies everyone.
    let for_table = lines.iter().filter(|line| line.rule.names_table && line.target.is_some());
    rules.extend(for_table.map(|line| Rule { applies: Match::No, ..line.rule }));
    rules
}

fn has_argument(action: &str) -> bool {
    ["skipto", "call", "unreach", "unreach6", "nat", "divert", "pipe", "queue", "fwd"]
        .contains(&action)
}

fn names_table(words: &[&str], table: &str) -> bool {
    let names_it = |word: &&str| word.split_whitespace().any(|it| is_table(it, table).is_some());
    words.iter().any(names_it) || words.windows(3).any(|it| it == ["lookup", "src-ip", table])
}

/// Whether our entries match, if `word` names the table. FreeBSD writes `table(NAME)`, with or
/// without a value, and DragonFly `<NAME>`. Our entries have the value 0.
fn is_table(word: &str, table: &str) -> Option<Match> {
    let inside = word.strip_prefix("table(").and_then(|it| it.strip_suffix(')'));
    let inside = inside.or(word.strip_prefix('<').and_then(|it| it.strip_suffix('>')))?;
    let (name, value) = inside.split_once(',').unwrap_or((inside, "0"));
    let value = value.parse::<u32>().map_or(Match::Unknown, |value| Match::from(value == 0));
    (name == table).then_some(value)
}

struct Conditions<'a, 'b> {
    rule: Rule<'a>,
    table: &'b str,
    connection: NewConnection<'b>,
}

impl<'a> Conditions<'a, '_> {
    fn evaluate(&mut self, word: &'a str, rest: &mut &[&'a str]) -> Match {
        let connection = self.connection;
        match word {
            "not" if take_if(rest, "src-ip") => self.source(take(rest), true),
            "not" => self.evaluate(take(rest), rest).negated_if(true),
            "log" | "ip" | "all" | "tcp" | "proto" | "in" | "setup" | "keep-state" => Match::Yes,
            // The name of a flow.
            _ if word.starts_with(':') => Match::Yes,
            "next-rulenum" | "next-rule" => Match::Yes,
            "logamount" | "tag" | "untag" => skip(rest),
            "limit" => skip(rest).min(skip(rest)),
            "udp" | "icmp" | "ipv6-icmp" | "icmp6" | "esp" | "gre" | "sctp" | "igmp" | "carp" => {
                self.rule.service(connection.has_protocol(word), connection)
            }
            "ip4" | "ipv4" => Match::from(!connection.is_ipv6),
            "ip6" | "ipv6" => Match::from(connection.is_ipv6),
            "out" | "xmit" | "established" | "frag" | "layer2" => Match::No,
            "via" | "recv" => connection.is_on(take(rest)),
            "dst-port" => self.rule.service(connection.has_port(take(rest), false), connection),
            "lookup" => match (take(rest), take(rest)) {
                ("src-ip", name) if name == self.table => Match::Yes,
                _ => Match::Unknown,
            },
            "from" | "src-ip" => {
                let is_negated = take_if(rest, "not");
                self.source(take(rest), is_negated)
            }
            "to" | "dst-ip" => {
                let is_negated = take_if(rest, "not");
                let address = destination(take(rest), connection).negated_if(is_negated);
                // Without its keyword, a port follows its address.
                let is_port = |it: &&str| it.starts_with(|sign: char| sign.is_ascii_digit());
                let is_negated = rest.get(1).is_some_and(is_port) && take_if(rest, "not");
                if !rest.first().is_some_and(is_port) {
                    return address;
                }
                address
                    .min(self.rule.service(connection.has_port(take(rest), is_negated), connection))
            }
            _ if word.starts_with('{') => {
                let evaluate = |it: Vec<&'a str>| {
                    let mut alternative = Self { ..*self };
                    let holds =
                        all_conditions(&it, &mut |word, rest| alternative.evaluate(word, rest));
                    alternative.rule.only_from.map_or(holds, |_| Match::Unknown)
                };
                alternatives(word).map(evaluate).max().unwrap_or(Match::Unknown)
            }
            _ => Match::Unknown,
        }
    }

    fn source(&mut self, word: &'a str, is_negated: bool) -> Match {
        if !word.starts_with('{') {
            return match is_table(word, self.table) {
                Some(holds) => holds.negated_if(is_negated),
                None => self.rule.source(word, is_negated, self.connection),
            };
        }
        let of_table = |it: Vec<&str>| match it[..] {
            [word] => is_table(word, self.table),
            _ => Some(Match::Unknown),
        };
        match alternatives(word).filter_map(of_table).max() {
            Some(holds) => holds.negated_if(is_negated),
            None => self.rule.source(word, is_negated, self.connection),
        }
    }
}

/// The words of each part of `{ a or b }`.
fn alternatives(list: &str) -> impl Iterator<Item = Vec<&str>> {
    list.trim_matches(['{', '}']).split(" or ").map(words)
}

#[cfg(test)]
mod tests {
    use super::super::first_match::is_blocked;
    use super::*;
    use crate::check::firewall::coverage::answers;

    /// `; ` ends a line, and `DENY` is the manual's rule.
    fn assert_answers(cases: &[(&str, &str)]) {
        for (rules, expected) in cases {
            let listing = rules.replace("; ", "\n");
            let listing = listing.replace("DENY", "deny tcp from table(t) to me 22 setup");
            let found = answers(|connection| is_blocked(&rules_for(&listing, "t", connection)));
            assert_eq!(found, *expected, "{rules}");
        }
    }

    #[test]
    fn a_rule_covers_its_ports_and_families() {
        assert_answers(&[
            ("00040 DENY", "YNY"),
            ("00040 deny tcp from <t> to me 22", "YNY"),
            ("00040 deny tcp from table(t,0) to me 22", "YNY"),
            ("00040 deny tcp from table(t,1) to me 22", "NNN"),
            ("00040 deny tcp from table(t2) to me 22", "NNN"),
            ("00040 deny tcp from any to me 22 lookup src-ip t", "YNY"),
            ("00040 deny tcp from { 192.0.2.1 or table(t) } to me", "YYY"),
            ("00040 deny { udp or tcp } from table(t) to me", "YYY"),
            ("00040 deny log logamount 5 ip4 from table(t) to any in via em0 // x", "UUN"),
            ("00040 unreach host tcp from table(t) to me6 dst-port 20-23,2222", "NNY"),
            ("00040 deny udp from table(t) to any", "NNN"),
            ("00040 deny ip from table(t) to any out", "NNN"),
            ("00040 deny tcp from not table(t) to me", "NNN"),
            ("00040 deny tcp from table(t) to me not 22", "NYN"),
            ("00040 deny tcp from table(t) to me not dst-port 22", "NYN"),
            ("00040 deny tcp from table(t) 22 to me", "UUU"),
            ("00040 deny ip from table(t) to any tagged 1", "UUU"),
            ("00040 prob 0.500000 DENY", "UNU"),
        ]);
    }

    #[test]
    fn the_first_match_decides() {
        let start = "00100 allow ip from any to any via lo0; 00200 deny ip from any to 127.0.0.0/8; \
            00600 allow ipv6-icmp from :: to ff02::/16; 01100 check-state :default; \
            01300 allow tcp from me to any setup keep-state :default; 01400 count ip from any to any";
        assert_answers(&[
            (&format!("{start}; 02000 DENY; 02500 allow tcp from any to me 22"), "YNY"),
            (&format!("{start}; 02500 allow tcp from any to me 22; 02600 DENY"), "NNN"),
            ("00010 allow tcp from not table(t) to me 22; 65535 deny ip from any to any", "YYY"),
            ("00010 allow tcp from not table(t) to me 22; 65535 allow ip from any to any", "NNN"),
            ("00010 allow ip from 10.0.0.0/8 to me; 00040 DENY", "YNY"),
            ("00010 nat 1 ip4 from any to any; 00040 DENY", "UNY"),
            (
                "00010 skipto 40 ip from any to any; 00020 allow ip from any to any; 00040 DENY",
                "YNY",
            ),
            ("00010 skipto 41 ip6 from any to any; 00040 DENY", "YNN"),
            ("00010 skipto 41 ip from any to any tagged 1; 00040 DENY", "UNU"),
            ("00010 call 50 ip from any to any; 00020 allow ip from any to any; 00050 DENY", "YNY"),
            (
                "00010 call 50 ip from any to any; 00020 DENY; 00030 allow ip from any to any; \
                 00050 return ip4 from any to any; 00060 allow ip from any to any",
                "YNN",
            ),
            ("00010 call 50 ip from any to any tagged 1; 00020 allow ip from any to any", "UUU"),
            ("00010 call 10 ip from any to any; 00040 DENY", "UUU"),
        ]);
    }
}
