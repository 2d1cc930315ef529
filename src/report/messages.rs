//! The wording of decisions in syslog. Scripts read these, so it does not change.

use crate::base::event::RuleName;
use crate::base::network::{Network, BLOCK_LIMIT};
use crate::base::text::counted;
use crate::base::time::{whole_seconds, Millis};
use crate::input::lines::LINE_LIMIT;
use crate::ledger::block::{is_remote, Block, BlockState};
use crate::ledger::change::ON_REQUEST;
use std::fmt::Display;

pub fn decision(network: Network, block: &Block) -> String {
    let (rule, seconds) = (block.rule, whole_seconds(block.announced_length()));
    let prefix = if is_remote(rule) { "following the collector: " } else { "" };
    let message = match block.state {
        BlockState::Untimed => format!("blocked {network} by {rule}"),
        BlockState::Banned if block.is_for_ever() => {
            format!("blocked {network} for ever by {rule}")
        }
        BlockState::Banned => format!("blocked {network} for {seconds} seconds by {rule}"),
        BlockState::Over if rule == ON_REQUEST => format!("unblocked {network} on request"),
        BlockState::Over => format!("unblocked {network}"),
    };
    format!("{prefix}{message}")
}

/// A collector logs this to renew a block on its hosts, where it would otherwise end.
pub fn renewal(network: Network, block: &Block, now: Millis) -> Option<String> {
    let (rule, seconds) = (block.rule, whole_seconds(block.until - now));
    match block.state {
        _ if is_remote(rule) => None,
        BlockState::Untimed => Some(format!("still blocking {network} by {rule}")),
        BlockState::Banned => {
            Some(format!("still blocking {network} for {seconds} seconds by {rule}"))
        }
        BlockState::Over => None,
    }
}

pub fn counted_failures(network: Network, rule: RuleName, failures: u32, pending: usize) -> String {
    let state =
        if pending == 0 { "already blocked".to_owned() } else { format!("{pending} so far") };
    format!("counted {} of {network} by {rule}, {state}", counted(failures, "failure"))
}

pub fn exempt(network: Network) -> String {
    format!("cannot block {network}: it is or holds an ignored address, one of this host's own, or a default gateway")
}

pub fn gateway(network: Network) -> String {
    format!(
        "not protecting: the failures come from {network}, the default gateway, whose block could shut everyone out; \
         have the router, proxy or container runtime pass on the clients' own addresses"
    )
}

pub fn no_room(network: impl Display) -> String {
    format!("cannot block {network}: {BLOCK_LIMIT} bans are live, which is the limit; shorten them, or block by network")
}

pub fn long_lines(count: u64) -> String {
    format!("dropped {} longer than the limit of {LINE_LIMIT} bytes", counted(count, "line"))
}

pub fn host_names(rule: RuleName) -> String {
    format!(
        "failures keep coming without an address, by {rule}, and count against nobody; \
         if the daemon logs host names, turn its name lookups off, as sshd's \"UseDNS no\" does"
    )
}

pub fn cannot_cut(cause: &str) -> String {
    format!("guessers keep their open connections: {cause}; or give -spare")
}

pub fn leak(network: impl Display) -> String {
    format!(
        "not protecting: {network} is blocked, but goes on opening connections; likely no rule uses the table, \
         an earlier rule lets it in, the rule is for another port or family, or it comes through a proxy or a forwarded port; run -check"
    )
}
