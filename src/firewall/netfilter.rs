//! What the Linux back ends share.

use super::tool::Tool;
use super::{tolerate, Outcome, Refusal};
use crate::network::Network;
use std::net::IpAddr;

/// Forgetting a connection makes the firewall judge its next packet afresh, but a rule that drops
/// only SYNs would let that pass. So the local socket is closed too.
pub fn kill(network: Network) -> Outcome {
    let source = network.to_string();
    let (family, peer) =
        if network.is_ipv6() { ("ipv6", format!("[{source}]")) } else { ("ipv4", source.clone()) };
    let forgotten = Tool::named("conntrack").run(&["-D", "-f", family, "-s", &source], "");
    let closed = Tool::named("ss").run(&["-K", "-n", "-t", "dst", &peer], "");
    match (tolerate(forgotten, &[" 0 flow entries"]), closed.map(drop)) {
        // Either tool alone ends some connections, so the next network is still worth a try.
        (Err(refusal), Ok(())) | (Ok(()), Err(refusal)) => {
            Err(Refusal { is_general: refusal.timed_out(), ..refusal })
        }
        (forgotten, closed) => forgotten.and(closed),
    }
}

/// The iptables rules that hold this text. None are seen if they were made with another variant of the tool.
pub fn rules_with(iptables: &str, text: &str) -> Vec<String> {
    let rules = Tool::named(&format!("{iptables}-save")).run(&[], "").unwrap_or_default();
    rules
        .lines()
        .filter(|rule| format!("{rule} ").contains(&format!("{text} ")))
        .map(str::to_owned)
        .collect()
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
    let rules = rules_with(iptables, text);
    rules.is_empty() || !rules.iter().all(is_harmless)
}

/// Without such an address, an open door for IPv6 leads nowhere.
pub fn has_public_ipv6() -> bool {
    let is_public = |address: &IpAddr| matches!(address, IpAddr::V6(address) if address.segments()[0] >> 13 == 1);
    crate::sys::own_addresses().is_ok_and(|addresses| addresses.iter().any(is_public))
}
