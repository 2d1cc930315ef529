//! What is known of one network's block, and which block a network gets.

use super::change::BY_HAND;
use super::policy::{FilterId, Limit, Policy};
use crate::base::event::RuleName;
use crate::base::time::{Millis, DAY, LONGEST, MINUTE, SECOND};

/// A ban is given to the firewall again this often, since ipset's timeouts end at 24.8 days.
pub const RENEWAL: Millis = 7 * DAY;
/// The least time between two additions of an address that has no ban time.
pub const READD_GAP: Millis = MINUTE;
/// How long a block without a ban time lasts in the sets that we create, and is remembered.
pub const UNTIMED_LENGTH: Millis = DAY;
/// The length of a ban that never ends. Each renewal moves its end.
pub const FOR_EVER: Millis = 2 * LONGEST;
/// How long the end of a block is tried again while the firewall refuses it.
const REFUSED_END_MEMORY: Millis = 365 * DAY;
/// The least time between two restarts of one ban in the firewall.
const RESTART_GAP: Millis = 5 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockState {
    /// It has no ban time. Cron or the kernel ends it, and we cannot know when.
    Untimed,
    Banned,
    /// It has ended, and is remembered for its rung.
    Over,
}

/// How far the firewall agrees with a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// The firewall has yet to take the block, or its end. That will be announced.
    New,
    /// The firewall has yet to take it, and there is nothing to announce.
    Missing,
    /// The firewall has taken the block, but is to be given it again, as for a later timeout.
    Stale,
    Done,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    pub state: BlockState,
    pub delivery: Delivery,
    pub rule: RuleName,
    /// The filter or command whose line or request led to the block. This is not saved.
    pub filter: FilterId,
    pub since: Millis,
    /// When a ban ends. In the other states, when the record is forgotten.
    pub until: Millis,
    /// The ban's length, and the same without its jitter.
    pub length: Millis,
    pub rung: Millis,
    /// How long its rung is remembered: after the end of a ban, or after `changed` in a block without
    /// a ban time.
    pub forget: Millis,
    pub failures: u32,
    /// When the record last changed, and when the firewall was last to be told.
    pub changed: Millis,
    pub sent: Millis,
}

impl Block {
    /// A new block without a ban time. It keeps the rung of the previous record.
    pub fn after(previous: Option<Self>, rule: RuleName, filter: FilterId, now: Millis) -> Self {
        let previous = previous.filter(|block| block.rung > 0 && block.rung_end() > now);
        Self {
            state: BlockState::Untimed,
            delivery: Delivery::New,
            rule,
            filter,
            since: now,
            until: now,
            length: 0,
            rung: previous.map_or(0, |block| block.rung),
            forget: previous.map_or(0, |block| LONGEST.min(block.rung_end() - now)),
            failures: 0,
            changed: now,
            sent: now,
        }
    }

    /// When its rung is forgotten.
    pub(super) fn rung_end(&self) -> Millis {
        match self.state {
            BlockState::Untimed => self.changed + self.forget,
            BlockState::Banned => self.until + self.forget,
            BlockState::Over => self.until,
        }
    }

    pub fn is_for_ever(&self) -> bool {
        self.state == BlockState::Banned && self.length == FOR_EVER
    }

    pub fn is_delivered(&self) -> bool {
        matches!(self.delivery, Delivery::Stale | Delivery::Done)
    }

    /// Whether it has ended, and the firewall has taken its entry out.
    pub fn is_out_of_the_table(&self) -> bool {
        self.state == BlockState::Over && self.is_delivered()
    }

    /// The ban's time as it is announced: longer than `length` if it replaced a longer block.
    pub fn announced_length(&self) -> Millis {
        if self.changed == self.since {
            self.until - self.since
        } else {
            self.length
        }
    }

    /// Whether it has no ban time, and it is too soon to add it again.
    pub fn is_fresh(&self, now: Millis) -> bool {
        self.state == BlockState::Untimed && (now - self.sent).abs() < READD_GAP
    }

    /// When a ban must go to the firewall again. The gap is short enough for that to happen before
    /// the kernel's own timeout.
    fn next_sending(&self) -> Millis {
        match self.changed > self.sent {
            true if self.sent == self.since => self.changed,
            true => self.changed.max(self.sent + RESTART_GAP.min(self.length / 4)),
            false => self.sent + RENEWAL,
        }
    }

    /// Whether the record may never make room, since without it an entry might stay for ever.
    pub(super) fn must_be_kept(&self) -> bool {
        self.state == BlockState::Banned || (self.state == BlockState::Over && !self.is_delivered())
    }

    pub(super) fn due(&self) -> Millis {
        match self.state {
            BlockState::Banned => self.until.min(self.next_sending()),
            BlockState::Over if !self.is_delivered() => {
                self.until.max(self.changed + REFUSED_END_MEMORY)
            }
            BlockState::Over | BlockState::Untimed => self.until,
        }
    }
}

/// The block for a network that has reached a limit. None if the `previous` one has no ban time, and
/// is too young to be added again. A block without a ban time is remembered for at least
/// `untimed_length`.
pub(super) fn at_limit(
    previous: Option<Block>,
    limit: Limit,
    rule: RuleName,
    policy: &Policy,
    untimed_length: Millis,
    now: Millis,
) -> Option<Block> {
    let untimed = previous.filter(|block| block.state == BlockState::Untimed);
    let window = limit.window.min(policy.idle_limit());
    let mut block = Block {
        until: now + window.max(READD_GAP).max(untimed_length),
        failures: limit.count.into(),
        ..Block::after(previous, rule, policy.filter, now)
    };
    if let Some(rung) = policy.ban_after(block.rung, limit.ban) {
        let (length, forget) = (rung + policy.random_jitter(), policy.rung_memory());
        // A ban must not end the block that it replaces before that block's time.
        let until = untimed.map_or(0, |it| it.sent + untimed_length).max(now + length);
        return Some(Block { state: BlockState::Banned, until, length, rung, forget, ..block });
    }
    if let Some(previous) = untimed {
        if previous.is_fresh(now) {
            return None;
        }
        block.until = block.until.max(previous.until);
        // Within one window it is the same block, which is not announced again.
        if (now - previous.since).abs() < window {
            block.since = previous.since;
            if previous.delivery != Delivery::New {
                block.delivery = Delivery::Stale;
            }
        }
    }
    Some(block)
}

/// The block that `-block` makes. None if the `previous` one is a ban that outlasts it. The network
/// keeps its rung.
pub(super) fn by_hand(
    previous: Option<Block>,
    length: Option<Millis>,
    filter: FilterId,
    now: Millis,
) -> Option<Block> {
    let ban = previous.filter(|it| it.state == BlockState::Banned);
    if ban.is_some_and(|ban| ban.is_for_ever() || length.is_none_or(|it| ban.until >= now + it)) {
        return None;
    }
    let block = Block::after(previous, BY_HAND, filter, now);
    let Some(length) = length else {
        return Some(Block { until: now + UNTIMED_LENGTH, ..block });
    };
    let untimed = previous.filter(|it| it.state == BlockState::Untimed);
    let until = untimed.map_or(0, |it| it.sent + UNTIMED_LENGTH).max(now + length);
    let forget = previous.map_or(0, |it| it.forget);
    Some(Block { state: BlockState::Banned, until, length, forget, ..block })
}

/// Whether a block is a collector's decision. Its messages are worded so that no other host follows
/// them.
pub fn is_remote(rule: RuleName) -> bool {
    rule.starts_with("rlockout.")
}
