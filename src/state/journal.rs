//! Reads and writes the state file on disk. Changes are appended, and the file is rewritten rarely.

use super::format::{self, State, Summary, Unreadable};
use super::lock::Lock;
use super::{beside, create, private_file, trusts};
use crate::base::hash::Key;
use crate::base::time::Moment;
use crate::ledger::policy::Policy;
use crate::ledger::records::Record;
use std::fs::{self, File, Metadata};
use std::io::{self, BufReader, BufWriter, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Reads the state file, unless another user could have written it. None if there is no file.
pub fn read(path: &Path, policy: &Policy) -> Result<Option<State>, Unreadable> {
    let file = match private_file().read(true).open(path) {
        Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(None)
        }
        opened => opened.map_err(Unreadable::Io)?,
    };
    let metadata = file.metadata().map_err(Unreadable::Io)?;
    if !metadata.is_file() {
        return Err(Unreadable::Io(io::Error::other("it is not a regular file")));
    }
    if metadata.mode() & 0o002 != 0 || !trusts(path, metadata.uid()) {
        return Err(Unreadable::Io(io::Error::other("another user can write it")));
    }
    format::read(BufReader::new(file), policy).map(Some)
}

pub fn explain(path: &Path, fault: &Unreadable) -> String {
    let path = path.display();
    match fault {
        Unreadable::Damaged { line } => format!("{path}:{line}: the state file is damaged"),
        Unreadable::Newer { version } => format!("{path}: the state file has format {version}, from a newer rlockout, and is left untouched"),
        Unreadable::Io(cause) => format!("{path}: cannot read the state file: {cause}"),
    }
}

/// Keeps a damaged file as `STATE.damaged`, in place of any earlier one, so that it outlasts the
/// next rewrite. Gives the warning for the log, or an error if the file must be left untouched.
fn keep_damaged(path: &Path, line: usize, is_partly_read: bool) -> Result<String, String> {
    let (fault, aside) = (explain(path, &Unreadable::Damaged { line }), beside(path, ".damaged"));
    let loss = match is_partly_read {
        true => "only the damaged records are lost",
        false => "the bans in it will not be ended or put back",
    };
    let _ = fs::remove_file(&aside);
    match fs::hard_link(path, &aside).or_else(|_| fs::rename(path, &aside)) {
        Ok(()) => Ok(format!("{fault}, and is kept as {}; {loss}", aside.display())),
        Err(_) if is_partly_read => Ok(format!("{fault}; {loss}")),
        Err(cause) => Err(format!("{fault} and cannot be moved: {cause}")),
    }
}

/// What one save writes.
pub struct Batch {
    pub moment: Moment,
    pub summary: Summary,
    pub records: Vec<Record>,
    /// The ledger's key, if the records are the whole ledger and the file is to be rewritten.
    pub key: Option<Key>,
}

pub enum Saved {
    /// The file holds all that it was given. `lines` is None if nothing can be appended to it.
    Whole { lines: Option<usize> },
    /// Someone has removed or edited the file, so that it must be rewritten.
    Outdated,
}

pub struct Journal {
    path: PathBuf,
    lock: Option<Lock>,
    file: Option<File>,
    /// The file's inode and length as we read or left it, which show a change by someone else.
    known: Option<(u64, u64)>,
    written: Summary,
    /// How many lines the file has. None if it must be rewritten before anything is appended.
    lines: Option<usize>,
    is_damaged: bool,
    /// Why the file holds what we have not read, and so must be left untouched while it is there.
    unread: Option<String>,
    /// The file that held the ledger before this one. It is removed once this one does.
    predecessor: Option<Box<Self>>,
}

fn identity(metadata: io::Result<Metadata>) -> Option<(u64, u64)> {
    metadata.ok().map(|metadata| (metadata.ino(), metadata.len()))
}

impl Journal {
    /// For a file that is yet to be written, and takes the place of `predecessor`.
    pub fn succeeding(predecessor: Option<Self>, path: PathBuf, lock: Option<Lock>) -> Self {
        Self {
            path,
            lock,
            file: None,
            known: None,
            written: Summary::default(),
            lines: None,
            is_damaged: false,
            unread: None,
            predecessor: predecessor.filter(|it| it.unread.is_none()).map(Box::new),
        }
    }

