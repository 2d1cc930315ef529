//! Which of a table's records have changed since the last save.

use crate::base::hash::Key;
use crate::base::network::Network;
use std::collections::HashMap;

/// With more changes than this, the whole ledger is saved instead.
const UNSAVED_LIMIT: usize = 1 << 15;

/// `T` says how a record differs from the one that is saved.
pub struct Unsaved<T> {
    /// None in a dry run, which saves nothing.
    changes: Option<HashMap<Network, T, Key>>,
    has_overflowed: bool,
    is_urgent: bool,
}

impl<T: Default> Unsaved<T> {
    pub fn new(is_dry_run: bool) -> Self {
        let changes = (!is_dry_run).then(HashMap::default);
        Self { changes, has_overflowed: false, is_urgent: false }
    }

    /// A change that is not urgent is one that a restart would work out again, and is saved only
    /// along with another. A record that changes twice gets the default `T`.
    pub fn note(&mut self, network: Network, change: T, is_urgent: bool) {
        if let Some(changes) = &mut self.changes {
            self.is_urgent |= is_urgent;
            self.has_overflowed |= changes.len() >= UNSAVED_LIMIT;
            if !self.has_overflowed {
                changes.entry(network).and_modify(|it| *it = T::default()).or_insert(change);
            }
        }
    }

    pub fn is_urgent(&self) -> bool {
        self.is_urgent
    }

    /// None if there were too many to list.
    pub fn take(&mut self) -> Option<HashMap<Network, T, Key>> {
        let taken = std::mem::replace(self, Self::new(self.changes.is_none()));
        taken.changes.filter(|_| !taken.has_overflowed)
    }
}
