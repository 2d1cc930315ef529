//! Puts each event's failures into its address's window, or takes them out again.

use super::blocking::LimitReached;
use super::blocks::{Block, BlockState};
use super::change::{Change, Effect};
use super::connections::{ConnectionUpdate, FIRST_LINE_DELAY};
use super::policy::{Policy, TRUST_FACTOR};
use super::trusted::Trust;
use super::unsaved::CountChange;
use super::window::{Failure, FailureState, Window};
use super::Ledger;
use crate::base::event::{Event, Link, Meaning};
use crate::base::network::{words, Network};
use crate::base::time::{Millis, MINUTE};
use std::net::IpAddr;

/// Where lines do not tell their connection, one may go on logging this long.
const UNTRACKED_DELAY: Millis = 2 * MINUTE;
/// A few may be sshd's, whose connection's last line gives the address after all.
const MANY_HOST_NAMES: u32 = 10;

impl Ledger {
    /// Call `advance` with the same time first.
    #[inline(always)]
    pub fn record(&mut self, event: &Event, policy: &Policy, now: Millis) -> Effect {
        if let Meaning::Remote(decision) = event.kind.meaning {
            self.apply_remote(decision, event, policy, now);
            return Effect { address: event.address, failures: 0, is_first: false };
        }
        let update = self.observe(event, policy, now);
        let nothing = Effect { address: update.address, failures: 0, is_first: false };
        match update.address {
            Some(address) if event.kind.meaning == Meaning::Login => {
                if update.amends.is_some() {
                    self.add_failures(address, &update, event, policy, now);
                }
                self.trust(policy.network_of(address, &self.exempt), now);
                Effect {
                    failures: -i64::from(self.forgive(address, update.account, policy, now)),
                    ..nothing
                }
            }
            Some(address) if update.failures > 0 || update.amends.is_some() => {
                self.add_failures(address, &update, event, policy, now)
            }
            None if event.kind.meaning == Meaning::Failure => {
                self.note_host_name(event);
                nothing
            }
            _ => nothing,
        }
    }

    fn note_host_name(&mut self, event: &Event) {
        let before = self.failures_without_address;
        self.failures_without_address = before.saturating_add(event.copies);
        if before < MANY_HOST_NAMES && self.failures_without_address >= MANY_HOST_NAMES {
            self.changes.push(Change::HostNames(event.kind.name));
        }
    }

    /// For an event that an earlier owner of the ledger has counted: notes only what it means for
    /// the lines to come.
    pub fn recall(&mut self, event: &Event, policy: &Policy, now: Millis) {
        match event.kind.meaning {
            Meaning::Remote(_) => drop(self.accept_remote(event)),
            _ => drop(self.observe(event, policy, now)),
        }
    }

    #[inline(always)]
    fn observe(&mut self, event: &Event, policy: &Policy, now: Millis) -> ConnectionUpdate {
        let mut update = self.connections.observe(event, now);
        if policy.cuts {
            self.failed.observe(event, &update, now);
        }
        let failures = update.failures;
        self.echoes.discount(event, &mut update, policy.filter, now);
        if update.tentative && update.failures < failures {
            self.connections.confirm(event);
        }
        update
    }

    /// Any filter's login serves those that have `-trust`.
    fn trust(&mut self, network: Network, now: Millis) {
        if self.retention.trust > 0 {
            let matters =
                self.trusted.put(network, Trust { login: now, until: now + self.retention.trust });
            self.unsaved.iter_mut().for_each(|unsaved| unsaved.note_trust(network, matters));
        }
    }

    #[inline]
    fn trust_factor(&self, network: &Network, policy: &Policy, now: Millis) -> u8 {
        if policy.trust > 0
            && self.trusted.get(network).is_some_and(|it| now - it.login < policy.trust)
        {
            TRUST_FACTOR
        } else {
            1
        }
    }

    fn fingerprint(&self, address: IpAddr, account: Option<u64>) -> u32 {
        let (high, low) = words(address);
        // The lowest bit keeps a failure with no user from ever being taken for one that has a user.
        let hash = self.key.pair(self.key.pair(account.unwrap_or(0), high), low);
        (hash >> 32) as u32 & !1 | u32::from(account.is_some())
    }

