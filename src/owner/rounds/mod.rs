//! Brings the firewall into line with the ledger, in short rounds and new blocks first.
//!
//! The queue says only which networks have changed. What to do about one is read from the ledger
//! when its round starts, and there is one round at a time.

mod results;

use super::core::Core;
use crate::base::background::Background;
use crate::base::hash::Key;
use crate::base::network::{Network, BLOCK_LIMIT};
use crate::base::time::{whole_seconds, Millis, SECOND};
use crate::firewall::queue::{Lane, Queue, READY_LANES};
use crate::firewall::target::Firewall;
use crate::firewall::worker::{self, Done, Job};
use crate::firewall::{Abilities, Cut, Entry, Timeout};
use crate::ledger::blocks::{Block, BlockState, Delivery};
use crate::ledger::change::ON_REQUEST;
use crate::ledger::Ledger;
use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::io;
use std::net::IpAddr;

/// After this many refusals in a row it is the firewall that is at fault, not an entry, and the
/// rest waits for the next try. Halving the largest batch down to one entry takes 14.
const REFUSAL_LIMIT: u32 = 24;
const KILL_QUEUE_LIMIT: usize = 10_000;
const CUT_BATCH_SIZE: usize = 256;
/// The pauses between tries while the firewall keeps refusing. The first three are only for someone
/// who waits to exit: rsyslog gives its child five seconds.
const PAUSES: [Millis; 5] = [200, 400, 800, SECOND, 2 * SECOND];
const FIRST_ORDINARY_TRY: usize = 3;

fn pause_before(attempt: usize) -> Millis {
    PAUSES.get(attempt).copied().unwrap_or(if attempt < 43 { 4 * SECOND } else { 30 * SECOND })
}

/// One call adds or removes, and for one family: a table may take one and refuse the other.
fn class_of(network: Network, block: &Block) -> usize {
    2 * usize::from(block.state == BlockState::Over) + usize::from(network.is_ipv6())
}

/// A record that the firewall has taken.
pub struct Settled {
    pub network: Network,
    pub block: Block,
    pub is_news: bool,
}

enum Round {
    Prepare,
    Change { lane: Lane, batch: Vec<(Network, Block)>, started: Millis },
    Kill(Network),
    Cut,
}

pub struct Rounds {
    pub abilities: Abilities,
    worker: Background<(Job, bool), Done>,
    queue: Queue,
    round: Option<Round>,
    wants_prepare: bool,
    /// Whether the latest `prepare` worked. None until one has ended, and while one is wanted.
    pub is_prepared: Option<bool>,
    pub has_prepared: bool,
    /// A firewall that cannot be listed is given every ban when a filter starts.
    restores_blindly: bool,
    /// The latest client of each new block of a network, for a table that takes no networks.
    clients: HashMap<Network, IpAddr, Key>,
    /// New blocks that no tool has been given. If one ends first, there is nothing to take out.
    never_sent: HashSet<Network, Key>,
    kills: VecDeque<Network>,
    /// Blocked networks whose failed connections are to be ended. Which those are is read later.
    cuts: BTreeSet<Network>,
    has_warned_of_cuts: bool,
    refusals_in_a_row: [u32; 4],
    batch_size: usize,
    split_size: usize,
    retry_at: Option<Millis>,
    attempts: usize,
    /// The networks of the rounds since an audit's listing began, of which it may be out of date.
    pub sent_lately: Option<HashSet<Network, Key>>,
    /// When the table was last found lost, and when something last got in late.
    pub lost_at: Millis,
    pub repaired_at: Millis,
    pub last_refusal: String,
}

impl Rounds {
    pub fn start(firewall: &Firewall, is_filter_start: bool) -> io::Result<Self> {
        let mut backend = firewall.backend();
        let abilities = backend.abilities();
        Ok(Self {
            abilities,
            worker: Background::start(Box::new(move |(job, may_repair)| {
                worker::work(&mut *backend, &job, may_repair)
            }))?,
            queue: Queue::default(),
            round: None,
            wants_prepare: true,
            is_prepared: None,
            has_prepared: false,
            restores_blindly: is_filter_start && !abilities.lists,
            clients: HashMap::default(),
            never_sent: HashSet::default(),
            kills: VecDeque::new(),
            cuts: BTreeSet::new(),
            has_warned_of_cuts: false,
            refusals_in_a_row: [0; 4],
            batch_size: abilities.batch_size,
            split_size: abilities.batch_size,
            retry_at: None,
            attempts: FIRST_ORDINARY_TRY,
            sent_lately: None,
            lost_at: 0,
            repaired_at: 0,
            last_refusal: String::new(),
        })
    }

