//! What the owner knows of one filter or command, and when it answers that peer.

use super::channel::Channel;
use super::dispatcher::Dispatcher;
use super::filter_info::FilterInfo;
use super::protocol::Reply;
use super::shared::Shared;
use super::writer::{SaveId, Writer};
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::text::counted;
use crate::base::time::{Millis, SECOND};
use crate::state::format::Summary;
use crate::sys::{self, Poll};
use std::collections::HashSet;

/// How long an exit waits for a firewall that refuses. rsyslog gives its child five seconds.
pub const REFUSAL_TIMEOUT: Millis = 3 * SECOND;
/// How long an exit waits for the state to be saved.
pub const DISK_TIMEOUT: Millis = 8 * SECOND;
/// How often a peer that waits hears that the owner is alive.
const HEARTBEAT: Millis = 2 * SECOND;

pub fn refusal_message(count: usize) -> String {
    format!("exiting with {} that the firewall refused", counted(count, "change"))
}

#[derive(Default)]
pub struct Peer {
    /// None for the owner's own process.
    pub channel: Option<Channel>,
    pub info: Option<FilterInfo>,
    /// The number that another filter goes by in the state file.
    pub sender: Option<u64>,
    pub is_filter: bool,
    /// The peer's changes that the firewall has yet to take.
    pub awaited: HashSet<Network, Key>,
    /// Why the peer's request was not carried out.
    pub refusal: Option<String>,
    /// When `Request::Finish` came, and the save that follows the firewall's last answer.
    finish: Option<(Millis, Option<SaveId>)>,
    /// An answer to `-status`, held until what it shows is saved, so that no total ever falls.
    status: Option<(SaveId, Millis, Reply)>,
    /// The number of the latest event that the peer knows to be saved.
    acknowledged: u64,
    last_told: Millis,
}

impl Peer {
    pub fn new(channel: Option<Channel>, info: Option<FilterInfo>, is_filter: bool) -> Self {
        Self { channel, info, is_filter, ..Self::default() }
    }

    pub fn join(&mut self, sender: u64, saved: u64) {
        (self.sender, self.is_filter, self.acknowledged) = (Some(sender), true, saved);
    }

    pub fn begin_finish(&mut self, now: Millis) {
        self.finish = Some((now, None));
    }

    pub fn hold_status(&mut self, reply: Reply, until: SaveId, now: Millis) {
        self.status = Some((until, now, reply));
    }

    pub fn expects_an_answer(&self) -> bool {
        self.finish.is_some() || self.status.is_some()
    }

    pub fn can_take_over(&self) -> bool {
        self.is_filter && self.finish.is_none()
    }

    /// How many of this peer's events the summary includes.
    fn events_in(&self, summary: &Summary) -> u64 {
        self.sender.and_then(|id| summary.filters.get(&id)).map_or(0, |it| it.events)
    }

    pub fn register(&self, poll: &mut Poll, shared: &Shared) {
        self.channel.iter().for_each(|channel| channel.register(poll));
        if self.expects_an_answer() || self.events_in(&shared.summary) > self.acknowledged {
            poll.wake_in(SECOND / 4);
        }
    }

    pub fn tell(&mut self, reply: Reply, shared: &Shared) {
        let Some(channel) = &mut self.channel else { return reply.write_to(&shared.log) };
        self.last_told = shared.now;
        if !(reply.is_for_the_log() && channel.is_full()) {
            channel.send(|out| reply.encode(out));
        }
    }

    /// Sends the replies that have fallen due.
    pub fn answer(&mut self, shared: &Shared, dispatcher: &Dispatcher, writer: &mut Writer) {
        if self.has_finished(shared, dispatcher, writer) {
            let (left, cause) = (self.awaited.len(), &dispatcher.health().last_refusal);
            let refused = (left > 0).then(|| format!("{}: {cause}", refusal_message(left)));
            self.finish = None;
            self.tell(Reply::Finished(self.refusal.clone().or(refused)), shared);
        }
        let counted = self.events_in(&shared.summary);
        // While nothing can be saved, a filter must not go on holding its events.
        let saved = writer.saved().map_or(counted, |it| self.events_in(it).max(self.acknowledged));
        let is_waiting = self.expects_an_answer() || counted > saved;
        let is_news = std::mem::replace(&mut self.acknowledged, saved) < saved;
        if is_news || (is_waiting && shared.now >= self.last_told + HEARTBEAT) {
            self.tell(Reply::Saved(saved), shared);
        }
        let status = self.status.take_if(|(save, since, _)| {
            writer.has_saved(*save) || shared.now >= *since + HEARTBEAT
        });
        status.into_iter().for_each(|(.., reply)| self.tell(reply, shared));
        self.channel.iter_mut().for_each(Channel::flush);
    }

    /// Whether the peer has asked to finish, and its changes are saved and either in the firewall
    /// or refused for long enough. Afterwards `awaited` holds those that were refused.
    pub fn has_finished(
        &mut self,
        Shared { ledger, now, .. }: &Shared,
        dispatcher: &Dispatcher,
        writer: &mut Writer,
    ) -> bool {
        // This looks at every awaited change, so for a running filter it is done only rarely.
        if self.finish.is_some() || self.awaited.len() > 2 * ledger.size() + 64 {
            self.awaited.retain(|it| ledger.block(it).is_some_and(|block| !block.is_delivered()));
        }
        let Some((since, save)) = &mut self.finish else { return false };
        let has_given_up = *now >= *since + REFUSAL_TIMEOUT
            && self.awaited.iter().all(|it| dispatcher.is_refused(it));
        if !(self.awaited.is_empty() || has_given_up) {
            return false;
        }
        let save = *save.get_or_insert_with(|| {
            // The writer has had its step in this turn, so the save needs another turn.
            sys::raise(sys::Signal::Wake);
            writer.save_now(*now)
        });
        writer.has_saved(save) || *now >= *since + DISK_TIMEOUT
    }
}
