//! Keeps the firewall's table equal to the ledger. It does no I/O: it takes the ledger's changes,
//! the time and the results of its jobs, and starts further jobs.
//!
//! This file queues the changes. `calls` sends them to the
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
use audit::Audit;
use calls::Calls;
use queue::{Lane, Queue};
use std::collections::{HashMap, HashSet, VecDeque};
use std::net::IpAddr;

/// How long a change waits to be saved before it goes to the firewall regardless.
const WRITE_AHEAD_TIMEOUT: Millis = SECOND;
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
    /// The address that failed last in each newly blocked network. It is blocked instead if the
    /// table takes no networks.
    clients: HashMap<Network, IpAddr, Key>,
    /// New blocks that no tool has been given. If one ends first, there is nothing to take out.
    never_sent: HashSet<Network, Key>,
}

impl Reconciler {
    /// Queues what an earlier owner left undone. No audit can repair a firewall that cannot be
    /// listed, so such a firewall is given every ban when a filter starts.
    pub(super) fn new(table: TableFacts, reason: StartReason, context: &Context) -> Self {
        let all_bans = reason == StartReason::FilterStart && !table.abilities.lists;
        let mut queue = Queue::default();
        for (network, block) in context.ledger.blocks() {
            if block.delivery != Delivery::Done || (all_bans && block.state == BlockState::Banned) {
                queue.restore(network);
            }
        }
        let (calls, audit) =
            (Calls::new(table.abilities.batch_size), Audit::new(reason, context.now()));
        let (unsaved, clients, never_sent) = Default::default();
        Self { table, queue, calls, audit, unsaved, clients, never_sent }
    }

    /// Takes the fields of a `Change::Block`, before `renew` or `change`.
    pub fn remember(
        &mut self,
        network: Network,
        client: Option<IpAddr>,
        block: &Block,
        is_first: bool,
    ) {
        let falls_back = block.state == BlockState::Untimed && !network.is_host();
        if let Some(client) = client.filter(|_| falls_back && self.clients.len() < BLOCK_LIMIT) {
            self.clients.insert(network, client);
        }
        let is_new =
            is_first && block.state != BlockState::Over && block.delivery != Delivery::Stale;
        if is_new && self.never_sent.len() < BLOCK_LIMIT {
            self.never_sent.insert(network);
        }
    }

    /// Queues a block that the firewall has been given before.
    pub fn renew(&mut self, network: Network) {
        if !self.audit.holds_back(network) {
            self.queue.push(Lane::Renewed, network);
        }
    }

    /// Queues any other change, which `save` will hold.
    pub fn change(&mut self, network: Network, block: &Block, save: SaveId, now: Millis) {
        match block.state {
            BlockState::Untimed => self.queue.push(lane_for(block), network),
            // These are saved first. If we were killed, a ban that only the firewall has would
            // never end, and one that only the file has would come back.
            BlockState::Banned | BlockState::Over => self.unsaved.push_back((save, now, network)),
        }
    }

    /// Gives the firewall a block again, for a command that waits for it.
    pub fn repeat(&mut self, network: Network) {
        self.queue.restore(network);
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
        self.calls.wants_prepare |= self.audit.starts(context.now());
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

    pub fn is_refused(&self, network: Network) -> bool {
        self.queue.is_in(Lane::Refused, network)
    }

    /// How many changes the firewall has refused. None while anything else is left to do.
    pub fn refused(&self) -> Option<usize> {
        let has_queued = !self.queue.is_idle() || !self.unsaved.is_empty();
        let is_idle = !has_queued && self.calls.is_idle() && self.audit.is_idle();
        is_idle.then(|| self.queue.len(Lane::Refused))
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
