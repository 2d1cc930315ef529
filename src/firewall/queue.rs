//! Orders that wait for the firewall: the latest for each network, oldest first, bounded.

use crate::hash::Key;
use crate::ledger::blocks::BLOCK_LIMIT;
use crate::ledger::{Action, Order};
use lru::LruCache;

pub struct Queue(LruCache<crate::network::Network, Order, Key>);

impl Default for Queue {
    fn default() -> Self {
        Self(LruCache::unbounded_with_hasher(Key::random()))
    }
}

impl Queue {
    /// False if there is no room.
    pub fn push(&mut self, order: Order) -> bool {
        let order = self.supersede(order);
        let has_room = self.0.len() < BLOCK_LIMIT;
        if has_room {
            self.0.put(order.network, order);
        }
        has_room
    }

    /// Takes out any older order for the same network. A block that it had yet to announce is
    /// announced by the newer one, unless that ends it.
    pub fn supersede(&mut self, mut order: Order) -> Order {
        let older = self.0.pop(&order.network);
        if older.is_some_and(|older| older.announce && older.action != Action::Unblock) {
            order.announce = order.action != Action::Unblock;
        }
        order
    }

    pub fn take_all(&mut self) -> Vec<Order> {
        let orders = std::iter::from_fn(|| self.0.pop_lru()).map(|(_, order)| order).collect();
        // Gives back the memory of a burst.
        *self = Self::default();
        orders
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}
