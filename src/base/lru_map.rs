//! The `lru` crate's cache as every bounded table uses it: with the keyed hash, and taking memory
//! only as items come.

use super::hash::Key;
use lru::LruCache;
use std::borrow::Borrow;
use std::hash::Hash;
use std::num::NonZeroUsize;

pub struct LruMap<K, V> {
    cache: LruCache<K, V, Key>,
    evictions: u64,
}

impl<K: Hash + Eq, V> LruMap<K, V> {
    pub fn new(capacity: usize) -> Self {
        // `with_hasher` would allocate the whole table at once.
        let mut cache = LruCache::unbounded_with_hasher(Key::random());
        cache.resize(NonZeroUsize::new(capacity).unwrap_or(NonZeroUsize::MIN));
        Self { cache, evictions: 0 }
    }

    /// The oldest items make room, if there are too many.
    pub fn resize(&mut self, capacity: usize) {
        let before = self.len();
        self.cache.resize(NonZeroUsize::new(capacity).unwrap_or(NonZeroUsize::MIN));
        self.evictions += (before - self.len()) as u64;
    }

    pub fn len(&self) -> usize {
        self.cache.len()
    }

    /// How many items have had to make room since the last call.
    pub fn take_evictions(&mut self) -> u64 {
        std::mem::take(&mut self.evictions)
    }

    /// Gets or adds the item, and marks it as recently used. `get` and `get_mut` do not.
    pub fn entry(&mut self, key: K) -> &mut V
    where
        V: Default,
    {
        let (value, evicted) = self.cache.get_or_push_mut(key, V::default);
        self.evictions += u64::from(evicted.is_some());
        value
    }

    /// Like `entry`, but copies the key and makes the value only if the item is new.
    pub fn get_or_insert<Q>(&mut self, key: &Q, make: impl FnOnce() -> V) -> &V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.cache.get_or_insert_ref(key, make)
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.cache.peek(key)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.cache.peek_mut(key)
    }

    /// False if the item was not there.
    pub fn remove(&mut self, key: &K) -> bool {
        self.take(key).is_some()
    }

    pub fn take(&mut self, key: &K) -> Option<V> {
        self.cache.pop(key)
    }

    pub fn oldest(&self) -> Option<&V> {
        self.cache.peek_lru().map(|(_, value)| value)
    }

    pub fn pop_oldest(&mut self) -> Option<(K, V)> {
        self.cache.pop_lru()
    }

    /// The oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.cache.iter().rev()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::hash::BuildHasher;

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
