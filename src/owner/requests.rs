//! What the owner does for `-block`, `-unblock`, `-status` and SIGUSR1.

use super::dispatcher::Dispatcher;
use super::peers::Peers;
use super::protocol::Reply;
use super::shared::{Shared, OWN};
use super::writer::Writer;
use crate::base::network::Network;
use crate::base::time::{brief, Millis};
use crate::ledger::block::{Block, BlockState, Delivery};
use crate::ledger::change::ON_REQUEST;
use crate::ledger::policy::FilterId;
use crate::report::totals::increase;
use crate::report::{lockout_log, messages};
use crate::state::format::{self, Summary};

/// Without a `length`, the block lasts as long as a first ban under the owner's own settings.
pub fn block(
    id: FilterId,
    network: Network,
    length: Option<Millis>,
    peers: &mut Peers,
    shared: &mut Shared,
    dispatcher: &mut Dispatcher,
) {
    let length = length.or_else(|| peers.info(OWN)?.policy.first_ban());
    let Some(peer) = peers.get_mut(id) else { return };
    if shared.ledger.exempt().protects(&network) {
        peer.refusal = Some(messages::exempt(network));
    } else if let Some(longer) = shared.ledger.block_by_hand(network, length, id, shared.now) {
        let left = match longer.is_for_ever() {
            true => "ever".to_owned(),
            false => format!("another {}", brief(longer.until - shared.now)),
        };
        dispatcher.restore(network);
        peer.awaited.insert(network);
        let remark =
            format!("{network} is already blocked for {left}, and a block never gets shorter");
        peer.tell(Reply::Stderr(remark), shared);
    }
}

/// `entries` are those of the table that overlap the network. None if it cannot be listed.
pub fn unblock(
    id: FilterId,
    network: Network,
    entries: Option<Vec<Network>>,
    peers: &mut Peers,
    shared: &mut Shared,
) {
    let Shared { ledger, now, .. } = shared;
    let own = peers.info(OWN).filter(|_| network.is_host());
    let counted_as =
        own.map_or(network, |it| it.policy.network_of(network.address(), ledger.exempt()));
    let request = Block::after(None, ON_REQUEST, id, *now);
    let released = ledger.release(network, ON_REQUEST, id, *now);
    // A wider entry that rlockout would not have made is the administrator's own.
    let is_ours = |entry: &&Network| entry.length() >= network.length() || **entry == counted_as;
    let (mut ours, wider): (Vec<Network>, Vec<Network>) =
        entries.iter().flatten().partition(is_ours);
    // A collector's hosts may have blocks that it does not know.
    if peers.has_collector() && released.is_empty() {
        ours.push(counted_as);
    }
    ours.iter().for_each(|&entry| ledger.blocks_mut().release_unrecorded(entry, request));
    let (was_unknown, mut remarks) = (released.is_empty() && ours.is_empty(), Vec::new());
    if was_unknown && entries.is_none() {
        ledger
            .blocks_mut()
            .release_unrecorded(counted_as, Block { delivery: Delivery::Missing, ..request });
        remarks.push(format!(
            "{network} is not blocked, as far as rlockout knows; \
             the firewall cannot be listed, so it is told all the same"
        ));
    } else if was_unknown && wider.is_empty() {
        remarks.push(format!("{network} is not blocked"));
    }
    let stays = |it: &&Network| ledger.block(it).is_none_or(|it| it.state != BlockState::Over);
    remarks.extend(wider.iter().filter(stays).map(|it| {
        format!(
            "{network} is still blocked by the entry {it}; to take that out, give -unblock {it}"
        )
    }));
    remarks.into_iter().for_each(|remark| peers.tell(id, Reply::Stderr(remark), shared));
}

/// Answers with the running filters, and with the ledger in the form of a state file.
pub fn status(id: FilterId, peers: &mut Peers, shared: &mut Shared, writer: &mut Writer) {
    let Shared { ledger, summary, clock, now, .. } = shared;
    increase(&mut summary.totals.evictions, ledger.take_evictions());
    let (mut state, summaries) = (Vec::new(), (&Summary::default(), &*summary));
    // Writing to memory cannot fail.
    let _ = format::begin(&mut state, ledger.key());
    let _ = format::append(&mut state, &clock.read(), summaries, ledger.records());
    let filters = peers.filters().map(|(_, info)| info.clone()).collect();
    if let Some(peer) = peers.get_mut(id) {
        peer.hold_status(Reply::State { filters, state }, writer.save_now(*now), *now);
    }
}

pub fn dump(Shared { ledger, now, .. }: &Shared) -> Reply {
    Reply::Dump(lockout_log::dump(&ledger.listing(*now, 0), *now))
}
