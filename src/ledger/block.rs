//! What is known of one network's block.

use super::policy::FilterId;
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
    /// How long after the ban its rung is remembered.
    pub forget: Millis,
    pub failures: u32,
    /// When the record last changed, and when the firewall was last to be told.
    pub changed: Millis,
    pub sent: Millis,
}

impl Block {
    /// A new block without a ban time. It keeps the rung of the previous record.
    pub fn after(previous: Option<Self>, rule: RuleName, filter: FilterId, now: Millis) -> Self {
        Self {
            state: BlockState::Untimed,
            delivery: Delivery::New,
            rule,
            filter,
            since: now,
            until: now,
            length: 0,
            rung: previous.filter(|block| block.until > now).map_or(0, |block| block.rung),
            forget: 0,
            failures: 0,
            changed: now,
            sent: now,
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
