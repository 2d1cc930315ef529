//! The queue of networks whose entries the firewall has yet to be told of. A network is in it at
//! most once, in one of several lanes.

use crate::base::hash::Key;
use crate::base::network::Network;
use lru::LruCache;

/// Why a network is waiting. The most urgent lane comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    New,
    /// The rest of a refused batch, which goes again in smaller ones.
    Split,
    /// Blocks that end, or get a later timeout.
    Changed,
    /// What the firewall has lost or has refused before.
    Restore,
    /// These wait for the next try.
    Refused,
}

pub const READY_LANES: [Lane; 4] = [Lane::New, Lane::Split, Lane::Changed, Lane::Restore];

type Fifo = LruCache<Network, (), Key>;

fn empty_fifo() -> Fifo {
    LruCache::unbounded_with_hasher(Key::random())
}

pub struct Queue([Fifo; 5]);

impl Default for Queue {
    fn default() -> Self {
        Self(std::array::from_fn(|_| empty_fifo()))
    }
}

impl Queue {
    /// Adds the network at the back of a lane, and takes it out of any other.
    pub fn push(&mut self, lane: Lane, network: Network) {
        if !self.0[lane as usize].contains(&network) {
            self.remove(&network);
            self.0[lane as usize].put(network, ());
        }
    }

    pub fn push_front(&mut self, lane: Lane, network: Network) {
        self.push(lane, network);
        self.0[lane as usize].demote(&network);
    }

    pub fn pop(&mut self, lane: Lane) -> Option<Network> {
        let fifo = &mut self.0[lane as usize];
        let first = fifo.pop_lru().map(|(network, ())| network);
        if first.is_some() && fifo.is_empty() {
            // A new map frees the memory that a burst made the old one take.
            *fifo = empty_fifo();
        }
        first
    }

    pub fn remove(&mut self, network: &Network) {
        for fifo in &mut self.0 {
            fifo.pop(network);
        }
    }

    pub fn contains(&self, network: &Network) -> bool {
        self.0.iter().any(|fifo| fifo.contains(network))
    }

    pub fn is_in(&self, lane: Lane, network: &Network) -> bool {
        self.0[lane as usize].contains(network)
    }

    pub fn len(&self, lane: Lane) -> usize {
        self.0[lane as usize].len()
    }
}
