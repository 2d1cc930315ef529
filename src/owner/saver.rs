//! Decides when the state is saved, and what each save holds.

use super::context::{Context, Output};
use super::jobs::Job;
use crate::base::fault::Fault;
use crate::base::time::{Millis, SECOND};
use crate::ledger::records::Record;
use crate::report::totals::increase;
use crate::state::format::{State, Summary};
use crate::state::journal::{Batch, Saved};

/// The least time between two saves that hold no block.
const SAVE_GAP: Millis = 250;
/// The least time between two flushes to the disk. Only a save that holds a block is flushed.
const SYNC_GAP: Millis = 700;
const RETRY_GAP: Millis = 30 * SECOND;
/// A disk that takes longer than this is a fault, and no exit waits for it.
pub const DISK_TIMEOUT: Millis = 8 * SECOND;

/// Saves are numbered, so that a caller can wait for the one that holds its change.
pub type SaveId = u64;

pub struct Saver {
    /// False with `-state none`, where every save is done as soon as it is asked for.
    pub has_file: bool,
    /// How many lines the file has. None if it must be rewritten before anything is appended.
    lines: Option<usize>,
    /// Set if the file lacks something that the ledger does not list as unsaved.
    is_outdated: bool,
    is_failing: bool,
    /// When the running job began.
    busy_since: Option<Millis>,
    started: SaveId,
    finished: SaveId,
    /// The summary in the latest save that was started, and in the latest that has finished.
    sent: Summary,
    saved: Summary,
    due: Option<Millis>,
    last_save: Millis,
    sync_due: Option<Millis>,
    last_sync: Millis,
}

impl Saver {
    pub fn new(has_file: bool, state: &State) -> Self {
        Self {
            has_file,
            lines: state.lines,
            is_outdated: false,
            is_failing: false,
            busy_since: None,
            started: 0,
            finished: 0,
            sent: state.summary.clone(),
            saved: state.summary.clone(),
            due: None,
            last_save: 0,
            sync_due: None,
            last_sync: 0,
        }
    }

    /// Asks for a save of all that has happened so far, at once unless saving fails.
    pub fn save_now(&mut self, now: Millis) -> SaveId {
        self.save_by(if self.is_failing { self.last_save + RETRY_GAP } else { now })
    }

    /// Asks for a save once `SAVE_GAP` has passed.
    pub fn save_soon(&mut self) {
        self.save_by(self.last_save + if self.is_failing { RETRY_GAP } else { SAVE_GAP });
    }

    pub fn save_by(&mut self, moment: Millis) -> SaveId {
        self.due = Some(self.due.map_or(moment, |due| due.min(moment)));
        self.started + 1
    }

    /// Asks for the last save, which is tried even if the one before has just failed.
    pub fn save_for_exit(&mut self, now: Millis) -> SaveId {
        (self.last_sync, self.sync_due) = (0, self.sync_due.and(Some(now)));
        self.save_by(now)
    }

    /// Has the whole ledger written at once.
    pub fn rewrite(&mut self, now: Millis) {
        self.is_outdated = true;
        self.save_by(now);
    }

    /// Makes sure that the file is still there, without saving what is not urgent.
    pub fn look_at_file(&mut self, context: &mut Context) {
        if self.saved().is_some() && self.busy_since.is_none() && self.due.is_none() {
            self.busy_since = Some(context.now());
            context.start(Job::Save(None));
        }
    }

    /// The summary that the file holds. None while nothing is being saved.
    pub fn saved(&self) -> Option<&Summary> {
        (self.has_file && !self.is_failing).then_some(&self.saved)
    }

    /// The latest save that there is no more reason to wait for.
    pub fn settled(&self) -> SaveId {
        self.saved().map_or(SaveId::MAX, |_| self.finished)
    }

    pub fn has_tried(&self, save: SaveId) -> bool {
        self.finished >= save || !self.has_file
    }

    /// Whether this save has been tried, and all that is worth waiting for has reached the disk.
    pub fn has_flushed(&self, save: SaveId) -> bool {
        let has_more = self.is_outdated || self.sync_due.is_some();
        self.has_tried(save) && self.busy_since.is_none() && (self.saved().is_none() || !has_more)
    }

