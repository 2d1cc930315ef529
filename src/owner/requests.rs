//! What the owner does for each request of a filter or a command.

use super::filter_info::FilterInfo;
use super::protocol::{Reply, Request, Sink};
use super::{saver, Owner, OWN};
use crate::base::network::Network;
use crate::base::time::{brief, Millis};
use crate::ledger::block::{Block, BlockState, Delivery};
use crate::ledger::change::ON_REQUEST;
use crate::ledger::policy::FilterId;
use crate::report::totals::increase;
use crate::report::{lockout_log, messages};

impl Owner {
    /// A peer is listed from its first request on.
    pub(super) fn handle(&mut self, id: FilterId, request: Request) {
        let (now, context) = (self.context.now(), &mut self.context);
        let peer = self.peers.by_id.entry(id).or_default();
        let counted = peer.sender.and_then(|sender| context.summary.filters.get_mut(&sender));
        match (request, counted) {
            (Request::Join { sender, saved, answers }, _) => {
                (peer.sender, peer.acknowledged) = (Some(sender), saved);
                (peer.is_filter, peer.answers_pings) = (true, answers);
                let counted = context.summary.filters.entry(sender).or_default();
                counted.events = counted.events.max(saved);
                let is_filter = self.peers.by_id.get(&OWN).is_some_and(|own| own.is_filter);
                context.replies.push((id, Reply::Welcome { key: context.ledger.key(), is_filter }));
                self.saver.save_now();
                self.peers.announced.remove(&sender);
                self.update_filters();
            }
            (Request::Pong, _) => peer.pinged = None,
            (Request::FilterInfo(info), _) => self.set_info(id, *info),
            (Request::Event(number, source, event), Some(counted)) => {
                let is_old = number <= counted.events;
                counted.events = counted.events.max(number);
                self.record(id, source, &event, is_old);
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
                context.tell(id, Sink::Dump, text);
            }
            (Request::Recheck, _) => {
                peer.rechecks = true;
                self.saver.save_by(now);
                self.lookups.recheck(context);
                self.reconciler.recheck(context);
            }
            (Request::Status, _) => {
                increase(&mut context.summary.totals.evictions, context.ledger.take_evictions());
                let filters = self.peers.filters().map(|(_, info)| info.clone()).collect();
                let status = Reply::State { filters, state: saver::snapshot(context).0 };
                let save = self.saver.save_now();
                self.peers.by_id.entry(id).or_default().status = Some((now, status, save));
                self.peers.ping(context);
            }
            (Request::Finish, _) => {
                peer.finish = Some((now, None));
                self.reconciler.hurry(now);
            }
        }
    }

    /// Goes on from where this process stood as a follower, by taking its requests as those of any
    /// other. So only what the previous owner did not save is counted.
    pub(super) fn take_over(&mut self, requests: impl Iterator<Item = Request>) {
        requests.for_each(|request| self.handle(OWN, request));
        if let Some(sender) = self.peers.by_id.get_mut(&OWN).and_then(|own| own.sender.take()) {
            self.context.summary.filters.remove(&sender);
        }
    }

    pub(super) fn disconnect(&mut self, id: FilterId) {
        let Some(peer) = self.peers.by_id.remove(&id) else { return };
        if let Some(sender) = peer.sender {
            self.context.summary.filters.remove(&sender);
            self.saver.save_soon();
        }
        if peer.info.is_some() {
            self.update_filters();
        }
    }

    /// Forgets the announced filters that have ended without connecting.
    pub(super) fn keep_announced(&mut self, is_running: impl Fn(u64) -> bool) {
        let before = self.peers.announced.len();
        self.peers.announced.retain(|&sender, _| is_running(sender));
        if self.peers.announced.len() < before {
            self.update_filters();
        }
    }

    fn set_info(&mut self, id: FilterId, mut info: FilterInfo) {
        let context = &mut self.context;
        info.policy.filter = id;
        context.ledger.make_room_for(&info.policy);
        let old = self.peers.by_id.entry(id).or_default().info.replace(info.clone());
        let is_new_firewall = old.as_ref().is_none_or(|old| old.firewall != info.firewall);
        if let Some(fault) = self.peers.other_firewall(id).filter(|_| is_new_firewall) {
            context.tell(id, Sink::Warning, fault.to_string());
        }
        // Only a reload narrows what is kept. A filter that has ended may be about to start again.
        if old.is_some_and(|old| old.policy != info.policy) {
            let policies = Vec::from_iter(self.peers.infos().map(|it| &it.policy));
            context.ledger.keep_only_for(&policies, context.now());
            self.saver.rewrite();
        }
        self.update_filters();
    }

    /// Without a `length`, the block lasts as long as a first ban under the owner's own settings.
    fn block(&mut self, id: FilterId, network: Network, length: Option<Millis>) {
        self.route_changes();
        let length = length.or_else(|| self.peers.info(OWN)?.policy.first_ban());
        let (ledger, now) = (&mut self.context.ledger, self.context.moment.now);
        let mut refusal = None;
        if ledger.exempt().protects(&network) {
            refusal = Some(messages::exempt(network));
        } else if let Some(longer) = ledger.block_by_hand(network, length, id, now) {
            let left = match longer.is_for_ever() {
                true => "ever".to_owned(),
                false => format!("another {}", brief(longer.until - now)),
            };
            self.reconciler.repeat(network);
            self.peers.await_change(id, network, &self.context);
            let remark =
                format!("{network} is already blocked for {left}, and a block never gets shorter");
            self.context.tell(id, Sink::Stderr, remark);
        }
        let refusal = refusal.or(self.route_changes().map(messages::no_room));
        self.peers.by_id.entry(id).or_default().refusal = refusal;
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
        remarks.into_iter().for_each(|remark| self.context.tell(id, Sink::Stderr, remark));
        let refusal = self.route_changes().map(messages::no_room);
        self.peers.by_id.entry(id).or_default().refusal = refusal;
    }
}
