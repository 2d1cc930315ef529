//! What the ledger tells the owner or a dry run: each change, and on request who is pending and who
//! is blocked.

use super::block::{Block, BlockState};
use super::policy::FilterId;
use super::trusted::Trust;
use super::Ledger;
use crate::base::event::RuleName;
use crate::base::network::Network;
use crate::base::time::Millis;
use std::cmp::Reverse;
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
    /// Many failures have given no address since this was last told.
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

pub struct Pending {
    pub network: Network,
    pub rule: RuleName,
    pub failures: usize,
    pub last_seen: Millis,
    /// When its count lapses, if it stays quiet.
    pub until: Millis,
}

pub struct Listing {
    /// The most failures first.
    pub pending: Vec<Pending>,
    /// The latest first.
    pub blocked: Vec<(Network, Block)>,
    /// The latest login first.
    pub trusted: Vec<(Network, Trust)>,
}

impl Ledger {
    /// `drift` is added to every moment in it.
    pub fn listing(&self, now: Millis, drift: Millis) -> Listing {
        let (mut pending, mut blocked, mut trusted) = (Vec::new(), Vec::new(), Vec::new());
        for (&network, offender) in self.offenders.table.iter() {
            let failures = offender.window.pending(self.offenders.retention.horizon, now);
            let last_seen = offender.window.last_seen().unwrap_or(0);
            let until = last_seen + self.offenders.retention.idle_limit;
            if failures > 0 && until > now && !self.exempt.protects(&network) {
                let (last_seen, until) = (last_seen + drift, until + drift);
                pending.push(Pending { network, rule: offender.rule, failures, last_seen, until });
            }
        }
        pending.sort_by_key(|it| (Reverse(it.failures), it.network));

        let is_blocked = |block: &Block| match block.state {
            BlockState::Banned => true,
            BlockState::Untimed => block.until > now,
            BlockState::Over => !block.is_delivered(),
        };
        for (network, &block) in self.blocks.iter().filter(|(_, block)| is_blocked(block)) {
            let [since, until, changed] =
                [block.since, block.until, block.changed].map(|at| at + drift);
            blocked.push((network, Block { since, until, changed, ..block }));
        }
        blocked.sort_by_key(|(network, block)| (Reverse(block.since), *network));

        for (network, Trust { login, until }) in
            self.trusted.iter().filter(|(_, it)| it.until > now)
        {
            trusted.push((network, Trust { login: login + drift, until: until + drift }));
        }
        trusted.reverse();
        Listing { pending, blocked, trusted }
    }
}
