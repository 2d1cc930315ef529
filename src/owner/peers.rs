//! Serves the other filters and the commands that have connected to the owner.

use super::channel::Channel;
use super::core::OWN;
use super::peer::{Peer, Waiting};
use super::profile::Profile;
use super::protocol::{Reply, Request};
use super::Owner;
use crate::base::time::{Millis, SECOND};
use crate::ledger::policy::FilterId;
use crate::report::tally::increase;
use crate::state::format::FILTER_LIMIT;
use crate::state::lock;
use crate::sys::{Interest, Poll};
use std::os::fd::AsFd;

/// How often a peer that waits hears that the owner is alive.
const HEARTBEAT: Millis = 2 * SECOND;

impl Owner {
    pub(super) fn register_peers(&self, poll: &mut Poll) {
        if let Some(listener) = self.listener.as_ref().filter(|_| self.peers.len() < FILTER_LIMIT) {
            poll.add(Interest::Read(listener.as_fd()));
        }
        for peer in self.peers.values() {
            peer.channel.iter().for_each(|channel| channel.register(poll));
            if peer.expects_an_answer() || self.counted_events(peer) > peer.acknowledged {
                poll.wake_in(SECOND / 4);
            }
        }
    }

    fn counted_events(&self, peer: &Peer) -> u64 {
        peer.sender.and_then(|id| self.core.summary.filters.get(&id)).map_or(0, |it| it.events)
    }

    pub(super) fn serve_peers(&mut self, poll: &Poll) {
        let ready = |peer: &Peer| peer.channel.as_ref().is_some_and(|it| it.is_ready(poll));
        let ids: Vec<FilterId> =
            self.peers.iter().filter(|(_, peer)| ready(peer)).map(|(&id, _)| id).collect();
        for id in ids {
            let Some(channel) = self.peers.get_mut(&id).and_then(|peer| peer.channel.as_mut())
            else {
                continue;
            };
            let (requests, is_open) = channel.receive(Request::decode);
            requests.into_iter().for_each(|request| self.obey(id, request));
            if !is_open {
                self.drop_peer(id);
            }
        }
        let listener = self.listener.as_ref().filter(|it| poll.is_ready(it.as_fd()));
        if let Some(((stream, _), state)) =
            listener.and_then(|it| it.accept().ok()).zip(self.state.as_ref())
        {
            if !lock::is_trusted_peer(state, &stream) {
                self.core.log.fault(
                    "stranger",
                    format!("{}: refused a caller who is another user", state.display()),
                );
            } else if let Ok(channel) = Channel::new(stream) {
                self.peers
                    .insert(self.next_peer, Peer { channel: Some(channel), ..Peer::default() });
                self.next_peer = self.next_peer.wrapping_add(1).max(OWN + 1);
            }
        }
    }

    fn drop_peer(&mut self, id: FilterId) {
        let Some(peer) = self.peers.remove(&id) else {
            return;
        };
        if let Some(sender) = peer.sender {
            self.core.summary.filters.remove(&sender);
            self.writer.schedule();
        }
        if peer.profile.is_some() {
            self.update_exempt();
        }
    }

