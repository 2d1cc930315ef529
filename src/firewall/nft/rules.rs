//! Makes what is missing of our nft table: its sets, the rules that drop new connections to this
//! host and to ports that it publishes for containers, and those that reset single connections.
//!
//! That takes a reading of the rules that are there, so it runs in a short-lived child.

use super::listing::{self, definition, mask, masks, set_name};
use crate::base::error::Error;
use crate::base::network::Network;
use crate::firewall::backends::serve_parent;
use crate::firewall::refusal::{tolerate, Outcome};
use crate::firewall::target::Firewall;
use std::collections::BTreeSet;
use std::ffi::OsString;

pub const INPUT: &str = "rlockout";
pub const INPUT_HOOK: &str = "{ type filter hook input priority -10; }";
const FORWARD: &str = "rlockout_forward";
const OUR_CHAIN: &str = "chain rlockout {";
pub const CUT_SETS: [&str; 2] = ["cut4", "cut6"];
const CUT_SET_SIZE: usize = 65_536;
/// Each chain's name, its hook, and a further condition for its rules.
const CUT_CHAINS: [(&str, &str, &str); 2] =
    [("rlockout_cut", "input", ""), ("rlockout_cut_forward", "forward", "ct status dnat ")];

/// The work of the child. Its arguments are the id of the table in which the parent has last seen our
/// chain, and the masks of the sets that it needs. It prints a line of words for what it has found,
/// and then the table's sets.
pub fn serve(arguments: &[OsString]) -> Result<(), Error> {
    let mut words = arguments.iter().filter_map(|word| word.to_str());
    let our_table = words.next().unwrap_or_default();
    let needed = words.filter_map(|word| word.parse().ok()).collect();
    serve_parent(|firewall| complete(firewall, our_table, needed))
}

fn complete(
    firewall: &Firewall,
    our_table: &str,
    mut needed: BTreeSet<Network>,
) -> Outcome<String> {
    let (nft, (_, table)) = (firewall.tool(), firewall.target.flag().unwrap_or_default());
    let apply = |script: &str| nft.run(&["-f", "-"], script);
    let mut outline = listing::outline(&nft, &table)?;
    let has_our_chain = outline.contains(OUR_CHAIN) || listing::id(&outline) == our_table;
    let for_input = without_forward(&outline);
    let missing = |mask| missing_parts(&table, mask, &for_input, has_our_chain, firewall.kills);
    // A set for a new prefix length is no loss.
    let was_lost = outline.is_empty() || masks(&outline).any(|mask| !missing(mask).is_empty());
    needed.extend(masks(&outline));
    let parts: String = needed.into_iter().map(missing).collect();
    if !parts.is_empty() {
        let start =
            format!("add table inet {table}\nadd chain inet {table} {INPUT} {INPUT_HOOK}\n");
        tolerate(apply(&(start + &parts)), &["file exists"])?;
        outline = listing::outline(&nft, &table)?;
    }
    // The other chains each have their own call, so that a kernel which refuses one still blocks.
    // The inspection and the next cut report such a refusal.
    if lacks_forward(&outline) {
        let _ = apply(&forward(&table, &outline, firewall.kills));
    }
    let resets = firewall.cuts && is_ours(&outline);
    if resets && has_cut_sets(&outline) && !has_cut_rules(&outline) {
        let _ = apply(&for_cuts(&table));
    }
    let found = [("lost ", was_lost), ("chain ", outline.contains(OUR_CHAIN)), ("resets ", resets)];
    let found: String = found.iter().filter(|it| it.1).map(|it| it.0).collect();
    Ok(format!("{found}\n{}", listing::without_chains(&outline)))
}

/// The script that makes whatever is missing of a set and its rules. In a table without our chain an
/// existing set is the administrator's, and gets no rule.
fn missing_parts(
    table: &str,
    mask: Network,
    outline: &str,
    has_our_chain: bool,
    kills: bool,
) -> String {
    let (set, rules) = (set_name(mask), rules(&format!("{table} {INPUT}"), mask, kills));
    let kind = if mask.is_ipv6() { "ipv6_addr" } else { "ipv4_addr" };
    match definition(outline, &set) {
        // `create` fails the whole script if the set exists by now, so no rule is added twice.
        None => format!(
            "create set inet {table} {set} {{ type {kind}; flags timeout; timeout 1d; }}\n{rules}"
        ),
        Some(_) if has_our_chain && !outline.contains(&format!("@{set} ")) => rules,
        Some(_) => String::new(),
    }
}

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

/// The body of a chain in a table's listing; empty if it is not there.
pub fn chain<'a>(listing: &'a str, name: &str) -> &'a str {
    let rest = listing.split_once(&format!("\tchain {name} {{")).map_or("", |(_, rest)| rest);
    rest.split("\n\t}").next().unwrap_or(rest)
}

fn uses(outline: &str, name: &str, mask: Network) -> bool {
    chain(outline, name).contains(&format!("@{} ", set_name(mask)))
}

/// Whether rlockout has made the table's rules, and not an administrator.
pub fn is_ours(outline: &str) -> bool {
    uses(outline, INPUT, mask(false, 32))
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
fn forward(table: &str, outline: &str, kills: bool) -> String {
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

fn has_cut_sets(outline: &str) -> bool {
    CUT_SETS.iter().any(|set| definition(outline, set).is_some())
}

fn has_cut_rules(outline: &str) -> bool {
    let has_both = |rules: &str| CUT_SETS.iter().all(|set| rules.contains(&format!("@{set} ")));
    CUT_CHAINS.iter().all(|(name, ..)| has_both(chain(outline, name)))
}

/// The script that makes the sets and chains for cuts, which can be applied twice. The rules let
/// the client's own reset pass, since that closes the server's socket.
pub fn for_cuts(table: &str) -> String {
    let mut script = String::new();
    for (set, kind) in CUT_SETS.iter().zip(["ipv4_addr", "ipv6_addr"]) {
        script += &format!(
            "add set inet {table} {set} {{ type {kind} . inet_service; \
             flags timeout; size {CUT_SET_SIZE}; }}\n"
        );
    }
    for (name, hook, condition) in CUT_CHAINS {
        script += &format!(
            "add chain inet {table} {name} {{ type filter hook {hook} priority -9; }}\n\
             flush chain inet {table} {name}\n"
        );
        for (set, family) in CUT_SETS.iter().zip(["ip", "ip6"]) {
            script += &format!(
                "add rule inet {table} {name} {condition}{family} saddr . tcp sport @{set} \
                 tcp flags & rst == 0 reject with tcp reset\n"
            );
        }
    }
    script
}
