//! The counting rules that the administrator chose: limits, ban times, and whom to ignore.

use super::exempt::Exempt;
use crate::base::event::{Group, RuleName, GENERAL};
use crate::base::hash;
use crate::base::network::Network;
use crate::base::text::{parse_count, shown};
use crate::base::time::{self, Millis, DAY, HOUR, LONGEST, SECOND};
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

/// Block at the `count`th failure within `window`, for at least `ban`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    pub count: u8,
    pub window: Millis,
    pub ban: Option<Millis>,
}

pub const DEFAULT_LIMIT: Limit = Limit { count: 5, window: HOUR, ban: None };

pub const TRACKED_LIMIT: usize = 1 << 24;
/// Wider networks than these are never blocked.
pub const SHORTEST_PREFIX4: u8 = 8;
pub const SHORTEST_PREFIX6: u8 = 16;
/// How many times as often a trusted network may fail.
pub const TRUST_FACTOR: u8 = 4;
const LIMITS_LIMIT: usize = 16;

/// Made from the name, so that it means the same in a state file whatever else is configured.
pub fn group_of(service: &str) -> Group {
    let hash = service.bytes().fold(0u32, |hash, byte| (hash * 251 + u32::from(byte)) % 65_521);
    hash as Group + 1
}

pub fn add_limit(limits: &mut Vec<Limit>, limit: Limit) -> Result<(), String> {
    if limits.len() == LIMITS_LIMIT {
        return Err(format!("at most {LIMITS_LIMIT} limits can be given"));
    }
    limits.push(limit);
    Ok(())
}

impl FromStr for Limit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some((count, times)) = text.split_once('/') else {
            return Err(format!("{} is not COUNT/WINDOW[:BAN], such as 5/1h", shown(text)));
        };
        let (window, ban) =
            times.split_once(':').map_or((times, None), |(window, ban)| (window, Some(ban)));
        Ok(Self {
            count: parse_count(count)?,
            window: time::parse_positive_length(window)?,
            ban: ban.map(time::parse_positive_length).transpose()?,
        })
    }
}

/// Tells the filters and commands that share a ledger apart.
pub type FilterId = u32;

/// One filter's settings. They apply to that filter's lines, and to the failures that all have seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    pub filter: FilterId,
    pub limits: Vec<(Group, Vec<Limit>)>,
    /// The rules that bring their own count in place of the limits.
    pub thresholds: Vec<(RuleName, u8)>,
    /// How long an address may be quiet before its count lapses, if not for the longest window.
    pub pending_max: Option<Millis>,
    /// The least time between two searches for such addresses.
    pub sweep_interval: Millis,
    /// Ban times, rising.
    pub ladder: Vec<Millis>,
    pub jitter: Millis,
    /// How long after a ban its rung is remembered.
    pub forget: Millis,
    /// How long after a login its network has higher limits. 0 for never.
    pub trust: Millis,
    pub ignored: Vec<Network>,
    pub ignored_names: Vec<String>,
    /// Whether a block ends the connections on which a login has failed.
    pub cuts: bool,
    pub prefix4: u8,
    pub prefix6: u8,
    pub max_tracked: usize,
    /// Whether every counted failure is worth a change of its own.
    pub verbose: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            filter: 0,
            limits: vec![(GENERAL, vec![DEFAULT_LIMIT])],
            thresholds: Vec::new(),
            pending_max: None,
            sweep_interval: 0,
            ladder: Vec::new(),
            jitter: 0,
            forget: 90 * DAY,
            trust: 0,
            ignored: Vec::new(),
            ignored_names: Vec::new(),
            cuts: false,
            prefix4: 32,
            prefix6: 64,
            max_tracked: 65_536,
            verbose: false,
        }
    }
}

/// Ranges in which one prefix is shared by strangers: link-local, NAT64, Teredo, and `::/64`.
fn stays_single(address: Ipv6Addr) -> bool {
    address.is_unicast_link_local()
        || matches!(address.segments(), [0x64, 0xff9b, ..] | [0x2001, 0, ..] | [0, ..])
}

impl Policy {
    /// What is counted and blocked for a client.
    #[inline(always)]
    pub fn network_of(&self, address: IpAddr, exempt: &Exempt) -> Network {
        let network = match address {
            IpAddr::V4(v4) if self.prefix4 < 32 && !v4.is_link_local() => {
                Network::new(address, self.prefix4)
            }
            IpAddr::V6(v6) if !stays_single(v6) => Network::new(address, self.prefix6),
            _ => return Network::host(address),
        };
        if exempt.protects(&network) {
            Network::host(address)
        } else {
            network
        }
    }

    pub fn limits_of(&self, group: Group) -> &[Limit] {
        self.limits.iter().find(|(known, _)| *known == group).map_or(&[], |(_, limits)| limits)
    }

