//! What the owner does for each request of a filter or a command.

use super::filter_info::FilterInfo;
use super::follower::Backlog;
use super::peers::{Finish, HeldStatus};
use super::protocol::{Reply, Request};
use super::{Owner, OWN};
use crate::base::network::Network;
use crate::base::time::{brief, Millis};
use crate::ledger::block::{Block, BlockState, Delivery};
use crate::ledger::change::ON_REQUEST;
use crate::ledger::policy::FilterId;
use crate::report::totals::increase;
use crate::report::{lockout_log, messages};
use crate::state::format::{self, Summary};

impl Owner {
    pub(super) fn handle(&mut self, id: FilterId, request: Request) {
        let (now, context) = (self.context.now(), &mut self.context);
        let Some(peer) = self.peers.by_id.get_mut(&id) else { return };
        let counted = peer.sender.and_then(|sender| context.summary.filters.get_mut(&sender));
        match (request, counted) {
            (Request::Join { sender, saved }, _) => {
                (peer.sender, peer.is_filter, peer.acknowledged) = (Some(sender), true, saved);
                let counted = context.summary.filters.entry(sender).or_default();
                counted.events = counted.events.max(saved);
                let key = context.ledger.key();
                self.saver.save_now(now);
                self.keep_announced(|other| other != sender);
                let is_filter = self.peers.by_id.get(&OWN).is_some_and(|own| own.is_filter);
                self.tell(id, Reply::Welcome { key, is_filter });
            }
            (Request::FilterInfo(info), _) => self.set_info(id, *info),
            (Request::Event(number, source, event), Some(counted)) => {
                let is_counted = number <= counted.events;
                counted.events = counted.events.max(number);
                self.record(id, source, &event, is_counted);
                self.saver.save_soon();
            }
            (Request::Lines(lines), Some(counted)) => {
                increase(&mut context.summary.totals.lines, lines.saturating_sub(counted.lines));
                counted.lines = counted.lines.max(lines);
            }
            (Request::Event(..) | Request::Lines(_), None) => {}
            (Request::Seen(service), _) => context.summary.note_line(service, context.moment.wall),
            (Request::Block(network, length), _) => self.block(id, network, length),
            (Request::Unblock(network, entries), _) => self.unblock(id, network, entries),
            (Request::Dump, _) => {
                let text = lockout_log::dump(&context.ledger.listing(now, 0), now);
                self.tell(id, Reply::Dump(text));
            }
            (Request::Recheck, _) => {
                peer.rechecks = true;
                self.saver.save_by(now);
                self.reconciler.recheck(context);
            }
            (Request::Status, _) => self.status(id),
            (Request::Finish, _) => {
                peer.finish = Some(Finish { since: now, save: None });
                self.reconciler.hurry(now);
            }
        }
    }

    /// Goes on from where this process stood as a follower. Of what it sent to the previous owner,
    /// only what that owner did not save is counted.
    pub(super) fn take_over(&mut self, backlog: &Backlog) {
        let saved = backlog.take_saved(&mut self.context.summary);
        for (number, source, event) in backlog.numbered_events() {
            self.record(OWN, source, &event, number <= saved.events);
        }
        self.count_lines(backlog.lines().saturating_sub(saved.lines));
        self.saver.save_now(self.context.now());
    }

    fn set_info(&mut self, id: FilterId, mut info: FilterInfo) {
        info.policy.filter = id;
        self.context.ledger.make_room_for(&info.policy);
        let Some(peer) = self.peers.by_id.get_mut(&id) else { return };
        let old = peer.info.replace(info.clone());
        for fault in old.iter().flat_map(|it| &it.faults) {
            if info.faults.iter().all(|it| it.kind != fault.kind) {
                self.context.note_cleared(&fault.kind);
            }
        }
        let is_new_firewall = old.as_ref().is_none_or(|old| old.firewall != info.firewall);
        if let Some(fault) = self.peers.other_firewall(id).filter(|_| is_new_firewall) {
            self.tell(id, Reply::Warning(fault.to_string()));
        }
        // Only a reload narrows what is kept. A filter that has ended may be about to start again.
        if old.is_some_and(|old| old.policy != info.policy) {
            let policies = Vec::from_iter(self.peers.infos().map(|it| &it.policy));
            self.context.ledger.keep_only_for(&policies, self.context.now());
            self.saver.rewrite(self.context.now());
        }
        self.update_exempt();
    }

