//! The networks that have logged in lately. They have a table of their own, so that no number of
//! failures can push one out.

use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::time::{Millis, HOUR};
use lru::LruCache;
use std::num::NonZeroUsize;

pub const TRUSTED_LIMIT: NonZeroUsize = NonZeroUsize::new(1 << 14).expect("not zero");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trust {
    pub login: Millis,
    /// When no filter trusts it any more.
    pub until: Millis,
}

/// Each with the time of the login that is saved.
pub struct Trusted(LruCache<Network, (Trust, Millis), Key>);

impl Default for Trusted {
    fn default() -> Self {
        // Made unbounded first, or the library would allocate for a full table at start.
        let mut table = LruCache::unbounded_with_hasher(Key::random());
        table.resize(TRUSTED_LIMIT);
        Self(table)
    }
}

impl Trusted {
    /// True if it is worth a save of its own. A mail client logs in every minute.
    pub fn put(&mut self, network: Network, trust: Trust) -> bool {
        let saved = self.0.peek(&network).map(|&(_, saved)| saved);
        let saved =
            saved.filter(|saved| trust.login - saved < HOUR.min((trust.until - trust.login) / 100));
        self.0.put(network, (trust, saved.unwrap_or(trust.login)));
        saved.is_none()
    }

    pub fn get(&self, network: &Network) -> Option<Trust> {
        self.0.peek(network).map(|&(trust, _)| trust)
    }

    /// The earliest login first.
    pub fn iter(&self) -> impl Iterator<Item = (Network, Trust)> + '_ {
        self.0.iter().rev().map(|(&network, &(trust, _))| (network, trust))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn expire(&mut self, now: Millis) {
        while self.0.peek_lru().is_some_and(|(_, (trust, _))| trust.until <= now) {
            self.0.pop_lru();
        }
    }
}
