//! Gives events to the ledger, passes its changes on to the reconciler, and announces them.

use super::lookups::Question;
use super::protocol::Sink;
use super::{Owner, OWN};
use crate::base::event::Event;
use crate::base::network::Network;
use crate::ledger::block::{Block, BlockState, Delivery};
use crate::ledger::change::Change;
use crate::ledger::policy::FilterId;
use crate::report::{lockout_log, messages, notify};
use std::net::SocketAddr;

impl Owner {
    /// Counts an event. If an earlier owner has counted it, it only gives context to later ones.
    pub(super) fn record(&mut self, filter: FilterId, source: u32, event: &Event, is_old: bool) {
        let Some(info) = self.peers.info(filter) else { return };
        if filter != OWN && self.peers.is_followed_earlier(filter, source) {
            return;
        }
        let (now, rule, context) = (self.context.now(), event.kind.name, &mut self.context);
        if is_old {
            return context.ledger.recall(event, &info.policy, now);
        }
        let effect = context.ledger.record(event, &info.policy, now);
        context.summary.totals.count(rule, effect.failures, context.moment.wall);
        if effect.address.is_none() && event.has_local_process() {
            self.lookups.ask(Question { filter, source, event: *event, asked: now });
        }
        if effect.failures > 0 {
            self.lookups.note_failure(context);
            if let Some(caution) = info.cautions.give(rule, &mut self.given_cautions) {
                self.log_for(filter, Sink::Warning, caution);
            }
        }
    }

    /// Counts the failures whose clients have been found by their processes' sockets.
    pub(super) fn note_clients(&mut self, answers: Vec<(Question, Option<SocketAddr>)>) {
        self.lookups.is_finding_clients = false;
        for (question @ Question { filter, source, event, .. }, client) in answers {
            match client {
                _ if !question.is_open(&self.context) => {}
                Some(client) => self.record(filter, source, &event.note_of(client), false),
                None => self.context.ledger.note_missing_address(&event),
            }
        }
    }

    /// Passes each of the ledger's changes to the reconciler or the log. Gives the last network for
    /// which there was no room, if any.
    pub(super) fn route_changes(&mut self) -> Option<Network> {
        let mut without_room = None;
        for change in self.context.ledger.take_changes() {
            let Self { context, reconciler, peers, .. } = self;
            match change {
                Change::Block { network, client, block, is_first } => {
                    reconciler.remember(network, client, &block, is_first);
                    if block.delivery == Delivery::Stale {
                        reconciler.renew(network);
                        continue;
                    }
                    if block.state != BlockState::Over {
                        self.lookups.note_block(context);
                    }
                    peers.await_change(block.filter, network, context);
                    reconciler.change(network, &block, self.saver.save_now(), context.now());
                }
                Change::FailedWhileBlocked { network, is_new_connection } => {
                    // A collector's lines come from other hosts, which its firewall does not guard.
                    let may_leak = is_new_connection && !peers.has_collector();
                    reconciler.note_failure(network, may_leak, context);
                }
                Change::ReachedAgain(network) => reconciler.note_reached_again(network, context),
                Change::Counted { filter, network, rule, failures, pending } => {
                    let verbose = peers.info(filter).is_some_and(|it| it.verbose);
                    if verbose {
                        let message = messages::counted_failures(network, rule, failures, pending);
                        context.tell(filter, Sink::Detail, message);
                    }
                    let line = || lockout_log::counted(network, rule, failures, pending, verbose);
                    self.write_log_file(filter, line);
                }
                Change::Lapsed { network, after } => {
                    self.write_log_file(OWN, || Some(lockout_log::lapsed(network, after)))
                }
                Change::Abandoned(network) => {
                    context.complain(format!("gave up on {network} after a day of refusals"))
                }
                Change::Gateway(network) => context.raise("gateway", &messages::gateway(network)),
                Change::HostNames(rule) => {
                    context.set_fault("clients", Some(messages::host_names(rule)))
                }
                Change::NoRoom(network) => {
                    context.raise("full", &messages::no_room(network));
                    without_room = Some(network);
                }
            }
        }
        without_room
    }

    /// Confirms and announces a change that the firewall has taken, and ends blocked connections.
    pub(super) fn note_taken(&mut self, network: Network, block: &Block) {
        let is_news = self.context.ledger.blocks_mut().confirm(network, block);
        if is_news {
            self.context.summary.totals.count_decision(block);
            self.log_for(block.filter, Sink::Decision, messages::decision(network, block));
            if let Some(notifier) = self.peers.first_with(block.filter, |it| it.notifies) {
                self.context.tell(notifier, Sink::Notify, notify::arguments(network, block));
            }
            self.write_log_file(block.filter, || Some(lockout_log::decision(network, block)));
        } else if self.peers.has_collector() {
            let renewal = messages::renewal(network, block, self.context.now());
            renewal.into_iter().for_each(|it| self.context.tell(OWN, Sink::Decision, it));
        }
        if block.state != BlockState::Over && self.context.is_blocked(&network) {
            self.reconciler.cut(network, &self.context);
            let info = self.peers.info(block.filter).or(self.peers.info(OWN));
            if info.is_some_and(|it| it.kills) && (is_news || block.state == BlockState::Untimed) {
                self.reconciler.kill(network, &mut self.context);
            }
        }
    }

    /// Writes to the owner's log, and shows the message to the other process that it concerns.
    fn log_for(&mut self, id: FilterId, sink: Sink, message: String) {
        if id != OWN {
            self.context.tell(id, Sink::Stderr, message.clone());
        }
        self.context.tell(OWN, sink, message);
    }

    fn write_log_file(&mut self, filter: FilterId, line: impl FnOnce() -> Option<String>) {
        if let Some(writer) = self.peers.first_with(filter, |it| it.has_log_file) {
            line().into_iter().for_each(|line| self.context.tell(writer, Sink::File, line));
        }
    }
}
