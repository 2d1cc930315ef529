//! The addresses that failed lately: a bounded table that evicts the least recently seen.

use super::window::Window;
use crate::base::event::RuleName;
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::time::Millis;
use lru::LruCache;
use std::num::NonZeroUsize;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Offender {
    pub window: Window,
    /// The rule of its latest failure.
    pub rule: RuleName,
}

pub struct Offenders {
    table: LruCache<Network, Offender, Key>,
    pub evictions: u64,
}

impl Offenders {
    pub fn new(capacity: usize) -> Self {
        // Made unbounded first, or the library would allocate for a full table at start.
        let mut table = LruCache::unbounded_with_hasher(Key::random());
        table.resize(NonZeroUsize::new(capacity).unwrap_or(NonZeroUsize::MIN));
        Self { table, evictions: 0 }
    }

    pub fn widen(&mut self, capacity: usize) {
        if let Some(capacity) = NonZeroUsize::new(capacity).filter(|&it| it > self.table.cap()) {
            self.table.resize(capacity);
        }
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    #[inline]
    pub fn entry(&mut self, network: Network) -> &mut Offender {
        let is_full = self.table.len() == self.table.cap().get();
        self.table.get_or_insert_mut(network, || {
            self.evictions += u64::from(is_full);
            Offender::default()
        })
    }

    pub fn peek_mut(&mut self, network: &Network) -> Option<&mut Offender> {
        self.table.peek_mut(network)
    }

    /// The least recently seen first.
    pub fn iter(&self) -> impl Iterator<Item = (&Network, &Offender)> {
        self.table.iter().rev()
    }

    pub fn peek(&self, network: &Network) -> Option<&Offender> {
        self.table.peek(network)
    }

    pub fn remove(&mut self, network: &Network) {
        self.table.pop(network);
    }

    /// When the least recently seen address last failed.
    pub fn oldest_sighting(&self) -> Option<Millis> {
        self.table.peek_lru().map(|(_, offender)| offender.window.last_seen().unwrap_or(0))
    }

    pub fn pop_oldest(&mut self) -> Option<(Network, Offender)> {
        self.table.pop_lru()
    }
}
