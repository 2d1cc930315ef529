//! Announces what the ledger has decided: in syslog, and to the filter or command that it concerns.

use super::peers::Peers;
use super::protocol::Reply;
use super::shared::{Shared, OWN};
use crate::base::network::Network;
use crate::ledger::block::Block;
use crate::ledger::change::Change;
use crate::ledger::policy::FilterId;
use crate::report::{lockout_log, messages, notify};

/// Reports a change of the ledger that asks nothing of the firewall.
pub fn change(change: &Change, peers: &mut Peers, shared: &Shared) {
    let log = &shared.log;
    match *change {
        Change::Counted { filter, network, rule, failures, pending } => {
            let verbose = peers.info(filter).is_some_and(|it| it.verbose);
            if verbose {
                let message = messages::counted_failures(network, rule, failures, pending);
                peers.tell(filter, Reply::Detail(message), shared);
            }
            let line = || lockout_log::counted(network, rule, failures, pending, verbose);
            write_log_file(filter, line, peers, shared);
        }
        Change::Lapsed { network, after } => {
            write_log_file(OWN, || Some(lockout_log::lapsed(network, after)), peers, shared)
        }
        Change::Abandoned(network) => {
            log.fault("abandoned", format!("gave up on {network} after a day of refusals"))
        }
        Change::Gateway(network) => log.fault("gateway", messages::gateway(network)),
        Change::HostNames(rule) => log.warning(messages::host_names(rule)),
        Change::NoRoom(network) => log.fault("no room", messages::no_room(network)),
        Change::Block { .. } | Change::ReachedAgain(_) | Change::FailedWhileBlocked { .. } => {}
    }
}

/// Announces a block, or its end, once the firewall has taken it.
pub fn decision(network: Network, block: &Block, peers: &mut Peers, shared: &mut Shared) {
    let message = messages::decision(network, block);
    shared.summary.totals.count_decision(block);
    peers.copy_to_stderr(block.filter, &message, shared);
    shared.log.decision(message);
    if let Some(notifier) = peers.first_with(block.filter, |it| it.notifies) {
        peers.tell(notifier, Reply::Notify(notify::arguments(network, block)), shared);
    }
    write_log_file(block.filter, || Some(lockout_log::decision(network, block)), peers, shared);
}

/// Tells a collector's hosts that a block goes on.
pub fn renewal(network: Network, block: &Block, shared: &Shared) {
    if let Some(message) = messages::renewal(network, block, shared.now) {
        shared.log.decision(message);
    }
}

fn write_log_file(
    filter: FilterId,
    line: impl FnOnce() -> Option<String>,
    peers: &mut Peers,
    shared: &Shared,
) {
    let Some(writer) = peers.first_with(filter, |it| it.has_log_file) else { return };
    line().into_iter().for_each(|line| peers.tell(writer, Reply::LogFile(line), shared));
}
