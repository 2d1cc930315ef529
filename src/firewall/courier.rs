//! Takes orders to the firewall in batches, finds the bad entry of a refused one, and keeps what
//! failed for another try.

use super::queue::Queue;
use super::{explain, Backend, Entry, Outcome, Refusal};
use crate::ledger::{Action, Order};
use crate::network::Network;
use crate::report::log::Log;
use crate::text::counted;
use crate::time::{whole_seconds, Clock, DAY};
use std::collections::VecDeque;
use std::sync::Arc;

/// After this many refusals in a row it is the firewall that is at fault, not an entry, and the
/// rest waits. Halving the largest batch down to one entry takes 17.
const PATIENCE: u32 = 24;
const GENERAL_ADVICE: &str = "run the same command line with -check";
const KILL_QUEUE_LIMIT: usize = 10_000;

/// Whoever keeps the books.
pub trait Principal: Send + Sync {
    /// These are about to be sent for the first time.
    fn sending(&self, orders: &[Order]);
    fn taken(&self, orders: &[Order]);
    fn refused(&self);
    /// What a firewall that has lost its table must be told.
    fn standing_orders(&self) -> Vec<Order>;
}

pub struct Courier {
    backend: Box<dyn Backend>,
    principal: Arc<dyn Principal>,
    log: Log,
    clock: Clock,
    refused: Queue,
    /// None without `-kill`.
    to_kill: Option<VecDeque<Network>>,
    /// The tool could not start or did not finish in the latest round.
    pub is_stuck: bool,
}

#[derive(Default)]
struct Round {
    refusals_in_a_row: u32,
    has_prepared: bool,
    table_was_lost: bool,
    untried: Vec<Order>,
    failed: Vec<Order>,
}

impl Courier {
    pub fn new(
        backend: Box<dyn Backend>,
        kills: bool,
        principal: Arc<dyn Principal>,
        log: Log,
        clock: Clock,
    ) -> Self {
        Self {
            backend,
            principal,
            log,
            clock,
            refused: Queue::default(),
            to_kill: kills.then(VecDeque::new),
            is_stuck: false,
        }
    }

    /// False if that failed.
    pub fn prepare(&mut self) -> bool {
        self.set_up().is_some()
    }

    /// Like `prepare`, for one who has not ordered the live bans again.
    pub fn prepare_and_restore(&mut self) {
        if self.set_up() == Some(true) {
            self.restore();
        }
    }

    fn set_up(&mut self) -> Option<bool> {
        let outcome = self.backend.prepare().inspect_err(|refusal| {
            self.principal.refused();
            self.log.warning(format!(
                "cannot set up the firewall: {}",
                explain(&*self.backend, refusal, GENERAL_ADVICE)
            ));
        });
        outcome.ok()
    }

    fn restore(&mut self) {
        let standing = self
            .principal
            .standing_orders()
            .into_iter()
            .map(|order| self.refused.supersede(order))
            .collect();
        self.round(standing, false);
    }

    /// How many orders wait for another try.
    pub fn owed(&self) -> usize {
        self.refused.len()
    }

    pub fn deliver(&mut self, orders: Vec<Order>) {
        self.principal.sending(&orders);
        let orders = orders.into_iter().map(|order| self.refused.supersede(order)).collect();
        self.round(orders, true);
    }

    pub fn retry(&mut self) {
        let now = self.clock.now();
        let is_stale =
            |order: &Order| !matches!(order.action, Action::Ban { .. }) && now - order.at > DAY;
        let (stale, orders): (Vec<Order>, Vec<Order>) =
            self.refused.take_all().into_iter().partition(is_stale);
        if !stale.is_empty() {
            self.log
                .fault("stale", format!("gave up on {} after a day of refusals", describe(&stale)));
        }
        self.round(orders, true);
    }

    pub fn has_kills(&self) -> bool {
        self.to_kill.as_ref().is_some_and(|networks| !networks.is_empty())
    }

    /// One at a time, so that new blocks go first.
    pub fn kill_one(&mut self) {
        let Some(network) = self.to_kill.as_mut().and_then(VecDeque::pop_front) else {
            return;
        };
        if let Err(refusal) = self.backend.kill(network) {
            self.report(&format!("cannot end the connections of {network}"), &refusal);
            if refusal.is_general {
                self.to_kill = Some(VecDeque::new());
            }
        }
    }

