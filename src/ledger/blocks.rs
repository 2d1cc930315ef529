//! Who is blocked, who was, and what falls due next.

use super::{Action, Order};
use crate::hash::Key;
use crate::network::Network;
use crate::rules::RuleName;
use crate::time::{Millis, DAY, MINUTE, SECOND};
use std::collections::{BTreeSet, HashMap};

/// As many as pf holds by default.
pub const BLOCK_LIMIT: usize = 200_000;
/// A ban is given to the firewall again this often, since ipset's timeouts end at 24.8 days.
pub const RENEWAL: Millis = 7 * DAY;
/// The least time between two additions of an address that has no ban time.
pub const READD_GAP: Millis = MINUTE;
/// The least time between two restarts of one ban in the firewall.
const RESTART_GAP: Millis = 5 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Something else ends it, and we cannot know when.
    Untimed,
    Banned,
    /// Kept for its rung.
    Over,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    pub phase: Phase,
    pub rule: RuleName,
    /// When it was announced.
    pub since: Millis,
    /// When a ban ends. In the other phases, when the record is forgotten.
    pub until: Millis,
    /// The ban's length, and the same without its jitter.
    pub length: Millis,
    pub rung: Millis,
    pub failures: u32,
    /// When the record last changed, and when the firewall was last told.
    pub changed: Millis,
    pub ordered: Millis,
    /// The firewall has not yet taken the block, or its end.
    pub owed: bool,
}

impl Block {
    /// A block without a ban time, which the firewall has yet to take.
    pub fn new(rule: RuleName, now: Millis) -> Self {
        Self {
            phase: Phase::Untimed,
            rule,
            since: now,
            until: now,
            length: 0,
            rung: 0,
            failures: 0,
            changed: now,
            ordered: now,
            owed: true,
        }
    }

    pub fn order(&self, network: Network, announce: bool) -> Order {
        let action = match self.phase {
            Phase::Untimed => Action::Block,
            Phase::Banned => Action::Ban { until: self.until, length: self.length },
            Phase::Over => Action::Unblock,
        };
        Order {
            network,
            client: None,
            action,
            rule: self.rule,
            announce,
            since: self.since,
            at: self.ordered,
        }
    }

    /// When a ban must go to the firewall again. The gap is short enough for that to happen before
    /// the kernel's own timeout.
    pub fn next_order(&self) -> Millis {
        match self.changed > self.ordered {
            true if self.ordered == self.since => self.changed,
            true => self.changed.max(self.ordered + RESTART_GAP.min(self.length / 4)),
            false => self.ordered + RENEWAL,
        }
    }

    /// Whether it has no ban time, and it is too soon to add it again.
    pub fn is_fresh(&self, now: Millis) -> bool {
        self.phase == Phase::Untimed && (now - self.ordered).abs() < READD_GAP
    }

    fn due(&self) -> Millis {
        if self.phase == Phase::Banned {
            self.until.min(self.next_order())
        } else {
            self.until
        }
    }
}

#[derive(Default)]
pub struct Blocks {
    records: HashMap<Network, Block, Key>,
    /// Every record by the time it falls due: bans, and those that may make room for one.
    bans: BTreeSet<(Millis, Network)>,
    others: BTreeSet<(Millis, Network)>,
}

impl Blocks {
    #[inline]
    pub fn get(&self, network: &Network) -> Option<&Block> {
        self.records.get(network)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Network, &Block)> {
        self.records.iter()
    }

    fn schedule_of(&mut self, block: &Block) -> &mut BTreeSet<(Millis, Network)> {
        if block.phase == Phase::Banned {
            &mut self.bans
        } else {
            &mut self.others
        }
    }

    /// Fails only when the table is full of live bans: none of those ever makes room.
    pub fn put(&mut self, network: Network, block: Block) -> bool {
        if self.records.len() >= BLOCK_LIMIT && !self.records.contains_key(&network) {
            let Some(&(_, oldest)) = self.others.first() else {
                return false;
            };
            self.remove(&oldest);
        }
        if let Some(old) = self.records.insert(network, block) {
            if (old.phase, old.due()) == (block.phase, block.due()) {
                return true;
            }
            self.schedule_of(&old).remove(&(old.due(), network));
        }
        self.schedule_of(&block).insert((block.due(), network));
        true
    }

    pub fn remove(&mut self, network: &Network) {
        if let Some(old) = self.records.remove(network) {
            self.schedule_of(&old).remove(&(old.due(), *network));
        }
    }

    pub fn first_due(&self) -> Option<(Millis, Network)> {
        self.bans.first().into_iter().chain(self.others.first()).min().copied()
    }
}
