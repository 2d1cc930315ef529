//! Keeps the firewall's table equal to the ledger. It does no I/O: it takes the ledger's changes,
//! the time and the results of its jobs, and starts further jobs.
//!
//! This file queues the changes, and knows when they are through. `calls` sends them to the
//! firewall, one short call at a time, and `audit` finds out what the table has lost.

mod audit;
mod calls;
mod queue;

use super::context::Context;
use super::saver::SaveId;
use super::StartReason;
use crate::base::hash::Key;
use crate::base::network::{Network, BLOCK_LIMIT};
use crate::base::time::{Millis, SECOND};
use crate::firewall::Abilities;
use crate::ledger::block::{Block, BlockState, Delivery};
use crate::ledger::change::{BY_HAND, ON_REQUEST};
use crate::ledger::policy::FilterId;
use audit::Audit;
use calls::Calls;
use queue::{Lane, Queue};
use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::net::IpAddr;

/// How long a change waits to be saved before it goes to the firewall regardless.
const WRITE_AHEAD_TIMEOUT: Millis = SECOND;
/// How long an exit waits for a firewall that refuses. rsyslog gives its child five seconds.
const REFUSAL_TIMEOUT: Millis = 3 * SECOND;
/// How many networks may wait to have their connections killed, and how many to have them cut.
const KILL_LIMIT: usize = 10_000;

/// What the reconciler must know of the firewall.
#[derive(Clone, Copy)]
pub struct TableFacts {
    pub abilities: Abilities,
    /// The prefix lengths by which IPv4 and IPv6 addresses are blocked.
    pub prefixes: (u8, u8),
    /// Whether an inspection must warn of the table's size in time.
    pub has_size_limit: bool,
}

pub struct Reconciler {
    table: TableFacts,
    queue: Queue,
    calls: Calls,
    audit: Audit,
    /// Changes that are queued once they are saved, each with the time when it was made.
    unsaved: VecDeque<(SaveId, Millis, Network)>,
    /// For each filter or command, its changes that the firewall may have yet to take.
    awaited: BTreeMap<FilterId, HashSet<Network, Key>>,
    /// The address that failed last in each newly blocked network. It is blocked instead if the
    /// table takes no networks.
    clients: HashMap<Network, IpAddr, Key>,
    /// New blocks that no tool has been given. If one ends first, there is nothing to take out.
    never_sent: HashSet<Network, Key>,
}

impl Reconciler {
    pub fn new(table: TableFacts, reason: StartReason, now: Millis) -> Self {
        Self {
            table,
            queue: Queue::default(),
            calls: Calls::new(table.abilities.batch_size),
            audit: Audit::new(reason, now),
            unsaved: VecDeque::new(),
            awaited: BTreeMap::new(),
            clients: HashMap::default(),
            never_sent: HashSet::default(),
        }
    }

    /// Queues what an earlier owner left undone. No audit can repair a firewall that cannot be
    /// listed, so such a firewall is given every ban when a filter starts.
    pub fn resume(&mut self, reason: StartReason, context: &Context) {
        let all_bans = reason == StartReason::FilterStart && !self.table.abilities.lists;
        for (network, block) in context.ledger.blocks() {
            if block.delivery != Delivery::Done || (all_bans && block.state == BlockState::Banned) {
                self.queue.restore(network);
            }
        }
    }

    /// Takes the fields of a `Change::Block` that repeats what the firewall has been given.
    pub fn note_renewal(&mut self, network: Network, client: Option<IpAddr>, block: &Block) {
        self.remember_client(network, client, block);
        if !self.audit.holds_back(network) {
            self.queue.push(Lane::Renewed, network);
        }
    }

    /// Takes the fields of any other `Change::Block`, and the save that will hold it.
    pub fn note_change(
        &mut self,
        (network, client): (Network, Option<IpAddr>),
        block: &Block,
        is_first: bool,
        save: SaveId,
        context: &Context,
    ) {
        self.remember_client(network, client, block);
        if is_first && block.state != BlockState::Over && self.never_sent.len() < BLOCK_LIMIT {
            self.never_sent.insert(network);
        }
        self.await_change(block.filter, network, context);
        match block.state {
            BlockState::Untimed => self.queue.push(lane_for(block), network),
            // These are saved first. If we were killed, a ban that only the firewall has would
            // never end, and one that only the file has would come back.
            BlockState::Banned | BlockState::Over => {
                self.unsaved.push_back((save, context.now(), network))
            }
        }
    }

    fn remember_client(&mut self, network: Network, client: Option<IpAddr>, block: &Block) {
        let falls_back = block.state == BlockState::Untimed && !network.is_host();
        if let Some(client) = client.filter(|_| falls_back && self.clients.len() < BLOCK_LIMIT) {
            self.clients.insert(network, client);
        }
    }

