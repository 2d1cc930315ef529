//! Reads the rules that `iptables-save` prints, to tell whether they drop from a set or list.

use crate::firewall::chains::{Jumps, Test, Verdict};
use crate::firewall::coverage::{
    all_conditions, has_item, skip, take, words, Match, NewConnection,
};
use crate::firewall::tool::Tool;

/// The rules that contain this text. Those made with another variant of iptables are not seen.
pub fn containing(iptables: &str, text: &str) -> Vec<String> {
    let has_text = |rule: &&str| format!("{rule} ").contains(&format!("{text} "));
    saved_rules(iptables).lines().filter(has_text).map(str::to_owned).collect()
}

fn saved_rules(iptables: &str) -> String {
    Tool::named(&format!("{iptables}-save")).run(&[], "").unwrap_or_default()
}

/// False only if rules with this text are seen, and all of them let packets go on or are only
/// for the published ports of containers.
pub fn may_drop(iptables: &str, text: &str) -> bool {
    let is_harmless = |rule: &String| {
        let target = rule.split(' ').skip_while(|word| !matches!(*word, "-j" | "-g")).nth(1);
        let passes = !rule.contains(&format!("! {text}"))
            && target.is_none_or(|target| ["ACCEPT", "LOG", "NFLOG", "RETURN"].contains(&target));
        passes || (rule.starts_with("-A FORWARD ") && rule.contains("conntrack --ctstate DNAT "))
    };
    let rules = containing(iptables, text);
    rules.is_empty() || !rules.iter().all(is_harmless)
}

/// What the rules do with a connection to this host from what `text` matches.
pub fn verdict(text: &str, connection: NewConnection) -> Verdict {
    verdict_in(&saved_rules(iptables_for(connection.is_ipv6)), &format!(" {text} "), connection)
}

/// The advice to add a rule with this match.
pub fn insertion(matcher: &str, connection: NewConnection) -> String {
    let (iptables, port) = (iptables_for(connection.is_ipv6), connection.port_after(" --dport "));
    format!("run {iptables} -I INPUT -p tcp{port} --syn -m {matcher} -j DROP")
}

pub fn iptables_for(is_ipv6: bool) -> &'static str {
    if is_ipv6 {
        "ip6tables"
    } else {
        "iptables"
    }
}

pub fn verdict_in(saved: &str, text: &str, connection: NewConnection) -> Verdict {
    if !saved.contains(text) {
        return Verdict { drops: Match::Unknown, ..Verdict::NONE };
    }
    Verdict::of_hooks(saved.split("\nCOMMIT").flat_map(|table| {
        ["INPUT", "PREROUTING"]
            .map(|chain| read(table, chain, Some(text), connection, &mut Jumps::default()))
    }))
}

/// A chain's verdict. `text` is None once a rule that led here has matched it.
fn read(
    table: &str,
    chain: &str,
    text: Option<&str>,
    connection: NewConnection,
    jumps: &mut Jumps,
) -> Verdict {
    let start = format!("-A {chain}");
    let by_rule = |rule: &str| {
        let (words, sought) = (words(rule), text.unwrap_or_default());
        let text = text.filter(|text| !rule.contains(text));
        let mut parts = words.split(|word| matches!(*word, "-j" | "-g"));
        let (conditions, target) = (parts.next()?, *parts.next()?.first()?);
        let verdict = match target {
            "DROP" | "REJECT" => Verdict { drops: Match::from(text.is_none()), ..Verdict::NONE },
            "ACCEPT" => Verdict { accepts: Match::Yes, ..Verdict::NONE },
            "NFQUEUE" => Verdict { accepts: Match::Unknown, ..Verdict::NONE },
            _ => {
                jumps.follow(target, text.is_none(), |it| read(table, target, text, connection, it))
            }
        };
        let returns = Match::from(target == "RETURN" || words.contains(&"-g"));
        let applies = |test| applies(conditions, sought, test);
        Some(Verdict { returns, ..verdict }.provided(connection, applies))
    };
    let rules = table.lines().filter_map(|line| line.strip_prefix(&start));
    Verdict::of_chain(rules.filter(|rule| rule.starts_with(' ')).filter_map(by_rule))
}

