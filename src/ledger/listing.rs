//! Who is pending and who is blocked, for `-status` and SIGUSR1.

use super::blocks::{Block, BlockState};
use super::trusted::Trust;
use super::Ledger;
use crate::base::event::RuleName;
use crate::base::network::Network;
use crate::base::sorting::sort_by_key;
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

impl Ledger {
    /// `drift` is added to every moment in it.
    pub fn listing(&self, now: Millis, drift: Millis) -> Listing {
        let mut pending = Vec::new();
        for (&network, offender) in self.offenders.iter() {
            let (failures, last_seen) = (
                offender.window.pending(self.retention.horizon, now),
                offender.window.last_seen().unwrap_or(0),
            );
            let until = last_seen + self.retention.idle_limit;
            if failures > 0 && until > now && !self.exempt.protects(&network) {
                let (last_seen, until) = (last_seen + drift, until + drift);
                pending.push(Pending { network, rule: offender.rule, failures, last_seen, until });
            }
        }
        sort_by_key(&mut pending, |it| (Reverse(it.failures), it.network));
        let is_blocked = |block: &Block| match block.state {
            BlockState::Banned => true,
            BlockState::Untimed => block.until > now,
            BlockState::Over => !block.is_delivered(),
        };
        let mut blocked: Vec<(Network, Block)> = self
            .blocks
            .iter()
            .filter(|(_, block)| is_blocked(block))
            .map(|(&network, &block)| {
                let [since, until, changed] =
                    [block.since, block.until, block.changed].map(|at| at + drift);
                (network, Block { since, until, changed, ..block })
            })
            .collect();
        sort_by_key(&mut blocked, |(network, block)| (Reverse(block.since), *network));
        let on_the_wall = |(network, it): (Network, Trust)| {
            (network, Trust { login: it.login + drift, until: it.until + drift })
        };
        let mut trusted: Vec<(Network, Trust)> =
            self.trusted.iter().filter(|(_, it)| it.until > now).map(on_the_wall).collect();
        trusted.reverse();
        Listing { pending, blocked, trusted }
    }
}