    pub(super) fn obey(&mut self, id: FilterId, request: Request) {
        let Some(peer) = self.peers.get_mut(&id) else {
            return;
        };
        let counted = peer.sender.and_then(|sender| self.core.summary.filters.get_mut(&sender));
        match (request, counted) {
            (Request::Join { sender, saved }, _) => {
                (peer.sender, peer.is_filter, peer.acknowledged) = (Some(sender), true, saved);
                let counted = self.core.summary.filters.entry(sender).or_default();
                counted.events = counted.events.max(saved);
                self.writer.hurry(self.now);
                self.tell(id, Reply::Key(self.key()));
            }
            (Request::Profile(profile), _) => self.set_profile(id, *profile),
            (Request::Event(number, source, event), Some(counted)) => {
                let is_counted = number <= counted.events;
                counted.events = counted.events.max(number);
                self.record_for(id, source, &event, is_counted);
                self.writer.schedule();
            }
            (Request::Lines(lines), Some(counted)) => {
                increase(&mut self.core.summary.totals.lines, lines.saturating_sub(counted.lines));
                counted.lines = counted.lines.max(lines);
            }
            (Request::Event(..) | Request::Lines(_), None) => {}
            (Request::Seen(service), _) => {
                self.core.summary.note_line(service, self.now + self.drift)
            }
            (Request::Block(network, length), _) => self.block(id, network, length),
            (Request::Unblock(network, held), _) => self.unblock(id, network, held),
            (Request::Dump, _) => self.tell(id, Reply::Dump(self.dump().join("\n"))),
            (Request::Status, _) => {
                let answer = (self.writer.hurry(self.now), self.now, self.status());
                self.peers.entry(id).and_modify(|peer| peer.status = Some(answer));
            }
            (Request::Finish, _) => {
                peer.waiting = Some(Waiting { since: self.now, ticket: None });
                self.rounds.retry_soon(self.now);
            }
        }
    }

    fn set_profile(&mut self, id: FilterId, mut profile: Profile) {
        let firewall_of = |id: FilterId| Some(&self.peers.get(&id)?.profile.as_ref()?.firewall);
        let is_news = id != OWN && firewall_of(id) != Some(&profile.firewall);
        if let Some(own) = firewall_of(OWN).filter(|&own| is_news && *own != profile.firewall) {
            let advice = "give each firewall a state file of its own";
            let warning = format!(
                "not protecting: the state file's owner blocks in {}, not in {}; {advice}",
                own, profile.firewall
            );
            self.tell(id, Reply::Warning(warning));
        }
        profile.policy.filter = id;
        self.core.ledger.make_room_for(&profile.policy);
        self.peers.entry(id).and_modify(|peer| peer.profile = Some(profile));
        self.update_exempt();
    }

    pub(super) fn tell(&mut self, id: FilterId, reply: Reply) {
        match self.peers.get_mut(&id) {
            Some(Peer { channel: Some(channel), last_told, .. }) => {
                *last_told = self.now;
                if !(reply.is_for_the_log() && channel.is_full()) {
                    channel.send(|out| reply.encode(out));
                }
            }
            Some(_) => reply.write_to(&self.core.log),
            None => {}
        }
    }

    pub(super) fn answer_peers(&mut self) {
        let ids: Vec<FilterId> = self.peers.keys().copied().filter(|&id| id != OWN).collect();
        for id in ids {
            if let Some(refusal) = self.outcome_for(id) {
                self.peers.entry(id).and_modify(|peer| peer.waiting = None);
                self.tell(id, Reply::Finished(refusal));
            }
            let counted = self.peers.get(&id).map_or(0, |peer| self.counted_events(peer));
            let Some(peer) = self.peers.get_mut(&id) else {
                continue;
            };
            let saved = peer
                .sender
                .and_then(|it| self.writer.saved.filters.get(&it))
                .map_or(0, |it| it.events);
            let saved = if self.writer.is_failing { counted } else { saved.max(peer.acknowledged) };
            let is_waiting = peer.expects_an_answer() || counted > saved;
            let is_news = std::mem::replace(&mut peer.acknowledged, saved) < saved;
            let is_due = is_waiting && self.now >= peer.last_told + HEARTBEAT;
            let status = peer.status.take_if(|(ticket, since, _)| {
                self.writer.has_saved(*ticket) || self.now >= *since + HEARTBEAT
            });
            if is_news || is_due {
                self.tell(id, Reply::Saved(saved));
            }
            status.into_iter().for_each(|(_, _, reply)| self.tell(id, reply));
            self.peers
                .entry(id)
                .and_modify(|peer| peer.channel.iter_mut().for_each(Channel::flush));
        }
        self.outcome_for(OWN);
    }
}
