//! The queue of networks whose entries the firewall has yet to be told of. A network is in it at
//! most once, with one of several priorities.

use crate::base::hash::Key;
use crate::base::network::Network;
use std::collections::{BTreeSet, HashMap};

/// Why a network is waiting. The most urgent comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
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

pub const READY: [Priority; 4] =
    [Priority::New, Priority::Split, Priority::Changed, Priority::Restore];

#[derive(Default)]
pub struct Queue {
    /// For each priority, its networks by their turns.
    waiting: [BTreeSet<(i64, Network)>; 5],
    places: HashMap<Network, (Priority, i64), Key>,
    pushes: i64,
}

impl Queue {
    /// Adds the network behind the others of this priority, unless it has that priority already.
    pub fn push(&mut self, priority: Priority, network: Network) {
        if !self.is_in(priority, &network) {
            self.insert(priority, network, self.pushes + 1);
        }
    }

    pub fn push_front(&mut self, priority: Priority, network: Network) {
        self.insert(priority, network, -self.pushes - 1);
    }

    fn insert(&mut self, priority: Priority, network: Network, turn: i64) {
        self.remove(&network);
        self.pushes += 1;
        self.places.insert(network, (priority, turn));
        self.waiting[priority as usize].insert((turn, network));
    }

    pub fn pop(&mut self, priority: Priority) -> Option<Network> {
        let &(_, network) = self.waiting[priority as usize].first()?;
        self.remove(&network);
        if self.places.is_empty() {
            // This frees the memory that a burst has taken.
            self.places = HashMap::default();
        }
        Some(network)
    }

    pub fn remove(&mut self, network: &Network) {
        if let Some((priority, turn)) = self.places.remove(network) {
            self.waiting[priority as usize].remove(&(turn, *network));
        }
    }

    pub fn contains(&self, network: &Network) -> bool {
        self.places.contains_key(network)
    }

    pub fn is_in(&self, priority: Priority, network: &Network) -> bool {
        self.places.get(network).is_some_and(|place| place.0 == priority)
    }

    pub fn len(&self, priority: Priority) -> usize {
        self.waiting[priority as usize].len()
    }
}
