//! How the owner exits: it finishes its work in the firewall, saves, and gives up the lock.

use super::peer::{refusal_message, Peer, DISK_TIMEOUT, REFUSAL_TIMEOUT};
use super::protocol::Request;
use super::shared::OWN;
use super::Owner;
use crate::base::error::{Error, Status};
use crate::base::time::{Millis, SECOND};
use crate::sys::{Interest, Poll, Signals};

impl Owner {
    /// Applies what is queued, saves, and gives up the state file. The firewall keeps its entries.
    /// If another filter can take over, this waits only for this process's own changes.
    pub fn close(mut self, signals: &mut Signals) -> Result<(), Error> {
        let (mut poll, since) = (Poll::default(), self.shared.clock.now());
        self.begin_turn();
        self.request(Request::Finish);
        let refused = loop {
            self.audit.skip_pause(self.shared.now);
            self.end_turn(&poll);
            if let Some(refused) = self.refused_at_exit(since) {
                break refused;
            }
            poll = Poll::default();
            self.register(&mut poll);
            wait(&mut poll, signals);
            self.begin_turn();
        };
        // No peer is read from here on, so the last save has all that was counted.
        self.peers.stop_listening();
        // A firewall tool that outlived us could undo the next owner's work.
        while self.dispatcher.is_busy() {
            wait(&mut Poll::default(), signals);
            self.shared.now = self.shared.clock.now();
            self.collect_firewall_result();
        }
        self.writer.save_for_exit(self.shared.now);
        self.wait_for_disk(signals);
        self.writer.close();
        self.wait_for_disk(signals);
        let refusal = self.peers.get_mut(OWN).and_then(|own| own.refusal.take());
        let refusal = refusal.or((refused > 0).then(|| refusal_message(refused)));
        refusal.map_or(Ok(()), |it| Err(Error::new(Status::Unavailable, it)))
    }

    /// How many changes the firewall has refused. None while there is something to wait for.
    fn refused_at_exit(&mut self, since: Millis) -> Option<usize> {
        let Self { shared, peers, dispatcher, writer, .. } = self;
        let has_unsent = |peer: &Peer| peer.channel.as_ref().is_some_and(|it| it.has_unsent());
        if !self.clients.is_idle()
            || peers.others().any(Peer::expects_an_answer)
            || (peers.others().any(has_unsent) && shared.now < since + DISK_TIMEOUT)
        {
            return None;
        }
        if peers.others().any(Peer::can_take_over) {
            let own = peers.get_mut(OWN)?;
            let has_finished = own.has_finished(shared, dispatcher, writer);
            return (has_finished && !dispatcher.has_kills_or_cuts()).then_some(own.awaited.len());
        }
        let is_idle = dispatcher.is_idle() && self.audit.is_idle() && self.unsaved.is_empty();
        let refused = dispatcher.refused();
        (is_idle && (refused == 0 || shared.now >= since + REFUSAL_TIMEOUT)).then_some(refused)
    }

    fn wait_for_disk(&mut self, signals: &mut Signals) {
        let Self { shared, writer, .. } = self;
        let deadline = shared.clock.now() + DISK_TIMEOUT;
        loop {
            shared.now = shared.clock.now();
            writer.step(shared);
            if writer.is_idle() {
                return;
            }
            if shared.now >= deadline {
                let seconds = DISK_TIMEOUT / SECOND;
                let message = format!("saving the state takes more than {seconds} seconds");
                return shared.log.fault("slow disk", message);
            }
            let mut poll = Poll::default();
            poll.wake_in(writer.next_due().unwrap_or(deadline).min(deadline) - shared.now);
            wait(&mut poll, signals);
        }
    }
}

/// Signals are dropped, since the process is ending already. They are waited for because our own
/// threads announce their results by one.
fn wait(poll: &mut Poll, signals: &mut Signals) {
    poll.add(Interest::Read(signals.as_fd()));
    poll.wait();
    signals.take();
}
