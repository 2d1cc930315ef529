//! Unix sockets, where the standard library falls short or the systems differ.

use super::host::{user_id, IS_LINUX};
use super::io::checked;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener, UnixStream};
use std::path::Path;

/// Where a `SpareSocket` lies on a BSD. Only root can write the first.
const FOLDERS: [&str; 2] = ["/var/run", "/tmp"];

/// A socket that needs no folder of ours: an abstract one on Linux, and elsewhere one in a folder
/// that is writable even if the disk is not. A stranger may have taken its name, so both ends must
/// check each other's user.
pub struct SpareSocket {
    pub listener: UnixListener,
    path: Option<String>,
}

impl SpareSocket {
    /// Fails while another process listens under this name.
    pub fn listen(name: &str) -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        if IS_LINUX {
            use std::os::linux::net::SocketAddrExt;
            let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
            return listener.set_nonblocking(true).map(|()| Self { listener, path: None });
        }
        let path = format!("{}/{name}", FOLDERS[usize::from(user_id() != 0)]);
        // A process that was killed has left its socket's file.
        if connect_at_once(&path).is_err_and(|it| it.kind() == ErrorKind::ConnectionRefused) {
            std::fs::remove_file(&path)?;
        }
        let listener = UnixListener::bind(&path)?;
        listener.set_nonblocking(true).map(|()| Self { listener, path: Some(path) })
    }

    /// Connects to whoever listens under this name. The streams do not block.
    pub fn connect(name: &str) -> Vec<UnixStream> {
        let addresses: Vec<String> = match IS_LINUX {
            true => vec![format!("\0{name}")],
            false => FOLDERS.iter().map(|folder| format!("{folder}/{name}")).collect(),
        };
        addresses.iter().filter_map(|address| connect_at_once(address).ok()).collect()
    }
}

impl Drop for SpareSocket {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// The standard library's `connect` would wait for ever on a stranger who never accepts.
fn connect_at_once(address: &str) -> io::Result<UnixStream> {
    // SAFETY: all zeroes is a valid sockaddr_un.
    let mut target: libc::sockaddr_un = unsafe { std::mem::zeroed() };
    if address.len() >= target.sun_path.len() {
        return Err(ErrorKind::InvalidInput.into());
    }
    target.sun_family = libc::AF_UNIX as libc::sa_family_t;
    for (place, byte) in target.sun_path.iter_mut().zip(address.bytes()) {
        *place = byte as libc::c_char;
    }
    let length = std::mem::offset_of!(libc::sockaddr_un, sun_path) + address.len();
    let kind = libc::SOCK_STREAM | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
    // SAFETY: nothing else owns the new descriptor, and the length lies within the address.
    unsafe {
        let fd = libc::socket(libc::AF_UNIX, kind, 0);
        checked(fd)?;
        let stream = UnixStream::from_raw_fd(fd);
        let target = (&raw const target).cast();
        checked(libc::connect(stream.as_raw_fd(), target, length as libc::socklen_t))?;
        Ok(stream)
    }
}

/// Calls `act` with a path that fits a socket's address, which holds only about 100 bytes. Linux
/// can reach a longer path through a descriptor of its directory.
pub fn with_short_path<T>(path: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match path.parent().zip(path.file_name()) {
        Some((directory, name)) if IS_LINUX && path.as_os_str().len() > 100 => {
            let directory = File::open(directory)?;
            act(&Path::new(&format!("/proc/self/fd/{}", directory.as_raw_fd())).join(name))
        }
        _ => act(path),
    }
}

/// The effective user of the process at the other end, when it connected or began to listen.
#[cfg(target_os = "linux")]
pub fn peer_user_id(stream: &UnixStream) -> io::Result<u32> {
    let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
    let mut length = size_of::<libc::ucred>() as libc::socklen_t;
    let (fd, place) = (stream.as_raw_fd(), (&raw mut peer).cast());
    // SAFETY: the call writes no more than the length that it is given.
    checked(unsafe {
        libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERCRED, place, &mut length)
    })?;
    Ok(peer.uid)
}

/// The effective user of the process at the other end, when it connected or began to listen.
#[cfg(not(target_os = "linux"))]
pub fn peer_user_id(stream: &UnixStream) -> io::Result<u32> {
    let (mut uid, mut gid) = (u32::MAX, u32::MAX);
    // SAFETY: the call writes two integers.
    checked(unsafe { libc::getpeereid(stream.as_raw_fd(), &mut uid, &mut gid) })?;
    Ok(uid)
}

/// Speaks sd_notify(3)'s protocol, if systemd has asked for it.
pub fn tell_service_manager(message: &str) {
    let Some((path, socket)) = std::env::var_os("NOTIFY_SOCKET").zip(UnixDatagram::unbound().ok())
    else {
        return;
    };
    let address = match path.as_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => {
            <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name)
        }
        _ => SocketAddr::from_pathname(&path),
    };
    let _ = socket
        .set_nonblocking(true)
        .and_then(|()| socket.send_to_addr(message.as_bytes(), &address?));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_in_this_process_is_our_own_user() {
        let (near, _far) = UnixStream::pair().unwrap();
        assert_eq!(peer_user_id(&near).unwrap(), crate::sys::user_id());
    }

    #[test]
    fn a_spare_socket_has_one_listener_and_goes_with_it() {
        let name = format!("rlockout-test-{}", std::process::id());
        let socket = SpareSocket::listen(&name).unwrap();
        assert!(SpareSocket::listen(&name).is_err());
        let streams = SpareSocket::connect(&name);
        assert_eq!(streams.iter().flat_map(peer_user_id).collect::<Vec<u32>>(), [user_id()]);
        assert!(socket.listener.accept().is_ok());
        drop(socket);
        // Another test's child may hold a copy of the socket for a moment.
        let is_free = |_| {
            std::thread::sleep(std::time::Duration::from_millis(10));
            SpareSocket::listen(&name).is_ok()
        };
        assert!((0..4000).any(is_free));
    }
}
