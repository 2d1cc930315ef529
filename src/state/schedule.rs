//! When the state is next saved. Other threads ask here, and need not wait for the disk.

use crate::sync::{lock, wait_until};
use std::sync::{Condvar, Mutex};
use std::time::{Duration, Instant};

/// Unless someone is waiting, saving takes no more than this share of the time: one part in so many.
const DUTY_CYCLE: u32 = 20;
/// Well within the minute of counts that SIGKILL may cost.
pub const LONGEST_DELAY: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Wishes {
    due: Option<Instant>,
    rest_until: Option<Instant>,
    /// Saves that someone waits for: how many were asked for, and how many of those are done.
    asked: u64,
    done: u64,
}

#[derive(Default)]
pub struct Schedule {
    wishes: Mutex<Wishes>,
    changed: Condvar,
}

impl Schedule {
    pub fn save_within(&self, delay: Duration) {
        let mut wishes = lock(&self.wishes);
        let due = (Instant::now() + delay).max(wishes.rest_until.unwrap_or_else(Instant::now));
        if wishes.due.is_none_or(|earlier| due < earlier) {
            wishes.due = Some(due);
            self.changed.notify_all();
        }
    }

    /// False if the save took longer than `patience`.
    pub fn save_and_wait(&self, patience: Duration) -> bool {
        let mut wishes = lock(&self.wishes);
        wishes.asked += 1;
        let ticket = wishes.asked;
        self.changed.notify_all();
        wait_until(&self.changed, wishes, Some(patience), |now| now.done >= ticket).done >= ticket
    }

    pub fn serve_for_ever(&self, mut save: impl FnMut()) {
        loop {
            let mut wishes = lock(&self.wishes);
            while wishes.asked == wishes.done && wishes.due.is_none_or(|due| due > Instant::now()) {
                let due = wishes.due;
                let limit = due.map(|due| due.saturating_duration_since(Instant::now()));
                wishes = wait_until(&self.changed, wishes, limit, |now| {
                    now.asked > now.done || now.due != due
                });
            }
            wishes.due = None;
            let (serving, started) = (wishes.asked, Instant::now());
            drop(wishes);
            save();
            let mut wishes = lock(&self.wishes);
            wishes.done = serving;
            wishes.rest_until =
                Some(Instant::now() + (started.elapsed() * DUTY_CYCLE).min(LONGEST_DELAY));
            self.changed.notify_all();
        }
    }
}
