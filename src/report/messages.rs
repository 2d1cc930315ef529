//! The wording of decisions in syslog. Scripts read these, so it does not change.

use crate::ledger::{Action, Order};
use crate::network::Network;
use crate::rules::RuleName;
use crate::text::counted;
use crate::time::whole_seconds;

pub fn decision(order: &Order) -> String {
    let Order { network, rule, .. } = order;
    match order.action {
        Action::Block => format!("blocked {network} by {rule}"),
        Action::Ban { length, .. } => {
            format!("blocked {network} for {} seconds by {rule}", whole_seconds(length))
        }
        Action::Unblock => format!("unblocked {network}"),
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
