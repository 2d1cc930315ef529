//! The state file, which keeps the ledger across restarts, and its owner's lock and socket.

pub mod announcements;
pub mod format;
pub mod journal;
pub mod lock;

use crate::base::paths::directory_of;
use crate::sys;
use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{fchown, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// The state file's path with something added to its name.
fn beside(state: &Path, suffix: &str) -> PathBuf {
    let mut path = state.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

fn directory_owner(state: &Path) -> u32 {
    fs::metadata(directory_of(state)).map_or(0, |metadata| metadata.uid())
}

/// Whether files and processes of this user are trusted. On OpenBSD the directory belongs to
/// syslogd's user, who runs the filter, and root only runs commands.
fn trusts(state: &Path, user: u32) -> bool {
    user == 0 || user == sys::user_id() || user == directory_owner(state)
}

/// The user to whom root must give what it creates beside the state file, if that is not root.
fn user_for_new_files(state: &Path) -> Option<u32> {
    Some(directory_owner(state)).filter(|&owner| owner != 0 && sys::user_id() == 0)
}

fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.mode(0o600).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

fn create(path: &Path) -> io::Result<File> {
    let file = private_file().append(true).create_new(true).open(path)?;
    if let Some(user) = user_for_new_files(path) {
        fchown(&file, Some(user), None)?;
    }
    Ok(file)
}

/// Has `fill` write a file under another name, so that nobody reads a part of it.
fn replace(path: &Path, fill: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<File> {
    let fresh = beside(path, ".new");
    let _ = fs::remove_file(&fresh);
    let mut file = create(&fresh)?;
    let outcome = fill(&mut file).and_then(|()| fs::rename(&fresh, path));
    outcome.map(|()| file).inspect_err(|_| drop(fs::remove_file(&fresh)))
}
