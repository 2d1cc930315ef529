//! Events into wanted blocks: counts failures and decides who is blocked. It touches nothing, and
//! time is an argument.

mod blocking;
pub mod blocks;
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
pub mod relayed;
mod timers;
pub mod trusted;
mod unblocking;
pub mod window;

use crate::hash::Key;
use crate::network::{Connection, Network};
use crate::rules::RuleName;
use crate::time::Millis;
use blocks::{Block, Blocks};
use connections::Connections;
use echoes::Echoes;
use exempt::Exempt;
use failed::FailedConnections;
use generations::Generations;
use offenders::Offenders;
use policy::{FilterId, Policy, Retention};
use records::Unsaved;
use std::collections::BTreeSet;
use std::net::IpAddr;
use trusted::Trusted;

pub use connections::LOGIN_TIME;
pub use counting::FIRST_LINE_DELAY;

/// In place of a rule's name, for a block that `-unblock` ended.
pub const ON_REQUEST: RuleName = "-unblock";
/// The same for a block that `-block` made.
pub const BY_HAND: RuleName = "-block";

/// What the ledger's user must act on or may report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// The firewall must be told about this network. `client` is the address in it that failed last.
    /// `is_first` if the ledger knew of no entry for it there.
    Block { network: Network, client: Option<IpAddr>, block: Block, is_first: bool },
    /// Only if the policy narrates. `pending` is 0 for an address that is already blocked.
    Counted { filter: FilterId, network: Network, rule: RuleName, failures: u32, pending: usize },
    /// Only if a policy narrates: an address went quiet before it reached a limit.
    Lapsed { network: Network, after: Millis },
    /// The firewall should have kept this failure out, if its connection is newer than the block.
    FailedWhileBlocked { network: Network, is_new_connection: bool },
    /// It has reached a limit too soon after its block to be added again, unless its entry is gone.
    ReachedAgain(Network),
    /// The firewall never took this block, and its time is over.
    Abandoned(Network),
    /// A default gateway has reached a limit, and is not blocked.
    Gateway(Network),
    /// Many failures have given no address. It is told once.
    HostNames(RuleName),
    /// The table is full of live bans.
    NoRoom(Network),
}

/// What one line counted for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Charge {
    pub address: Option<IpAddr>,
    pub failures: i64,
    /// Nothing else is known against the address.
    pub is_first: bool,
}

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
    /// When the latest relayed decision about each network was issued.
    relayed: Generations<Millis>,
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
            relayed: Generations::default(),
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
