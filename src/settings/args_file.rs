//! `STATE.args`: how the filter that owns the state file, or last owned it, was started. It is for
//! commands that are given none of its flags, and holds the working directory and then each
//! argument, with a NUL between them.

use crate::sys;
use std::ffi::{OsStr, OsString};
use std::fs::{self, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const SIZE_LIMIT: u64 = 1 << 20;

/// A filter protects just as well without this file, so a failure to write it is not reported.
pub fn write(state: Option<&Path>, arguments: &[OsString]) {
    let Some(state) = state.filter(|it| has_args_file(it)) else { return };
    let mut bytes = std::env::current_dir().unwrap_or("/".into()).as_os_str().as_bytes().to_vec();
    for argument in arguments {
        bytes.push(0);
        bytes.extend(argument.as_bytes());
    }
    if contents(state).as_ref() != Some(&bytes) {
        let _ = replace(state, &bytes);
    }
}

fn has_args_file(state: &Path) -> bool {
    state.parent() == Some(Path::new(sys::STATE_DIRECTORY))
}

fn path_of(state: &Path, ending: &str) -> PathBuf {
    let mut path = state.as_os_str().to_owned();
    path.push(ending);
    path.into()
}

fn replace(state: &Path, bytes: &[u8]) -> io::Result<()> {
    let new = path_of(state, ".args.new");
    let _ = fs::remove_file(&new);
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(&new)?.write_all(bytes)?;
    fs::rename(new, path_of(state, ".args"))
}

/// The arguments can name a program to run, so the file is read only if root or this user owns it.
fn contents(state: &Path) -> Option<Vec<u8>> {
    let path = path_of(state, ".args");
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let file = OpenOptions::new().read(true).custom_flags(flags).open(&path).ok()?;
    let metadata = file.metadata().ok().filter(|metadata| {
        metadata.is_file()
            && metadata.mode() & 0o022 == 0
            && [0, sys::user_id()].contains(&metadata.uid())
    })?;
    sys::check_configuration(&path, &metadata).ok()?;
    let mut bytes = Vec::new();
    file.take(SIZE_LIMIT).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}

/// The working directory and the arguments.
pub fn read(state: &Path) -> Option<(PathBuf, Vec<OsString>)> {
    let bytes = contents(state)?;
    let mut words = bytes.split(|&byte| byte == 0).map(|word| OsStr::from_bytes(word).to_owned());
    Some((words.next()?.into(), words.collect()))
}
