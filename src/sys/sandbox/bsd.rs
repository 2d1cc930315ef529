//! Confinement on the BSDs: another user, and Capsicum, pledge or an empty root directory.
//!
//! A process that has changed its user cannot be traced by that user, and dumps no core.

use super::refused::{SandboxError, Step};
use crate::sys::host::user_id;
use crate::sys::io::checked;
use crate::sys::users::{become_user, User};
use std::io;
use std::os::fd::RawFd;

/// Confines this process, which must have one thread. A refused step does not stop the later ones.
#[cfg(target_os = "freebsd")]
pub fn enter(user: User, input: RawFd, channel: RawFd) -> Vec<SandboxError> {
    SandboxError::among([
        (Step::ChangeUser, as_root(|| become_user(user))),
        // Capability mode alone still allows new sockets and processes.
        (Step::LimitResources, forbid_new_resources()),
        (Step::LimitDescriptors, limit_rights(input).and(limit_rights(channel))),
        // SAFETY: the call takes nothing.
        (Step::LimitSystemCalls, checked(unsafe { libc::cap_enter() })),
    ])
}

/// Confines this process, which must have one thread. A refused step does not stop the later ones.
#[cfg(target_os = "openbsd")]
pub fn enter(user: User, _input: RawFd, _channel: RawFd) -> Vec<SandboxError> {
    // SAFETY: the promises end in a NUL, and the second argument may be null.
    let pledge = || checked(unsafe { libc::pledge(c"stdio".as_ptr(), std::ptr::null()) });
    SandboxError::among([
        (Step::ChangeUser, as_root(|| become_user(user))),
        (Step::LimitSystemCalls, pledge()),
    ])
}

/// Confines this process, which must have one thread. A refused step does not stop the later ones.
#[cfg(not(any(target_os = "freebsd", target_os = "openbsd")))]
pub fn enter(user: User, _input: RawFd, _channel: RawFd) -> Vec<SandboxError> {
    // SAFETY: the path ends in a NUL.
    let change_root = || checked(unsafe { libc::chroot(c".".as_ptr()) });
    // The system keeps this directory empty for sshd.
    let empty = if cfg!(target_os = "netbsd") { "/var/chroot/sshd" } else { "/var/empty" };
    SandboxError::among([
        (
            Step::ChangeRoot,
            as_root(|| std::env::set_current_dir(empty).and_then(|()| change_root())),
        ),
        (Step::ChangeUser, as_root(|| become_user(user))),
        (Step::LimitResources, forbid_new_resources()),
    ])
}

/// Leaves out a step that only root can take, if we are not root.
fn as_root(step: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    if user_id() == 0 {
        step()
    } else {
        Ok(())
    }
}

/// Allows no new descriptor, no new process and no write to a file.
#[cfg(not(target_os = "openbsd"))]
fn forbid_new_resources() -> io::Result<()> {
    let none = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    [libc::RLIMIT_NOFILE, libc::RLIMIT_NPROC, libc::RLIMIT_FSIZE]
        // SAFETY: the call reads one rlimit.
        .map(|resource| checked(unsafe { libc::setrlimit(resource, &none) }))
        .into_iter()
        .collect()
}

/// Leaves a descriptor fit for reading, writing and polling, and so for no ioctl or fchmod.
#[cfg(target_os = "freebsd")]
fn limit_rights(fd: RawFd) -> io::Result<()> {
    use libc::{CAP_EVENT, CAP_READ, CAP_RIGHTS_VERSION, CAP_WRITE};
    // SAFETY: the first call initialises the set from a list of 64-bit rights that ends in zero.
    checked(unsafe {
        let mut rights: libc::cap_rights_t = std::mem::zeroed();
        libc::__cap_rights_init(
            CAP_RIGHTS_VERSION,
            &mut rights,
            CAP_READ,
            CAP_WRITE,
            CAP_EVENT,
            0u64,
        );
        libc::cap_rights_limit(fd, &rights)
    })
}

/// Closes this descriptor and every higher one.
///
/// # Safety
/// Nothing may use or drop any of them afterwards.
pub unsafe fn close_from(first: RawFd) {
    // Every BSD has it, but the libc crate does not declare it for each.
    extern "C" {
        fn closefrom(first: libc::c_int);
    }
    // SAFETY: the call takes only an integer, and the caller gives the descriptors up.
    unsafe { closefrom(first) };
}
