//! Brings the firewall into line with the ledger, by giving the firewall worker one short job at a
//! time, new blocks first.
//!
//! The queue holds only which networks have changed. What to do about one is read from the ledger
//! when its job starts, so no job is out of date.

pub mod queue;
mod results;

use super::shared::Shared;
use crate::base::background::Background;
use crate::base::hash::Key;
use crate::base::network::{Network, BLOCK_LIMIT};
use crate::base::time::{whole_seconds, Millis, SECOND};
use crate::firewall::target::Firewall;
use crate::firewall::worker::{self, Done, Job};
use crate::firewall::{Abilities, Cut, Entry, Timeout};
use crate::ledger::block::{Block, BlockState, Delivery};
use crate::ledger::change::ON_REQUEST;
use crate::ledger::Ledger;
use crate::owner::dispatcher::queue::{Priority, Queue, READY};
use crate::report::log::Log;
use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::io;
use std::net::IpAddr;

/// After this many refusals in a row the firewall is at fault, not one entry, and the rest of the
/// queue waits for the next retry. Halving the largest batch down to one entry takes 14 refusals.
const REFUSAL_LIMIT: u32 = 24;
/// How many networks may wait to have their connections killed, and how many to have them cut.
const KILL_QUEUE_LIMIT: usize = 10_000;
const CUT_BATCH_SIZE: usize = 256;
/// The pauses between retries while the firewall keeps refusing. The first three are used only
/// when a process waits to exit, since rsyslog gives its child five seconds.
const PAUSES: [Millis; 5] = [200, 400, 800, SECOND, 2 * SECOND];
const FIRST_ORDINARY_RETRY: usize = 3;

fn pause_before(retry: usize) -> Millis {
    PAUSES.get(retry).copied().unwrap_or(if retry < 43 { 4 * SECOND } else { 30 * SECOND })
}

/// Networks that go to the firewall in one call, with their records as they were at that time.
type Batch = Vec<(Network, Block)>;

/// Which of four kinds of batch a change belongs in. One call either adds or removes, and for one
/// address family only, since a table may take one family and refuse the other.
fn batch_kind(network: Network, block: &Block) -> usize {
    2 * usize::from(block.state == BlockState::Over) + usize::from(network.is_ipv6())
}

/// What must be remembered of the worker's job until its result comes.
enum Running {
    Prepare,
    Change { priority: Priority, batch: Batch, started: Millis },
    Kill(Network),
    Cut,
}

/// What the worker's results have shown about the firewall.
#[derive(Default)]
pub struct Health {
    /// Whether the latest `Job::Prepare` worked. None while one is wanted or running.
    pub is_prepared: Option<bool>,
    pub has_tried_prepare: bool,
    /// When the table was last found missing.
    pub lost_at: Millis,
    /// When a lost or refused block last got into the table.
    pub repaired_at: Millis,
    pub last_refusal: String,
}

pub struct Dispatcher {
    abilities: Abilities,
    /// The flag is `worker::work`'s `may_repair`.
    worker: Background<(Job, bool), Done>,
    running: Option<Running>,
    health: Health,
    wants_prepare: bool,
    queue: Queue,
    /// The address that failed last in each newly blocked network. It is blocked instead if the
    /// table takes no networks.
    clients: HashMap<Network, IpAddr, Key>,
    /// New blocks that no tool has been given. If one ends first, there is nothing to take out.
    never_sent: HashSet<Network, Key>,
    /// The networks that were sent since the audit began to list. Its listing may miss those.
    sent_during_listing: Option<HashSet<Network, Key>>,
    kills: VecDeque<Network>,
    /// Blocked networks whose failed connections are to be cut.
    cuts: BTreeSet<Network>,
    has_just_cut: bool,
    has_warned_of_cuts: bool,
    takes_only_ipv4: bool,
    /// By `batch_kind`.
    refusals_in_a_row: [u32; 4],
    batch_size: usize,
    /// The size of the batches into which a refused one is split.
    split_size: usize,
    retry_at: Option<Millis>,
    retries: usize,
}

impl Dispatcher {
    pub fn start(firewall: &Firewall) -> io::Result<Self> {
        let mut backend = firewall.backend();
        let abilities = backend.abilities();
        let work = move |(job, may_repair)| worker::work(&mut *backend, &job, may_repair);
        Ok(Self {
            abilities,
            worker: Background::start(Box::new(work))?,
            running: None,
            health: Health::default(),
            wants_prepare: true,
            queue: Queue::default(),
            clients: HashMap::default(),
            never_sent: HashSet::default(),
            sent_during_listing: None,
            kills: VecDeque::new(),
            cuts: BTreeSet::new(),
            has_just_cut: false,
            has_warned_of_cuts: false,
            takes_only_ipv4: false,
            refusals_in_a_row: [0; 4],
            batch_size: abilities.batch_size,
            split_size: abilities.batch_size,
            retry_at: None,
            retries: FIRST_ORDINARY_RETRY,
        })
    }

