//! The sets and chains by which our nft table resets single connections.

use super::listing::{chain, definition};
use crate::base::network::Network;
use std::net::SocketAddr;

pub const SETS: [&str; 2] = ["cut4", "cut6"];
/// Each chain's name, its hook, and a further condition for its rules.
const CHAINS: [(&str, &str, &str); 2] =
    [("rlockout_cut", "input", ""), ("rlockout_cut_forward", "forward", "ct status dnat ")];
/// No server waits this long for a login.
const LONGEST_TIMEOUT: i64 = 600;
const SET_SIZE: usize = 65_536;

pub fn has_sets(outline: &str) -> bool {
    SETS.iter().any(|set| definition(outline, set).is_some())
}

pub fn has_rules(outline: &str) -> bool {
    let has_both = |rules: &str| SETS.iter().all(|set| rules.contains(&format!("@{set} ")));
    CHAINS.iter().all(|(name, ..)| has_both(chain(outline, name)))
}

/// The script that makes the sets and chains, which can be applied twice. The rules let the
/// client's own reset pass, since that closes the server's socket.
pub fn creation(table: &str) -> String {
    let mut script = String::new();
    for (set, kind) in SETS.iter().zip(["ipv4_addr", "ipv6_addr"]) {
        script += &format!(
            "add set inet {table} {set} {{ type {kind} . inet_service; \
             flags timeout; size {SET_SIZE}; }}\n"
        );
    }
    for (name, hook, condition) in CHAINS {
        script += &format!(
            "add chain inet {table} {name} {{ type filter hook {hook} priority -9; }}\n\
             flush chain inet {table} {name}\n"
        );
        for (set, family) in SETS.iter().zip(["ip", "ip6"]) {
            script += &format!(
                "add rule inet {table} {name} {condition}{family} saddr . tcp sport @{set} \
                 tcp flags & rst == 0 reject with tcp reset\n"
            );
        }
    }
    script
}

fn statement(verb: &str, table: &str, peer: SocketAddr, options: &str) -> String {
    let set = SETS[usize::from(peer.is_ipv6())];
    format!("{verb} element inet {table} {set} {{ {} . {}{options} }}\n", peer.ip(), peer.port())
}

pub fn addition(table: &str, peer: SocketAddr, seconds: i64) -> String {
    statement("add", table, peer, &format!(" timeout {}s", seconds.clamp(1, LONGEST_TIMEOUT)))
}

/// Takes out those elements of a set's listing that lie in the networks. One may have expired
/// since, and deleting an absent element is an error, so each is added first.
pub fn removal(table: &str, listing: &str, networks: &[Network]) -> String {
    let list = listing.split_once("elements = {").map_or("", |(_, list)| list);
    let peer = |element: &str| {
        let mut words = element.split_whitespace();
        Some(SocketAddr::new(words.next()?.parse().ok()?, words.nth(1)?.parse().ok()?))
    };
    let peers = list.split(',').filter_map(peer);
    let inside: Vec<SocketAddr> =
        peers.filter(|peer| networks.iter().any(|it| it.contains(peer.ip()))).collect();
    let all = |verb| inside.iter().map(|&it| statement(verb, table, it, "")).collect::<String>();
    all("add") + &all("delete")
}
