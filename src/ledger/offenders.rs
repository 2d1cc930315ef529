//! The networks that have failed lately, each with its failures. The least recently seen makes room.

use super::block_table::Overlaps;
use super::change::Change;
use super::connections::LOGIN_TIME;
use super::exempt::Exempt;
use super::policy::{Limit, Policy, Retention};
use super::records::Unsaved;
use crate::base::event::{Group, Kind, RuleName};
use crate::base::hash::Key;
use crate::base::lru_map::LruMap;
use crate::base::network::{words, Network};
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
    fn kind(&self) -> (Group, bool) {
        (self.group, self.state == FailureState::Tentative)
    }
}

/// One network's recent failures, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Window {
    pub failures: ShortList<Failure>,
}

impl Window {
    /// Keeps no more than `room` failures of a kind, which is as many as any limit asks for.
    #[inline(always)]
    pub fn add(&mut self, failure: Failure, room: u8) {
        let (kind, keep) = (failure.kind(), usize::from(room).saturating_sub(1));
        let is_alike = |it: &Failure| it.kind() == kind;
        if self.failures.len() > keep {
            let failures = self.failures.to_vec_mut();
            for _ in keep..failures.iter().filter(|it| is_alike(it)).count() {
                failures.remove(failures.iter().position(is_alike).unwrap_or(0));
            }
        }
        if self.failures.len() >= FAILURE_LIMIT {
            self.failures.to_vec_mut().remove(0);
        }
        self.failures.push(failure);
    }

    /// Takes out the latest failure that has this fingerprint, and is tentative or not as asked.
    pub fn take(&mut self, fingerprint: u32, tentative: bool) -> Option<Failure> {
        let is_it =
            |failure: &Failure| failure.fingerprint == fingerprint && failure.kind().1 == tentative;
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

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Offender {
    pub window: Window,
    /// The rule of its latest failure.
    pub rule: RuleName,
}

/// How a network's failures differ from those that are saved.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum CountChange {
    /// It had none, and has one.
    First,
    OneMore,
    #[default]
    Other,
}

/// What one line adds to a window.
pub(super) struct NewFailures {
    pub count: u32,
    pub last: Failure,
    /// The fingerprint of those before the last.
    pub earlier: u32,
    pub replaces: Option<Replacement>,
    pub rule: RuleName,
}

/// A failure that was counted before is no longer tentative, or has found its user.
pub(super) struct Replacement {
    pub old_fingerprint: u32,
    pub new_fingerprint: u32,
    pub was_tentative: bool,
}

pub(super) struct Offenders {
    pub table: LruMap<Network, Offender>,
    overlaps: Overlaps,
    pub unsaved: Unsaved<CountChange>,
    pub retention: Retention,
    /// When counts last lapsed, and the moment before which none does.
    swept: Millis,
    kept_until: Millis,
}

impl Offenders {
    pub fn new(is_dry_run: bool) -> Self {
        Self {
            table: LruMap::new(1),
            overlaps: Overlaps::default(),
            unsaved: Unsaved::new(is_dry_run),
            retention: Retention::default(),
            swept: 0,
            kept_until: 0,
        }
    }

    pub fn make_room_for(&mut self, policy: &Policy) {
        self.retention.widen(policy);
        self.table.resize(self.retention.max_tracked);
    }

    pub fn keep_only_for(&mut self, policies: &[&Policy]) {
        self.retention = Retention::default();
        policies.iter().for_each(|policy| self.retention.widen(policy));
        self.table.resize(self.retention.max_tracked);
    }

    /// Gives the network's window, and how many failures are new to it.
    pub fn add(&mut self, network: Network, new: &NewFailures) -> (&Window, u32) {
        let (last, room) = (new.last, self.retention.room(new.last.group));
        self.overlaps.add(network, self.table.len());
        let Offender { window, rule } = self.table.entry(network);
        *rule = new.rule;
        let has_lapsed = |seen: Millis| (last.at - seen).abs() >= self.retention.idle_limit;
        if window.last_seen().is_some_and(has_lapsed) {
            *window = Window::default();
        }
        let mut count = new.count;
        if let Some(replacement) = &new.replaces {
            let replacing = Failure { fingerprint: replacement.new_fingerprint, ..last };
            match window.take(replacement.old_fingerprint, replacement.was_tentative) {
                Some(old) => {
                    window.add(Failure { state: last.state.max(old.state), ..replacing }, room)
                }
                // A login on another connection forgave it, but this one has failed since.
                None if replacement.was_tentative => {
                    window.add(replacing, room);
                    count += 1;
                }
                None => {}
            }
        }
        for remaining in (0..new.count.min(room.into())).rev() {
            let fingerprint = if remaining > 0 { new.earlier } else { last.fingerprint };
            window.add(Failure { fingerprint, ..last }, room);
        }
        let change = match (count, &new.replaces) {
            (1, None) if window.failures.len() == 1 => CountChange::First,
            (1, None) => CountChange::OneMore,
            _ => CountChange::Other,
        };
        self.unsaved.note(network, change, true);
        (window, count)
    }

    /// Takes out the failures that have this fingerprint. Gives how many of them still mattered.
    pub fn forgive(&mut self, network: Network, fingerprint: u32, now: Millis) -> u32 {
        let Some(Offender { window, .. }) = self.table.get_mut(&network) else {
            return 0;
        };
        let before = window.failures.len();
        let forgiven = window.forgive(fingerprint, now - self.retention.horizon);
        if window.failures.len() < before {
            self.unsaved.note(network, CountChange::Other, true);
        }
        forgiven
    }

    /// Marks the network's failures as used for a block.
    pub fn spend(&mut self, network: Network, state: FailureState, now: Millis) {
        if let Some(offender) = self.table.get_mut(&network) {
            offender.window.spend(state, now);
            self.unsaved.note(network, CountChange::Other, true);
        }
    }

    pub fn forget_overlapping(&mut self, wanted: Network) {
        let candidates = self.overlaps.candidates(wanted, self.table.iter().map(|it| *it.0));
        for network in candidates {
            if self.table.remove(&network) {
                self.unsaved.note(network, CountChange::Other, true);
            }
        }
    }

    /// When the least recently seen network last failed.
    fn oldest_failure(&self) -> Option<Millis> {
        self.table.oldest().map(|offender| offender.window.last_seen().unwrap_or(0))
    }

    /// When a count next lapses, if that is to be logged.
    pub fn next_due(&self) -> Option<Millis> {
        let Retention { idle_limit, sweep_interval, is_verbose, .. } = self.retention;
        let oldest = self.oldest_failure().filter(|_| is_verbose)?;
        Some((oldest + idle_limit).max(self.swept + sweep_interval))
    }

    pub fn keep_until(&mut self, moment: Millis) {
        (self.kept_until, self.swept) = (moment, moment - self.retention.sweep_interval);
    }

    /// Drops the counts of those who have gone quiet. False if it is too soon for that.
    pub fn sweep(&mut self, now: Millis, exempt: &Exempt, changes: &mut Vec<Change>) -> bool {
        let Retention { idle_limit, sweep_interval, is_verbose, horizon, .. } = self.retention;
        if now < self.kept_until || (now - self.swept).abs() < sweep_interval {
            return false;
        }
        self.swept = now;
        while let Some(seen) = self.oldest_failure().filter(|seen| now - seen >= idle_limit) {
            let Some((network, Offender { window, .. })) = self.table.pop_oldest() else { break };
            if is_verbose && window.pending(horizon, seen) > 0 && !exempt.protects(&network) {
                changes.push(Change::Lapsed { network, after: now - seen });
            }
        }
        true
    }
}