    /// Queues what an earlier owner left undone. No audit can repair a firewall that cannot be
    /// listed, so such a firewall is given every ban when a filter starts.
    pub fn resume(&mut self, ledger: &Ledger, is_filter_start: bool) {
        let all_bans = is_filter_start && !self.abilities.lists;
        for (network, block) in ledger.blocks() {
            if block.delivery != Delivery::Done || (all_bans && block.state == BlockState::Banned) {
                self.restore(network);
            }
        }
    }

    pub fn push(&mut self, priority: Priority, network: Network) {
        self.queue.push(priority, network);
    }

    /// Queues a network behind all others, unless it is queued already.
    pub fn restore(&mut self, network: Network) {
        if !self.queue.contains(&network) {
            self.queue.push(Priority::Restore, network);
        }
    }

    /// Takes the fields of a `Change::Block`.
    pub fn note_change(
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
        if is_first && block.state != BlockState::Over && self.never_sent.len() < BLOCK_LIMIT {
            self.never_sent.insert(network);
        }
    }

    pub fn kill(&mut self, network: Network, log: &Log) {
        if self.kills.len() < KILL_QUEUE_LIMIT {
            self.kills.push_back(network);
        } else {
            log.fault("kills", "too many blocks at once to end the connections of all".to_owned());
        }
    }

    pub fn cut(&mut self, network: Network, ledger: &Ledger) {
        if ledger.has_failed_connections(network) && self.cuts.len() < KILL_QUEUE_LIMIT {
            self.cuts.insert(network);
        }
    }

    /// Asks the worker to create the table and its rules, if they are missing.
    pub fn prepare(&mut self) {
        (self.wants_prepare, self.health.is_prepared) = (true, None);
    }

    /// Starts to note which networks are sent, beginning with those of the running job.
    pub fn begin_listing(&mut self) {
        let batch = match &self.running {
            Some(Running::Change { batch, .. }) => &batch[..],
            _ => &[],
        };
        self.sent_during_listing = Some(batch.iter().map(|&(network, _)| network).collect());
    }

    /// The networks that were sent since `begin_listing`.
    pub fn end_listing(&mut self) -> HashSet<Network, Key> {
        self.sent_during_listing.take().unwrap_or_default()
    }

    pub fn retry_soon(&mut self, now: Millis) {
        self.retries = 0;
        self.retry_at = self.retry_at.map(|at| at.min(now + pause_before(0)));
    }

    pub fn health(&self) -> &Health {
        &self.health
    }

    pub fn is_queued(&self, network: &Network) -> bool {
        self.queue.contains(network)
    }

    pub fn is_refused(&self, network: &Network) -> bool {
        self.queue.is_in(Priority::Refused, network)
    }

    pub fn refused(&self) -> usize {
        self.queue.len(Priority::Refused)
    }

    pub fn is_busy(&self) -> bool {
        self.running.is_some()
    }

    pub fn has_kills_or_cuts(&self) -> bool {
        !(self.kills.is_empty() && self.cuts.is_empty())
    }

    /// Whether nothing is left but what has been refused.
    pub fn is_idle(&self) -> bool {
        let is_empty = READY.iter().all(|&priority| self.queue.len(priority) == 0);
        is_empty && !self.is_busy() && !self.has_kills_or_cuts() && !self.wants_prepare
    }

    pub fn next_due(&self) -> Option<Millis> {
        self.retry_at.filter(|_| !self.is_busy())
    }

    /// Starts the most urgent job, unless one is running.
    pub fn dispatch(&mut self, shared: &mut Shared) {
        if self.is_busy() {
            return;
        }
        if self.retry_at.take_if(|at| *at <= shared.now).is_some() {
            (self.refusals_in_a_row, self.retries) = ([0; 4], self.retries.saturating_add(1));
            while let Some(network) = self.queue.pop(Priority::Refused) {
                self.queue.push(Priority::Restore, network);
            }
        }
        if std::mem::take(&mut self.wants_prepare) {
            return self.submit(Running::Prepare, Job::Prepare, false);
        }
        // Cuts come straight after new blocks, since an open connection can go on guessing.
        // But they take turns with the rest, or one guesser could keep every ban from ending.
        let has_just_cut = std::mem::take(&mut self.has_just_cut);
        let has_started = self.start_batch(Priority::New, shared)
            || (!has_just_cut && self.start_cuts(shared))
            || self.start_batch(Priority::Split, shared)
            || self.start_batch(Priority::Changed, shared)
            || self.start_kill()
            || self.start_batch(Priority::Restore, shared)
            || self.start_cuts(shared);
        match self.refused() {
            _ if has_started => {}
            0 => (self.retry_at, self.retries) = (None, self.retries.min(FIRST_ORDINARY_RETRY)),
            _ => self.retry_at = self.retry_at.or(Some(shared.now + pause_before(self.retries))),
        }
    }

    fn submit(&mut self, running: Running, job: Job, may_repair: bool) {
        self.running = Some(running);
        self.worker.submit((job, may_repair));
    }

