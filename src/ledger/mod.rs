//! Events into changes: counts failures and decides on blocks. It touches nothing, and time is
//! an argument.

pub mod blocks;
mod connections;
pub mod offenders;
pub mod policy;
mod timers;
pub mod window;

use crate::hash::{self, Key};
use crate::network::{words, Network};
use crate::rules::{Event, Kind, Meaning, RuleName};
use crate::time::{Millis, MINUTE, SECOND};
use blocks::{Block, Blocks, Phase};
use connections::{Connections, Verdict};
use offenders::Offenders;
use policy::{Limit, Policy};
use std::net::IpAddr;
use window::{Hit, Standing};

/// The least time between two additions of an address that has no ban time.
const READD_GAP: Millis = MINUTE;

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
}

pub struct Ledger {
    pub policy: Policy,
    pub key: Key,
    pub offenders: Offenders,
    pub blocks: Blocks,
    /// What has been decided since the caller last emptied this.
    pub changes: Vec<Change>,
    connections: Connections,
    horizon: Millis,
}

/// A limit that an address has reached.
#[derive(Clone, Copy)]
struct Offence {
    network: Network,
    client: Option<IpAddr>,
    rule: RuleName,
    limit: Limit,
}

impl Ledger {
    pub fn new(policy: Policy, key: Key) -> Self {
        Self {
            offenders: Offenders::new(policy.max_tracked),
            blocks: Blocks::default(),
            changes: Vec::new(),
            connections: Connections::new(Key::random()),
            horizon: policy.horizon(),
            policy,
            key,
        }
    }

    /// Call `advance` with the same time first.
    #[inline]
    pub fn record(&mut self, event: &Event, now: Millis) -> Charge {
        let verdict = self.connections.observe(event, now);
        let failures = match verdict.address {
            Some(address) if event.kind.meaning == Meaning::Login => {
                -i64::from(self.forgive(address, verdict.account, now))
            }
            Some(address) if verdict.failures > 0 || verdict.amends.is_some() => {
                i64::from(self.charge(address, &verdict, event, now))
            }
            _ => 0,
        };
        Charge { address: verdict.address, failures }
    }

    fn fingerprint(&self, address: IpAddr, account: Option<u64>) -> u32 {
        let (high, low) = words(address);
        // The lowest bit keeps a failure with no user from ever being taken for one that has a user.
        let hash = self.key.pair(self.key.pair(account.unwrap_or(0), high), low);
        (hash >> 32) as u32 & !1 | u32::from(account.is_some())
    }

    fn forgive(&mut self, address: IpAddr, account: Option<u64>, now: Millis) -> u32 {
        let fingerprint = self.fingerprint(address, account);
        let offender =
            self.offenders.peek_mut(&self.policy.network_of(address)).filter(|_| account.is_some());
        offender.map_or(0, |offender| offender.window.forgive(fingerprint, self.horizon, now))
    }

    #[inline]
    fn charge(&mut self, address: IpAddr, verdict: &Verdict, event: &Event, now: Millis) -> u32 {
        let kind = &event.kind;
        let network = self.policy.network_of(address);
        let previous = self.blocks.get(&network).copied();
        let ban = previous.filter(|block| block.phase == Phase::Banned);
        let standing = match ban {
            _ if verdict.tentative => Standing::Tentative,
            Some(_) => Standing::Spent,
            None => Standing::Counted,
        };
        let hit = Hit {
            at: now,
            fingerprint: self.fingerprint(address, verdict.account),
            group: kind.group,
            standing,
        };
        let anonymous = Hit { fingerprint: self.fingerprint(address, None), ..hit };
        let amended =
            verdict.amends.map(|it| (self.fingerprint(address, it.old_account), it.was_tentative));
        let room =
            self.policy.limits_of(kind.group).iter().map(|limit| limit.count).max().unwrap_or(1);

        let offender = self.offenders.entry(network);
        let window = &mut offender.window;
        let mut failures = verdict.failures;
        if let Some((old_fingerprint, was_tentative)) = amended {
            match window.take(old_fingerprint, was_tentative) {
                Some(_) if was_tentative => window.add(hit, room),
                Some(old) => window.add(Hit { standing: old.standing, ..hit }, room),
                // A login on another connection forgave it, but this one has failed since.
                None => failures += u32::from(was_tentative),
            }
        }
        for remaining in (0..failures.min(room.into())).rev() {
            // A line that sums up several tries names only the last one's user.
            window.add(if event.count > 1 && remaining > 0 { anonymous } else { hit }, room);
        }
        offender.rule = kind.name;
        let reached =
            if ban.is_none() { reached_limit(&self.policy, window, kind, now) } else { None };

        if self.policy.narrate && failures > 0 && !self.policy.protects(&network) {
            let pending = if ban.is_some() { 0 } else { window.pending(self.horizon, now).max(1) };
            self.changes.push(Change::Counted { network, rule: kind.name, failures, pending });
        }
        if let Some(ban) = ban.filter(|_| !verdict.tentative && failures > 0) {
            let failures = ban.failures.saturating_add(failures);
            let changed = now.max(ban.ordered + 1);
            self.blocks.put(
                network,
                Block { until: ban.until.max(now + ban.length), changed, failures, ..ban },
            );
        } else if let Some(limit) = reached {
            self.block(
                &Offence { network, client: Some(address), rule: kind.name, limit },
                previous,
                now,
            );
        }
        failures
    }

    fn block(&mut self, offence: &Offence, previous: Option<Block>, now: Millis) {
        let Offence { network, client, rule, limit } = *offence;
        let old_rung = previous.map_or(0, |block| block.rung);
        let mut block = Block {
            phase: Phase::Untimed,
            rule,
            since: now,
            until: now + limit.window.max(READD_GAP).max(self.policy.untimed_memory),
            length: 0,
            rung: old_rung,
            failures: limit.count.into(),
            changed: now,
            ordered: now,
            owed: true,
        };
        let mut announce = true;
        if let Some(rung) = self.policy.ban_after(old_rung, limit.ban) {
            let length = rung + self.jitter();
            block = Block { phase: Phase::Banned, until: now + length, length, rung, ..block };
        } else if let Some(previous) = previous.filter(|block| block.phase == Phase::Untimed) {
            if (now - previous.ordered).abs() < READD_GAP {
                return;
            }
            if (now - previous.since).abs() < limit.window {
                (announce, block.since, block.owed) = (false, previous.since, previous.owed);
            }
        }
        if self.policy.protects(&network) {
            return;
        }
        if !self.blocks.put(network, block) {
            self.changes.push(Change::NoRoom(network));
            return;
        }
        if let Some(offender) = self.offenders.peek_mut(&network) {
            offender.window.spend(
                if block.phase == Phase::Banned { Standing::Spent } else { Standing::Blocked },
                now,
            );
        }
        self.changes.push(Change::Order(Order { client, ..block.order(network, announce) }));
    }

    /// Whole seconds, so that the ban that is announced is the ban that is served.
    fn jitter(&self) -> Millis {
        match (self.policy.jitter / SECOND).unsigned_abs() {
            0 => 0,
            seconds => (hash::random() % (seconds + 1)) as Millis * SECOND,
        }
    }
}

/// Of the limits that are reached, the one with the longest ban.
#[inline]
fn reached_limit(
    policy: &Policy,
    window: &window::Window,
    kind: &Kind,
    now: Millis,
) -> Option<Limit> {
    let is_reached = |limit: &&Limit| window.reaches(limit, kind.group, limit.ban.is_some(), now);
    policy.limits_of(kind.group).iter().filter(is_reached).max_by_key(|limit| limit.ban).copied()
}
