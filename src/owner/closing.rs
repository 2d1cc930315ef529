//! When a filter or a command may exit, and how the owner itself does.

use super::core::OWN;
use super::protocol::Request;
use super::Owner;
use crate::base::error::{Error, Status};
use crate::base::text::counted;
use crate::base::time::{Millis, SECOND};
use crate::ledger::policy::FilterId;
use crate::sys::{self, Interest, Poll, Signals};

/// How long an exit waits for a firewall that refuses. rsyslog gives its child five seconds.
const REFUSAL_TIMEOUT: Millis = 3 * SECOND;
const DISK_TIMEOUT: Millis = 8 * SECOND;

fn refused(count: usize) -> String {
    format!("exiting with {} that the firewall refused", counted(count, "change"))
}

impl Owner {
    /// For a peer that waits: None until its changes are in the firewall and saved, or have been
    /// refused for long enough. Then it says what was refused, if anything.
    pub(super) fn outcome_for(&mut self, id: FilterId) -> Option<Option<String>> {
        let (peer, ledger, now) = (self.peers.get_mut(&id)?, &self.core.ledger, self.now);
        // For a filter that goes on, only now and then, since it takes a look at each.
        if peer.waiting.is_some() || peer.awaited.len() > 2 * ledger.size() + 64 {
            peer.awaited
                .retain(|network| ledger.block(network).is_some_and(|it| !it.is_delivered()));
        }
        let waiting = peer.waiting.as_mut()?;
        let has_given_up = now >= waiting.since + REFUSAL_TIMEOUT
            && peer.awaited.iter().all(|it| self.rounds.is_refused(it));
        if !(peer.awaited.is_empty() || has_given_up) {
            return None;
        }
        let ticket = *waiting.ticket.get_or_insert_with(|| {
            sys::raise(sys::Signal::Wake);
            self.writer.hurry(now)
        });
        let refusal = format!("{}: {}", refused(peer.awaited.len()), self.rounds.last_refusal);
        (self.writer.has_saved(ticket) || now >= waiting.since + DISK_TIMEOUT)
            .then(|| peer.refusal.clone().or(Some(refusal).filter(|_| !peer.awaited.is_empty())))
    }

    /// Does what a command asks, as if it had come through the socket.
    pub fn request(&mut self, request: Request) {
        self.obey(OWN, request);
    }

    /// Applies what is queued, saves, and gives up the state file. The firewall keeps what it has.
    /// If another filter is there to take over, only what this process has asked for is waited for.
    pub fn close(mut self, signals: &mut Signals) -> Result<(), Error> {
        let (mut poll, since) = (Poll::default(), self.core.clock.now());
        self.begin_turn();
        self.request(Request::Finish);
        let left = loop {
            self.audit.hurry(self.now);
            self.end_turn(&poll);
            if let Some(left) = self.left_at_exit(since) {
                break left;
            }
            poll = Poll::default();
            self.register(&mut poll);
            wait(&mut poll, signals);
            self.begin_turn();
        };
        // No peer is read from here on, so the last save has all that was counted.
        self.listener = None;
        self.finish_round(signals);
        self.writer.insist(self.now);
        self.wait_for_disk(signals);
        self.writer.close();
        self.wait_for_disk(signals);
        let refusal = self.peers.get_mut(&OWN).and_then(|own| own.refusal.take());
        refusal
            .or((left > 0).then(|| refused(left)))
            .map_or(Ok(()), |it| Err(Error::new(Status::Unavailable, it)))
    }

    /// How many changes the firewall has refused, once nothing is left to wait for.
    fn left_at_exit(&mut self, since: Millis) -> Option<usize> {
        let others = || self.peers.iter().filter(|(&id, _)| id != OWN).map(|(_, peer)| peer);
        let has_successor = others().any(|peer| peer.is_filter && peer.waiting.is_none());
        let is_sending =
            |peer: &&super::Peer| peer.channel.as_ref().is_some_and(|it| it.has_unsent());
        if others().any(|peer| peer.expects_an_answer())
            || (others().any(|it| is_sending(&it)) && self.now < since + DISK_TIMEOUT)
        {
            return None;
        }
        if has_successor {
            let left = self.peers.get(&OWN).map_or(0, |own| own.awaited.len());
            return self.outcome_for(OWN).filter(|_| !self.rounds.has_kills()).map(|_| left);
        }
        let is_idle = self.rounds.is_idle() && self.audit.is_idle() && self.unsaved.is_empty();
        let left = self.rounds.refused();
        (is_idle && (left == 0 || self.now >= since + REFUSAL_TIMEOUT)).then_some(left)
    }

    /// A tool that went on beside the next owner's could undo its work.
    fn finish_round(&mut self, signals: &mut Signals) {
        while self.rounds.is_busy() {
            wait(&mut Poll::default(), signals);
            self.now = self.core.clock.now();
            for settled in self.rounds.collect(&mut self.core, self.now) {
                self.report_settled(&settled);
            }
        }
    }

    fn wait_for_disk(&mut self, signals: &mut Signals) {
        let deadline = self.core.clock.now() + DISK_TIMEOUT;
        loop {
            let now = self.core.clock.now();
            self.writer.step(&mut self.core, now);
            if self.writer.is_idle() {
                return;
            }
            if now >= deadline {
                return self.core.log.fault(
                    "slow disk",
                    format!("saving the state takes more than {} seconds", DISK_TIMEOUT / SECOND),
                );
            }
            let mut poll = Poll::default();
            poll.wake_in(self.writer.next_due().unwrap_or(deadline).min(deadline) - now);
            wait(&mut poll, signals);
        }
    }
}

/// Signals ask nothing more of a process that is already ending, but our threads ring the same bell.
fn wait(poll: &mut Poll, signals: &mut Signals) {
    poll.add(Interest::Read(signals.as_fd()));
    poll.wait();
    signals.take();
}
