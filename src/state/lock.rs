//! Whoever holds `STATE.lock` owns the state file, and is reached through `STATE.sock`.

use super::{beside, create, directory_owner, private_file, trusts, user_for_new_files};
use crate::base::paths::make_directory_for;
use crate::sys;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::{lchown, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

/// The kernel releases this lock when the process ends, even if it is killed.
pub struct Lock {
    file: File,
    state: PathBuf,
}

impl Lock {
    /// None if another process holds it.
    pub fn try_take(state: &Path) -> io::Result<Option<Self>> {
        make_directory_for(state)?;
        let path = beside(state, ".lock");
        let file = match create(&path) {
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists => {
                private_file().write(true).open(&path)
            }
            created => created,
        }?;
        if !trusts(state, file.metadata()?.uid()) {
            return Err(io::Error::other("another user owns its lock"));
        }
        Ok(sys::try_lock(file.as_fd())?.then(|| Self { file, state: state.to_owned() }))
    }

    /// False once someone has removed its file, so that another process can make and take a new one.
    pub fn is_valid(&self) -> bool {
        self.file.metadata().is_ok_and(|metadata| metadata.nlink() > 0)
    }

    /// Makes the socket, in place of any that a killed owner has left.
    pub fn listen(&self) -> io::Result<UnixListener> {
        let path = beside(&self.state, ".sock");
        let _ = fs::remove_file(&path);
        let listener = sys::with_short_path(&path, |short| UnixListener::bind(short))?;
        // In another user's directory the name could be a link by now, which chmod would follow.
        match user_for_new_files(&path) {
            Some(user) => lchown(&path, Some(user), None)?,
            None => fs::set_permissions(&path, Permissions::from_mode(0o600))?,
        }
        listener.set_nonblocking(true).map(|()| listener)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.is_valid() {
            let _ = fs::remove_file(beside(&self.state, ".sock"));
        }
    }
}

pub fn is_trusted_peer(state: &Path, stream: &UnixStream) -> bool {
    sys::peer_user_id(stream).is_ok_and(|user| trusts(state, user))
}

/// Connects to the owner. None if nobody listens, or only a user who is not trusted.
pub fn connect(state: &Path) -> io::Result<Option<UnixStream>> {
    let path = beside(state, ".sock");
    // Connecting to a stranger who never accepts could wait for ever.
    if !fs::symlink_metadata(&path).is_ok_and(|metadata| trusts(state, metadata.uid())) {
        return Ok(None);
    }
    let stream = match sys::with_short_path(&path, |short| UnixStream::connect(short)) {
        Err(cause) if cause.kind() == ErrorKind::PermissionDenied => return Err(cause),
        connected => connected.ok().filter(|stream| is_trusted_peer(state, stream)),
    };
    // An owner hangs up on a user that it does not trust, which would look as if it had ended.
    let trusts_us = |stream: &UnixStream| {
        [Some(0), sys::peer_user_id(stream).ok(), Some(directory_owner(state))]
            .contains(&Some(sys::user_id()))
    };
    match stream {
        Some(stream) if !trusts_us(&stream) => Err(ErrorKind::PermissionDenied.into()),
        stream => Ok(stream),
    }
}