    fn round(&mut self, mut orders: Vec<Order>, may_prepare: bool) {
        // A table may take one family and refuse the other.
        let class = |order: &Order| (order.action == Action::Unblock, order.network.is_ipv6());
        orders.sort_by_key(class);
        let mut round = Round { has_prepared: !may_prepare, ..Round::default() };
        self.is_stuck = false;
        for alike in orders.chunk_by(|a, b| class(a) == class(b)) {
            round.refusals_in_a_row = 0;
            for batch in alike.chunks(self.backend.batch_size()) {
                self.attempt(batch, &mut round);
            }
        }
        // What failed goes last, so that bad entries cannot use up every round's patience.
        for order in round.untried.into_iter().chain(round.failed) {
            if !self.refused.push(order) {
                self.log.fault(
                    "overflow",
                    format!("too many refused orders: dropped the one for {}", order.network),
                );
            }
        }
        if round.table_was_lost {
            self.log.fault("lost", "the firewall's table was missing: made it again".to_owned());
            self.restore();
        }
    }

    fn attempt(&mut self, batch: &[Order], round: &mut Round) {
        if self.is_stuck || round.refusals_in_a_row >= PATIENCE {
            return round.untried.extend(batch);
        }
        let Err(refusal) = self.send(batch) else {
            round.refusals_in_a_row = 0;
            return self.conclude(batch);
        };
        round.refusals_in_a_row += 1;
        if !refusal.is_general && !std::mem::replace(&mut round.has_prepared, true) {
            round.table_was_lost = self.backend.prepare() == Ok(true);
            if round.table_was_lost {
                return self.attempt(batch, round);
            }
        }
        match *batch {
            [order @ Order { action: Action::Block, client: Some(client), .. }]
                if !order.network.is_host() && self.backend.takes_only_hosts(&refusal) =>
            {
                self.report(
                    &format!("cannot block all of {}, only {client}", order.network),
                    &refusal,
                );
                round.refusals_in_a_row = 0;
                self.attempt(&[Order { network: Network::host(client), ..order }], round);
                self.principal.taken(&[Order { announce: false, ..order }]);
            }
            [order @ Order { action: Action::Unblock, .. }]
                if !order.network.is_host() && self.backend.takes_only_hosts(&refusal) =>
            {
                self.conclude(batch)
            }
            [_, _, ..] if !refusal.is_general => {
                let (first, second) = batch.split_at(batch.len() / 2);
                self.attempt(first, round);
                self.attempt(second, round);
            }
            _ => {
                let verb = if batch.iter().any(|order| order.action == Action::Unblock) {
                    "unblock"
                } else {
                    "block"
                };
                self.report(&format!("cannot {verb} {}", describe(batch)), &refusal);
                self.is_stuck = refusal.is_general;
                round.failed.extend(batch);
            }
        }
    }

    fn send(&mut self, batch: &[Order]) -> Outcome {
        if batch.iter().any(|order| order.action == Action::Unblock) {
            return self
                .backend
                .remove(&batch.iter().map(|order| order.network).collect::<Vec<Network>>());
        }
        let now = self.clock.now();
        let entry = |order: &Order| Entry {
            network: order.network,
            seconds: match order.action {
                // To a kernel, no seconds would mean for ever.
                Action::Ban { until, .. } => Some(whole_seconds(until - now).max(1)),
                Action::Block | Action::Unblock => None,
            },
        };
        self.backend.add(&batch.iter().map(entry).collect::<Vec<Entry>>())
    }

    fn conclude(&mut self, batch: &[Order]) {
        self.principal.taken(batch);
        if let Some(to_kill) = &mut self.to_kill {
            let is_new = |order: &&Order| {
                order.action == Action::Block || (order.announce && order.action != Action::Unblock)
            };
            to_kill.extend(batch.iter().filter(is_new).map(|order| order.network));
            if to_kill.len() > KILL_QUEUE_LIMIT {
                to_kill.truncate(KILL_QUEUE_LIMIT);
                self.log.fault(
                    "kills",
                    "too many blocks at once to end the connections of all".to_owned(),
                );
            }
        }
    }

    fn report(&self, what: &str, refusal: &Refusal) {
        self.principal.refused();
        // The same complaint about another address is the same complaint.
        let gist: String = refusal
            .words
            .split(' ')
            .filter(|word| !word.contains(|c: char| c.is_ascii_digit()))
            .collect();
        self.log
            .fault(&gist, format!("{what}: {}", explain(&*self.backend, refusal, GENERAL_ADVICE)));
    }
}

fn describe(orders: &[Order]) -> String {
    match orders {
        [] => "nothing".to_owned(),
        [order] => order.network.to_string(),
        [first, rest @ ..] => format!("{} and {}", first.network, counted(rest.len(), "other")),
    }
}