    pub fn next_due(&self, context: &Context) -> Option<Millis> {
        match self.busy_since {
            Some(since) => (!context.has_fault(&["disk"])).then_some(since + DISK_TIMEOUT),
            None => self.due.into_iter().chain(self.sync_due).min(),
        }
    }

    /// Starts the job that is due.
    pub fn step(&mut self, context: &mut Context) {
        let now = context.now();
        if context.ledger.needs_saving() {
            self.save_soon();
        }
        if let Some(since) = self.busy_since {
            if now >= since + DISK_TIMEOUT && !context.has_fault(&["disk"]) {
                let seconds = DISK_TIMEOUT / SECOND;
                let message = format!(
                    "saving the state takes more than {seconds} seconds; look at its disk, or give another -state"
                );
                context.raise(Fault::new("disk", &message), None);
            }
        } else if self.sync_due.take_if(|due| *due <= now).is_some() {
            (self.last_sync, self.busy_since) = (now, Some(now));
            context.start(Job::Sync);
        } else if self.due.take_if(|due| *due <= now).is_some() {
            self.started += 1;
            let batch = self.take_batch(context);
            if self.has_file {
                self.busy_since = Some(now);
                context.start(Job::Save(batch.map(Box::new)));
            }
        }
    }

    /// None if the file needs nothing.
    fn take_batch(&mut self, context: &mut Context) -> Option<Batch> {
        let Context { ledger, summary, moment, .. } = context;
        increase(&mut summary.totals.evictions, ledger.take_evictions());
        // A new table id is no reason to save: it matters only to blocks, and is saved with them.
        let has_news = ledger.needs_saving()
            || self.is_outdated
            || (&summary.totals, &summary.filters, &summary.names)
                != (&self.sent.totals, &self.sent.filters, &self.sent.names);
        if !has_news {
            return None;
        }
        summary.totals.keep_last_day(moment.wall);
        // The file is rewritten once most of its lines are out of date.
        let may_append = !std::mem::take(&mut self.is_outdated)
            && self.lines.is_some_and(|lines| lines <= 4 * ledger.size() + 4096);
        let changed = ledger.take_unsaved().filter(|_| may_append);
        (self.sent, self.last_save) = (summary.clone(), moment.now);
        if !self.has_file {
            return None;
        }
        if changed.iter().flatten().any(|record| matches!(record, Record::Block(..))) {
            self.sync_due.get_or_insert((self.last_sync + SYNC_GAP).max(moment.now));
        }
        let key = changed.is_none().then(|| ledger.key());
        let records = changed.unwrap_or_else(|| ledger.records().collect());
        Some(Batch { moment: moment.clone(), summary: summary.clone(), records, key })
    }

    pub fn note_saved(&mut self, outcome: Result<Saved, String>, context: &mut Context) {
        self.note_synced(outcome.as_ref().map(drop).map_err(String::clone), context);
        match outcome {
            // The same save is made again, as a rewrite, for those who wait for it.
            Ok(Saved::Outdated) => return self.rewrite(context.now()),
            Ok(Saved::Whole { lines }) => {
                if std::mem::take(&mut self.is_failing) {
                    context.outputs.push(Output::Warning("the state is being saved again".into()));
                }
                self.lines = lines;
                context.clear("state");
            }
            Err(_) => {}
        }
        (self.finished, self.saved) = (self.started, self.sent.clone());
    }

    pub fn note_synced(&mut self, outcome: Result<(), String>, context: &mut Context) {
        self.busy_since = None;
        context.clear("disk");
        if let Err(cause) = outcome {
            let fault = Fault {
                kind: "state".to_owned(),
                cause: format!("{cause}; going on, but a restart would forget counts and bans"),
                fix: "mend that, or give another -state".to_owned(),
            };
            context.set_faults(&["state"], [fault]);
            (self.is_failing, self.is_outdated, self.last_save) = (true, true, context.now());
            self.save_soon();
        }
    }
}
