//! Events into wanted blocks: counts failures and decides who is blocked. It touches nothing, and
//! time is an argument.

mod blocking;
pub mod blocks;
pub mod change;
mod connections;
mod counting;
mod echoes;
pub mod exempt;
mod failed;
mod generations;
pub mod listing;
pub mod offenders;
pub mod policy;
pub mod records;
pub mod remote;
mod timers;
pub mod trusted;
mod unblocking;
mod unsaved;
pub mod window;

use crate::base::hash::Key;
use crate::base::network::{Connection, Network};
use crate::base::time::Millis;
use blocks::{Block, Blocks};
use change::Change;
use connections::Connections;
use echoes::Echoes;
use exempt::Exempt;
use failed::FailedConnections;
use generations::Generations;
use offenders::Offenders;
use policy::{Policy, Retention};
use std::collections::BTreeSet;
use trusted::Trusted;
use unsaved::Unsaved;

pub use connections::FIRST_LINE_DELAY;
pub use connections::LOGIN_TIME;

pub struct Ledger {
    key: Key,
    offenders: Offenders,
    blocks: Blocks,
    exempt: Exempt,
    retention: Retention,
    connections: Connections,
    failed: FailedConnections,
    trusted: Trusted,
    echoes: Echoes,
    /// When the latest remote decision about each network was issued.
    remote: Generations<Millis>,
    /// Every network of `offenders` and `blocks`, and some that have left them, in order. It is
    /// built by the first search for the networks inside another, which most ledgers never see.
    index: Option<BTreeSet<Network>>,
    changes: Vec<Change>,
    /// None in a dry run, where nothing is saved and no firewall confirms a change.
    unsaved: Option<Unsaved>,
    swept: Millis,
    failures_without_address: u32,
}

impl Ledger {
    pub fn for_dry_run(policy: &Policy, key: Key) -> Self {
        let mut ledger = Self {
            key,
            offenders: Offenders::new(policy.max_tracked),
            blocks: Blocks::default(),
            exempt: Exempt { ignored: policy.ignored.clone(), ..Exempt::default() },
            retention: Retention::default(),
            connections: Connections::default(),
            failed: FailedConnections::default(),
            trusted: Trusted::default(),
            echoes: Echoes::default(),
            remote: Generations::default(),
            index: None,
            changes: Vec::new(),
            unsaved: None,
            swept: 0,
            failures_without_address: 0,
        };
        ledger.make_room_for(policy);
        ledger
    }

    pub fn new(policy: &Policy, key: Key) -> Self {
        Self { unsaved: Some(Unsaved::default()), ..Self::for_dry_run(policy, key) }
    }

    /// From now on, keeps as many failures for as long as this policy's limits need too.
    pub fn make_room_for(&mut self, policy: &Policy) {
        self.retention.widen(policy);
        self.offenders.widen(policy.max_tracked);
    }

    pub fn key(&self) -> Key {
        self.key
    }

    pub fn exempt(&self) -> &Exempt {
        &self.exempt
    }

    pub fn block(&self, network: &Network) -> Option<&Block> {
        self.blocks.get(network)
    }

    pub fn blocks(&self) -> impl Iterator<Item = (Network, &Block)> {
        self.blocks.iter().map(|(&network, block)| (network, block))
    }

    pub fn has_failed_connections(&self, network: Network) -> bool {
        self.failed.has_any(network)
    }

    /// The network's open connections on which a login has failed and none has succeeded.
    pub fn take_failed_connections(&mut self, network: Network, now: Millis) -> Vec<Connection> {
        self.failed.take(network, now)
    }

    #[inline]
    pub fn has_changes(&self) -> bool {
        !self.changes.is_empty()
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    /// How many addresses have lost their counts for lack of room since the last call.
    pub fn take_evictions(&mut self) -> u64 {
        std::mem::take(&mut self.offenders.evictions)
    }

    fn is_dry_run(&self) -> bool {
        self.unsaved.is_none()
    }
}
