//! The wording of decisions in syslog. Scripts read these, so it does not change.

use crate::ledger::relayed::is_relayed;
use crate::ledger::{Action, Order, ON_REQUEST};
use crate::network::Network;
use crate::rules::RuleName;
use crate::text::counted;
use crate::time::{whole_seconds, Millis};

pub fn decision(order: &Order) -> String {
    let Order { network, rule, .. } = *order;
    let message = match order.action {
        Action::Block => format!("blocked {network} by {rule}"),
        Action::Ban { length, .. } => {
            format!("blocked {network} for {} seconds by {rule}", whole_seconds(length))
        }
        Action::Unblock if rule == ON_REQUEST => format!("unblocked {network} on request"),
        Action::Unblock => format!("unblocked {network}"),
    };
    if is_relayed(rule) {
        format!("following the collector: {message}")
    } else {
        message
    }
}

/// A collector's word that a block goes on, for hosts on which it would otherwise end.
pub fn renewal(order: &Order, now: Millis) -> Option<String> {
    let Order { network, rule, .. } = *order;
    match order.action {
        _ if is_relayed(rule) => None,
        Action::Block => Some(format!("still blocking {network} by {rule}")),
        Action::Ban { until, .. } => Some(format!(
            "still blocking {network} for {} seconds by {rule}",
            whole_seconds(until - now)
        )),
        Action::Unblock => None,
    }
}

pub fn counted_failures(network: Network, rule: RuleName, failures: u32, pending: usize) -> String {
    let standing =
        if pending == 0 { "already blocked".to_owned() } else { format!("{pending} so far") };
    format!("counted {} of {network} by {rule}, {standing}", counted(failures, "failure"))
}

pub fn no_room(network: Network) -> String {
    let limit = crate::ledger::blocks::BLOCK_LIMIT;
    format!("cannot block {network}: {limit} bans are live, which is the limit; shorten them, or block by network")
}

pub fn long_lines(count: u64) -> String {
    format!(
        "dropped {} longer than the limit of {} bytes",
        counted(count, "line"),
        crate::input::lines::LINE_LIMIT
    )
}

pub const NO_HEADERS: &str = "no line has a syslog header that rlockout knows, so none counts; for a daemon's own file, give -tag with its name";