    /// Reads the file, if there is one that can be read, and tells `warn` of any damage.
    pub fn open(
        path: PathBuf,
        lock: Option<Lock>,
        policy: &Policy,
        warn: impl FnOnce(String),
    ) -> (Self, Option<State>) {
        let mut journal = Self::succeeding(None, path, lock);
        let (path, has_lock) = (&journal.path, journal.lock.is_some());
        let (state, damaged_line) = match read(path, policy) {
            Ok(Some(state @ State { damaged_line, .. })) => (Some(state), damaged_line),
            Ok(None) => (None, None),
            Err(Unreadable::Damaged { line }) if has_lock => (None, Some(line)),
            Err(fault) => {
                journal.unread = Some(explain(path, &fault));
                (None, None)
            }
        };
        if let Some(line) = damaged_line.filter(|_| has_lock) {
            journal.is_damaged = true;
            journal.unread = keep_damaged(path, line, state.is_some()).map(warn).err();
        }
        journal.known = identity(path.symlink_metadata());
        if let Some(state) = &state {
            (journal.written, journal.lines) = (state.summary.clone(), state.lines);
        }
        (journal, state)
    }

    /// Whether `open` has found nothing wrong.
    pub fn is_sound(&self) -> bool {
        self.lock.is_some() && !self.is_damaged && self.unread.is_none()
    }

    pub fn lock(&self) -> Option<&Lock> {
        self.lock.as_ref()
    }

    /// Without a batch, this only makes sure of the lock and the file.
    pub fn save(&mut self, batch: Option<Batch>) -> Result<Saved, String> {
        self.ensure_lock().map_err(|cause| self.failure(&cause))?;
        self.unread.take_if(|_| self.path.symlink_metadata().is_err());
        if let Some(cause) = &self.unread {
            return Err(cause.clone());
        }
        match batch {
            Some(Batch { key: None, .. }) | None if !self.is_unchanged() => Ok(Saved::Outdated),
            Some(batch) => self.write(batch).map_err(|cause| self.failure(&cause)),
            None => Ok(Saved::Whole { lines: self.lines }),
        }
    }

    fn write(&mut self, Batch { moment, summary, records, key }: Batch) -> io::Result<Saved> {
        let records = records.into_iter();
        match (key, self.lines.take()) {
            (Some(key), _) => self.rewrite(|out| {
                format::begin(out, key)?;
                format::append(out, &moment, (&Summary::default(), &summary), records)
            })?,
            (None, Some(lines)) => {
                let mut text = Vec::new();
                let more = format::append(&mut text, &moment, (&self.written, &summary), records)?;
                self.append(&text)?;
                self.lines = Some(lines + more);
            }
            (None, None) => return Ok(Saved::Outdated),
        }
        if let Some(old) = self.predecessor.take() {
            let _ = fs::remove_file(&old.path).and(fs::remove_file(beside(&old.path, ".args")));
        }
        self.written = summary;
        Ok(Saved::Whole { lines: self.lines })
    }

    /// Makes the appended records survive a power cut. They survive a crash without this.
    pub fn sync(&self) -> Result<(), String> {
        self.file.as_ref().map_or(Ok(()), File::sync_data).map_err(|cause| self.failure(&cause))
    }

    fn failure(&self, cause: &io::Error) -> String {
        format!("{}: cannot save the state: {cause}", self.path.display())
    }

    fn is_unchanged(&self) -> bool {
        identity(self.path.symlink_metadata()) == self.known
    }

    /// Takes the lock if we lack it: that may have failed at start, or its file may have been removed.
    fn ensure_lock(&mut self) -> io::Result<()> {
        if self.lock.as_ref().is_some_and(Lock::is_valid) {
            return Ok(());
        }
        let lock = Lock::try_take(&self.path)?;
        self.lock = Some(lock.ok_or_else(|| io::Error::other("another process holds its lock"))?);
        if self.path.exists() && !self.is_unchanged() {
            self.unread = Some(self.failure(&io::Error::other("another process has written it")));
        }
        Ok(())
    }

    fn append(&mut self, text: &[u8]) -> io::Result<()> {
        let mut file =
            self.file.take().map_or_else(|| private_file().append(true).open(&self.path), Ok)?;
        let written = file.write_all(text);
        (self.known, self.file) = (identity(file.metadata()), Some(file));
        written
    }

    fn rewrite(
        &mut self,
        write: impl FnOnce(&mut BufWriter<File>) -> io::Result<usize>,
    ) -> io::Result<()> {
        let fresh = beside(&self.path, ".new");
        let _ = fs::remove_file(&fresh);
        let written = create(&fresh).and_then(|file| {
            let mut out = BufWriter::with_capacity(1 << 15, file);
            let lines = write(&mut out)?;
            let file = out.into_inner()?;
            file.sync_data()?;
            fs::rename(&fresh, &self.path)?;
            (self.lines, self.known, self.file) =
                (Some(lines), identity(file.metadata()), Some(file));
            Ok(())
        });
        written.inspect_err(|_| drop(fs::remove_file(&fresh)))
    }
}
