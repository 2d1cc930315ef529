//! Who owns a state file, and how that process is reached.
//!
//! The owner holds `STATE.lock` and listens at `STATE.sock`. It also has a spare socket outside
//! that folder, at which it answers while the folder is gone or cannot be written. A process that
//! can take no lock becomes the owner only by taking that socket.

use super::{beside, create, directory_owner, private_file, trusts, user_for_new_files};
use crate::base::hash::Key;
use crate::base::paths::make_directory_for;
use crate::base::time::{duration, Millis, SECOND};
use crate::sys::{self, Interest, Poll, SpareSocket};
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{lchown, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

/// How long an owner may take to say whether it answers at its spare socket.
const GREETING_TIMEOUT: Millis = SECOND;
/// How long no caller is accepted after that has failed, since the socket stays readable.
const ACCEPT_PAUSE: Millis = 250;
const NO_CALLER: [ErrorKind; 2] = [ErrorKind::WouldBlock, ErrorKind::ConnectionAborted];

fn identity(metadata: io::Result<Metadata>) -> Option<(u64, u64)> {
    metadata.ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

/// The kernel releases this lock when the process ends, even if it is killed.
pub struct Lock {
    file: File,
    path: PathBuf,
}

impl Lock {
    /// None if another process holds it.
    pub fn try_take(state: &Path) -> io::Result<Option<Self>> {
        make_directory_for(state)?;
        let path = beside(state, ".lock");
        let file = match create(&path) {
            Err(_) if path.symlink_metadata().is_ok() => open_lock(&path),
            created => created,
        }?;
        if !trusts(state, file.metadata()?.uid()) {
            return Err(io::Error::other("another user owns its lock"));
        }
        Ok(sys::try_lock(file.as_fd())?.then_some(Self { file, path }))
    }

    /// False once someone has removed its file, so that another process can make and take a new one.
    pub fn is_valid(&self) -> bool {
        identity(self.file.metadata()) == identity(self.path.symlink_metadata())
    }
}

/// NFS locks only a file that is open for writing, which a read-only disk does not allow.
fn open_lock(path: &Path) -> io::Result<File> {
    private_file().write(true).open(path).or_else(|_| private_file().read(true).open(path))
}

/// Whether some process is the owner, though it may not be listening yet, or any more.
pub fn is_held(state: &Path) -> bool {
    let file = open_lock(&beside(state, ".lock"));
    file.is_ok_and(|file| sys::try_lock(file.as_fd()).is_ok_and(|is_taken| !is_taken))
}

/// What makes a process the owner. It has neither part if there is no state file.
#[derive(Default)]
pub struct Ownership {
    /// These come first, so that they are closed before the lock is released.
    pub listeners: Option<Listeners>,
    pub lock: Option<Lock>,
}

pub enum Claim {
    Owner(Ownership),
    Peer(UnixStream),
    /// Another process is the owner, and cannot be reached now.
    Busy,
}

/// Connects to the owner, or else becomes it. It is `Busy` only if that takes longer than `patience`.
pub fn claim(state: Option<&Path>, patience: Millis) -> Claim {
    let Some(state) = state else { return Claim::Owner(Ownership::default()) };
    let deadline = sys::uptime() + patience;
    loop {
        match try_claim(state) {
            Claim::Busy if sys::uptime() < deadline => std::thread::sleep(duration(2)),
            claim => return claim,
        }
    }
}

fn try_claim(state: &Path) -> Claim {
    match connect(state) {
        Ok(Some(stream)) => return Claim::Peer(stream),
        Err(cause) if cause.kind() == ErrorKind::TimedOut => return Claim::Busy,
        Ok(None) | Err(_) => {}
    }
    let lock = match Lock::try_take(state) {
        Ok(None) => return Claim::Busy,
        taken => taken.ok().flatten(),
    };
    let main = Err(io::Error::other("its lock cannot be taken"));
    let mut listeners = Listeners { state: state.to_owned(), main, spare: None, failure: None };
    listeners.renew(lock.as_ref());
    if lock.is_none() && listeners.spare.is_none() && call_spare_socket(state).is_some() {
        return Claim::Busy;
    }
    Claim::Owner(Ownership { listeners: Some(listeners), lock })
}

/// Connects to the owner. None if nobody listens, or only a user who is not trusted.
pub fn connect(state: &Path) -> io::Result<Option<UnixStream>> {
    if let Some(stream) = connect_beside(state)? {
        return Ok(Some(stream));
    }
    let Some(mut stream) = call_spare_socket(state) else { return Ok(None) };
    // An owner whose own socket is in place hangs up. It is either starting, or has another file of
    // the same name, as in a container.
    sys::wait_for([Interest::Read(stream.as_fd())], Some(duration(GREETING_TIMEOUT)));
    match stream.read(&mut [0]) {
        Ok(1) => Ok(Some(stream)),
        // Where there is a lock, that will show whether the silent process is the owner.
        Err(cause) if cause.kind() == ErrorKind::WouldBlock && !beside(state, ".lock").exists() => {
            Err(ErrorKind::TimedOut.into())
        }
        _ => Ok(None),
    }
}

fn connect_beside(state: &Path) -> io::Result<Option<UnixStream>> {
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

fn is_trusted_peer(state: &Path, stream: &UnixStream) -> bool {
    sys::peer_user_id(stream).is_ok_and(|user| trusts(state, user))
}

fn spare_name(state: &Path) -> String {
    let path = std::path::absolute(state).unwrap_or_else(|_| state.to_owned());
    format!("rlockout-{:016x}.sock", Key::FIXED.bytes(0, path.as_os_str().as_encoded_bytes()))
}

fn call_spare_socket(state: &Path) -> Option<UnixStream> {
    SpareSocket::connect(&spare_name(state)).into_iter().find(|it| is_trusted_peer(state, it))
}

/// `STATE.sock`, which is removed when this is dropped.
struct MainSocket {
    listener: UnixListener,
    path: PathBuf,
    identity: Option<(u64, u64)>,
}

impl MainSocket {
    /// Makes the socket, in place of any that a killed owner has left.
    fn listen(state: &Path, _: &Lock) -> io::Result<Self> {
        let path = beside(state, ".sock");
        let _ = fs::remove_file(&path);
        let listener = sys::with_short_path(&path, |short| UnixListener::bind(short))?;
        // In another user's directory the name could be a link by now, which chmod would follow.
        match user_for_new_files(&path) {
            Some(user) => lchown(&path, Some(user), None)?,
            None => fs::set_permissions(&path, Permissions::from_mode(0o600))?,
        }
        listener.set_nonblocking(true)?;
        Ok(Self { listener, identity: identity(path.symlink_metadata()), path })
    }

    fn is_in_place(&self) -> bool {
        identity(self.path.symlink_metadata()) == self.identity
    }
}

impl Drop for MainSocket {
    fn drop(&mut self) {
        if self.is_in_place() {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// The owner's two sockets.
pub struct Listeners {
    state: PathBuf,
    main: io::Result<MainSocket>,
    spare: Option<SpareSocket>,
    /// Why the latest caller could not be accepted, and until which uptime none will be.
    failure: Option<(io::Error, Millis)>,
}

impl Listeners {
    /// Makes whichever socket is missing.
    pub fn renew(&mut self, lock: Option<&Lock>) {
        if let Some(lock) = lock.filter(|lock| !self.is_in_place() && lock.is_valid()) {
            self.main = MainSocket::listen(&self.state, lock);
        }
        if self.spare.is_none() {
            self.spare = SpareSocket::listen(&spare_name(&self.state)).ok();
        }
    }

    pub fn is_in_place(&self) -> bool {
        self.main.as_ref().is_ok_and(MainSocket::is_in_place)
    }

    /// Each socket, and whether it is the main one.
    fn all(&self) -> impl Iterator<Item = (&UnixListener, bool)> {
        let main = self.main.iter().map(|it| (&it.listener, true));
        main.chain(self.spare.iter().map(|it| (&it.listener, false)))
    }

    pub fn register(&self, poll: &mut Poll) {
        match &self.failure {
            Some((_, until)) => poll.wake_in(until - sys::uptime()),
            None => self.all().for_each(|(it, _)| poll.add(Interest::Read(it.as_fd()))),
        }
    }

    /// The next caller, if there is one. An error is a complaint for the log.
    pub fn accept(&mut self, poll: &Poll) -> Result<Option<UnixStream>, String> {
        let is_retry = self.failure.take_if(|(_, until)| sys::uptime() >= *until).is_some();
        let ready = self.all().find(|(listener, _)| is_retry || poll.is_ready(listener.as_fd()));
        let (mut stream, is_main) = match ready.map(|(it, is_main)| (it.accept(), is_main)) {
            Some((Ok((stream, _)), is_main)) => (stream, is_main),
            Some((Err(cause), _)) if !NO_CALLER.contains(&cause.kind()) => {
                self.failure = Some((cause, sys::uptime() + ACCEPT_PAUSE));
                return Ok(None);
            }
            _ => return Ok(None),
        };
        match (is_trusted_peer(&self.state, &stream), is_main) {
            (true, true) => Ok(Some(stream)),
            (true, false) if !self.is_in_place() => {
                Ok(stream.write_all(b"!").ok().map(|()| stream))
            }
            (false, true) => {
                Err(format!("{}: refused a caller who is another user", self.state.display()))
            }
            (_, false) => Ok(None),
        }
    }

    /// Why commands cannot reach the owner, and what to do about that.
    pub fn fault(&self) -> Option<String> {
        let path = self.state.display();
        match (&self.main, &self.spare, &self.failure) {
            (Err(cause), None, _) => Some(format!(
                "{path}: cannot listen beside it: {cause}; \
                 other filters, -status and -unblock will not reach this one"
            )),
            (.., Some((cause, _))) => Some(format!(
                "{path}: cannot accept a caller: {cause}; raise the limit on open files"
            )),
            _ => None,
        }
    }
}
