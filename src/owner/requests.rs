//! What the owner does for `-block`, `-unblock` and `-status`.

use super::core::{Core, OWN};
use super::protocol::Reply;
use super::Owner;
use crate::base::network::Network;
use crate::base::time::{brief, Millis};
use crate::ledger::blocks::{Block, BlockState, Delivery};
use crate::ledger::change::ON_REQUEST;
use crate::ledger::policy::FilterId;
use crate::report::tally::increase;
use crate::state::format::{self, Summary};

impl Owner {
    /// Without a `length`, for as long as a first offence under the owner's own settings.
    pub(super) fn block(&mut self, id: FilterId, network: Network, length: Option<Millis>) {
        self.refresh_own_addresses();
        if self.core.ledger.exempt().protects(&network) {
            self.peers
                .entry(id)
                .and_modify(|peer| peer.refusal = Some(crate::report::messages::exempt(network)));
            return;
        }
        let own = self.peers.get(&OWN).and_then(|peer| peer.profile.as_ref());
        let length = length.or_else(|| own?.policy.first_ban());
        if let Some(ban) = self.core.ledger.block_by_hand(network, length, id, self.now) {
            let left = if ban.is_for_ever() {
                "ever".to_owned()
            } else {
                format!("another {}", brief(ban.until - self.now))
            };
            self.rounds.restore(network);
            self.peers.entry(id).and_modify(|peer| peer.awaited.extend([network]));
            self.tell(
                id,
                Reply::Stderr(format!(
                    "{network} is already blocked for {left}, and a block never gets shorter"
                )),
            );
        }
    }

    /// `held` are the firewall's entries that overlap the network, if it can be listed.
    pub(super) fn unblock(&mut self, id: FilterId, network: Network, held: Option<Vec<Network>>) {
        self.refresh_own_addresses();
        let (is_collector, ledger) = (self.has_collector(), &mut self.core.ledger);
        let own = self.peers.get(&OWN).and_then(|peer| peer.profile.as_ref());
        let counted_as = own
            .filter(|_| network.is_host())
            .map_or(network, |it| it.policy.network_of(network.address(), ledger.exempt()));
        let request = Block::after(None, ON_REQUEST, id, self.now);
        let mut freed = ledger.release(network, ON_REQUEST, id, self.now);
        // A wider entry that rlockout would not have made is the administrator's own.
        let (ours, wider): (Vec<Network>, Vec<Network>) = held
            .iter()
            .flatten()
            .partition(|&&it| it.length() >= network.length() || it == counted_as);
        // The hosts of a fleet may have blocks that their collector does not know.
        for unrecorded in ours
            .into_iter()
            .chain(Some(counted_as).filter(|_| is_collector && freed.is_empty()))
            .collect::<Vec<Network>>()
        {
            ledger.release_unrecorded(unrecorded, request);
            freed.push(unrecorded);
        }
        let mut remarks: Vec<String> = Vec::new();
        if freed.is_empty() && held.is_none() {
            ledger.release_unrecorded(counted_as, Block { delivery: Delivery::Missing, ..request });
            remarks.push(format!("{network} is not blocked, as far as rlockout knows; the firewall cannot be listed, so it is told all the same"));
        } else if freed.is_empty() && wider.is_empty() {
            remarks.push(format!("{network} is not blocked"));
        }
        let stays = wider
            .iter()
            .filter(|it| ledger.block(it).is_none_or(|block| block.state != BlockState::Over));
        remarks.extend(stays.map(|it| format!("{network} is still blocked by the entry {it}; to take that out, give -unblock {it}")));
        remarks.into_iter().for_each(|remark| self.tell(id, Reply::Stderr(remark)));
    }

    pub(super) fn status(&mut self) -> Reply {
        let Core { ledger, summary, clock, .. } = &mut self.core;
        increase(&mut summary.totals.evictions, ledger.take_evictions());
        let mut state = Vec::new();
        // Writing to memory cannot fail.
        let _ = format::begin(&mut state, ledger.key()).and_then(|()| {
            format::append(
                &mut state,
                &clock.read(),
                (&Summary::default(), summary),
                ledger.records(),
            )
        });
        let filters = self
            .peers
            .values()
            .filter(|peer| peer.is_filter)
            .filter_map(|peer| peer.profile.clone());
        Reply::State { filters: filters.collect(), state }
    }
}
