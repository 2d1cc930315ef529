//! One address's recent failures.

use super::connections::LOGIN_TIME;
use super::policy::Limit;
use crate::time::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    pub group: u8,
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

    /// Tentative hits have their own room: they are often forgiven, and must not push others out.
    fn shares_room_with(&self, other: &Self) -> bool {
        self.group == other.group
            && (self.standing == Standing::Tentative) == (other.standing == Standing::Tentative)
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
        if self.hits.iter().filter(|other| other.shares_room_with(&hit)).count()
            >= usize::from(room)
        {
            if let Some(oldest) = self.hits.iter().position(|other| other.shares_room_with(&hit)) {
                self.hits.remove(oldest);
            }
        }
        // Most addresses fail once, and a flood of them must stay small.
        if self.hits.capacity() == 0 {
            self.hits.reserve_exact(1);
        }
        self.hits.push(hit);
    }

    /// Takes out the latest hit that has this fingerprint, and is tentative or not as asked.
    pub fn take(&mut self, fingerprint: u32, tentative: bool) -> Option<Hit> {
        let is_it = |hit: &Hit| {
            hit.fingerprint == fingerprint && (hit.standing == Standing::Tentative) == tentative
        };
        self.hits.iter().rposition(is_it).map(|at| self.hits.remove(at))
    }

    /// Gives how many of the hits that went were younger than `horizon`.
    pub fn forgive(&mut self, fingerprint: u32, horizon: Millis, now: Millis) -> u32 {
        let is_forgiven = |hit: &Hit| hit.fingerprint == fingerprint;
        let recent =
            self.hits.iter().filter(|hit| is_forgiven(hit) && now - hit.at < horizon).count();
        self.hits.retain(|hit| !is_forgiven(hit));
        recent as u32
    }

    #[inline]
    pub fn reaches(&self, limit: &Limit, group: u8, towards_a_ban: bool, now: Millis) -> bool {
        let counts = |hit: &&Hit| {
            hit.group == group && hit.counts(towards_a_ban, now) && now - hit.at < limit.window
        };
        self.hits.iter().filter(counts).count() >= usize::from(limit.count)
    }

    /// How many hits younger than `horizon` have not led to a block yet.
    pub fn pending(&self, horizon: Millis, now: Millis) -> usize {
        self.hits.iter().filter(|hit| hit.counts(false, now) && now - hit.at < horizon).count()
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
