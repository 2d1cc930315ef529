//! Decides when the state is saved, and what each save holds.

use super::context::Context;
use super::jobs::Job;
use super::protocol::Sink;
use super::OWN;
use crate::base::fault::Fault;
use crate::base::time::{Millis, SECOND};
use crate::ledger::records::Record;
use crate::report::totals::increase;
use crate::state::format::{self, State, Summary};
use crate::state::journal::{Save, Saved};
use std::mem::take;
use std::path::PathBuf;

/// The least time between two saves that hold no block.
const SAVE_GAP: Millis = 250;
/// The least time between two flushes to the disk. Only a save that holds a block is flushed.
const SYNC_GAP: Millis = 700;
const RETRY_GAP: Millis = 30 * SECOND;
/// A disk that takes longer than this is a fault, and no exit waits for it.
pub const DISK_TIMEOUT: Millis = 8 * SECOND;

/// Saves are numbered, so that a caller can wait for the one that holds its change.
pub type SaveId = u64;

#[derive(Default)]
pub struct Saver {
    /// None with `-state none`, where every save is done as soon as it is asked for.
    pub path: Option<PathBuf>,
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
    needs_sync: bool,
    next_sync: Millis,
}

/// The text of a whole state file, and its number of lines. Text takes half the room of the records.
pub fn snapshot(Context { ledger, summary, moment, .. }: &Context) -> (Vec<u8>, usize) {
    let (mut text, summaries) = (Vec::new(), (&Summary::default(), summary));
    // Writing to memory cannot fail.
    let _ = format::begin(&mut text, ledger.key());
    let lines = format::append(&mut text, moment, summaries, ledger.records());
    (text, lines.unwrap_or(0))
}

impl Saver {
    pub fn new(path: Option<PathBuf>, state: &State) -> Self {
        let (sent, saved) = (state.summary.clone(), state.summary.clone());
        let is_outdated = state.damaged_line.is_some();
        Self { path, lines: state.lines, is_outdated, sent, saved, ..Self::default() }
    }

    /// Asks for a save of all that has happened so far, at once unless saving fails.
    pub fn save_now(&mut self) -> SaveId {
        self.save_by(if self.is_failing { self.last_save + RETRY_GAP } else { 0 })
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
    pub fn save_for_exit(&mut self) -> SaveId {
        self.next_sync = 0;
        self.save_by(0)
    }

    /// Has the whole ledger written at once.
    pub fn rewrite(&mut self) {
        self.is_outdated = true;
        self.save_by(0);
    }

    /// Makes sure that the file is still there, without saving what is not urgent.
    pub fn look_at_file(&mut self, context: &mut Context) {
        if self.saved().is_some() && self.busy_since.is_none() && self.due.is_none() {
            self.start(Save::Nothing, context);
        }
    }

    /// The summary that the file holds. None while nothing is being saved.
    pub fn saved(&self) -> Option<&Summary> {
        (self.path.is_some() && !self.is_failing).then_some(&self.saved)
    }

    /// The latest save that there is no more reason to wait for.
    pub fn settled(&self) -> SaveId {
        self.saved().map_or(SaveId::MAX, |_| self.finished)
    }

    pub fn has_tried(&self, save: SaveId) -> bool {
        self.finished >= save
    }

    /// Whether this save has been tried, and all that is worth waiting for has reached the disk.
    pub fn has_flushed(&self, save: SaveId) -> bool {
        let has_more = self.is_outdated || self.needs_sync;
        self.has_tried(save) && self.busy_since.is_none() && (self.saved().is_none() || !has_more)
    }

    pub fn next_due(&self, context: &Context) -> Option<Millis> {
        match self.busy_since {
            Some(since) => (!context.has_fault(&["disk"])).then_some(since + DISK_TIMEOUT),
            None => self.due.into_iter().chain(self.needs_sync.then_some(self.next_sync)).min(),
        }
    }

    /// Starts the job that is due.
    pub fn step(&mut self, context: &mut Context) {
        if context.ledger.needs_saving() {
            self.save_soon();
        }
        let now = context.now();
        match self.next_due(context).filter(|&due| due <= now) {
            None => {}
            Some(_) if self.busy_since.is_some() => {
                let cause =
                    format!("saving the state takes more than {} seconds", DISK_TIMEOUT / SECOND);
                context
                    .raise("disk", &format!("{cause}; look at its disk, or give another -state"));
            }
            Some(_) if self.needs_sync && self.next_sync <= now => {
                (self.needs_sync, self.next_sync) = (false, now + SYNC_GAP);
                self.start(Save::Sync, context);
            }
            Some(_) => {
                (self.due, self.started) = (None, self.started + 1);
                let save = self.take_changes(context);
                self.start(save, context);
            }
        }
    }

    fn start(&mut self, save: Save, context: &mut Context) {
        if self.path.is_none() {
            return self.note_saved(Ok(Saved::Whole), context);
        }
        self.busy_since = Some(context.now());
        context.jobs.push(Job::Save(save));
    }

    fn take_changes(&mut self, context: &mut Context) -> Save {
        let Context { ledger, summary, moment, .. } = context;
        increase(&mut summary.totals.evictions, ledger.take_evictions());
        // A new table id is no reason to save: it matters only to blocks, and is saved with them.
        let has_news = ledger.needs_saving()
            || self.is_outdated
            || (&summary.totals, &summary.filters, &summary.names)
                != (&self.sent.totals, &self.sent.filters, &self.sent.names);
        if !has_news {
            return Save::Nothing;
        }
        summary.totals.keep_last_day(moment.wall);
        let before = std::mem::replace(&mut self.sent, summary.clone());
        self.last_save = moment.now;
        // The file is rewritten once most of its lines are out of date.
        let is_outdated = take(&mut self.is_outdated);
        let lines = self.lines.filter(|&lines| !is_outdated && lines <= 4 * ledger.size() + 4096);
        match ledger.take_unsaved().zip(lines) {
            _ if self.path.is_none() => Save::Nothing,
            Some((records, lines)) => {
                self.needs_sync |= records.iter().any(|it| matches!(it, Record::Block(..)));
                let mut text = Vec::new();
                let more =
                    format::append(&mut text, moment, (&before, summary), records.into_iter());
                self.lines = more.ok().map(|more| lines + more);
                Save::Append(text)
            }
            None => {
                let (text, lines) = snapshot(context);
                self.lines = Some(lines);
                Save::Rewrite(text)
            }
        }
    }

    pub fn note_saved(&mut self, outcome: Result<Saved, String>, context: &mut Context) {
        self.busy_since = None;
        context.clear("disk");
        match outcome {
            Ok(Saved::Synced) => return,
            // The same save is made again, as a rewrite, for those who wait for it.
            Ok(Saved::Outdated) => return self.rewrite(),
            Ok(Saved::Whole) => {
                if let (true, Some(path)) = (take(&mut self.is_failing), &self.path) {
                    let message = format!("{}: the state is being saved again", path.display());
                    context.tell(OWN, Sink::Warning, message);
                }
                context.clear("state");
            }
            Err(cause) => {
                let cause =
                    format!("{cause}; going on, but a restart would forget counts and bans");
                let (kind, fix) = ("state".into(), "mend that, or give another -state".into());
                context.set_faults("state", vec![Fault { kind, cause, fix }]);
                (self.is_failing, self.is_outdated, self.last_save) = (true, true, context.now());
                self.save_soon();
            }
        }
        (self.finished, self.saved) = (self.started, self.sent.clone());
    }
}
