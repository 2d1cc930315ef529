//! The networks that have logged in lately. They have a table of their own, so that no number of
//! failures can push one out.

use super::policy::{Policy, TRUST_FACTOR};
use super::records::Unsaved;
use crate::base::lru_map::LruMap;
use crate::base::network::Network;
use crate::base::time::{Millis, HOUR};

const TRUSTED_LIMIT: usize = 1 << 14;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trust {
    pub login: Millis,
    /// When no filter trusts it any more.
    pub until: Millis,
}

pub(super) struct Trusted {
    /// Each with the time of the login that is saved.
    pub table: LruMap<Network, (Trust, Option<Millis>)>,
    pub unsaved: Unsaved<()>,
}

impl Trusted {
    pub fn new(is_dry_run: bool) -> Self {
        Self { table: LruMap::new(TRUSTED_LIMIT), unsaved: Unsaved::new(is_dry_run) }
    }

    /// True if the login is worth a save of its own. A mail client logs in every minute.
    pub fn load(&mut self, network: Network, trust: Trust) -> bool {
        let (known, saved) = self.table.entry(network);
        let gap = HOUR.min((trust.until - trust.login) / 100);
        let recent = saved.filter(|saved| trust.login - saved < gap);
        (*known, *saved) = (trust, recent.or(Some(trust.login)));
        recent.is_none()
    }

    pub fn add(&mut self, network: Network, trust: Trust) {
        let is_urgent = self.load(network, trust);
        self.unsaved.note(network, (), is_urgent);
    }

    /// What the policy's limits are multiplied by for this network.
    pub fn factor(&self, network: &Network, policy: &Policy, now: Millis) -> u8 {
        let is_recent = |(trust, _): &(Trust, _)| now - trust.login < policy.trust;
        if policy.trust > 0 && self.table.get(network).is_some_and(is_recent) {
            TRUST_FACTOR
        } else {
            1
        }
    }

    /// The earliest login first.
    pub fn iter(&self) -> impl Iterator<Item = (Network, Trust)> + '_ {
        self.table.iter().map(|(&network, &(trust, _))| (network, trust))
    }

    /// Has no network trusted for longer than `length` after its login.
    pub fn shorten(&mut self, length: Millis, now: Millis) {
        for (network, Trust { login, until }) in Vec::from_iter(self.iter()) {
            if let Some((trust, _)) = self.table.get_mut(&network) {
                trust.until = until.min(login + length);
            }
        }
        self.expire(now);
    }

    pub fn expire(&mut self, now: Millis) {
        while self.table.oldest().is_some_and(|(trust, _)| trust.until <= now) {
            self.table.pop_oldest();
        }
    }
}