    /// Routes the changes that a command has just made. It fails if the ledger had no room for one.
    fn carry_out(&mut self, id: FilterId) {
        if let (Some(network), Some(peer)) = (self.route_changes(), self.peers.by_id.get_mut(&id)) {
            peer.refusal = Some(messages::no_room(network));
        }
    }

    /// Without a `length`, the block lasts as long as a first ban under the owner's own settings.
    fn block(&mut self, id: FilterId, network: Network, length: Option<Millis>) {
        self.route_changes();
        let length = length.or_else(|| self.peers.info(OWN)?.policy.first_ban());
        let (ledger, now) = (&mut self.context.ledger, self.context.moment.now);
        let Some(peer) = self.peers.by_id.get_mut(&id) else { return };
        if ledger.exempt().protects(&network) {
            peer.refusal = Some(messages::exempt(network));
        } else if let Some(longer) = ledger.block_by_hand(network, length, id, now) {
            let left = match longer.is_for_ever() {
                true => "ever".to_owned(),
                false => format!("another {}", brief(longer.until - now)),
            };
            self.reconciler.repeat(network, id, &self.context);
            let remark =
                format!("{network} is already blocked for {left}, and a block never gets shorter");
            self.tell(id, Reply::Stderr(remark));
        }
        self.carry_out(id);
    }

    /// `entries` are those of the table that overlap the network. None if it cannot be listed.
    fn unblock(&mut self, id: FilterId, network: Network, entries: Option<Vec<Network>>) {
        self.route_changes();
        let (ledger, now) = (&mut self.context.ledger, self.context.moment.now);
        let own = self.peers.info(OWN).filter(|_| network.is_host());
        let counted_as =
            own.map_or(network, |it| it.policy.network_of(network.address(), ledger.exempt()));
        let request = Block::after(None, ON_REQUEST, id, now);
        let released = ledger.release(network, ON_REQUEST, id, now);
        // A wider entry that rlockout would not have made is the administrator's own.
        let is_ours =
            |entry: &&Network| entry.length() >= network.length() || **entry == counted_as;
        let (mut ours, wider): (Vec<Network>, Vec<Network>) =
            entries.iter().flatten().partition(is_ours);
        // A collector's hosts may have blocks that it does not know.
        if self.peers.has_collector() && released.is_empty() {
            ours.push(counted_as);
        }
        ours.iter().for_each(|&entry| ledger.blocks_mut().release_unrecorded(entry, request));
        let (was_unknown, mut remarks) = (released.is_empty() && ours.is_empty(), Vec::new());
        if was_unknown && entries.is_none() {
            let unannounced = Block { delivery: Delivery::Missing, ..request };
            ledger.blocks_mut().release_unrecorded(counted_as, unannounced);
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
        remarks.into_iter().for_each(|remark| self.tell(id, Reply::Stderr(remark)));
        self.carry_out(id);
    }

    /// Answers with the running filters, and with the ledger in the form of a state file.
    fn status(&mut self, id: FilterId) {
        let (now, context) = (self.context.now(), &mut self.context);
        increase(&mut context.summary.totals.evictions, context.ledger.take_evictions());
        let (mut state, summaries) = (Vec::new(), (&Summary::default(), &context.summary));
        // Writing to memory cannot fail.
        let _ = format::begin(&mut state, context.ledger.key());
        let _ = format::append(&mut state, &context.moment, summaries, context.ledger.records());
        let filters = self.peers.filters().map(|(_, info)| info.clone()).collect();
        if let Some(peer) = self.peers.by_id.get_mut(&id) {
            let (reply, save) = (Reply::State { filters, state }, self.saver.save_now(now));
            peer.status = Some(HeldStatus { reply, since: now, save });
        }
    }
}