    fn start_kill(&mut self) -> bool {
        if let Some(network) = self.kills.pop_front() {
            self.submit(Running::Kill(network), Job::Kill(network), false);
        }
        self.is_busy()
    }

    fn start_cuts(&mut self, Shared { ledger, now, .. }: &mut Shared) -> bool {
        let mut cuts = Vec::new();
        while cuts.len() < CUT_BATCH_SIZE {
            let Some(network) = self.cuts.pop_first() else { break };
            if let Some(block) = ledger.block(&network).filter(|it| it.state != BlockState::Over) {
                let seconds = whole_seconds(block.until - *now).max(1);
                let connections = ledger.take_failed_connections(network, *now);
                cuts.extend(connections.into_iter().map(|connection| Cut { connection, seconds }));
            }
        }
        if !cuts.is_empty() {
            self.has_just_cut = true;
            self.submit(Running::Cut, Job::Cut(cuts), false);
        }
        self.is_busy()
    }

    fn start_batch(&mut self, priority: Priority, shared: &mut Shared) -> bool {
        let (batch, now) = (self.take_batch(priority, shared), shared.now);
        let Some(&(first, block)) = batch.first() else { return false };
        let networks = || batch.iter().map(|&(network, _)| network);
        let job = match block.state {
            BlockState::Over => Job::Remove(networks().collect()),
            _ => Job::Add(batch.iter().map(|(it, block)| entry(*it, block, now)).collect()),
        };
        self.sent_during_listing.iter_mut().for_each(|sent| sent.extend(networks()));
        let refusals = self.refusals_in_a_row[batch_kind(first, &block)];
        let may_repair = priority != Priority::Split && refusals < REFUSAL_LIMIT;
        self.submit(Running::Change { priority, batch, started: now }, job, may_repair);
        true
    }

    /// The first networks of one priority that can go in one call.
    fn take_batch(&mut self, priority: Priority, shared: &mut Shared) -> Batch {
        let size = match priority {
            Priority::Split => self.split_size.min(self.batch_size),
            _ => self.batch_size,
        };
        let (mut batch, mut others) = (Batch::new(), Vec::new());
        while batch.len() + others.len() < size {
            let Some(network) = self.queue.pop(priority) else { break };
            let Some(block) = self.record_to_send(network, priority, shared) else {
                self.clients.remove(&network);
                continue;
            };
            let kind = batch_kind(network, &block);
            // The latest new blocks are tried even when the firewall keeps refusing others.
            let is_latest = priority == Priority::New && self.queue.len(priority) < size;
            // Such a block is tried only once, so that its refusal is logged.
            let is_hopeless = self.takes_only_ipv4
                && network.is_ipv6()
                && block.state != BlockState::Over
                && priority != Priority::New;
            if is_hopeless || (self.refusals_in_a_row[kind] >= REFUSAL_LIMIT && !is_latest) {
                // It goes ahead of those that were tried, so that they cannot use up every retry.
                self.queue.push_front(Priority::Refused, network);
            } else if batch.first().is_none_or(|(first, block)| batch_kind(*first, block) == kind) {
                batch.push((network, block));
            } else {
                others.push(network);
            }
        }
        others.into_iter().rev().for_each(|network| self.queue.push_front(priority, network));
        batch
    }

    /// The network's record, or None if the firewall need not or cannot be told about it.
    fn record_to_send(
        &mut self,
        network: Network,
        priority: Priority,
        shared: &mut Shared,
    ) -> Option<Block> {
        let was_never_sent = self.never_sent.remove(&network);
        let block = *shared.ledger.block(&network)?;
        match (block.state, block.delivery) {
            (BlockState::Over, _) if was_never_sent && block.rule != ON_REQUEST => {
                shared.ledger.blocks_mut().confirm(network, &block);
            }
            // An earlier batch has already carried this change.
            (_, Delivery::Done) if matches!(priority, Priority::New | Priority::Changed) => {}
            (BlockState::Over, _) if !self.abilities.removes => {
                let cause = "this firewall set-up cannot; take it out by hand";
                shared.log.fault("no removal", format!("cannot unblock {network}: {cause}"));
                shared.ledger.blocks_mut().forget(network);
            }
            (BlockState::Banned, Delivery::Stale) if !self.abilities.repeats => {
                shared.ledger.blocks_mut().confirm(network, &block);
            }
            _ => return Some(block),
        }
        None
    }
}

fn entry(network: Network, block: &Block, now: Millis) -> Entry {
    let timeout = match (block.state, block.delivery) {
        _ if block.is_for_ever() => Timeout::Never,
        // A kernel takes a timeout of 0 to mean for ever.
        (BlockState::Banned, _) => Timeout::Seconds(whole_seconds(block.until - now).max(1)),
        (_, Delivery::Missing | Delivery::Done) => {
            Timeout::RestOfDefault(whole_seconds(now - block.sent))
        }
        _ => Timeout::Default,
    };
    Entry { network, timeout }
}