    /// Gives the firewall a block again, for a command that waits for it.
    pub fn repeat(&mut self, network: Network, filter: FilterId, context: &Context) {
        self.queue.restore(network);
        self.await_change(filter, network, context);
    }

    pub fn cut(&mut self, network: Network, context: &Context) {
        let has_room = self.queue.len(Lane::Cut) < KILL_LIMIT;
        if has_room && context.ledger.has_failed_connections(network) {
            self.queue.push(Lane::Cut, network);
        }
    }

    pub fn kill(&mut self, network: Network, context: &mut Context) {
        if self.queue.len(Lane::Kill) < KILL_LIMIT {
            self.queue.push(Lane::Kill, network);
        } else {
            context.complain("too many blocks at once to end the connections of all".to_owned());
        }
    }

    /// Queues the changes that are in the save numbered `saved` or an earlier one, and starts the
    /// jobs that are due. The firewall is changed only if `may_change`.
    pub fn step(&mut self, saved: SaveId, may_change: bool, context: &mut Context) {
        while let Some(&(save, since, network)) = self.unsaved.front() {
            if save > saved && context.now() < since + WRITE_AHEAD_TIMEOUT {
                break;
            }
            self.unsaved.pop_front();
            if let Some(block) = context.ledger.block(&network) {
                self.queue.push(lane_for(block), network);
            }
        }
        self.unsaved.shrink_to(self.unsaved.len().max(64) * 4);
        self.step_audit(context);
        if may_change {
            self.start_call(context);
        }
        self.queue.note_time(context.now());
    }

    /// When `step` next has something to do, if it would then be given this `may_change`.
    pub fn next_due(&self, may_change: bool) -> Option<Millis> {
        let write_ahead = self.unsaved.front().map(|&(_, since, _)| since + WRITE_AHEAD_TIMEOUT);
        let retry = self.calls.next_retry().filter(|_| may_change);
        [write_ahead, retry, self.audit.next_due()].into_iter().flatten().min()
    }

    /// Tries at once what would clear a fault, in place of waiting for its turn.
    pub fn recheck(&mut self, context: &Context) {
        self.calls.retry_by(context.now());
        self.audit.recheck(context);
    }

    /// Whether nothing is left to do but what has been refused.
    pub fn is_idle(&self) -> bool {
        self.queue.is_idle()
            && self.unsaved.is_empty()
            && self.calls.is_idle()
            && self.audit.is_idle()
    }

    fn await_change(&mut self, filter: FilterId, network: Network, context: &Context) {
        let awaited = self.awaited.entry(filter).or_default();
        awaited.insert(network);
        if awaited.len() > 2 * context.ledger.size() + 64 {
            drop_delivered(awaited, context);
        }
    }

    /// Forgets what the filters and commands that have gone were waiting for.
    pub fn keep_waiting_for(&mut self, is_connected: impl Fn(FilterId) -> bool) {
        self.awaited.retain(|&filter, _| is_connected(filter));
    }

    /// For a filter or command that has been waiting `since` then: how many of its changes the
    /// firewall has refused. None while they are worth waiting for.
    pub fn outcome_for(
        &mut self,
        filter: FilterId,
        since: Millis,
        context: &Context,
    ) -> Option<usize> {
        let awaited = self.awaited.entry(filter).or_default();
        drop_delivered(awaited, context);
        let has_given_up = context.now() >= since + REFUSAL_TIMEOUT
            && awaited.iter().all(|&network| self.queue.is_in(Lane::Refused, network));
        (awaited.is_empty() || has_given_up).then_some(awaited.len())
    }

    /// Like `outcome_for`, for all the work that there is.
    pub fn outcome(&self, since: Millis, now: Millis) -> Option<usize> {
        let refused = self.queue.len(Lane::Refused);
        (self.is_idle() && (refused == 0 || now >= since + REFUSAL_TIMEOUT)).then_some(refused)
    }

    /// The state file does not hold these, so no later owner would make them.
    pub fn has_kills_or_cuts(&self) -> bool {
        !self.queue.are_empty(&[Lane::Kill, Lane::Cut])
    }
}

fn lane_for(block: &Block) -> Lane {
    match (block.state, block.rule) {
        (BlockState::Over, ON_REQUEST) => Lane::Requested,
        (BlockState::Over, _) => Lane::Ended,
        (_, BY_HAND) => Lane::Requested,
        _ => Lane::New,
    }
}

fn drop_delivered(networks: &mut HashSet<Network, Key>, context: &Context) {
    networks.retain(|it| context.ledger.block(it).is_some_and(|block| !block.is_delivered()));
}
