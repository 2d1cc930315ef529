//! Memory across restarts: the state file, and the sockets beside it through which copies of the
//! program reach each other.

pub mod control;
pub mod format;
pub mod schedule;
pub mod store;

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
