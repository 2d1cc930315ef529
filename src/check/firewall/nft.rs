//! Whether our nft table has its sets, and which connections to this host its rules drop from them.

use super::chains::{Jumps, Test, Verdict};
use super::coverage::{all_conditions, has_item, skip, take, take_if, words, Match, NewConnection};
use super::{Inspection, TRIAL_ADDRESSES};
use crate::base::network::Network;
use crate::check::expiry::Expiry;
use crate::check::Finding;
use crate::firewall::nft::listing::{self, default_timeout, definition, set_name};
use crate::firewall::nft::rules::{self, chain};
use crate::firewall::refusal::Outcome;
use crate::firewall::target::Firewall;
use std::collections::BTreeSet;

/// Returns whether rules of the table could reset connections. It lists no element.
pub fn inspect(firewall: &Firewall, table: &str, inspection: &mut Inspection) -> Outcome<bool> {
    let nft = firewall.tool();
    let outline = listing::outline(&nft, table)?;
    inspection.tool_works(&nft);
    inspect_rules(table, &outline, &listing::usual_masks(firewall.prefixes), inspection);

    // With -c the kernel tries a script, and then undoes it.
    let trial = |script: String| nft.run(&["-c", "-f", "-"], &script);
    for mask in listing::masks(&outline) {
        let (set, address) = (set_name(mask), TRIAL_ADDRESSES[usize::from(mask.is_ipv6())]);
        let is_full = definition(&outline, &set).is_some_and(|it| it.contains("\tsize "))
            && trial(format!("add element inet {table} {set} {{ {address} }}\n"))
                .is_err_and(|refusal| refusal.mentions(&["too many open files in system"]));
        if is_full {
            let text =
                format!("the set {set} is full, and refuses every block; give it a larger size");
            inspection.add(Finding::failure(text).of_kind("table"));
        }
    }
    Ok(firewall.cuts
        && !inspection.is_short()
        && (outline.is_empty() || rules::is_ours(&outline))
        && trial(format!("add table inet {table}\n{}", rules::for_cuts(table))).is_ok())
}

/// `masks` are those of the sets that the table should have.
fn inspect_rules(
    table: &str,
    outline: &str,
    masks: &BTreeSet<Network>,
    inspection: &mut Inspection,
) {
    let sets_where = |holds: &dyn Fn(&str) -> bool| -> Vec<String> {
        masks.iter().map(|&mask| set_name(mask)).filter(|set| holds(set)).collect()
    };
    let for_input = rules::without_forward(outline);
    let missing = sets_where(&|set| definition(outline, set).is_none()).join(", ");
    let unused = sets_where(&|set| !drops(&for_input, set)).join(", ");
    let start = format!("rlockout -nft {table} < /dev/null");

    inspection.require(
        !outline.contains("flags dormant"),
        "nftables is on",
        format!("the table inet {table} is dormant; run nft add table inet {table}"),
    );
    inspection.require(
        missing.is_empty(),
        format!("the table inet {table} has its sets"),
        format!("the table inet {table} has no set {missing}; start the filter once: {start}"),
    );
    if missing.is_empty() {
        let chain = format!("nft add chain inet {table} {} '{}'", rules::INPUT, rules::INPUT_HOOK);
        inspection.require(
            unused.is_empty(),
            "rules drop from them",
            format!("no rule drops from {unused}; have the filter add its own: {chain}; {start}"),
        );
    }
    if missing.is_empty() && unused.is_empty() {
        let weakest = |connection: NewConnection| {
            let masks = masks.iter().filter(|mask| mask.is_ipv6() == connection.is_ipv6);
            let verdicts = masks.map(|&mask| verdict(outline, &set_name(mask), connection));
            verdicts.min_by_key(|it| it.drops)
        };
        inspection.coverage(&|connection| Some(weakest(connection)?.drops), &|connection| {
            let cause = weakest(connection).map_or("", Verdict::cause);
            let port = connection.port_after(" tcp dport ");
            format!(
                "{cause}in the table inet {table}, have an input chain drop{port} from each set"
            )
        });
    }
    if rules::our_masks(outline).next().is_some() {
        let ports = "the published ports of containers";
        inspection.require(
            !rules::lacks_forward(outline),
            format!("rules cover {ports}"),
            format!("no rule covers {ports}; have the filter add its own: {start}"),
        );
    }
    let has_no_timeout =
        |set: &str| definition(outline, set).is_some() && default_timeout(outline, set).is_none();
    inspection.expiry = match sets_where(&has_no_timeout).first() {
        Some(set) => Expiry::cron(set, format!("nft flush set inet {table} {set}")),
        None => Expiry::Kernel("the sets' timeout"),
    };
}

/// Whether a rule drops from the set, in a chain that has a hook or that another jumps to.
fn drops(listing: &str, set: &str) -> bool {
    let reference = format!("@{set}");
    let is_dropping = |rule: &str| {
        let has = |wanted: &[&str]| rule.split_whitespace().any(|word| wanted.contains(&word));
        has(&[&reference]) && has(&["saddr"]) && has(&["drop", "reject", "jump", "goto"])
    };
    listing.split("\tchain ").skip(1).any(|chain| {
        let name = chain.split(' ').next().unwrap_or_default();
        let is_reached = chain.contains(" hook ")
            || ["jump", "goto"].iter().any(|verb| listing.contains(&format!("{verb} {name}")));
        is_reached && chain.lines().any(is_dropping)
    })
}

