//! The rules by which our nft table drops new connections: to this host, and to ports that it
//! publishes for containers.

use super::listing::{chain, masks, set_name};
use crate::base::network::Network;

pub const INPUT: &str = "rlockout";
pub const INPUT_HOOK: &str = "{ type filter hook input priority -10; }";
pub const FORWARD: &str = "rlockout_forward";

fn rules(start: &str, mask: Network, kills: bool) -> String {
    let family = if mask.is_ipv6() { "ip6" } else { "ip" };
    let masked = if mask.is_host() { String::new() } else { format!(" & {}", mask.address()) };
    let rule = format!("add rule inet {start} {family} saddr{masked} @{}", set_name(mask));
    // A connection older than the table looks new to conntrack, but it sends no SYN.
    match kills {
        true => format!("{rule} ct state new,invalid drop\n"),
        false => format!(
            "{rule} tcp flags & (syn | ack) == syn drop\n\
             {rule} meta l4proto {{ udp, sctp }} ct state new drop\n"
        ),
    }
}

pub fn input(table: &str, mask: Network, kills: bool) -> String {
    rules(&format!("{table} {INPUT}"), mask, kills)
}

pub fn uses(outline: &str, name: &str, mask: Network) -> bool {
    chain(outline, name).contains(&format!("@{} ", set_name(mask)))
}

/// The masks of the sets whose rules are ours, and not an administrator's.
pub fn our_masks(outline: &str) -> impl Iterator<Item = Network> + '_ {
    masks(outline).filter(|&mask| uses(outline, INPUT, mask))
}

pub fn lacks_forward(outline: &str) -> bool {
    our_masks(outline).any(|mask| !uses(outline, FORWARD, mask))
}

/// The script that writes the whole forward chain anew, so it can be applied twice. Its rules match
/// only DNAT, and leave routed packets alone.
pub fn forward(table: &str, outline: &str, kills: bool) -> String {
    let start = format!("{table} {FORWARD} ct status dnat");
    let rules: String = our_masks(outline).map(|mask| rules(&start, mask, kills)).collect();
    format!(
        "add chain inet {table} {FORWARD} {{ type filter hook forward priority -10; }}\n\
         flush chain inet {table} {FORWARD}\n{rules}"
    )
}

/// Leaves out the forward chain, whose rules do not guard the host itself.
pub fn without_forward(outline: &str) -> String {
    outline.replacen(chain(outline, FORWARD), "", 1)
}
