//! The work that waits for the firewall, in lanes that take turns.
//!
//! The queue holds only networks. What to do about one is read from the ledger when its call
//! starts, so no call is out of date.

use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::time::Millis;
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// How long a lane leaves new blocks to go first. After that it takes turns with them.
const PATIENCE: Millis = 500;

/// Why a network is waiting. The most urgent comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    New,
    /// `-block` and `-unblock`, for which a person is waiting.
    Requested,
    /// Its failed connections are to be cut. Until then they can go on guessing.
    Cut,
    /// The rest of a refused batch, which goes again in smaller ones.
    Split,
    Ended,
    /// Blocks that get a later timeout.
    Renewed,
    Kill,
    /// What the firewall has lost or has refused before.
    Restore,
    /// These wait for the next retry.
    Refused,
}

impl Lane {
    pub fn is_urgent(self) -> bool {
        matches!(self, Self::New | Self::Requested)
    }

    /// A network waits at most once for its entry, once for a cut and once for a kill.
    fn place(self, network: Network) -> (Network, u8) {
        match self {
            Self::Cut => (network, 1),
            Self::Kill => (network, 2),
            _ => (network, 0),
        }
    }
}

#[derive(Default)]
struct Waiting {
    /// By the order in which they are to be taken.
    networks: BTreeSet<(i64, Network)>,
    /// When `note_time` first found some here.
    since: Option<Millis>,
    last_turn: u64,
}

#[derive(Default)]
pub struct Queue {
    lanes: BTreeMap<Lane, Waiting>,
    places: HashMap<(Network, u8), (Lane, i64), Key>,
    pushes: i64,
    turns: u64,
}

impl Queue {
    /// Adds the network behind the others of this lane, unless it is in that lane already.
    pub fn push(&mut self, lane: Lane, network: Network) {
        if !self.is_in(lane, network) {
            self.insert(lane, network, self.pushes + 1);
        }
    }

    pub fn push_front(&mut self, lane: Lane, network: Network) {
        self.insert(lane, network, -self.pushes - 1);
    }

    /// Queues an entry behind all others, unless it is queued already.
    pub fn restore(&mut self, network: Network) {
        if !self.has_entry(network) {
            self.push(Lane::Restore, network);
        }
    }

    fn insert(&mut self, lane: Lane, network: Network, order: i64) {
        self.pushes += 1;
        if let Some((lane, order)) = self.places.insert(lane.place(network), (lane, order)) {
            self.lanes.entry(lane).or_default().networks.remove(&(order, network));
        }
        self.lanes.entry(lane).or_default().networks.insert((order, network));
    }

    pub fn pop(&mut self, lane: Lane) -> Option<Network> {
        let (_, network) = self.lanes.get_mut(&lane)?.networks.pop_first()?;
        self.places.remove(&lane.place(network));
        if self.places.is_empty() {
            // This frees the memory that a burst has taken.
            self.places = HashMap::default();
        }
        Some(network)
    }

    /// Starts the wait of each lane that has been filled, and ends that of each that is empty.
    pub fn note_time(&mut self, now: Millis) {
        for waiting in self.lanes.values_mut() {
            waiting.since = waiting.since.or(Some(now)).filter(|_| !waiting.networks.is_empty());
        }
    }

    /// The lane whose turn it is: of those that are urgent or have waited, the one whose last turn
    /// is longest ago, and otherwise the most urgent.
    pub fn next_lane(&mut self, now: Millis) -> Option<Lane> {
        self.note_time(now);
        let ready =
            self.lanes.iter_mut().filter(|(&lane, it)| lane != Lane::Refused && it.since.is_some());
        let (&lane, waiting) = ready.min_by_key(|(lane, it)| {
            let is_due = lane.is_urgent() || it.since <= Some(now - PATIENCE);
            if is_due {
                it.last_turn
            } else {
                u64::MAX
            }
        })?;
        self.turns += 1;
        waiting.last_turn = self.turns;
        Some(lane)
    }

    pub fn has_entry(&self, network: Network) -> bool {
        self.places.contains_key(&Lane::New.place(network))
    }

    pub fn is_in(&self, lane: Lane, network: Network) -> bool {
        self.places.get(&lane.place(network)).is_some_and(|place| place.0 == lane)
    }

    pub fn len(&self, lane: Lane) -> usize {
        self.lanes.get(&lane).map_or(0, |it| it.networks.len())
    }

    pub fn are_empty(&self, lanes: &[Lane]) -> bool {
        lanes.iter().all(|&lane| self.len(lane) == 0)
    }

    /// Whether nothing is left but what has been refused.
    pub fn is_idle(&self) -> bool {
        self.places.len() == self.len(Lane::Refused)
    }
}
