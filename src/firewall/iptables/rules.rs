//! Reads the rules that `iptables-save` prints, to tell whether they drop from a set or list.

use crate::firewall::coverage::{
    all_conditions, has_interface, has_item, skip, take, words, Jumps, Match, NewConnection,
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

/// Whether the rules drop a connection to this host from what `text` matches.
pub fn covers(text: &str, connection: NewConnection) -> Match {
    covers_in(&saved_rules(iptables_for(connection.is_ipv6)), &format!(" {text} "), connection)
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

pub fn covers_in(saved: &str, text: &str, connection: NewConnection) -> Match {
    if !saved.contains(text) {
        return Match::Unknown;
    }
    let by_table = |table: &str| {
        let from = |chain: &str| drops(table, chain, Some(text), connection, &mut Jumps::default());
        from("INPUT").max(from("PREROUTING"))
    };
    saved.split("\nCOMMIT").map(by_table).max().unwrap_or(Match::No)
}

/// Whether a chain drops the connection. `text` is None once a rule that led here has matched it.
fn drops(
    table: &str,
    chain: &str,
    text: Option<&str>,
    connection: NewConnection,
    jumps: &mut Jumps,
) -> Match {
    let start = format!("-A {chain}");
    let by_rule = |rule: &str| {
        let (words, sought) = (words(rule), text.unwrap_or_default());
        let text = text.filter(|text| !rule.contains(text));
        let mut parts = words.split(|word| matches!(*word, "-j" | "-g"));
        let (conditions, target) = (parts.next()?, *parts.next()?.first()?);
        let outcome = match target {
            "DROP" | "REJECT" => Match::from(text.is_none()),
            _ => jumps
                .follow(target, text.is_none(), |it| drops(table, target, text, connection, it)),
        };
        Some(outcome.min(applies(conditions, sought, connection)))
    };
    let rules = table.lines().filter_map(|line| line.strip_prefix(&start));
    rules.filter(|rule| rule.starts_with(' ')).filter_map(by_rule).max().unwrap_or(Match::No)
}

/// Whether a rule's conditions hold. A set or list that `sought` does not name could hold anything.
fn applies(conditions: &[&str], sought: &str, connection: NewConnection) -> Match {
    all_conditions(conditions, &mut |word, rest| {
        let is_negated = word == "!";
        match (if is_negated { take(rest) } else { word }, is_negated) {
            ("--dport" | "--dports", _) => connection.has_port(take(rest), is_negated),
            ("--state" | "--ctstate", _) => {
                Match::from(has_item(take(rest), &["NEW"])).negated_if(is_negated)
            }
            ("-i", true) => skip(rest),
            (_, true) => Match::Unknown,
            ("-i", _) => has_interface(take(rest)),
            ("-p", _) => connection.has_protocol(take(rest)),
            ("--match-set" | "--name", _) if has_item(sought, &[take(rest)]) => Match::Yes,
            ("-m" | "-d" | "--comment" | "--seconds" | "--mask", _) => skip(rest),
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
            let covers = |connection| covers_in(&saved, " --match-set t src ", connection);
            assert_eq!(answers(covers), expected, "{rule}");
        }
    }
}
