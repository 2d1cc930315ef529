//! One input of a dry run: stdin or a named file, read through a decompressor if it needs one.

use super::{not_text, source};
use crate::base::error::{Error, Status};
use crate::base::text::printable;
use crate::base::time::{wall_clock, Millis, DAY, SECOND};
use crate::sys;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::Arc;

const HEAD_SIZE: u64 = 32 * 1024;
/// Archives and images that keep no times give their files one from before 1990.
const EARLIEST_WRITE: Millis = 20 * 365 * DAY;

pub struct LogFile {
    /// Fit for a message or a column. None for stdin when no file is named.
    pub name: Option<String>,
    /// A `Text` shares it, since a sandbox allows no copy of a descriptor.
    file: Arc<File>,
    /// None for a pipe or a terminal.
    pub size: Option<u64>,
    /// No line in it is later than this.
    pub written: Millis,
    /// Only a regular file that was opened by its name can be read twice.
    can_rewind: bool,
    decompressor: Option<&'static str>,
}

/// Reads only the magic number of a file, so root may call it. A file with several names is taken once.
pub fn open_all(paths: &[PathBuf]) -> Result<Vec<LogFile>, Error> {
    if paths.is_empty() {
        return Ok(vec![LogFile::new(None, source::stdin()?)]);
    }
    let (mut logs, mut seen) = (Vec::new(), Vec::new());
    for path in paths {
        let name = path.to_string_lossy().replace(char::is_control, "?");
        let failed = |cause| Error::new(Status::Io, format!("{name}: {cause}"));
        let is_stdin = path == Path::new("-");
        let file = if is_stdin { source::stdin()? } else { File::open(path).map_err(failed)? };
        let facts = file.metadata().map_err(failed)?;
        if facts.is_dir() {
            return Err(failed(io::Error::other("it is a directory: name the logs in it")));
        }
        if !seen.contains(&(facts.dev(), facts.ino())) {
            seen.push((facts.dev(), facts.ino()));
            let mut log = LogFile::new(Some(name), file);
            log.can_rewind = facts.is_file() && !is_stdin;
            let modified = facts.mtime().saturating_mul(SECOND);
            if log.can_rewind && modified >= EARLIEST_WRITE {
                log.written = log.written.min(modified);
            }
            if log.can_rewind {
                let mut magic = [0; 8];
                let length = log.file.read_at(&mut magic, 0).map_err(|it| log.unreadable(&it))?;
                log.decompressor = not_text::decompressor(&magic[..length]);
            }
            logs.push(log);
        }
    }
    Ok(logs)
}

impl LogFile {
    fn new(name: Option<String>, file: File) -> Self {
        let size = file.metadata().ok().filter(|facts| facts.is_file()).map(|facts| facts.len());
        let file = Arc::new(file);
        Self { name, file, size, written: wall_clock(), can_rewind: false, decompressor: None }
    }

    /// The message, after the file's name if it has one.
    pub fn about(&self, message: &str) -> String {
        self.name.as_ref().map_or_else(|| message.to_owned(), |name| format!("{name}: {message}"))
    }

    pub fn error(&self, status: Status, message: &str) -> Error {
        Error::new(status, self.about(message))
    }

    pub fn unreadable(&self, cause: &io::Error) -> Error {
        self.error(Status::Io, &source::unreadable(cause).message)
    }

    /// How many of its bytes have been read, by us or by the decompressor.
    pub fn position(&self) -> u64 {
        self.size.and_then(|_| (&*self.file).stream_position().ok()).unwrap_or(0)
    }

    pub fn is_compressed(&self) -> bool {
        self.decompressor.is_some()
    }

    /// Gives the start of its text; nothing for a pipe.
    pub fn examine(&mut self) -> Result<Vec<u8>, Error> {
        let mut head = Vec::new();
        if !self.can_rewind {
            return Ok(head);
        }
        let mut text = self.text()?;
        let outcome = (&mut text.input).take(HEAD_SIZE).read_to_end(&mut head);
        if outcome.map_err(|cause| self.unreadable(&cause))? < HEAD_SIZE as usize {
            text.finish(self)?;
        }
        // The decompressor shares the file's position, so it must have ended before the rewind.
        drop(text);
        self.file.rewind().map_err(|cause| self.unreadable(&cause))?;
        match not_text::complaint(&head) {
            Some(complaint) => Err(self.error(Status::BadInput, &complaint)),
            None => Ok(head),
        }
    }

    pub fn text(&self) -> Result<Text, Error> {
        let Some(program) = self.decompressor else {
            return Ok(Text { input: self.file.clone(), child: None });
        };
        Text::through(program, &self.file).map_err(|cause| {
            let cause = match cause.kind() {
                // The latter is the answer when a directory of PATH is closed to the reading user.
                ErrorKind::NotFound | ErrorKind::PermissionDenied => "is not installed".to_owned(),
                _ => format!("cannot be run: {cause}"),
            };
            self.error(Status::Unavailable, &format!("it needs {program}, which {cause}"))
        })
    }
}

/// A log's plain text.
pub struct Text {
    pub input: Arc<File>,
    /// The decompressor, and its stderr.
    child: Option<(Child, File)>,
}

impl Text {
    /// The program gets the open file as its stdin, and never learns its name.
    fn through(program: &str, file: &File) -> io::Result<Self> {
        if sys::user_id() == 0 {
            return Err(io::Error::other("root was not given up"));
        }
        let ((input, output), (complaint, stderr)) = (sys::pipe()?, sys::pipe()?);
        // Its stderr is read only at the end, so what does not fit there must not hold it up.
        sys::set_nonblocking(stderr.as_fd())?;
        // In a group of its own, it is not hit by the ^C that asks us for the summary so far.
        let child = Command::new(program)
            .arg("-dc")
            .env("LC_ALL", "C")
            .process_group(0)
            .stdin(file.try_clone()?)
            .stdout(output)
            .stderr(stderr)
            .spawn()?;
        Ok(Self { input: Arc::new(input), child: Some((child, complaint)) })
    }

    /// At the end of the text: whether that was all of the file.
    pub fn finish(&mut self, log: &LogFile) -> Result<(), Error> {
        let Some(((mut child, complaint), program)) = self.child.take().zip(log.decompressor)
        else {
            return Ok(());
        };
        let mut said = Vec::new();
        (&complaint).take(512).read_to_end(&mut said).map_err(|cause| log.unreadable(&cause))?;
        // Older FreeBSDs tell a sandboxed process no status, and the complaint alone then decides.
        let cause = match child.wait() {
            // bzip2 only warns of bytes after the archive, which it drops.
            Ok(status)
                if status.success()
                    && memchr::memmem::find(&said, b"trailing garbage").is_none() =>
            {
                return Ok(())
            }
            Ok(status) if said.is_empty() => status.to_string(),
            Err(_) if said.is_empty() => return Ok(()),
            _ => printable(&said, 80),
        };
        Err(log.error(Status::BadInput, &format!("{program} cannot unpack all of it ({cause})")))
    }
}

impl Drop for Text {
    fn drop(&mut self) {
        // A sandbox allows no kill. The decompressor then ends at its next write.
        if let Some((child, _)) = self.child.as_mut().filter(|_| !sys::is_confined()) {
            sys::kill_group(child);
            let _ = child.wait();
        }
    }
}