    fn all_limits(&self) -> impl Iterator<Item = &Limit> {
        self.limits.iter().flat_map(|(_, limits)| limits)
    }

    /// The most failures that any limit of the group asks for.
    fn room(&self, group: Group) -> u8 {
        let thresholds = self.thresholds.iter().map(|&(_, count)| count);
        let most = self.limits_of(group).iter().map(|limit| limit.count).chain(thresholds).max();
        most.unwrap_or(1).saturating_mul(if self.trust > 0 { TRUST_FACTOR } else { 1 })
    }

    fn longest_window(&self) -> Millis {
        self.all_limits().map(|limit| limit.window).max().unwrap_or(HOUR)
    }

    /// How long a failure can matter.
    fn horizon(&self) -> Millis {
        if self.thresholds.is_empty() {
            self.longest_window()
        } else {
            LONGEST
        }
    }

    /// How long an address is remembered after its last failure.
    pub fn idle_limit(&self) -> Millis {
        self.pending_max.unwrap_or_else(|| self.longest_window())
    }

    pub fn has_ban_times(&self) -> bool {
        !self.ladder.is_empty() || self.all_limits().any(|limit| limit.ban.is_some())
    }

    pub fn times_every_block(&self) -> bool {
        !self.ladder.is_empty()
            || (self.thresholds.is_empty() && self.all_limits().all(|limit| limit.ban.is_some()))
    }

    /// The longer of a limit's own ban and the ladder's next rung above the previous ban.
    pub fn ban_after(&self, previous: Millis, at_least: Option<Millis>) -> Option<Millis> {
        let rung = self.ladder.iter().find(|&&rung| rung > previous).or(self.ladder.last());
        rung.copied().max(at_least)
    }

    /// The ban for an address that reaches the lowest general limit for the first time.
    pub fn first_ban(&self) -> Option<Millis> {
        let lowest = self.limits_of(GENERAL).iter().min_by_key(|limit| limit.count);
        Some(self.ban_after(0, lowest.and_then(|limit| limit.ban))? + self.random_jitter())
    }

    /// Whole seconds, so that the ban that is announced is the ban that is served.
    pub fn random_jitter(&self) -> Millis {
        match (self.jitter / SECOND).unsigned_abs() {
            0 => 0,
            seconds => (hash::random() % (seconds + 1)) as Millis * SECOND,
        }
    }

    /// How long after a ban its rung matters.
    pub fn rung_memory(&self) -> Millis {
        if self.ladder.len() > 1 {
            self.forget
        } else {
            0
        }
    }
}

/// What must be kept of the failures for every policy that a ledger has served.
#[derive(Default)]
pub(super) struct Retention {
    /// How many failures of each group are kept for an address.
    rooms: Vec<(Group, u8)>,
    /// How long a failure can matter.
    pub horizon: Millis,
    /// How long an address is remembered after its last failure.
    pub idle_limit: Millis,
    pub sweep_interval: Millis,
    pub trust: Millis,
    pub max_tracked: usize,
    pub is_verbose: bool,
}

impl Retention {
    pub fn widen(&mut self, policy: &Policy) {
        for &(group, _) in &policy.limits {
            let room = self.room(group).max(policy.room(group));
            self.rooms.retain(|&(known, _)| known != group);
            self.rooms.push((group, room));
        }
        self.horizon = self.horizon.max(policy.horizon());
        self.idle_limit = self.idle_limit.max(policy.idle_limit());
        self.sweep_interval = self.sweep_interval.max(policy.sweep_interval);
        self.trust = self.trust.max(policy.trust);
        self.max_tracked = self.max_tracked.max(policy.max_tracked);
        self.is_verbose |= policy.verbose;
    }

    /// How many failures of the group are kept for an address.
    pub fn room(&self, group: Group) -> u8 {
        self.rooms.iter().find(|&&(known, _)| known == group).map_or(1, |&(_, room)| room)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_never_takes_in_someone_protected() {
        let policy = Policy { prefix4: 24, ..Policy::default() };
        let exempt = Exempt {
            ignored: [Network::host([192, 0, 2, 1].into())].iter().collect(),
            own_addresses: vec!["2001:db8:1::1".parse().unwrap()],
            gateways: Vec::new(),
        };
        for (address, network) in [
            ("198.51.100.7", "198.51.100.0/24"),
            ("192.0.2.7", "192.0.2.7"),
            ("169.254.1.7", "169.254.1.7"),
            ("2001:db8:2::7", "2001:db8:2::/64"),
            ("2001:db8:1::7", "2001:db8:1::7"),
            ("fe80::7", "fe80::7"),
            ("64:ff9b::c000:207", "64:ff9b::c000:207"),
        ] {
            assert_eq!(policy.network_of(address.parse().unwrap(), &exempt).to_string(), network);
        }
    }
}
