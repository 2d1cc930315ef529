//! The state file on disk: locked against other copies, replaced whole, and never trusted blindly.

use super::format::{self, Moment, Saved, Unreadable};
use super::{beside, directory_of};
use crate::ledger::policy::TRACKED_LIMIT;
use crate::sys;
use crate::time::Clock;
use std::fs::{self, DirBuilder, File, Metadata, OpenOptions};
use std::io::{self, BufReader, BufWriter, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const LOCK_PATIENCE: Duration = Duration::from_secs(5);

pub struct Store {
    pub path: PathBuf,
    /// How many of the file's counts its reader has room for.
    pub counts_wanted: usize,
    clock: Clock,
    /// The file as we last read or wrote it. Holding it open keeps its inode from being used again.
    known: Option<(File, Metadata)>,
}

fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.mode(0o600).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

pub fn make_directory_for(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o755).create(directory_of(path))
}

impl Store {
    pub fn new(path: PathBuf, clock: Clock) -> Self {
        Self { path, counts_wanted: TRACKED_LIMIT, clock, known: None }
    }

    /// The directory's owner. On OpenBSD that is syslogd's user, and root only visits.
    fn keeper(&self) -> u32 {
        fs::metadata(directory_of(&self.path)).map_or(0, |facts| facts.uid())
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        let file = private_file().write(true).create_new(true).open(path)?;
        if let (0, keeper @ 1..) = (sys::user_id(), self.keeper()) {
            std::os::unix::fs::fchown(&file, Some(keeper), None)?;
        }
        Ok(file)
    }

    /// Keeps other copies from writing until the result is dropped.
    pub fn lock(&self) -> io::Result<File> {
        make_directory_for(&self.path)?;
        let path = beside(&self.path, ".lock");
        let lock = match self.create(&path) {
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists => {
                private_file().write(true).open(&path)
            }
            created => created,
        }?;
        let deadline = Instant::now() + LOCK_PATIENCE;
        while !sys::try_lock(lock.as_fd())? {
            if Instant::now() >= deadline {
                return Err(io::Error::other("another copy holds its lock"));
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(lock)
    }

    /// None if there is no file, or it is as we left it.
    pub fn read_if_changed(&mut self) -> Result<Option<Saved>, Unreadable> {
        let file = match private_file().read(true).open(&self.path) {
            Err(cause)
                if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return Ok(None)
            }
            opened => opened.map_err(Unreadable::Io)?,
        };
        let facts = file.metadata().map_err(Unreadable::Io)?;
        let identity = |it: &Metadata| (it.ino(), it.len(), it.mtime(), it.mtime_nsec());
        if self.known.as_ref().is_some_and(|(_, known)| identity(known) == identity(&facts)) {
            return Ok(None);
        }
        if !facts.is_file() {
            return Err(Unreadable::Io(io::Error::other("it is not a regular file")));
        }
        if facts.mode() & 0o002 != 0 || ![0, sys::user_id(), self.keeper()].contains(&facts.uid()) {
            return Err(Unreadable::Io(io::Error::other("another user can write it")));
        }
        let saved = format::read_latest(
            BufReader::new(&file),
            &Moment::read(self.clock),
            self.counts_wanted,
        )?;
        self.known = Some((file, facts));
        Ok(Some(saved))
    }

    /// Moves a damaged file out of the way, over any earlier one; gives its new path.
    pub fn set_aside(&self) -> io::Result<PathBuf> {
        let aside = beside(&self.path, ".damaged");
        fs::rename(&self.path, &aside).map(|()| aside)
    }

    /// Call it with the lock held.
    pub fn write(&mut self, saved: &Saved) -> io::Result<()> {
        let fresh = beside(&self.path, ".new");
        let _ = fs::remove_file(&fresh);
        let written = self.create(&fresh).and_then(|file| {
            let mut out = BufWriter::with_capacity(1 << 16, file);
            format::write(&mut out, saved, &Moment::read(self.clock))?;
            let file = out.into_inner()?;
            file.sync_data()?;
            fs::rename(&fresh, &self.path)?;
            self.known = file.metadata().ok().map(|facts| (file, facts));
            Ok(())
        });
        written.inspect_err(|_| drop(fs::remove_file(&fresh)))
    }

    pub fn explain(&self, fault: &Unreadable) -> String {
        let path = self.path.display();
        match fault {
            Unreadable::Damaged { line } => format!("{path}:{line}: the state file is damaged"),
            Unreadable::Newer { version } => format!("{path}: the state file has format {version}, from a newer rlockout, and is left untouched"),
            Unreadable::Io(cause) => format!("{path}: cannot read the state file: {cause}"),
        }
    }
}
