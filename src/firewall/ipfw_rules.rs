//! Which connections ipfw's rules apply to.

use super::coverage::{all_conditions, has_interface, skip, take, words, Match, Probe};
use super::inspection::Inspection;
use super::tool::Tool;
use super::Outcome;

/// Gives the rules. ipfw lists them only if it is loaded, but it can be loaded and switched off.
pub fn inspect_firewall(tool: &Tool, found: &mut Inspection) -> Outcome<String> {
    let rules = tool.run(&["list"], "")?;
    found.tool_works(tool);
    let switch = Tool::named("sysctl").run(&["-n", "net.inet.ip.fw.enable"], "");
    found.judge(
        !switch.is_ok_and(|value| value.trim() == "0"),
        "ipfw is on",
        "ipfw is off; run sysctl net.inet.ip.fw.enable=1",
    );
    Ok(rules)
}

/// FreeBSD writes `table(0)`, DragonFly `<0>`.
fn denies(rule: &str, table: &str) -> bool {
    let words = || rule.split_whitespace();
    let spellings = [format!("table({table})"), format!("<{table}>")];
    let mut sources = words()
        .zip(words().skip(1))
        .filter(|(before, _)| ["from", "src-ip", "{", "or"].contains(before));
    words().any(|word| ["deny", "drop", "reject", "reset", "unreach"].contains(&word))
        && sources.any(|(_, source)| spellings.iter().any(|it| it == source))
}

pub fn inspect_table(rules: &str, table: &str, found: &mut Inspection) {
    let source =
        if crate::sys::IS_DRAGONFLY { format!("<{table}>") } else { format!("table({table})") };
    found.judge(
            rules.lines().any(|rule| denies(rule, table)),
            format!("a rule denies the table {table}"),
            format!("no rule denies the table {table}; run ipfw add 50 deny tcp from '{source}' to me 22 setup"),
        );
    let is_beyond_tables = |probe: Probe| probe.is_ipv6 && crate::sys::IS_DRAGONFLY;
    found.coverage(
        &|probe| {
            let denying = rules.lines().filter(|rule| denies(rule, table));
            let best = denying.map(|rule| ipfw_applies(rule, probe)).max()?;
            Some(if is_beyond_tables(probe) { Match::No } else { best })
        },
        &|probe| match is_beyond_tables(probe) {
            true => "ipfw's tables hold only IPv4 here: use -pf".to_owned(),
            false => format!(
                "run ipfw add 50 deny tcp from '{source}' to me{} setup",
                probe.port_after(" ")
            ),
        },
    );
}

pub fn inspect_number(_rules: &str, _number: u16, found: &mut Inspection) {
    found.coverage(&|probe| Some(probe.has_port("22", false)), &|_| {
        "-ipfw shuts only port 22: use -ipfwtbl".to_owned()
    });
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
