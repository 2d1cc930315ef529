//! Events into changes: counts failures and decides on blocks. It touches nothing, and time is
//! an argument.

pub mod blocks;
mod connections;
mod counting;
mod echoes;
mod generations;
pub mod listing;
pub mod memory;
pub mod offenders;
pub mod policy;
pub mod relayed;
mod sentencing;
mod timers;
pub mod window;

use crate::hash::{self, Key};
use crate::network::Network;
use crate::rules::RuleName;
use crate::time::Millis;
use blocks::Blocks;
use connections::Connections;
use echoes::Echoes;
use generations::Generations;
use offenders::Offenders;
use policy::Policy;
use std::net::IpAddr;

/// In place of a rule's name, for a block that `-unblock` ended.
pub const ON_REQUEST: RuleName = "-unblock";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Until something else takes it out.
    Block,
    Ban {
        until: Millis,
        length: Millis,
    },
    Unblock,
}

/// Work for the firewall.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Order {
    pub network: Network,
    /// The address in the network that failed last, for a table that takes no networks.
    pub client: Option<IpAddr>,
    pub action: Action,
    pub rule: RuleName,
    /// False if it only repeats what the firewall was told before.
    pub announce: bool,
    /// When the block began, and when this was ordered.
    pub since: Millis,
    pub at: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Order(Order),
    /// Only if the policy narrates. `pending` is 0 for an address that is already blocked.
    Counted {
        network: Network,
        rule: RuleName,
        failures: u32,
        pending: usize,
    },
    /// Only if the policy narrates: an address went quiet before it reached a limit.
    Lapsed {
        network: Network,
        after: Millis,
    },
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
    pub policy: Policy,
    pub key: Key,
    pub offenders: Offenders,
    pub blocks: Blocks,
    /// What has been decided since the caller last emptied this.
    pub changes: Vec<Change>,
    /// Set whenever something changes that should be saved.
    pub is_unsaved: bool,
    connections: Connections,
    echoes: Echoes,
    /// When the latest decree about each network was issued.
    decrees: Generations<Millis>,
    /// The policy's, worked out once.
    horizon: Millis,
    idle_limit: Millis,
    next_hit_id: u32,
    swept: Millis,
}

impl Ledger {
    pub fn new(policy: Policy, key: Key) -> Self {
        Self {
            offenders: Offenders::new(policy.max_tracked),
            blocks: Blocks::default(),
            changes: Vec::new(),
            is_unsaved: false,
            connections: Connections::default(),
            echoes: Echoes::default(),
            decrees: Generations::default(),
            horizon: policy.horizon(),
            idle_limit: policy.idle_limit(),
            next_hit_id: hash::random() as u32,
            swept: 0,
            policy,
            key,
        }
    }
}
