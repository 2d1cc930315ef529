//! Counts a line once when two sources of one service both carry it, as a file and the journal may.

use crate::base::event::{Event, Link};
use crate::base::hash::Key;
use crate::base::lru_map::LruMap;
use crate::base::network::words;
use crate::base::time::{Millis, MINUTE};

const LIMIT: usize = 8192;
/// How much later than the first source the second may give the same line.
const DELAY: Millis = MINUTE;

/// How often each source has given one event.
#[derive(Default)]
struct Copies {
    by_source: Vec<(u32, u32)>,
    seen: Millis,
}

pub struct Duplicates {
    table: LruMap<u64, Copies>,
    key: Key,
}

impl Default for Duplicates {
    fn default() -> Self {
        Self { table: LruMap::new(LIMIT), key: Key::random() }
    }
}

impl Duplicates {
    /// How many of the event's copies no other source has given.
    pub fn new_copies(&mut self, event: &Event, source: u32, now: Millis) -> u32 {
        let (high, low) = event.address.map_or((0, 0), words);
        let link = if let Link::Process(id) | Link::Session(id) = event.link { id } else { 0 };
        let small = u64::from(event.kind.index) << 48
            | u64::from(event.port.unwrap_or(0)) << 32
            | u64::from(event.count);
        let parts = [high, low, link, event.origin, event.account.unwrap_or(0)];
        let id = parts.into_iter().fold(small, |id, part| self.key.pair(id, part));
        while self.table.oldest().is_some_and(|it| now - it.seen > DELAY) {
            self.table.pop_oldest();
        }
        let copies = self.table.entry(id);
        let most = copies.by_source.iter().map(|&(_, count)| count).max().unwrap_or(0);
        let known = copies.by_source.iter().position(|&(it, _)| it == source);
        let count =
            known.map_or(0, |at| copies.by_source.swap_remove(at).1).saturating_add(event.copies);
        copies.by_source.push((source, count));
        copies.seen = now;
        count.saturating_sub(most)
    }
}
