//! Which connections the rules of pf, NPF and ipfw apply to, as their tools print them.

use super::coverage::{all_conditions, has_interface, skip, take, take_if, words, Match, Probe};
use super::inspection::keeps_out;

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

/// For a rule that denies the table.
pub fn ipfw_applies(rule: &str, probe: Probe) -> Match {
    let words = words(rule);
    // Each of these changes the meaning of the condition after it.
    if words.contains(&"not") {
        return Match::Unknown;
    }
    all_conditions(words.get(1..).unwrap_or_default(), &mut |word, rest| match word {
        "deny" | "drop" | "reject" | "reset" | "log" | "ip" | "all" | "in" | "setup" => Match::Yes,
        "proto" => Match::Yes,
        "unreach" | "logamount" | "from" | "src-ip" => skip(rest),
        "tcp" | "udp" | "icmp" => probe.has_protocol(word),
        "ip4" | "ipv4" => Match::from(!probe.is_ipv6),
        "ip6" | "ipv6" => Match::from(probe.is_ipv6),
        "out" | "established" => Match::No,
        "via" | "recv" => has_interface(take(rest)),
        "dst-port" => probe.has_port(take(rest), false),
        "to" | "dst-ip" => {
            let family = match take(rest) {
                "any" | "me" => Match::Yes,
                "me6" => Match::from(probe.is_ipv6),
                address if address.contains(['{', '(', '<']) => Match::Unknown,
                address => Match::from(address.contains(':') == probe.is_ipv6),
            };
            match rest.first().is_some_and(|it| it.starts_with(|sign: char| sign.is_ascii_digit()))
            {
                true => family.min(probe.has_port(take(rest), false)),
                false => family,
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

    #[test]
    fn ipfw_rules_cover_their_ports_and_families() {
        for (rule, expected) in [
            ("00050 deny tcp from table(0) to me 22 setup", "YNY"),
            ("00050 deny log logamount 5 ip4 from table(0) to any in via em0 // x", "YYN"),
            ("00050 reset tcp from table(0) to me6 dst-port 20-23,2222", "NNY"),
            ("00050 deny udp from table(0) to any", "NNN"),
            ("00050 deny tcp from table(0) to me not 22", "UUU"),
            ("00050 deny ip from table(0) to any tagged 1", "UUU"),
        ] {
            assert_eq!(answers(|probe| ipfw_applies(rule, probe)), expected, "{rule}");
        }
    }
}