    fn forgive(
        &mut self,
        address: IpAddr,
        account: Option<u64>,
        policy: &Policy,
        now: Millis,
    ) -> u32 {
        let (network, fingerprint) =
            (policy.network_of(address, &self.exempt), self.fingerprint(address, account));
        let offender = self.offenders.peek_mut(&network).filter(|_| account.is_some());
        let since = now - self.retention.horizon;
        let Some(window) = offender.map(|it| &mut it.window) else {
            return 0;
        };
        let before = window.failures.len();
        let forgiven = window.forgive(fingerprint, since);
        if window.failures.len() < before {
            self.note_count(network, CountChange::Other);
        }
        forgiven
    }

    #[inline(always)]
    fn add_failures(
        &mut self,
        address: IpAddr,
        update: &ConnectionUpdate,
        event: &Event,
        policy: &Policy,
        now: Millis,
    ) -> Effect {
        let kind = &event.kind;
        let network = policy.network_of(address, &self.exempt);
        let previous = self.blocks.get(&network).copied();
        let ban = previous.filter(|block| block.state == BlockState::Banned);
        let state = match ban {
            _ if update.tentative => FailureState::Tentative,
            Some(_) => FailureState::Spent,
            None => FailureState::Counted,
        };
        let failure = Failure {
            at: now,
            fingerprint: self.fingerprint(address, update.account),
            group: kind.group,
            state,
        };
        // A line that sums up several tries names only the last one's user.
        let earlier = if event.count > 1 {
            Failure { fingerprint: self.fingerprint(address, None), ..failure }
        } else {
            failure
        };
        let amended = update.amends.map(|it| {
            let new = Failure { fingerprint: self.fingerprint(address, it.new_account), ..failure };
            (self.fingerprint(address, it.old_account), it.was_tentative, new)
        });
        let (room, factor) =
            (self.retention.room(kind.group), self.trust_factor(&network, policy, now));

        let offender = self.offenders.entry(network);
        let window = &mut offender.window;
        if window.last_seen().is_some_and(|seen| (now - seen).abs() >= self.retention.idle_limit) {
            *window = Window::default();
        }
        let mut failures = update.failures;
        if let Some((old_fingerprint, was_tentative, new)) = amended {
            match window.take(old_fingerprint, was_tentative) {
                Some(old) => window.add(Failure { state: state.max(old.state), ..new }, room),
                // A login on another connection forgave it, but this one has failed since.
                None if was_tentative => {
                    window.add(new, room);
                    failures += 1;
                }
                None => {}
            }
        }
        for remaining in (0..update.failures.min(room.into())).rev() {
            window.add(if remaining > 0 { earlier } else { failure }, room);
        }
        let is_first = window.failures.len() == 1;
        offender.rule = kind.name;
        let is_settled = ban.is_some()
            || (self.unsaved.is_none()
                && previous.is_some_and(|it| it.is_fresh(now))
                && !policy.has_ban_times());
        let reached = if is_settled {
            None
        } else {
            window.reached_limit(policy, kind.group, kind.threshold, factor, now)
        };

        if policy.verbose && failures > 0 && !self.exempt.protects(&network) {
            let pending =
                if ban.is_some() { 0 } else { window.pending(self.retention.horizon, now).max(1) };
            let (filter, rule) = (policy.filter, kind.name);
            self.changes.push(Change::Counted { filter, network, rule, failures, pending });
        }
        self.add_to_index(network);
        let change = match (failures, amended) {
            (1, None) if is_first => CountChange::First,
            (1, None) => CountChange::OneMore,
            _ => CountChange::Other,
        };
        self.note_count(network, change);
        if let Some(block) = previous.filter(|_| failures > 0 && !self.is_dry_run()) {
            self.note_failure_while_blocked(network, &block, update, event);
        }
        match (ban, reached) {
            (Some(ban), _) if failures > 0 && !update.tentative => {
                let restarted = Block { failures: ban.failures.saturating_add(failures), ..ban };
                self.extend(network, restarted, now + ban.length, now)
            }
            (None, Some(limit)) => self.block_for(
                &LimitReached { network, client: address, rule: kind.name, limit },
                policy,
                now,
            ),
            _ => {}
        }
        Effect { address: Some(address), failures: failures.into(), is_first }
    }

    fn note_failure_while_blocked(
        &mut self,
        network: Network,
        block: &Block,
        update: &ConnectionUpdate,
        event: &Event,
    ) {
        if block.state != BlockState::Over && block.is_delivered() {
            let delay = if event.link == Link::None { UNTRACKED_DELAY } else { FIRST_LINE_DELAY };
            let is_new_connection =
                update.opened.is_some_and(|opened| opened > block.since + delay);
            self.changes.push(Change::FailedWhileBlocked { network, is_new_connection });
        }
    }
}
