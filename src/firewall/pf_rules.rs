//! Which connections pf's rules apply to.

use super::coverage::{all_conditions, has_interface, skip, take, take_if, words, Match, Probe};
use super::inspection::{keeps_out, Inspection};
use super::tool::Tool;
use super::Outcome;

pub fn inspect(tool: &Tool, table: &str, found: &mut Inspection) -> Outcome {
    let mut rules = tool.run(&["-s", "rules"], "")?;
    if !keeps_out(&rules, table) && rules.contains("anchor") {
        rules += &tool.run(&["-a", "*", "-s", "rules"], "").unwrap_or_default();
    }
    found.judge(
            keeps_out(&rules, table),
            format!("a rule blocks <{table}>"),
            format!("no rule blocks <{table}>; add to pf.conf: block in quick proto tcp from <{table}> to any port 22"),
        );
    found.coverage(
        &|probe| keeps_out(&rules, table).then(|| pf_covers(&rules, table, probe)),
        &|probe| {
            format!(
                "add to pf.conf: block in quick proto tcp from <{table}> to any{}",
                probe.port_after(" port ")
            )
        },
    );
    Ok(())
}

/// In pf and NPF the last rule that matches decides, unless an earlier one is `quick` or `final`.
pub fn pf_covers(rules: &str, table: &str, probe: Probe) -> Match {
    let (mut for_good, mut so_far) = (Match::No, Match::No);
    for rule in rules.lines() {
        let words = words(rule);
        let (passes, applies) = (words.first() == Some(&"pass"), pf_applies(&words, probe));
        if !keeps_out(rule, table) {
            let is_for_all = rule.contains(" from any ") || !rule.contains(" from ");
            if passes && is_for_all && applies != Match::No {
                so_far = so_far.min(Match::Unknown);
            }
        } else if passes {
            // What this rule does not pass, another may block for everyone.
            for_good = for_good.max(applies.max(Match::Unknown));
        } else if words.contains(&"quick") || words.contains(&"final") {
            for_good = for_good.max(applies);
        } else {
            so_far = so_far.max(applies);
        }
    }
    for_good.max(so_far)
}

fn pf_applies(words: &[&str], probe: Probe) -> Match {
    let mut is_destination = false;
    all_conditions(words, &mut |word, rest| match word {
        "block" | "pass" | "drop" | "in" | "log" | "quick" | "final" | "all" | "family" => {
            Match::Yes
        }
        "keep" | "modulate" | "synproxy" | "state" | "stateful" => Match::Yes,
        _ if word.starts_with("return") || word.starts_with('(') => Match::Yes,
        "out" => Match::No,
        "inet" | "inet4" | "inet6" => Match::from((word == "inet6") == probe.is_ipv6),
        "on" if take_if(rest, "!") => skip(rest),
        "on" => has_interface(take(rest)),
        "proto" => probe.has_protocol(take(rest)),
        "label" | "ridentifier" | "apply" => skip(rest),
        "flags" if rest.first().is_some_and(|it| it.starts_with("S/") || *it == "any") => {
            skip(rest)
        }
        "from" => {
            take_if(rest, "!");
            skip(rest)
        }
        "to" => {
            is_destination = true;
            skip(rest)
        }
        "port" if is_destination => {
            let is_negated = !take_if(rest, "=") && take_if(rest, "!=");
            let ports = take(rest);
            match rest.first() {
                Some(&"><" | &"<>") => Match::Unknown,
                _ => probe.has_port(ports, is_negated),
            }
        }
        _ => Match::Unknown,
    })
}

#[cfg(test)]
mod tests {
    use super::super::coverage::answers;
    use super::*;

    #[test]
    fn pf_and_npf_rules_cover_their_ports_and_families() {
        for (rules, expected) in [
            ("block drop in quick proto tcp from <t> to any port = ssh", "YNY"),
            ("block drop in log (all) quick on em0 inet from <t> to any label \"a b\"", "YYN"),
            ("block return in quick proto tcp from <t> to (em0) port 2000:3000", "NYN"),
            ("block drop in quick proto tcp from <t> to any port != 22", "NYN"),
            ("block drop in quick proto tcp from <t> to any port 1 >< 99", "UUU"),
            ("block drop in quick proto udp from <t> to any", "NNN"),
            ("block drop out quick from <t> to any", "NNN"),
            ("block drop in quick from <t> to any probability 10%", "UUU"),
            ("block drop in from <t> to any\npass in proto tcp from any to any port = 22", "UYU"),
            ("pass in proto tcp from ! <t> to any port = ssh flags S/SA keep state", "YUY"),
            ("\tblock in final proto tcp flags S/SA from <t> to any port 22 # id=\"1\"", "YNY"),
            ("\tblock in final family inet6 from <t> to any port { 22, 2222 }", "NNY"),
        ] {
            assert_eq!(answers(|probe| pf_covers(rules, "t", probe)), expected, "{rules}");
        }
    }
}
