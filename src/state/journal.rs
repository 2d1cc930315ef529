//! Reads and writes the state file on disk. Changes are appended, and the file is rewritten rarely.

use super::format::{self, State, Unreadable};
use super::lock::Lock;
use super::{beside, private_file, replace, trusts};
use crate::base::threads::lock;
use crate::ledger::policy::Policy;
use std::fs::{self, File, Metadata};
use std::io::{self, BufReader, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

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

pub enum Save {
    /// This only makes sure that the file and its lock are still there.
    Nothing,
    Append(Vec<u8>),
    Rewrite(Vec<u8>),
    /// Makes the appended records survive a power cut. They survive a crash without this.
    Sync,
}

pub enum Saved {
    /// The file holds all that it was given.
    Whole,
    /// Someone has removed or edited the file, so that it must be rewritten.
    Outdated,
    Synced,
}

#[derive(Default)]
pub struct Journal {
    path: PathBuf,
    pub lock: Option<Lock>,
    file: Option<File>,
    /// The file's inode and length as we read or left it, which show a change by someone else.
    known: Option<(u64, u64)>,
    /// Why the file holds what we have not read, and so must be left untouched while it is there.
    unread: Option<String>,
    /// The file that held the ledger before this one. It is removed once this one does.
    predecessor: Option<Arc<Mutex<Self>>>,
}

fn identity(metadata: io::Result<Metadata>) -> Option<(u64, u64)> {
    metadata.ok().map(|metadata| (metadata.ino(), metadata.len()))
}

impl Journal {
    /// For a file that is yet to be written.
    pub fn new(path: PathBuf, lock: Option<Lock>, predecessor: Option<Arc<Mutex<Self>>>) -> Self {
        Self { path, lock, predecessor, ..Self::default() }
    }

    /// Replaces `state` by what the file holds, if it can be read. Gives a warning of any damage.
    pub fn load(&mut self, state: &mut State, policy: &Policy) -> Option<String> {
        let (path, has_lock) = (&self.path, self.lock.is_some());
        match read(path, policy) {
            Ok(Some(saved)) => *state = saved,
            Ok(None) => {}
            Err(Unreadable::Damaged { line }) if has_lock => state.damaged_line = Some(line),
            Err(fault) => self.unread = Some(explain(path, &fault)),
        }
        let line = state.damaged_line.filter(|_| has_lock);
        let kept = line.map(|line| keep_damaged(path, line, state.saved.is_some()));
        self.known = identity(path.symlink_metadata());
        kept?.map_err(|cause| self.unread = Some(cause)).ok()
    }

    pub fn save(&mut self, save: Save) -> Result<Saved, String> {
        self.ensure_lock().map_err(|cause| self.failure(&cause))?;
        self.unread.take_if(|_| self.path.symlink_metadata().is_err());
        if let Some(cause) = &self.unread {
            return Err(cause.clone());
        }
        let saved = match save {
            Save::Sync => {
                self.file.as_ref().map_or(Ok(()), File::sync_data).map(|()| Saved::Synced)
            }
            Save::Rewrite(text) => self.rewrite(text).map(|()| Saved::Whole),
            _ if !self.is_unchanged() => Ok(Saved::Outdated),
            Save::Append(text) => self.append(&text).map(|()| Saved::Whole),
            Save::Nothing => Ok(Saved::Whole),
        };
        saved.map_err(|cause| self.failure(&cause))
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

    fn rewrite(&mut self, text: Vec<u8>) -> io::Result<()> {
        let file = replace(&self.path, |file| {
            file.write_all(&text)?;
            drop(text);
            file.sync_data()
        })?;
        (self.known, self.file) = (identity(file.metadata()), Some(file));
        if let Some(old) = self.predecessor.take().as_deref().map(lock) {
            if old.unread.is_none() {
                let _ = fs::remove_file(&old.path).and(fs::remove_file(beside(&old.path, ".args")));
            }
        }
        Ok(())
    }
}
