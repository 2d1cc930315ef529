//! Keeps the books and the state file in step.

use super::{spawn, Books, Guard};
use crate::error::Error;
use crate::ledger::memory::Memory;
use crate::report::tally::Tally;
use crate::state::format::{Saved, Unreadable};
use crate::state::schedule::LONGEST_DELAY;
use crate::state::store::Store;
use crate::sync::lock;
use crate::sys::{self, Signal};
use crate::text::counted;
use crate::time::{self, Millis, MINUTE};
use std::sync::Arc;
use std::time::Duration;

/// How long an exit or another copy's request waits for the disk.
pub(super) const DISK_PATIENCE: Duration = Duration::from_secs(8);
/// What another copy decided this long ago and still owes, we try too: it may have been killed.
const ABANDONED_AFTER: Millis = MINUTE;

struct Keeper {
    guard: Arc<Guard>,
    store: Store,
    is_failing: bool,
}

impl Books {
    pub(super) fn snapshot(&self) -> Saved {
        let mut totals = self.totals.clone();
        totals.add(&self.recent);
        totals.evictions = totals.evictions.saturating_add(self.ledger.offenders.evictions);
        totals.keep_last_day(time::wall_clock());
        Saved { key: self.ledger.key, totals, memory: self.ledger.memory() }
    }

    /// What does not fit was counted as evicted, if at all, by the copy that saw it.
    pub(super) fn take_in(&mut self, memory: Memory, now: Millis) {
        let evictions = self.ledger.offenders.evictions;
        self.ledger.merge(memory, now);
        self.ledger.offenders.evictions = evictions;
    }
}

impl Keeper {
    fn load(&mut self) {
        match self.store.read_if_changed() {
            Ok(None) => {}
            Ok(Some(saved)) => self.guard.with_books(|books, now| {
                (books.ledger.key, books.totals) = (saved.key, saved.totals);
                books.take_in(saved.memory, now);
            }),
            // Setting it aside takes the lock.
            Err(Unreadable::Damaged { .. }) => self.guard.saves.save_within(Duration::ZERO),
            Err(fault) => self.complain(&self.store.explain(&fault)),
        }
    }

    fn complain(&mut self, cause: &str) {
        if !std::mem::replace(&mut self.is_failing, true) {
            self.guard
                .log
                .warning(format!("{cause}; going on, but a restart would forget counts and bans"));
        }
    }

    fn save(&mut self) {
        match self.merge_and_write() {
            Ok(false) => {}
            Ok(true) => {
                if std::mem::take(&mut self.is_failing) {
                    self.guard.log.warning(format!(
                        "{}: the state is being saved again",
                        self.store.path.display()
                    ));
                }
                if let Some(warning) = lock(&self.guard.socket_fault).take() {
                    self.guard.log.warning(warning);
                }
            }
            Err(cause) => {
                self.complain(&cause);
                if lock(&self.guard.books).ledger.is_unsaved {
                    self.guard.saves.save_within(LONGEST_DELAY);
                }
            }
        }
    }

    /// True if there was something to write.
    fn merge_and_write(&mut self) -> Result<bool, String> {
        let path = self.store.path.display().to_string();
        let unsaved = |cause: std::io::Error| format!("{path}: cannot save the state: {cause}");
        let _lock = self.store.lock().map_err(unsaved)?;
        self.merge()?;
        let mut books = lock(&self.guard.books);
        if !std::mem::take(&mut books.ledger.is_unsaved) {
            return Ok(false);
        }
        let saved = books.snapshot();
        books.totals = saved.totals.clone();
        (books.recent, books.ledger.offenders.evictions) = (Tally::default(), 0);
        drop(books);
        let written = self
            .store
            .write(&saved)
            .inspect_err(|_| lock(&self.guard.books).ledger.is_unsaved = true);
        written.map(|()| true).map_err(unsaved)
    }

    fn merge(&mut self) -> Result<(), String> {
        match self.store.read_if_changed() {
            Ok(None) => {}
            Ok(Some(saved)) => {
                self.guard.with_books(|books, now| {
                    books.totals = saved.totals;
                    books.take_in(saved.memory, now);
                    books.ledger.reorder_owed(now - ABANDONED_AFTER);
                });
                sys::raise(Signal::Wake);
            }
            Err(fault @ Unreadable::Damaged { .. }) => {
                let fault = self.store.explain(&fault);
                let aside = self
                    .store
                    .set_aside()
                    .map_err(|cause| format!("{fault} and cannot be moved: {cause}"))?;
                let loss = "the bans in it will not be ended or put back";
                self.guard
                    .log
                    .warning(format!("{fault}, and is kept as {}; {loss}", aside.display()));
                lock(&self.guard.books).ledger.is_unsaved = true;
            }
            Err(fault) => return Err(self.store.explain(&fault)),
        }
        Ok(())
    }
}

impl Guard {
    pub(super) fn start_keeping(self: &Arc<Self>) -> Result<(), Error> {
        let Some(path) = self.state.clone() else {
            return Ok(());
        };
        let mut store = Store::new(path, self.clock);
        store.counts_wanted = lock(&self.books).ledger.policy.max_tracked;
        let mut keeper = Keeper { guard: self.clone(), store, is_failing: false };
        keeper.load();
        let guard = self.clone();
        spawn(move || guard.saves.serve_for_ever(|| keeper.save())).map(drop)
    }

    /// Also takes in what other copies have saved.
    pub(super) fn save(&self, patience: Duration) {
        if self.state.is_some() && !self.saves.save_and_wait(patience) {
            self.log.fault(
                "slow disk",
                format!(
                    "saving the state takes more than {}",
                    counted(patience.as_secs(), "second")
                ),
            );
        }
    }
}
