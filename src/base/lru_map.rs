//! A map of bounded size that evicts what was least recently used.
//!
//! In a flood every line adds an item and evicts another. The items lie side by side in the order of
//! their eviction, and the hash table holds only their numbers, so it fits in the processor's cache.

use super::hash::Key;
use hashbrown::HashTable;
use lru_slab::LruSlab;
use std::hash::{BuildHasher, Hash};

pub struct LruMap<K, V> {
    items: LruSlab<(K, V)>,
    slots: HashTable<u32>,
    hasher: Key,
    capacity: usize,
    evictions: u64,
}

impl<K: Hash + Eq, V> LruMap<K, V> {
    /// Memory is taken only as items come.
    pub fn new(capacity: usize) -> Self {
        let (items, slots) = (LruSlab::new(), HashTable::new());
        Self { items, slots, hasher: Key::random(), capacity, evictions: 0 }
    }

    pub fn widen(&mut self, capacity: usize) {
        self.capacity = self.capacity.max(capacity);
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// How many items have had to make room since the last call.
    pub fn take_evictions(&mut self) -> u64 {
        std::mem::take(&mut self.evictions)
    }

    #[inline(always)]
    fn find(&self, hash: u64, key: &K) -> Option<u32> {
        self.slots.find(hash, |&slot| self.items.peek(slot).0 == *key).copied()
    }

    /// Only this counts as a use.
    pub fn entry(&mut self, key: K) -> &mut V
    where
        V: Default,
    {
        let hash = self.hasher.hash_one(&key);
        if let Some(slot) = self.find(hash, &key) {
            return &mut self.items.get_mut(slot).1;
        }
        if self.len() >= self.capacity {
            self.evictions += u64::from(self.pop_oldest().is_some());
        }
        let slot = self.items.insert((key, V::default()));
        let rehash = |&slot: &u32| self.hasher.hash_one(&self.items.peek(slot).0);
        self.slots.insert_unique(hash, slot, rehash);
        &mut self.items.peek_mut(slot).1
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        let slot = self.find(self.hasher.hash_one(key), key)?;
        Some(&self.items.peek(slot).1)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        let slot = self.find(self.hasher.hash_one(key), key)?;
        Some(&mut self.items.peek_mut(slot).1)
    }

    /// False if it was not there.
    pub fn remove(&mut self, key: &K) -> bool {
        let is_it = |&slot: &u32| self.items.peek(slot).0 == *key;
        let found = self.slots.find_entry(self.hasher.hash_one(key), is_it);
        found.map(|entry| drop(self.items.remove(entry.remove().0))).is_ok()
    }

    pub fn oldest(&self) -> Option<&V> {
        self.items.lru().map(|slot| &self.items.peek(slot).1)
    }

    pub fn pop_oldest(&mut self) -> Option<(K, V)> {
        let slot = self.items.lru()?;
        let hash = self.hasher.hash_one(&self.items.peek(slot).0);
        self.slots.find_entry(hash, |&it| it == slot).ok()?.remove();
        Some(self.items.remove(slot))
    }

    /// The oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.items.iter().rev().map(|(_, (key, value))| (key, value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_acts_as_a_list_in_the_order_of_use() {
        let (mut map, mut list) = (LruMap::<u64, u64>::new(50), Vec::<(u64, u64)>::new());
        let mut evictions = 0;
        for step in 0..20_000 {
            let random = Key(1, 2).hash_one(step);
            let key = random % 80;
            let known = list.iter().position(|it| it.0 == key);
            assert_eq!(map.get(&key), known.map(|at| &list[at].1));
            let old = known.map(|at| list.remove(at).1);
            if random >> 61 == 0 {
                assert_eq!(map.remove(&key), old.is_some());
                continue;
            }
            assert_eq!(std::mem::replace(map.entry(key), step), old.unwrap_or(0));
            list.push((key, step));
            evictions += list.drain(..list.len().saturating_sub(50)).count() as u64;
            assert!(map.iter().map(|(&key, &value)| (key, value)).eq(list.iter().copied()));
        }
        assert!(evictions > 1000 && map.take_evictions() == evictions);
    }
}