    /// Queues what an earlier owner left undone.
    pub fn resume(&mut self, ledger: &Ledger) {
        let is_undone = |block: &Block| {
            block.delivery != Delivery::Done
                || (self.restores_blindly && block.state == BlockState::Banned)
        };
        let undone: Vec<Network> =
            ledger.blocks().filter(|(_, it)| is_undone(it)).map(|(it, _)| it).collect();
        undone.into_iter().for_each(|network| self.restore(network));
    }

    pub fn push(&mut self, lane: Lane, network: Network) {
        self.queue.push(lane, network);
    }

    pub fn restore(&mut self, network: Network) {
        if !self.queue.contains(&network) {
            self.queue.push(Lane::Restore, network);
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

    /// False if too many are waiting.
    pub fn kill(&mut self, network: Network) -> bool {
        let has_room = self.kills.len() < KILL_QUEUE_LIMIT;
        self.kills.extend(Some(network).filter(|_| has_room));
        has_room
    }

    pub fn cut(&mut self, network: Network, ledger: &Ledger) {
        if ledger.has_failed_connections(network) && self.cuts.len() < KILL_QUEUE_LIMIT {
            self.cuts.insert(network);
        }
    }

    pub fn prepare(&mut self) {
        (self.wants_prepare, self.is_prepared) = (true, None);
    }

    /// Starts `sent_lately`, with the round that is under way.
    pub fn watch(&mut self) {
        let batch = match &self.round {
            Some(Round::Change { batch, .. }) => &batch[..],
            _ => &[],
        };
        self.sent_lately = Some(batch.iter().map(|&(network, _)| network).collect());
    }

    pub fn retry_soon(&mut self, now: Millis) {
        self.attempts = 0;
        self.retry_at = self.retry_at.map(|at| at.min(now + pause_before(0)));
    }

    pub fn is_queued(&self, network: &Network) -> bool {
        self.queue.contains(network)
    }

    pub fn is_refused(&self, network: &Network) -> bool {
        self.queue.is_in(Lane::Refused, network)
    }

    pub fn refused(&self) -> usize {
        self.queue.len(Lane::Refused)
    }

    pub fn is_busy(&self) -> bool {
        self.round.is_some()
    }

    pub fn has_kills(&self) -> bool {
        !(self.kills.is_empty() && self.cuts.is_empty())
    }

    /// Whether nothing is left but what has been refused.
    pub fn is_idle(&self) -> bool {
        let is_empty = READY_LANES.iter().all(|&lane| self.queue.len(lane) == 0);
        is_empty && !self.is_busy() && !self.has_kills() && !self.wants_prepare
    }

    pub fn next_due(&self) -> Option<Millis> {
        self.retry_at.filter(|_| !self.is_busy())
    }

    /// Starts the next round, unless one is under way.
    pub(super) fn dispatch(&mut self, core: &mut Core, now: Millis) {
        if self.is_busy() {
            return;
        }
        if self.retry_at.take_if(|at| *at <= now).is_some() {
            (self.refusals_in_a_row, self.attempts) = ([0; 4], self.attempts.saturating_add(1));
            while let Some(network) = self.queue.pop(Lane::Refused) {
                self.queue.push(Lane::Restore, network);
            }
        }
        if std::mem::take(&mut self.wants_prepare) {
            return self.submit(Round::Prepare, Job::Prepare, false);
        }
        for lane in READY_LANES {
            // Each moment that these stay open is another guess.
            if let Some(job) =
                Some(lane).filter(|&it| it == Lane::Split).and_then(|_| self.take_cuts(core, now))
            {
                return self.submit(Round::Cut, job, false);
            }
            if let Some(network) =
                Some(lane).filter(|&it| it == Lane::Restore).and_then(|_| self.kills.pop_front())
            {
                return self.submit(Round::Kill(network), Job::Kill(network), false);
            }
            let batch = self.take_batch(lane, core);
            if let Some(&(network, block)) = batch.first() {
                let job = match block.state {
                    BlockState::Over => {
                        Job::Remove(batch.iter().map(|&(network, _)| network).collect())
                    }
                    _ => Job::Add(
                        batch.iter().map(|(network, block)| entry(*network, block, now)).collect(),
                    ),
                };
                self.sent_lately
                    .iter_mut()
                    .for_each(|sent| sent.extend(batch.iter().map(|it| it.0)));
                let may_repair = lane != Lane::Split
                    && self.refusals_in_a_row[class_of(network, &block)] < REFUSAL_LIMIT;
                return self.submit(Round::Change { lane, batch, started: now }, job, may_repair);
            }
        }
        match self.refused() {
            0 => (self.retry_at, self.attempts) = (None, self.attempts.min(FIRST_ORDINARY_TRY)),
            _ => drop(self.retry_at.get_or_insert(now + pause_before(self.attempts))),
        }
    }

    fn take_cuts(&mut self, core: &mut Core, now: Millis) -> Option<Job> {
        let mut cuts = Vec::new();
        while let Some(network) = self.cuts.pop_first() {
            if let Some(&block) =
                core.ledger.block(&network).filter(|it| it.state != BlockState::Over)
            {
                let seconds = whole_seconds(block.until - now).max(1);
                let connections = core.ledger.take_failed_connections(network, now);
                cuts.extend(connections.into_iter().map(|connection| Cut { connection, seconds }));
            }
            if cuts.len() >= CUT_BATCH_SIZE {
                break;
            }
        }
        (!cuts.is_empty()).then_some(Job::Cut(cuts))
    }

    fn submit(&mut self, round: Round, job: Job, may_repair: bool) {
        self.round = Some(round);
        self.worker.submit((job, may_repair));
    }

    /// The first networks of a lane that can go in one call, with their records as they are now.
    fn take_batch(&mut self, lane: Lane, core: &mut Core) -> Vec<(Network, Block)> {
        let size = if lane == Lane::Split {
            self.split_size.min(self.batch_size)
        } else {
            self.batch_size
        };
        let (mut batch, mut others) = (Vec::<(Network, Block)>::new(), Vec::new());
        while batch.len() + others.len() < size {
            let Some(network) = self.queue.pop(lane) else {
                break;
            };
            let Some(block) = self.wanted(network, lane, core) else {
                self.clients.remove(&network);
                continue;
            };
            let class = class_of(network, &block);
            // The latest new blocks get their try even when others have been refused.
            let is_tried = lane == Lane::New && self.queue.len(lane) < size;
            if self.refusals_in_a_row[class] >= REFUSAL_LIMIT && !is_tried {
                // Ahead of those that were tried, so that bad entries cannot use up every try.
                self.queue.push_front(Lane::Refused, network);
            } else if batch.first().is_none_or(|(first, block)| class_of(*first, block) == class) {
                batch.push((network, block));
            } else {
                others.push(network);
            }
        }
        others.into_iter().rev().for_each(|network| self.queue.push_front(lane, network));
        batch
    }

    /// The network's record, unless there is nothing that the firewall can be told about it.
    fn wanted(&mut self, network: Network, lane: Lane, core: &mut Core) -> Option<Block> {
        let was_never_sent = self.never_sent.remove(&network);
        let block = *core.ledger.block(&network)?;
        if was_never_sent && block.state == BlockState::Over && block.rule != ON_REQUEST {
            core.ledger.confirm(network, &block);
            return None;
        }
        // An earlier round has already carried this change.
        if block.delivery == Delivery::Done && matches!(lane, Lane::New | Lane::Changed) {
            return None;
        }
        if block.state == BlockState::Over && !self.abilities.removes {
            core.log.fault(
                "no removal",
                format!(
                    "cannot unblock {network}: this firewall set-up cannot; take it out by hand"
                ),
            );
            core.ledger.forget(network);
            return None;
        }
        if (block.state, block.delivery) == (BlockState::Banned, Delivery::Stale)
            && !self.abilities.repeats
        {
            core.ledger.confirm(network, &block);
            return None;
        }
        Some(block)
    }
}

fn entry(network: Network, block: &Block, now: Millis) -> Entry {
    let timeout = match (block.state, block.delivery) {
        _ if block.is_for_ever() => Timeout::Never,
        // To a kernel, no seconds would mean for ever.
        (BlockState::Banned, _) => Timeout::Seconds(whole_seconds(block.until - now).max(1)),
        (_, Delivery::Missing | Delivery::Done) => {
            Timeout::RestOfDefault(whole_seconds(now - block.sent))
        }
        _ => Timeout::Default,
    };
    Entry { network, timeout }
}
