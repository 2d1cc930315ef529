//! Accounts: finding one, becoming one, and learning a socket peer's.

use super::io::checked;
use std::ffi::CString;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

/// Room for the strings of one account, far more than any has.
const ENTRY_LIMIT: usize = 16 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
}

pub fn find_user(name: &str) -> Option<User> {
    let name = CString::new(name).ok()?;
    let mut strings: Vec<libc::c_char> = Vec::with_capacity(ENTRY_LIMIT);
    let mut found = std::ptr::null_mut();
    // SAFETY: all zeroes is a valid passwd, the name ends in a NUL, and the call writes no more
    // strings than the length that it is given.
    let entry = unsafe {
        let mut entry: libc::passwd = std::mem::zeroed();
        libc::getpwnam_r(name.as_ptr(), &mut entry, strings.as_mut_ptr(), ENTRY_LIMIT, &mut found);
        entry
    };
    (!found.is_null()).then_some(User { uid: entry.pw_uid, gid: entry.pw_gid })
}

/// Gives up root's groups and user for good. Each part is tried, and the first error is returned.
pub fn become_user(user: User) -> io::Result<()> {
    // SAFETY: the first call reads one group id, and the others take only integers.
    let (groups, group, user) = unsafe {
        (
            checked(libc::setgroups(1, &user.gid)),
            checked(libc::setgid(user.gid)),
            checked(libc::setuid(user.uid)),
        )
    };
    groups.and(group).and(user)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn accounts_are_found_by_name() {
        assert_eq!(find_user("root"), Some(User { uid: 0, gid: 0 }));
        assert_eq!(find_user("no such user"), None);
        assert_eq!(find_user("root\0"), None);
    }

    #[test]
    fn a_peer_in_this_process_is_our_own_user() {
        let (near, _far) = UnixStream::pair().unwrap();
        assert_eq!(peer_user_id(&near).unwrap(), crate::sys::user_id());
    }
}
