//! Who is pending and who is blocked, for `-status` and SIGUSR1.

use super::block::{Block, BlockState};
use super::block_table::BlockTable;
use super::exempt::Exempt;
use super::offenders::Offenders;
use super::trusted::{Trust, Trusted};
use crate::base::event::RuleName;
use crate::base::network::Network;
use crate::base::time::Millis;
use std::cmp::Reverse;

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

// In what these give, `drift` has been added to every moment.

pub(super) fn pending(
    all: &Offenders,
    exempt: &Exempt,
    now: Millis,
    drift: Millis,
) -> Vec<Pending> {
    let mut pending = Vec::new();
    for (&network, offender) in all.iter() {
        let failures = offender.window.pending(all.retention().horizon, now);
        let last_seen = offender.window.last_seen().unwrap_or(0);
        let until = last_seen + all.retention().idle_limit;
        if failures > 0 && until > now && !exempt.protects(&network) {
            let (last_seen, until) = (last_seen + drift, until + drift);
            pending.push(Pending { network, rule: offender.rule, failures, last_seen, until });
        }
    }
    pending.sort_by_key(|it| (Reverse(it.failures), it.network));
    pending
}

pub(super) fn blocked(all: &BlockTable, now: Millis, drift: Millis) -> Vec<(Network, Block)> {
    let is_blocked = |block: &Block| match block.state {
        BlockState::Banned => true,
        BlockState::Untimed => block.until > now,
        BlockState::Over => !block.is_delivered(),
    };
    let mut blocked = Vec::new();
    for (network, &block) in all.iter().filter(|(_, block)| is_blocked(block)) {
        let [since, until, changed] =
            [block.since, block.until, block.changed].map(|at| at + drift);
        blocked.push((network, Block { since, until, changed, ..block }));
    }
    blocked.sort_by_key(|(network, block)| (Reverse(block.since), *network));
    blocked
}

pub(super) fn trusted(all: &Trusted, now: Millis, drift: Millis) -> Vec<(Network, Trust)> {
    let mut trusted = Vec::new();
    for (network, Trust { login, until }) in all.iter().filter(|(_, it)| it.until > now) {
        trusted.push((network, Trust { login: login + drift, until: until + drift }));
    }
    trusted.reverse();
    trusted
}
