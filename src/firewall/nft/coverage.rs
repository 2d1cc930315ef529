//! Which connections to this host the rules of an nft table drop from a set.

use super::listing::chain;
use crate::firewall::coverage::{
    all_conditions, has_interface, has_item, skip, take, take_if, words, Jumps, Match,
    NewConnection,
};

pub fn covers(listing: &str, set: &str, connection: NewConnection) -> Match {
    let hooks = [" hook input ", " hook prerouting ", " hook ingress "];
    let names = listing.split("\tchain ").skip(1).filter_map(|rest| rest.split(' ').next());
    let chains = names.map(|name| chain(listing, name));
    let jumps = &mut Jumps::default();
    chains
        .filter(|body| hooks.iter().any(|hook| body.contains(hook)))
        .map(|body| drops(listing, body, Some(&format!("@{set}")), connection, jumps))
        .max()
        .unwrap_or(Match::No)
}

/// Whether a chain drops the connection. `set` is None once a rule that led here has matched it.
fn drops(
    listing: &str,
    body: &str,
    set: Option<&str>,
    connection: NewConnection,
    jumps: &mut Jumps,
) -> Match {
    let by_rule = |rule: &str| {
        let words = words(rule);
        let conditions = applies(&words, set, connection);
        let set = set.filter(|set| !words.contains(set));
        let is_final = set.is_none() && (words.contains(&"drop") || words.contains(&"reject"));
        // A rule with a verdict map can jump to several chains.
        let targets = [" jump ", "\tjump ", " goto ", "\tgoto "]
            .iter()
            .flat_map(|verb| rule.split(verb).skip(1))
            .filter_map(|rest| rest.split([' ', ',']).next());
        let further = targets.map(|name| {
            let drops =
                |jumps: &mut _| drops(listing, chain(listing, name), set, connection, jumps);
            jumps.follow(name, set.is_none(), drops)
        });
        further.fold(Match::from(is_final), Match::max).min(conditions)
    };
    body.lines().map(by_rule).max().unwrap_or(Match::No)
}

fn applies(words: &[&str], set: Option<&str>, connection: NewConnection) -> Match {
    all_conditions(words, &mut |word, rest| match word {
        "ip" | "ip6" => Match::from((word == "ip6") == connection.is_ipv6),
        "tcp" | "udp" | "sctp" => connection.has_protocol(word),
        "meta" | "th" | "ct" | "counter" | "log" | "drop" => Match::Yes,
        "packets" | "bytes" | "prefix" | "level" | "group" | "comment" | "jump" | "goto" => {
            skip(rest)
        }
        "reject" => {
            *rest = &[];
            Match::Yes
        }
        "saddr" => {
            if take_if(rest, "&") {
                take(rest);
                take_if(rest, "==");
            }
            if Some(take(rest)) == set {
                Match::Yes
            } else {
                Match::Unknown
            }
        }
        "flags" => {
            // Releases of nft print "a SYN that is no answer" in different ways.
            let spellings: [&[&str]; 4] = [
                &["&", "(syn | ack)", "==", "syn"],
                &["&", "(fin | syn | rst | ack)", "==", "syn"],
                &["syn", "/", "syn,ack"],
                &["syn", "/", "fin,syn,rst,ack"],
            ];
            let after = spellings.iter().find_map(|it| rest.strip_prefix(*it));
            *rest = after.unwrap_or(rest);
            after.map_or(Match::Unknown, |_| Match::Yes)
        }
        _ => {
            let (is_negated, value) = (take_if(rest, "!="), take(rest));
            match word {
                _ if value == "vmap" || value == "." => Match::Unknown,
                "dport" => connection.has_port(value, is_negated),
                "daddr" => Match::Yes,
                "iif" | "iifname" if is_negated => Match::Yes,
                "iif" | "iifname" => has_interface(value),
                "l4proto" | "protocol" | "nexthdr" if !is_negated => connection.has_protocol(value),
                "nfproto" => {
                    Match::from((value == "ipv6") == connection.is_ipv6).negated_if(is_negated)
                }
                "state" => Match::from(has_item(value, &["new"])).negated_if(is_negated),
                _ => Match::Unknown,
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::firewall::coverage::answers;

    #[test]
    fn a_chain_is_read_once_however_many_ways_lead_to_it() {
        let jumps_to = |number: u8| format!("\t\tjump c{number}\n").repeat(100);
        let mut listing =
            format!("\tchain in {{\n\t\ttype filter hook input priority 0;\n{}\t}}\n", jumps_to(1));
        for number in 1..7 {
            listing += &format!("\tchain c{number} {{\n{}\t}}\n", jumps_to(number + 1));
        }
        listing += "\tchain c7 {\n\t\tip saddr @host4 drop\n\t}\n";
        assert_eq!(answers(|connection| covers(&listing, "host4", connection)), "YYN");
    }

    #[test]
    fn conditions_add_up_along_jumps() {
        for (hook, rule, expected) in [
            ("input", "tcp dport 22 tcp flags syn / syn,ack jump out # handle 4", "YNY"),
            ("input", "iif != \"lo\" tcp dport { 21, 2000-3000 } goto out", "NYN"),
            ("input", "meta nfproto ipv4 ct state invalid,new jump out", "YYN"),
            (
                "input",
                "ip saddr @host4 tcp flags & (syn | ack) == syn counter packets 0 bytes 0 drop",
                "YYN",
            ),
            ("input", "ip saddr @host4 meta l4proto { udp, sctp } ct state new drop", "NNN"),
            ("input", "ip saddr != @host4 drop", "UUN"),
            ("input", "ip saddr @friends jump out", "UUN"),
            ("input", "tcp dport @guarded jump out", "UUU"),
            ("input", "tcp dport vmap { 22 : jump out, 80 : accept }", "UUU"),
            ("input", "tcp dport 22 drop", "NNN"),
            ("forward", "jump out", "NNN"),
        ] {
            let listing = format!(
                "\tchain first {{\n\t\ttype filter hook {hook} priority 0;\n\t\t{rule}\n\t}}\n\
                 \tchain out {{\n\t\tip saddr @host4 drop\n\t\tip6 saddr @host6 reject with icmpv6 no-route\n\t}}"
            );
            let set =
                |connection: NewConnection| if connection.is_ipv6 { "host6" } else { "host4" };
            assert_eq!(
                answers(|connection| covers(&listing, set(connection), connection)),
                expected,
                "{rule}"
            );
        }
    }
}