/// Whether a rule's conditions hold. A set or list that `sought` does not name could hold anything.
fn applies(conditions: &[&str], sought: &str, test: Test) -> Match {
    all_conditions(conditions, &mut |word, rest| {
        let is_negated = word == "!";
        match (if is_negated { take(rest) } else { word }, is_negated) {
            ("--dport" | "--dports", _) => test.has_port(take(rest), is_negated),
            ("--state" | "--ctstate", _) => {
                Match::from(has_item(take(rest), &["NEW"])).negated_if(is_negated)
            }
            ("-i", _) => test.has_interface(take(rest), is_negated),
            ("-d", _) => test.has_destination(take(rest), is_negated),
            (_, true) => Match::Unknown,
            ("-p", _) => test.has_protocol(take(rest)),
            ("--match-set" | "--name", _) if has_item(sought, &[take(rest)]) => Match::Yes,
            ("-m" | "--comment" | "--seconds" | "--mask", _) => skip(rest),
            ("--tcp-flags", _) if rest.get(1) == Some(&"SYN") => skip(rest).min(skip(rest)),
            ("src" | "--rcheck" | "--update" | "--rsource" | "--reap", _) => Match::Yes,
            _ => Match::Unknown,
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::firewall::coverage::answers;

    #[test]
    fn conditions_add_up_along_jumps() {
        for (rule, expected) in [
            ("-A INPUT -p tcp -m tcp --dport 22 --tcp-flags FIN,SYN,RST,ACK SYN -j out", "YNY"),
            ("-A INPUT -p tcp -m multiport ! --dports 1:1024,8080 -g out", "NYN"),
            ("-A PREROUTING -m set --match-set t src -j REJECT --reject-with tcp-reset", "YYY"),
            ("-A INPUT -m set --match-set friends src -j out", "UUU"),
            ("-A INPUT -p udp -j out", "NNN"),
            ("-A FORWARD -j out", "NNN"),
            ("-A INPUT -j DROP", "NNN"),
            ("-A INPUT -m mark --mark 0x1 -j out", "UUU"),
        ] {
            let saved =
                format!("*filter\n{rule}\n-A out -m set --match-set t src -j DROP\nCOMMIT\n");
            let covers = |connection| verdict_in(&saved, " --match-set t src ", connection).drops;
            assert_eq!(answers(covers), expected, "{rule}");
        }
    }

    /// The last answer is for a service whose port is not known.
    #[test]
    fn an_earlier_rule_can_let_the_connection_in() {
        for (rule, expected) in [
            ("-A INPUT -p tcp -m tcp --dport 22 -j ACCEPT", "NYNU"),
            ("-A INPUT -j ACCEPT", "NNNN"),
            ("-A INPUT ! -i lo -j RETURN", "NNNN"),
            ("-A INPUT -j ssh", "NYNU"),
            ("-A INPUT -g leave", "NNNN"),
            ("-A INPUT -j leave", "YYYY"),
            ("-A INPUT -i lo -j ACCEPT", "YYYY"),
            ("-A INPUT -p icmp -m icmp --icmp-type 8 -j ACCEPT", "YYYY"),
            ("-A INPUT -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT", "YYYY"),
            ("-A INPUT -p udp -m udp --dport 22 -j ACCEPT", "YYYU"),
            ("-A INPUT -i docker0 -j ACCEPT", "UUUU"),
            ("-A INPUT -d 198.51.100.1/32 -j ssh", "UYYU"),
            ("-A INPUT -s 203.0.113.0/24 -j ACCEPT", "UUUU"),
            ("-A INPUT -j NFQUEUE --queue-num 1", "UUUU"),
            ("-A PREROUTING -j ACCEPT", "YYYY"),
            ("-A INPUT -j ACCEPT\nCOMMIT\n*mangle", "YYYY"),
        ] {
            let saved = format!(
                "*filter\n{rule}\n-A INPUT -m set --match-set t src -j DROP\n-A INPUT -j ACCEPT\n\
                 -A ssh -p tcp -m tcp --dport 22 -j ACCEPT\n\
                 -A leave -j RETURN\n-A leave -j ACCEPT\nCOMMIT\n"
            );
            let covers = |connection| verdict_in(&saved, " --match-set t src ", connection).drops;
            let any_port = covers(NewConnection::new(None, false));
            assert_eq!(answers(covers) + &format!("{any_port:?}")[..1], expected, "{rule}");
        }
    }
}
