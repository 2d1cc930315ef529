//! The names of our nft sets, and what nft's listing of a table says about them.

use crate::base::network::Network;
use crate::base::time::{parse_length, whole_seconds, SECOND};
use crate::firewall::refusal::Outcome;
use crate::firewall::tool::Tool;
use crate::firewall::Contents;
use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

/// A netmask stands for a family and a prefix length, and so for one set.
pub fn mask(is_ipv6: bool, length: u8) -> Network {
    let ones: IpAddr = if is_ipv6 { [u8::MAX; 16].into() } else { [u8::MAX; 4].into() };
    Network::new(ones, length)
}

pub fn mask_of(network: Network) -> Network {
    mask(network.is_ipv6(), network.length())
}

/// The masks of the sets that a filter with these prefix lengths needs from its start.
pub fn usual_masks((ipv4, ipv6): (u8, u8)) -> BTreeSet<Network> {
    [mask(false, 32), mask(true, 128), mask(false, ipv4), mask(true, ipv6)].into()
}

/// Lists a table without its elements, or gives nothing if there is no table. `list table` would
/// read every element, even with `-t`.
pub fn outline(nft: &Tool, name: &str) -> Outcome<String> {
    Ok(table(&nft.run(&["-t", "-a", "list", "ruleset", "inet"], "")?, name).to_owned())
}

/// nft lists a table's sets before its chains.
pub fn without_chains(table: &str) -> &str {
    table.split("\tchain ").next().unwrap_or(table)
}

/// The name of the set that holds such a network: `host4`, `host6`, `net4_24`, `net6_64`.
pub fn set_name(network: Network) -> String {
    let version = if network.is_ipv6() { 6 } else { 4 };
    if network.is_host() {
        format!("host{version}")
    } else {
        format!("net{version}_{}", network.length())
    }
}

/// The body of a set in a table's listing.
pub fn definition<'a>(listing: &'a str, set: &str) -> Option<&'a str> {
    listing.split_once(&format!("set {set} {{"))?.1.split('}').next()
}

/// One table out of a listing of many; empty if it is not there.
pub fn table<'a>(ruleset: &'a str, name: &str) -> &'a str {
    let rest = ruleset.split_once(&format!("table inet {name} {{")).map_or("", |(_, rest)| rest);
    rest.split("\n}").next().unwrap_or(rest)
}

/// Makes `Table::id` from the handles of the table and of its two sets of hosts. The kernel never
/// gives a handle out twice.
pub fn id(table: &str) -> String {
    let handle = |text: Option<&str>| {
        let number = text.and_then(|it| it.lines().next()?.rsplit(' ').next()?.parse().ok());
        number.map_or("-".to_owned(), |number: u64| number.to_string())
    };
    [Some(table), definition(table, "host4"), definition(table, "host6")].map(handle).join(".")
}

/// The masks of the sets in a table that are named as ours are.
pub fn masks(table: &str) -> impl Iterator<Item = Network> + '_ {
    table.lines().filter_map(|line| {
        let name = line.strip_prefix("\tset ")?.split(' ').next()?;
        let length =
            name.split_once('_').map_or(Some(u8::MAX), |(_, length)| length.parse().ok())?;
        [false, true]
            .map(|is_ipv6| mask(is_ipv6, length))
            .into_iter()
            .find(|&it| set_name(it) == name)
    })
}

/// Reads the elements of our sets. A listing made with `-s` has no times left.
pub fn contents(table: &str) -> Contents {
    let mut contents = Contents::default();
    for mask in masks(table) {
        let list =
            definition(table, &set_name(mask)).and_then(|body| body.split_once("elements = {"));
        for mut words in list.map_or("", |(_, list)| list).split(',').map(str::split_whitespace) {
            let Some(address) = words.next().and_then(|it| it.parse().ok()) else { continue };
            let network = Network::new(address, mask.length());
            contents.entries.insert(network);
            if let Some(left) = words.skip_while(|it| *it != "expires").nth(1).and_then(seconds) {
                contents.time_left.insert(network, left * SECOND);
            }
        }
    }
    contents
}

/// Reads the listing of one of the sets for cuts.
pub fn peers(set: &str) -> impl Iterator<Item = SocketAddr> + '_ {
    set.split_once("elements = {").map_or("", |(_, list)| list).split(',').filter_map(|element| {
        let mut words = element.split_whitespace();
        Some(SocketAddr::new(words.next()?.parse().ok()?, words.nth(1)?.parse().ok()?))
    })
}

/// A set's own timeout in seconds.
pub fn default_timeout(table: &str, set: &str) -> Option<i64> {
    seconds(definition(table, set)?.lines().find_map(|line| line.trim().strip_prefix("timeout "))?)
}

/// nft writes a time like `1d2h30m5ms`.
fn seconds(text: &str) -> Option<i64> {
    let parts = text.split_inclusive(|character: char| !character.is_ascii_digit());
    // Milliseconds come last and are dropped. Their two letters make two parts.
    let units = text.matches(char::is_alphabetic).count() - 2 * usize::from(text.ends_with("ms"));
    parts.take(units).map(|part| parse_length(part).ok().map(whole_seconds)).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    const RULESET: &str = "table inet lockout2 { # handle 1\n\tset net4_8 { # handle 1\n\t}\n}\n\
        table inet lockout { # handle 7\n\
        \tset host4 { # handle 2\n\t\ttimeout 1d2h30m5ms\n\
        \t\telements = { 203.0.113.4 expires 1h, 203.0.113.5 timeout 1h,\n\t\t\t     203.0.113.6 }\n\t}\n\n\
        \tset net6_64 { # handle 6\n\t\telements = { 2001:db8:: }\n\t}\n\n\
        \tset friends { # handle 9\n\t\telements = { 203.0.113.9 }\n\t}\n}\n";

    #[test]
    fn reads_only_our_sets_of_our_table() {
        let ours = table(RULESET, "lockout");
        let listed: Vec<String> = contents(ours).entries.iter().map(Network::to_string).collect();
        assert_eq!(listed, ["203.0.113.4", "203.0.113.5", "203.0.113.6", "2001:db8::/64"]);
        assert_eq!(contents(ours).time_left.into_values().collect::<Vec<i64>>(), [3_600_000]);
        assert_eq!(id(ours), "7.2.-");
        assert_eq!(default_timeout(ours, "host4"), Some(95_400));
        assert_eq!(default_timeout(ours, "net6_64"), None);
        assert_eq!(table(RULESET, "lock"), "");
    }
}
