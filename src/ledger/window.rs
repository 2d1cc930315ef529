//! One address's recent failures.

use super::connections::LOGIN_TIME;
use super::policy::{Limit, Policy};
use crate::base::event::{Group, Kind};
use crate::base::hash::Key;
use crate::base::network::words;
use crate::base::short_list::ShortList;
use crate::base::time::{Millis, LONGEST};
use std::net::IpAddr;

/// The most failures that one address can have, over all groups.
pub const FAILURE_LIMIT: usize = 2048;

/// A failure only ever moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FailureState {
    /// Counts only once its client has had the time to log in, and has not.
    Tentative,
    Counted,
    /// It led to a block without a ban time, and now counts only towards limits that have one.
    Blocked,
    /// It led to a ban, or came during one.
    Spent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure {
    pub at: Millis,
    /// A keyed hash of the exact address and the account, for a login to find it by.
    pub fingerprint: u32,
    pub group: Group,
    pub state: FailureState,
}

pub fn fingerprint(key: Key, address: IpAddr, account: Option<u64>) -> u32 {
    let (high, low) = words(address);
    // The lowest bit keeps a failure with no user from ever being taken for one that has a user.
    let hash = key.pair(key.pair(account.unwrap_or(0), high), low);
    (hash >> 32) as u32 & !1 | u32::from(account.is_some())
}

impl Failure {
    fn counts(&self, towards_a_ban: bool, now: Millis) -> bool {
        self.at <= now
            && match self.state {
                FailureState::Tentative => now - self.at >= LOGIN_TIME,
                FailureState::Counted => true,
                FailureState::Blocked => towards_a_ban,
                FailureState::Spent => false,
            }
    }

    /// Only so many failures of a kind are kept. Tentative ones are a kind of their own, so that
    /// logins cannot push failures out.
    fn kind(&self) -> (Group, FailureState) {
        match self.state {
            FailureState::Blocked | FailureState::Spent => (self.group, FailureState::Counted),
            other => (self.group, other),
        }
    }
}

/// Oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Window {
    pub failures: ShortList<Failure>,
}

impl Window {
    /// Keeps no more than `room` failures of a kind, which is as many as any limit asks for.
    pub fn add(&mut self, failure: Failure, room: u8) {
        self.trim(&failure, usize::from(room).saturating_sub(1));
        if self.failures.len() >= FAILURE_LIMIT {
            self.failures.to_vec_mut().remove(0);
        }
        self.failures.push(failure);
    }

    fn trim(&mut self, like: &Failure, keep: usize) {
        if self.failures.len() <= keep {
            return;
        }
        let (kind, mut kept) = (like.kind(), 0);
        for at in (0..self.failures.len()).rev() {
            if self.failures[at].kind() == kind {
                kept += 1;
                if kept > keep {
                    self.failures.to_vec_mut().remove(at);
                }
            }
        }
    }

    /// Takes out the latest failure that has this fingerprint, and is tentative or not as asked.
    pub fn take(&mut self, fingerprint: u32, tentative: bool) -> Option<Failure> {
        let wanted = if tentative { FailureState::Tentative } else { FailureState::Counted };
        let is_it =
            |failure: &Failure| failure.fingerprint == fingerprint && failure.kind().1 == wanted;
        self.failures.iter().rposition(is_it).map(|at| self.failures.to_vec_mut().remove(at))
    }

    /// Takes out the failures that have this fingerprint; gives how many were later than `since`.
    pub fn forgive(&mut self, fingerprint: u32, since: Millis) -> u32 {
        let is_recent =
            |failure: &&Failure| failure.fingerprint == fingerprint && failure.at > since;
        let recent = self.failures.iter().filter(is_recent).count();
        self.failures.to_vec_mut().retain(|failure| failure.fingerprint != fingerprint);
        recent as u32
    }

    /// Of the limits that are reached, the one with the longest ban. A rule's own threshold has no
    /// window: its count lasts until the address goes quiet. Each count is multiplied by `factor`.
    pub fn reached_limit(
        &self,
        policy: &Policy,
        kind: &Kind,
        factor: u8,
        now: Millis,
    ) -> Option<Limit> {
        let (group, threshold) = (kind.group, kind.threshold);
        let own = threshold.map(|count| [Limit { count, window: LONGEST, ban: None }]);
        (own.as_ref().map_or(policy.limits_of(group), |own| own).iter())
            .map(|limit| Limit { count: limit.count.saturating_mul(factor), ..*limit })
            .filter(|limit| self.failures.len() >= limit.count.into())
            .filter(|limit| self.reaches(limit, group, policy.idle_limit(), now))
            .max_by_key(|limit| limit.ban)
    }

    /// Failures before a silence of `idle_limit` do not count.
    fn reaches(&self, limit: &Limit, group: Group, idle_limit: Millis, now: Millis) -> bool {
        let silence =
            self.failures.windows(2).rposition(|pair| pair[1].at - pair[0].at >= idle_limit);
        let counts = |failure: &&Failure| {
            failure.group == group
                && failure.counts(limit.ban.is_some(), now)
                && now - failure.at < limit.window
        };
        self.failures[silence.map_or(0, |at| at + 1)..].iter().filter(counts).count()
            >= limit.count.into()
    }

    /// How many failures younger than `horizon` have not led to a block yet.
    pub fn pending(&self, horizon: Millis, now: Millis) -> usize {
        self.failures
            .iter()
            .filter(|failure| failure.state <= FailureState::Counted && now - failure.at < horizon)
            .count()
    }

    /// Marks the failures up to now as used for a block.
    pub fn spend(&mut self, state: FailureState, now: Millis) {
        for failure in self.failures.iter_mut().filter(|failure| failure.counts(true, now)) {
            failure.state = state;
        }
    }

    pub fn last_seen(&self) -> Option<Millis> {
        self.failures.last().map(|failure| failure.at)
    }
}
