//! A filter that is not the owner keeps its settings in `STATE.filter-NUMBER`, and holds that file's
//! lock for as long as it runs. So a new owner knows whom it ignores, even while it is stalled.

use super::{beside, private_file, replace, trusts};
use crate::base::paths::directory_of;
use crate::sys;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

const INFIX: &str = ".filter-";
/// Far more than the largest configuration gives.
const SIZE_LIMIT: u64 = 16 << 20;

pub struct Announcement {
    path: PathBuf,
    locked: Option<File>,
}

fn path_of(state: &Path, sender: u64) -> PathBuf {
    beside(state, &format!("{INFIX}{sender}"))
}

impl Announcement {
    /// Also removes the announcements of filters that were killed.
    pub fn new(state: &Path, sender: u64) -> Self {
        read_all(state);
        Self { path: path_of(state, sender), locked: None }
    }

    /// If this fails, so does the saving of the state beside it, which the owner reports.
    pub fn write(&mut self, settings: &impl ToString) {
        let written = replace(&self.path, |file| {
            sys::try_lock(file.as_fd())?;
            file.write_all(settings.to_string().as_bytes())
        });
        self.locked = written.ok().or(self.locked.take());
    }
}

impl Drop for Announcement {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// The announcement of a filter that is running. That of any other is removed.
fn open_live(state: &Path, sender: u64) -> Option<File> {
    let path = path_of(state, sender);
    loop {
        let file = private_file().read(true).open(&path).ok()?;
        let is_abandoned = sys::try_lock(file.as_fd()).ok()?;
        match file.metadata().ok().filter(|it| it.is_file() && trusts(state, it.uid()))? {
            _ if !is_abandoned => return Some(file),
            // The filter has just replaced it.
            metadata if metadata.nlink() == 0 => {}
            _ => return fs::remove_file(&path).ok().and(None),
        }
    }
}

pub fn is_live(state: &Path, sender: u64) -> bool {
    open_live(state, sender).is_some()
}

/// What each running filter has announced, after the number that it goes by.
pub fn read_all(state: &Path) -> Vec<(u64, String)> {
    let start = format!("{}{INFIX}", state.file_name().unwrap_or_default().to_string_lossy());
    let read = |entry: io::Result<fs::DirEntry>| {
        let sender =
            entry.ok()?.file_name().to_string_lossy().strip_prefix(&start)?.parse().ok()?;
        let mut text = String::new();
        open_live(state, sender)?.take(SIZE_LIMIT).read_to_string(&mut text).ok()?;
        Some((sender, text))
    };
    fs::read_dir(directory_of(state)).into_iter().flatten().filter_map(read).collect()
}
