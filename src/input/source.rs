//! Opens the log: the standard input, or a named pipe.

use crate::base::error::{Error, Status};
use crate::sys;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

/// The most that Linux grants by default.
const PIPE_SIZE: libc::c_int = 1 << 20;
/// After SIGTERM, what is already in the pipe is read, but a writer that never pauses cannot keep
/// us alive.
pub const DRAIN_LIMIT: u64 = PIPE_SIZE as u64;

pub fn stdin() -> Result<File, Error> {
    let input = File::from(io::stdin().as_fd().try_clone_to_owned().map_err(Error::system)?);
    // DragonFly's UFS lets a directory be read like a file.
    if input.metadata().is_ok_and(|it| it.is_dir()) {
        return Err(unreadable(&io::ErrorKind::IsADirectory.into()));
    }
    sys::widen_pipe(input.as_fd(), PIPE_SIZE);
    Ok(input)
}

/// Opened for writing too, so that it never ends when its writers come and go.
pub fn named_pipe(path: &Path) -> Result<File, Error> {
    let open = || {
        if !path.exists() {
            crate::base::paths::make_directory_for(path)?;
            sys::make_private_fifo(path)?;
        }
        let pipe =
            File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(path)?;
        if !pipe.metadata()?.file_type().is_fifo() {
            return Err(io::Error::other("it is not a named pipe"));
        }
        sys::widen_pipe(pipe.as_fd(), PIPE_SIZE);
        Ok(pipe)
    };
    open().map_err(|cause| Error::new(Status::Config, format!("{}: {cause}", path.display())))
}

pub fn unreadable(cause: &io::Error) -> Error {
    Error::new(Status::Io, format!("cannot read the log: {cause}"))
}

/// Whether a read or write may simply be tried again.
pub fn is_transient(cause: &io::Error) -> bool {
    matches!(cause.kind(), io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock)
}
