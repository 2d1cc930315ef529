//! Memory across restarts: the state file, and the lock and the socket beside it that belong to
//! its owner.

pub mod fields;
pub mod format;
pub mod journal;
pub mod lock;

use crate::sys;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// The state file's path with something added to its name.
fn beside(state: &Path, suffix: &str) -> PathBuf {
    let mut path = state.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

pub fn directory_of(state: &Path) -> &Path {
    state.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub fn make_directory_for(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o755).create(directory_of(path))
}

fn directory_owner(state: &Path) -> u32 {
    fs::metadata(directory_of(state)).map_or(0, |facts| facts.uid())
}

/// Whether files and processes of this user are believed. On OpenBSD the directory belongs to
/// syslogd's user, who runs the filter, and root only runs commands.
pub fn trusts(state: &Path, user: u32) -> bool {
    user == 0 || user == sys::user_id() || user == directory_owner(state)
}

/// The user to whom root must give what it creates beside the state file, if that is not root.
fn heir(state: &Path) -> Option<u32> {
    Some(directory_owner(state)).filter(|&owner| owner != 0 && sys::user_id() == 0)
}

fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.mode(0o600).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

fn create(path: &Path) -> io::Result<File> {
    let file = private_file().append(true).create_new(true).open(path)?;
    heir(path).map_or(Ok(()), |heir| std::os::unix::fs::fchown(&file, Some(heir), None))?;
    Ok(file)
}
