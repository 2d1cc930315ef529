//! A bounded table that keeps the recently used, in generations.
//!
//! It is for what is born and dies at nearly the rate of lines. An exact LRU list would follow
//! several cold pointers for each eviction; this forgets a whole generation at once. Most entries
//! are removed again while they are in the newest table, which stays in the processor's cache.

use crate::base::hash::Key;
use std::collections::HashMap;

const NEWEST: usize = 56;
/// An entry is kept until at least this many others have outgrown the newest table. It just fills a hash table.
const GENERATION: usize = 128 * NEWEST;

#[derive(Default)]
pub struct Generations<T> {
    newest: HashMap<u64, T, Key>,
    young: HashMap<u64, T, Key>,
    old: HashMap<u64, T, Key>,
}

impl<T: Default> Generations<T> {
    #[inline]
    pub fn entry(&mut self, id: u64) -> &mut T {
        if self.newest.len() >= NEWEST {
            self.age();
        }
        let (young, old) = (&mut self.young, &mut self.old);
        self.newest
            .entry(id)
            .or_insert_with(|| young.remove(&id).or_else(|| old.remove(&id)).unwrap_or_default())
    }

    /// Removes the entry that was last asked for.
    #[inline]
    pub fn remove_latest(&mut self, id: u64) {
        self.newest.remove(&id);
    }

    #[cold]
    fn age(&mut self) {
        if self.young.len() + NEWEST > GENERATION {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        self.young.extend(self.newest.drain());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_what_is_recent_and_no_more() {
        let mut table = Generations::<bool>::default();
        for id in 1..100_000 {
            *table.entry(id) = true;
            if id % 7000 == 1 {
                assert_eq!(std::mem::replace(table.entry(0), true), id > 1);
            }
        }
        assert!(!*table.entry(1) && table.young.len() + table.old.len() <= 2 * GENERATION);
    }
}
