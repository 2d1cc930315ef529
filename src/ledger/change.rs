//! What the ledger tells the owner, or a dry run.

use super::block::Block;
use super::policy::FilterId;
use crate::base::event::RuleName;
use crate::base::network::Network;
use crate::base::time::Millis;
use std::net::IpAddr;

/// In place of a rule's name, for a block that `-unblock` ended.
pub const ON_REQUEST: RuleName = "-unblock";

/// In place of a rule's name, for a block that `-block` made.
pub const BY_HAND: RuleName = "-block";

/// Something to act on, or to log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// The firewall must be told about this network. `client` is the address in it that failed last.
    /// `is_first` if the ledger knew of no entry for it there.
    Block { network: Network, client: Option<IpAddr>, block: Block, is_first: bool },
    /// Only if the policy is verbose. `pending` is 0 for an address that is already blocked.
    Counted { filter: FilterId, network: Network, rule: RuleName, failures: u32, pending: usize },
    /// Only if a policy is verbose: an address went quiet before it reached a limit.
    Lapsed { network: Network, after: Millis },
    /// The firewall should have kept this failure out, if its connection is newer than the block.
    FailedWhileBlocked { network: Network, is_new_connection: bool },
    /// A network has reached a limit again just after its block. It is added only if its entry is gone.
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
pub struct Effect {
    pub address: Option<IpAddr>,
    pub failures: i64,
    /// The address has no other failure.
    pub is_first: bool,
}
