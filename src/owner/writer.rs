//! Decides when the state is saved, and has a thread write it.

use super::setup::Setup;
use super::shared::Shared;
use crate::base::background::Background;
use crate::base::time::{Millis, SECOND};
use crate::ledger::records::Record;
use crate::report::log::Log;
use crate::report::totals::increase;
use crate::state::format::{State, Summary, Unreadable};
use crate::state::journal::{self, Batch, Journal};
use crate::state::lock::Lock;
use std::io;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

/// The least time between two saves that hold no block.
const SAVE_GAP: Millis = 250;
/// The least time between two flushes to the disk. Only a save that holds a block is flushed.
const SYNC_GAP: Millis = 700;
const RETRY_GAP: Millis = 30 * SECOND;

/// Saves are numbered, so that a caller can wait for the one that holds its change.
pub type SaveId = u64;

enum Job {
    Save(Box<Batch>),
    Sync,
    Close,
}

#[derive(Default)]
struct Done {
    error: Option<io::Error>,
    lines: Option<usize>,
    listener: Option<io::Result<UnixListener>>,
}

pub struct Writer {
    /// None with `-state none`.
    thread: Option<Background<Job, Done>>,
    path: PathBuf,
    /// False if there is no file, or it must be left untouched.
    may_write: bool,
    /// How many lines the file has. None if it must be rewritten before anything is appended.
    lines: Option<usize>,
    started: SaveId,
    finished: SaveId,
    /// The summary in the latest save that was started, and in the latest that has finished.
    sent: Summary,
    saved: Summary,
    due: Option<Millis>,
    last_save: Millis,
    sync_due: Option<Millis>,
    last_sync: Millis,
    is_failing: bool,
    /// Set if the file lacks something or is damaged, so that appending is not enough.
    must_rewrite: bool,
}

fn warn_not_saving(log: &Log, cause: &str) {
    log.warning(format!("{cause}; going on, but a restart would forget counts and bans"));
}

/// Gives what the file holds, and whether it is damaged and must be rewritten.
fn load(path: &Path, setup: &Setup, has_lock: bool) -> Result<(Option<State>, bool), String> {
    let (state, line, loss) = match journal::read(path, &setup.info.policy) {
        Ok(Some(state @ State { damaged_line: Some(line), .. })) => {
            (Some(state), line, "only the damaged records are lost")
        }
        Ok(state) => return Ok((state, false)),
        Err(Unreadable::Damaged { line }) if has_lock => {
            (None, line, "the bans in it will not be ended or put back")
        }
        Err(fault) => return Err(journal::explain(path, &fault)),
    };
    if has_lock {
        let fault = journal::explain(path, &Unreadable::Damaged { line });
        match journal::keep_damaged(path) {
            Ok(aside) => {
                setup.log.warning(format!("{fault}, and is kept as {}; {loss}", aside.display()))
            }
            Err(cause) if state.is_none() => {
                return Err(format!("{fault} and cannot be moved: {cause}"))
            }
            Err(_) => setup.log.warning(format!("{fault}; {loss}")),
        }
    }
    Ok((state, has_lock))
}

impl Writer {
    /// Reads the state file, and starts the thread that writes it.
    pub fn open(setup: &Setup, lock: Option<Lock>) -> io::Result<(Self, State)> {
        let path = setup.state.clone().unwrap_or_default();
        let loaded = setup.state.as_ref().and_then(|path| {
            load(path, setup, lock.is_some())
                .inspect_err(|cause| warn_not_saving(&setup.log, cause))
                .ok()
        });
        let may_write = loaded.is_some();
        let (state, must_rewrite) = loaded.unwrap_or_default();
        let state = state.unwrap_or_else(|| State::new(&setup.info.policy, setup.key));
        // Without the lock, a save at once tells the administrator what is wrong.
        let must_rewrite = must_rewrite || lock.is_none();
        let mut journal = Some(Journal::new(path.clone(), lock, &state));
        let work = move |job: Job| match (job, &mut journal) {
            (Job::Save(batch), Some(journal)) => Done {
                error: journal.save(*batch).err(),
                lines: journal.lines,
                listener: journal.listener.take(),
            },
            (Job::Sync, Some(journal)) => {
                Done { error: journal.sync().err(), lines: journal.lines, listener: None }
            }
            _ => {
                journal = None;
                Done::default()
            }
        };
        let writer = Self {
            // Even a file that we must not write has a lock to hold.
            thread: setup.state.is_some().then(|| Background::start(Box::new(work))).transpose()?,
            path,
            may_write,
            lines: state.lines,
            started: 0,
            finished: 0,
            sent: state.summary.clone(),
            saved: state.summary.clone(),
            due: must_rewrite.then_some(0),
            last_save: 0,
            sync_due: None,
            last_sync: 0,
            is_failing: false,
            must_rewrite,
        };
        Ok((writer, state))
    }

