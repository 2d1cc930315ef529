//! One address's recent failures.

use super::connections::LOGIN_TIME;
use super::policy::{Group, Limit};
use crate::time::Millis;

/// The most hits that one address can have, over all groups.
pub const HIT_LIMIT: usize = 2048;

/// A hit only ever moves down this list, so two copies of the program can merge what they know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// Counts only once its client has had the time to log in, and has not.
    Tentative,
    Counted,
    /// It led to a block without a ban time, and now counts only towards limits that have one.
    Blocked,
    /// It led to a ban, or came during one.
    Spent,
    Forgiven,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hit {
    pub at: Millis,
    /// Tells it from every other, in any copy of the program.
    pub id: u32,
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
                Standing::Spent | Standing::Forgiven => false,
            }
    }

    /// Tentative and forgiven hits each have their own room, so that logins cannot push failures out.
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

    /// Takes out the latest unforgiven hit that has this fingerprint, and is tentative or not as asked.
    pub fn take(&mut self, fingerprint: u32, tentative: bool) -> Option<Hit> {
        let wanted = if tentative { Standing::Tentative } else { Standing::Counted };
        let is_it = |hit: &Hit| hit.fingerprint == fingerprint && hit.room().1 == wanted;
        self.hits.iter().rposition(is_it).map(|at| self.hits.remove(at))
    }

    /// Forgives the chosen hits; gives how many of them were later than `since`.
    pub fn forgive(&mut self, is_chosen: impl Fn(&Hit) -> bool, since: Millis) -> u32 {
        let (mut recent, mut latest) = (0, None);
        for hit in
            self.hits.iter_mut().filter(|hit| hit.standing != Standing::Forgiven && is_chosen(hit))
        {
            hit.standing = Standing::Forgiven;
            recent += u32::from(hit.at > since);
            latest = Some(*hit);
        }
        if let Some(latest) = latest {
            self.trim(&latest, usize::from(u8::MAX));
        }
        recent
    }

    #[inline]
    pub fn reaches(&self, limit: &Limit, group: Group, now: Millis) -> bool {
        let counts = |hit: &&Hit| {
            hit.group == group
                && hit.counts(limit.ban.is_some(), now)
                && now - hit.at < limit.window
        };
        self.hits.len() >= limit.count.into()
            && self.hits.iter().filter(counts).count() >= limit.count.into()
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

    /// Takes in another copy's hits. True if each side had some that the other lacked.
    pub fn merge(&mut self, other: &Self) -> bool {
        let ours = self.hits.len();
        for theirs in &other.hits {
            match self.hits.iter_mut().find(|hit| hit.id == theirs.id) {
                Some(hit) if hit.standing < theirs.standing => *hit = *theirs,
                Some(_) => {}
                None => self.hits.push(*theirs),
            }
        }
        let both_added = self.hits.len() > ours.max(other.hits.len());
        self.hits.sort_by_key(|hit| hit.at);
        self.hits.drain(..self.hits.len().saturating_sub(HIT_LIMIT));
        both_added
    }
}
