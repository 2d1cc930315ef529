//! Finds the networks of a hash table that overlap a given one, without reading all of them.

use crate::base::network::Network;
use std::collections::BTreeSet;

/// The table's networks in order, and some that have left it. It is built by the first search inside
/// a network, which most ledgers never see.
#[derive(Default)]
pub struct Overlaps(Option<BTreeSet<Network>>);

impl Overlaps {
    pub fn add(&mut self, network: Network, table_size: usize) {
        if let Some(sorted) = &mut self.0 {
            sorted.insert(network);
            if sorted.len() > 2 * table_size + 1024 {
                self.0 = None;
            }
        }
    }

    /// Every network of `table` that holds `wanted` or lies in it, among others that are not in it.
    pub fn candidates(
        &mut self,
        wanted: Network,
        table: impl Iterator<Item = Network>,
    ) -> Vec<Network> {
        let around = (0..=wanted.length()).map(|length| Network::new(wanted.address(), length));
        let mut found: Vec<Network> = around.collect();
        if !wanted.is_host() {
            let sorted = self.0.get_or_insert_with(|| table.collect());
            let inside = sorted.range(wanted..).take_while(|it| wanted.contains(it.address()));
            found.extend(inside.filter(|&&it| it != wanted));
        }
        found
    }
}