pub fn verdict(listing: &str, set: &str, connection: NewConnection) -> Verdict {
    let hooks = [" hook input ", " hook prerouting ", " hook ingress "];
    let names = listing.split("\tchain ").skip(1).filter_map(|rest| rest.split(' ').next());
    let chains = names.map(|name| chain(listing, name));
    let jumps = &mut Jumps::default();
    Verdict::of_hooks(
        chains
            .filter(|body| hooks.iter().any(|hook| body.contains(hook)))
            .map(|body| read(listing, body, Some(&format!("@{set}")), connection, jumps)),
    )
}

/// A chain's verdict. `set` is None once a rule that led here has matched it.
fn read(
    listing: &str,
    body: &str,
    set: Option<&str>,
    connection: NewConnection,
    jumps: &mut Jumps,
) -> Verdict {
    let by_rule = |rule: &str| {
        let words = words(rule);
        let applies = |test: Test| applies(&words, set, test);
        let set = set.filter(|set| !words.contains(set));
        // A verdict map is one word, and a named one may hold any verdict.
        let says = |verb: &str| {
            let is_map_of_it = |word: &&str| word.starts_with('{') && has_item(word, &[verb]);
            Match::from(words.contains(&verb) || words.iter().any(is_map_of_it))
        };
        let may_accept = says("queue").max(Match::from(rule.contains("vmap @")));
        let own = Verdict {
            drops: says("drop").max(says("reject")).min(Match::from(set.is_none())),
            accepts: says("accept").max(may_accept.min(Match::Unknown)),
            returns: says("return").max(says("goto")),
        };
        let targets = [" jump ", "\tjump ", " goto ", "\tgoto "]
            .iter()
            .flat_map(|verb| rule.split(verb).skip(1))
            .filter_map(|rest| rest.split([' ', ',']).next());
        let further = targets.map(|name| {
            let read = |jumps: &mut _| read(listing, chain(listing, name), set, connection, jumps);
            jumps.follow(name, set.is_none(), read)
        });
        further.fold(own, Verdict::or).provided(connection, applies)
    };
    Verdict::of_chain(body.lines().map(by_rule))
}

fn applies(words: &[&str], set: Option<&str>, test: Test) -> Match {
    let connection = test.connection;
    all_conditions(words, &mut |word, rest| match word {
        "ip" | "ip6" => Match::from((word == "ip6") == connection.is_ipv6),
        "tcp" | "udp" | "sctp" | "icmp" | "icmpv6" => test.has_protocol(word),
        "meta" | "th" | "ct" | "counter" | "log" | "drop" | "accept" | "return" => Match::Yes,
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
                "state"
                    if value == "vmap" && rest.first().is_some_and(|it| it.starts_with('{')) =>
                {
                    Match::from(has_item(take(rest), &["new"])).min(Match::Unknown)
                }
                _ if value == "vmap" || value == "." => Match::Unknown,
                "dport" => test.has_port(value, is_negated),
                "daddr" => test.has_destination(value, is_negated),
                "iif" | "iifname" => test.has_interface(value, is_negated),
                "l4proto" | "protocol" | "nexthdr" if !is_negated => test.has_protocol(value),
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
    use crate::check::firewall::coverage::answers;

    #[test]
    fn a_chain_is_read_once_however_many_ways_lead_to_it() {
        let jumps_to = |number: u8| format!("\t\tjump c{number}\n").repeat(100);
        let mut listing =
            format!("\tchain in {{\n\t\ttype filter hook input priority 0;\n{}\t}}\n", jumps_to(1));
        for number in 1..7 {
            listing += &format!("\tchain c{number} {{\n{}\t}}\n", jumps_to(number + 1));
        }
        listing += "\tchain c7 {\n\t\tip saddr @host4 drop\n\t}\n";
        assert_eq!(answers(|connection| verdict(&listing, "host4", connection).drops), "YYN");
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
                answers(|connection| verdict(&listing, set(connection), connection).drops),
                expected,
                "{rule}"
            );
        }
    }

    #[test]
    fn an_earlier_rule_can_let_the_connection_in() {
        for (rule, expected) in [
            ("tcp dport 22 counter packets 0 bytes 0 accept # handle 4", "NYN"),
            ("meta nfproto ipv6 return", "YYN"),
            ("jump ssh", "NYN"),
            ("goto leave", "NNN"),
            ("jump leave", "YYY"),
            ("iif \"lo\" accept", "YYY"),
            ("ct state established,related accept", "YYY"),
            ("ct state vmap { invalid : drop, established : accept, related : accept }", "YYY"),
            ("icmpv6 type { nd-neighbor-solicit, nd-router-advert } accept", "YYY"),
            ("meta l4proto { icmp, ipv6-icmp } accept", "YYY"),
            ("counter packets 0 bytes 0 comment \"never accept\"", "YYY"),
            ("ct state vmap { established : drop, new : accept }", "UUU"),
            ("tcp dport vmap { 22 : accept }", "UUU"),
            ("tcp dport vmap @ports", "UUU"),
            ("meta l4proto @protocols accept", "UUU"),
            ("iifname \"docker0\" accept", "UUU"),
            ("ip daddr 198.51.100.1 accept", "UUY"),
            ("ip saddr @friends accept", "UUY"),
            ("queue to 1", "UUU"),
        ] {
            let listing = format!(
                "\tchain first {{\n\t\ttype filter hook input priority 0; policy accept;\n\t\t{rule}\n\
                 \t\tip saddr @t drop\n\t\tip6 saddr @t drop\n\t\taccept\n\t}}\n\
                 \tchain other {{\n\t\ttype filter hook input priority -5;\n\t\taccept\n\t}}\n\
                 \tchain ssh {{\n\t\ttcp dport 22 accept\n\t}}\n\
                 \tchain leave {{\n\t\treturn\n\t\taccept\n\t}}"
            );
            let covers = |connection: NewConnection| verdict(&listing, "t", connection).drops;
            assert_eq!(answers(covers), expected, "{rule}");
        }
    }
}
