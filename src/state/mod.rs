//! Memory across restarts: the state file, and the lock and the socket beside it that belong to
//! its owner.

pub mod fields;
pub mod format;
pub mod journal;
pub mod lock;

use crate::base::paths::directory_of;
use crate::sys;
use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// The state file's path with something added to its name.
fn beside(state: &Path, suffix: &str) -> PathBuf {
    let mut path = state.as_os_str().to_owned();
    path.push(suffix);
    path.into()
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
fn successor(state: &Path) -> Option<u32> {
    Some(directory_owner(state)).filter(|&owner| owner != 0 && sys::user_id() == 0)
}

fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.mode(0o600).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

fn create(path: &Path) -> io::Result<File> {
    let file = private_file().append(true).create_new(true).open(path)?;
    successor(path)
        .map_or(Ok(()), |successor| std::os::unix::fs::fchown(&file, Some(successor), None))?;
    Ok(file)
}
