//! The addresses that failed lately: a bounded table that evicts the least recently seen.

use super::window::Window;
use crate::hash::Key;
use crate::network::Network;
use crate::rules::RuleName;
use crate::time::Millis;
use lru::LruCache;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Offender {
    pub window: Window,
    /// The rule of its latest failure.
    pub rule: RuleName,
}

pub struct Offenders {
    /// Unbounded to the library, which would otherwise allocate for a full table at start.
    table: LruCache<Network, Offender, Key>,
    capacity: usize,
    pub evictions: u64,
}

impl Offenders {
    pub fn new(capacity: usize) -> Self {
        Self { table: LruCache::unbounded_with_hasher(Key::random()), capacity, evictions: 0 }
    }

    #[inline]
    pub fn entry(&mut self, network: Network) -> &mut Offender {
        let mut recycled = Offender::default();
        if self.table.len() >= self.capacity && !self.table.contains(&network) {
            if let Some((_, evicted)) = self.table.pop_lru() {
                self.evictions += 1;
                recycled = evicted;
                recycled.window.hits.clear();
            }
        }
        self.table.get_or_insert_mut(network, || recycled)
    }

    pub fn peek_mut(&mut self, network: &Network) -> Option<&mut Offender> {
        self.table.peek_mut(network)
    }

    /// The least recently seen first.
    pub fn iter(&self) -> impl Iterator<Item = (&Network, &Offender)> {
        self.table.iter().rev()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&Network, &mut Offender)> {
        self.table.iter_mut()
    }

    /// When the least recently seen address last failed.
    pub fn oldest_sighting(&self) -> Option<Millis> {
        self.table.peek_lru().map(|(_, offender)| offender.window.last_seen().unwrap_or(0))
    }

    pub fn pop_oldest(&mut self) -> Option<(Network, Offender)> {
        self.table.pop_lru()
    }
}
