//! Whether the rules that `iptables-save` prints drop from an ipset, or from a list of xt_recent.

use super::chains::{Jumps, Test, Verdict};
use super::coverage::{all_conditions, has_item, skip, take, words, Match, NewConnection};
use super::{grade_of_gap, Inspection};
use crate::check::expiry::Expiry;
use crate::check::Finding;
use crate::firewall::ipset::{self, option};
use crate::firewall::recent::Recent;
use crate::firewall::refusal::Outcome;
use crate::firewall::target::TableName;
use crate::firewall::tool::Tool;
use std::fs::OpenOptions;
use std::io::ErrorKind;

pub fn inspect_ipset(tool: &Tool, name: &str, inspection: &mut Inspection) -> Outcome {
    let names = [name.to_owned(), format!("{name}6")];
    let headers = [ipset::header(tool, &names[0])?, ipset::header(tool, &names[1])?];
    inspection.tool_works(tool);
    inspection.expiry = Expiry::Kernel("the sets' timeout");
    let used = [false, true].map(|is_ipv6| {
        let family = usize::from(is_ipv6);
        inspect_set(&names[family], headers[family].as_deref(), is_ipv6, inspection)
    });
    let rules = |connection: NewConnection| used[usize::from(connection.is_ipv6)].as_ref();
    inspection.coverage(&|it| Some(rules(it)?.verdict(it).drops), &|it| {
        let fix = |rules: &Rules| {
            rules.verdict(it).cause().to_owned() + &insertion(&format!("set {}", rules.text), it)
        };
        rules(it).map(fix).unwrap_or_default()
    });
    Ok(())
}

/// Gives the family's rules, if the set exists and one of them drops from it.
fn inspect_set(
    name: &str,
    header: Option<&str>,
    is_ipv6: bool,
    inspection: &mut Inspection,
) -> Option<Rules> {
    let iptables = iptables_for(is_ipv6);
    let rule = format!("{iptables} -I INPUT -p tcp --syn -m set --match-set {name} src -j DROP");
    let fault = |text: String| Finding::new(grade_of_gap(is_ipv6), text);
    let Some(header) = header else {
        let creation = ipset::creation(name, is_ipv6);
        inspection.add(fault(format!("there is no set {name}; run ipset {creation}; {rule}")));
        return None;
    };
    inspection.add(Finding::ok(format!("the set {name} exists")));
    let entries = header.lines().find_map(|line| line.strip_prefix("Number of entries: "));
    let count = |text: Option<&str>| text?.parse::<u64>().ok();
    if count(option(header, "maxelem")).is_some_and(|most| count(entries) >= Some(most)) {
        let text = format!("the set {name} is full, and refuses every block; {}", ipset::WHEN_FULL);
        inspection.add(Finding::failure(text).of_kind("table"));
    }
    let rules = Rules::ask(is_ipv6, format!("--match-set {name} src"));
    let is_used = !header.contains("References: 0\n") && rules.may_drop();
    inspection.add(match is_used {
        true => Finding::ok(format!("a rule uses the set {name}")),
        false => fault(format!("no rule drops the set {name}; run {rule}")),
    });
    if option(header, "timeout").is_none_or(|seconds| seconds == "0") {
        inspection.expiry = Expiry::cron(name, format!("ipset flush {name}"));
    }
    is_used.then_some(rules)
}

pub fn inspect_recent(list: &TableName, inspection: &mut Inspection) {
    let (path, list) = (Recent::new(list).path, list.as_str());
    let opened = OpenOptions::new().write(true).open(&path);
    let exists = !opened.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::NotFound);
    let [ipv4, ipv6] = [false, true].map(|is_ipv6| Rules::ask(is_ipv6, format!("--name {list}")));
    let is_used = exists && ipv4.may_drop();
    let rule = format!("recent --name {list} --rcheck --seconds 86400");
    let fix = |connection: NewConnection| insertion(&rule, connection);
    inspection.require(
        is_used,
        format!("the list {list} exists, and a rule uses it"),
        format!("no rule drops the list {list}; {}", fix(NewConnection::new(None, false))),
    );
    // The one list serves both families. If the rule for IPv4 is seen, one for IPv6 would be.
    let lacks_ipv6 = !exists || (!ipv4.with_text().is_empty() && ipv6.with_text().is_empty());
    let verdict = |it: NewConnection| if it.is_ipv6 { ipv6.verdict(it) } else { ipv4.verdict(it) };
    let covers = |connection: NewConnection| match connection.is_ipv6 {
        false if !is_used => None,
        true if lacks_ipv6 => Some(Match::No),
        _ => Some(verdict(connection).drops),
    };
    inspection.coverage(&covers, &|it| verdict(it).cause().to_owned() + &fix(it));
    if exists {
        let fault = format!("{path} cannot be written; run as root");
        inspection.require(opened.is_ok(), "it can be written", fault);
    }
    if ipv4.with_text().iter().any(|rule| rule.contains("--seconds")) {
        inspection.expiry = Expiry::Kernel("the rule's --seconds");
    }
}

/// One family's rules. Those made with another variant of iptables are not seen.
struct Rules {
    saved: String,
    /// The words by which a rule names the set or the list.
    text: String,
}

impl Rules {
    fn ask(is_ipv6: bool, text: String) -> Self {
        let tool = Tool::named(&format!("{}-save", iptables_for(is_ipv6)));
        Self { saved: tool.run(&[], "").unwrap_or_default(), text }
    }

    fn with_text(&self) -> Vec<&str> {
        let has_text = |rule: &&str| format!("{rule} ").contains(&format!("{} ", self.text));
        self.saved.lines().filter(has_text).collect()
    }

    /// False only if rules with the text are seen, and all of them let packets go on or are only
    /// for the published ports of containers.
    fn may_drop(&self) -> bool {
        let is_harmless = |rule: &&str| {
            let target = rule.split(' ').skip_while(|word| !matches!(*word, "-j" | "-g")).nth(1);
            let passes = !rule.contains(&format!("! {}", self.text))
                && target
                    .is_none_or(|target| ["ACCEPT", "LOG", "NFLOG", "RETURN"].contains(&target));
            passes
                || (rule.starts_with("-A FORWARD ") && rule.contains("conntrack --ctstate DNAT "))
        };
        let rules = self.with_text();
        rules.is_empty() || !rules.iter().all(is_harmless)
    }

    /// What the rules do with a connection to this host from what the text matches.
    fn verdict(&self, connection: NewConnection) -> Verdict {
        verdict_in(&self.saved, &format!(" {} ", self.text), connection)
    }
}

/// The advice to add a rule with this match.
fn insertion(matcher: &str, connection: NewConnection) -> String {
    let (iptables, port) = (iptables_for(connection.is_ipv6), connection.port_after(" --dport "));
    format!("run {iptables} -I INPUT -p tcp{port} --syn -m {matcher} -j DROP")
}

fn iptables_for(is_ipv6: bool) -> &'static str {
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
        let applies = |test: Test| applies(conditions, sought, test);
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
    use crate::check::firewall::coverage::answers;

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
            let covers = |connection: NewConnection| {
                verdict_in(&saved, " --match-set t src ", connection).drops
            };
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
            let covers = |connection: NewConnection| {
                verdict_in(&saved, " --match-set t src ", connection).drops
            };
            let any_port = covers(NewConnection::new(None, false));
            assert_eq!(answers(covers) + &format!("{any_port:?}")[..1], expected, "{rule}");
        }
    }
}
