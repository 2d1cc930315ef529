//! One address's recent failures.

use super::connections::LOGIN_TIME;
use super::policy::{Group, Limit};
use crate::time::Millis;

/// The most hits that one address can have, over all groups.
pub const HIT_LIMIT: usize = 2048;

/// A hit only ever moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// Counts only once its client has had the time to log in, and has not.
    Tentative,
    Counted,
    /// It led to a block without a ban time, and now counts only towards limits that have one.
    Blocked,
    /// It led to a ban, or came during one.
    Spent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hit {
    pub at: Millis,
    /// A keyed hash of the exact address and the account, for a login to find it by.
    pub fingerprint: u32,
    pub group: Group,
    pub standing: Standing,
}

impl Hit {
    fn counts(&self, towards_a_ban: bool, now: Millis) -> bool {
        self.at <= now
            && match self.standing {
                Standing::Tentative => now - self.at >= LOGIN_TIME,
                Standing::Counted => true,
                Standing::Blocked => towards_a_ban,
                Standing::Spent => false,
            }
    }

    /// Tentative hits have their own room, so that logins cannot push failures out.
    #[inline]
    fn room(&self) -> (Group, Standing) {
        match self.standing {
            Standing::Blocked | Standing::Spent => (self.group, Standing::Counted),
            other => (self.group, other),
        }
    }
}

/// Oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Window {
    pub hits: Vec<Hit>,
}

impl Window {
    /// Keeps no more than `room` hits of a kind, which is as many as any limit asks for.
    #[inline]
    pub fn add(&mut self, hit: Hit, room: u8) {
        self.trim(&hit, usize::from(room).saturating_sub(1));
        // Most addresses fail once, and a flood of them must stay small.
        if self.hits.capacity() == 0 {
            self.hits.reserve_exact(1);
        }
        if self.hits.len() >= HIT_LIMIT {
            self.hits.remove(0);
        }
        self.hits.push(hit);
    }

    #[inline]
    fn trim(&mut self, like: &Hit, keep: usize) {
        if self.hits.len() <= keep {
            return;
        }
        let (room, mut kept) = (like.room(), 0);
        for at in (0..self.hits.len()).rev() {
            if self.hits[at].room() == room {
                kept += 1;
                if kept > keep {
                    self.hits.remove(at);
                }
            }
        }
    }

    /// Takes out the latest hit that has this fingerprint, and is tentative or not as asked.
    pub fn take(&mut self, fingerprint: u32, tentative: bool) -> Option<Hit> {
        let wanted = if tentative { Standing::Tentative } else { Standing::Counted };
        let is_it = |hit: &Hit| hit.fingerprint == fingerprint && hit.room().1 == wanted;
        self.hits.iter().rposition(is_it).map(|at| self.hits.remove(at))
    }

    /// Takes out the hits that have this fingerprint; gives how many were later than `since`.
    pub fn forgive(&mut self, fingerprint: u32, since: Millis) -> u32 {
        let is_recent = |hit: &&Hit| hit.fingerprint == fingerprint && hit.at > since;
        let recent = self.hits.iter().filter(is_recent).count();
        self.hits.retain(|hit| hit.fingerprint != fingerprint);
        recent as u32
    }

    /// Hits before a silence of `idle_limit` do not count.
    #[inline]
    pub fn reaches(&self, limit: &Limit, group: Group, idle_limit: Millis, now: Millis) -> bool {
        if self.hits.len() < limit.count.into() {
            return false;
        }
        let silence = self.hits.windows(2).rposition(|pair| pair[1].at - pair[0].at >= idle_limit);
        let counts = |hit: &&Hit| {
            hit.group == group
                && hit.counts(limit.ban.is_some(), now)
                && now - hit.at < limit.window
        };
        self.hits[silence.map_or(0, |at| at + 1)..].iter().filter(counts).count()
            >= limit.count.into()
    }

    /// How many hits younger than `horizon` have not led to a block yet.
    pub fn pending(&self, horizon: Millis, now: Millis) -> usize {
        self.hits
            .iter()
            .filter(|hit| hit.standing <= Standing::Counted && now - hit.at < horizon)
            .count()
    }

    /// Marks the hits up to now as used for a block.
    pub fn spend(&mut self, standing: Standing, now: Millis) {
        for hit in self.hits.iter_mut().filter(|hit| hit.counts(true, now)) {
            hit.standing = standing;
        }
    }

    pub fn last_seen(&self) -> Option<Millis> {
        self.hits.last().map(|hit| hit.at)
    }
}
