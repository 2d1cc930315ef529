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
use std::os::unix::net::UnixListener;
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
/// next rewrite.
pub fn keep_damaged(path: &Path) -> io::Result<PathBuf> {
    let aside = beside(path, ".damaged");
    let _ = fs::remove_file(&aside);
    fs::hard_link(path, &aside).or_else(|_| fs::rename(path, &aside)).map(|()| aside)
}

/// What one save writes.
pub struct Batch {
    pub moment: Moment,
    pub summary: Summary,
    pub records: Vec<Record>,
    /// The ledger's key, if the records are the whole ledger and the file is to be rewritten.
    pub key: Option<Key>,
}

pub struct Journal {
    path: PathBuf,
    lock: Option<Lock>,
    file: Option<File>,
    /// The file's inode and length as we read or left it, which show a change by someone else.
    known: Option<(u64, u64)>,
    written: Summary,
    /// How many lines the file has. None if it must be rewritten before anything is appended.
    pub lines: Option<usize>,
    /// The socket for the owner to listen on, after the lock had to be taken anew.
    pub listener: Option<io::Result<UnixListener>>,
}

fn identity(metadata: io::Result<Metadata>) -> Option<(u64, u64)> {
    metadata.ok().map(|metadata| (metadata.ino(), metadata.len()))
}

impl Journal {
    /// `state` is what has just been read from `path`.
    pub fn new(path: PathBuf, lock: Option<Lock>, state: &State) -> Self {
        let (known, written) = (identity(path.symlink_metadata()), state.summary.clone());
        Self { path, lock, file: None, known, written, lines: state.lines, listener: None }
    }

    pub fn save(&mut self, batch: Batch) -> io::Result<()> {
        let lines = self.lines.take();
        self.ensure_lock()?;
        let (summary, records) = (batch.summary, batch.records.into_iter());
        match (batch.key, lines) {
            (Some(key), _) => self.rewrite(|out| {
                format::begin(out, key)?;
                format::append(out, &batch.moment, (&Summary::default(), &summary), records)
            })?,
            (None, Some(lines)) if self.is_unchanged() => {
                let mut text = Vec::new();
                let more =
                    format::append(&mut text, &batch.moment, (&self.written, &summary), records)?;
                self.append(&text)?;
                self.lines = Some(lines + more);
            }
            // Someone has removed or edited the file. `lines` now asks for a rewrite.
            (None, _) => {}
        }
        self.written = summary;
        Ok(())
    }

    /// Makes the appended records survive a power cut. They survive a crash without this.
    pub fn sync(&self) -> io::Result<()> {
        self.file.as_ref().map_or(Ok(()), File::sync_data)
    }

    fn is_unchanged(&self) -> bool {
        identity(self.path.symlink_metadata()) == self.known
    }

    /// Takes the lock if we lack it: that may have failed at start, or its file may have been removed.
    fn ensure_lock(&mut self) -> io::Result<()> {
        if self.lock.as_ref().is_some_and(Lock::is_valid) {
            return Ok(());
        }
        let lock = Lock::try_take(&self.path)?
            .ok_or_else(|| io::Error::other("another process holds its lock"))?;
        if self.path.exists() && !self.is_unchanged() {
            return Err(io::Error::other("another process has written it"));
        }
        self.listener = Some(lock.listen());
        self.lock = Some(lock);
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