    /// Asks for a save of all that has happened so far, at once.
    pub fn save_now(&mut self, now: Millis) -> SaveId {
        self.save_by(if self.is_failing { self.last_save + RETRY_GAP } else { now });
        self.started + 1
    }

    /// Asks for a save once `SAVE_GAP` has passed.
    pub fn save_soon(&mut self) {
        self.save_by(self.last_save + if self.is_failing { RETRY_GAP } else { SAVE_GAP });
    }

    /// Asks for the last save, which is tried even if the one before has just failed.
    pub fn save_for_exit(&mut self, now: Millis) {
        (self.due, self.last_sync) = (Some(now), 0);
        self.sync_due = self.sync_due.and(Some(now));
    }

    fn save_by(&mut self, moment: Millis) {
        self.due = Some(self.due.map_or(moment, |due| due.min(moment)));
    }

    /// The summary that the file holds. None while saving fails.
    pub fn saved(&self) -> Option<&Summary> {
        (!self.is_failing).then_some(&self.saved)
    }

    /// Also true while saving fails, so that nothing waits in vain.
    pub fn has_saved(&self, save: SaveId) -> bool {
        self.finished >= save || self.is_failing
    }

    fn is_busy(&self) -> bool {
        self.thread.as_ref().is_some_and(Background::is_busy)
    }

    pub fn is_idle(&self) -> bool {
        !self.is_busy() && (self.is_failing || self.next_due().is_none())
    }

    pub fn next_due(&self) -> Option<Millis> {
        self.due.into_iter().chain(self.sync_due).min().filter(|_| !self.is_busy())
    }

    /// Gives up the lock.
    pub fn close(&mut self) {
        (self.may_write, self.due, self.sync_due) = (false, None, None);
        self.submit(Job::Close);
    }

    fn submit(&mut self, job: Job) {
        if let Some(thread) = &mut self.thread {
            thread.submit(job);
        }
    }

    /// Collects the thread's result, and starts the job that is due. If the lock had to be taken
    /// anew, this gives the new socket to listen on.
    pub fn step(&mut self, shared: &mut Shared) -> Option<io::Result<UnixListener>> {
        let (done, now) = (self.thread.as_mut().and_then(Background::take_result), shared.now);
        let listener = done.and_then(|done| self.note_result(done, &shared.log));
        if shared.ledger.needs_saving() {
            self.save_soon();
        }
        if !self.is_busy() && self.due.take_if(|due| *due <= now).is_some() {
            self.save(shared);
        }
        if !self.is_busy() && self.sync_due.take_if(|due| *due <= now).is_some() {
            self.last_sync = now;
            self.submit(Job::Sync);
        }
        listener
    }

    fn note_result(&mut self, done: Done, log: &Log) -> Option<io::Result<UnixListener>> {
        let (path, was_save) = (self.path.display(), self.finished < self.started);
        (self.finished, self.saved, self.lines) = (self.started, self.sent.clone(), done.lines);
        let was_failing = self.is_failing;
        self.is_failing = done.error.is_some() || (was_failing && !was_save);
        match done.error {
            Some(cause) if !was_failing => {
                warn_not_saving(log, &format!("{path}: cannot save the state: {cause}"))
            }
            None if was_failing && was_save => {
                log.warning(format!("{path}: the state is being saved again"))
            }
            _ => {}
        }
        self.must_rewrite = self.may_write && (self.is_failing || self.lines.is_none());
        if self.must_rewrite {
            self.due = None;
            self.save_soon();
        }
        done.listener
    }

    fn save(&mut self, Shared { ledger, summary, clock, now, .. }: &mut Shared) {
        increase(&mut summary.totals.evictions, ledger.take_evictions());
        // A new table id is no reason to save: it matters only to blocks, and is saved with them.
        let has_news = ledger.needs_saving()
            || self.must_rewrite
            || (&summary.totals, &summary.filters, &summary.names)
                != (&self.sent.totals, &self.sent.filters, &self.sent.names);
        self.started += 1;
        if !has_news || !self.may_write {
            if !self.may_write {
                ledger.take_unsaved();
            }
            (self.finished, self.saved) = (self.started, summary.clone());
            return;
        }
        let moment = clock.read();
        summary.totals.keep_last_day(moment.wall);
        // The file is rewritten once most of its lines are out of date.
        let may_append =
            !self.must_rewrite && self.lines.is_some_and(|lines| lines <= 4 * ledger.size() + 4096);
        let changed = ledger.take_unsaved().filter(|_| may_append);
        if changed.iter().flatten().any(|record| matches!(record, Record::Block(..))) {
            self.sync_due.get_or_insert((self.last_sync + SYNC_GAP).max(*now));
        }
        let key = changed.is_none().then(|| ledger.key());
        let records = changed.unwrap_or_else(|| ledger.records().collect());
        (self.sent, self.last_save) = (summary.clone(), *now);
        let batch = Batch { moment, summary: summary.clone(), records, key };
        self.submit(Job::Save(Box::new(batch)));
    }
}
