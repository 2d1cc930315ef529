//! Confinement on Linux: another user, no capabilities, and seccomp.

use super::refused::{SandboxError, Step};
use super::seccomp;
use crate::sys::host::user_id;
use crate::sys::io::checked;
use crate::sys::users::{become_user, User};
use std::io;
use std::os::fd::RawFd;

const CAPABILITY_VERSION_3: u32 = 0x2008_0522;

/// Confines this process, which must have one thread. A refused step does not stop the later ones.
pub fn enter(user: User, _input: RawFd, channel: RawFd) -> Vec<SandboxError> {
    SandboxError::among([
        (Step::ChangeUser, if user_id() == 0 { become_user(user) } else { Ok(()) }),
        (Step::DropCapabilities, drop_capabilities()),
        (Step::ForbidPrivileges, set_option(libc::PR_SET_NO_NEW_PRIVS, 1)),
        // A change of user resets this option, so it comes afterwards.
        (Step::ForbidTracing, set_option(libc::PR_SET_DUMPABLE, 0)),
        (Step::LimitSystemCalls, seccomp::install(channel)),
    ])
}

/// Empties the effective, permitted and inheritable sets, and with them the ambient one.
fn drop_capabilities() -> io::Result<()> {
    let mut version_and_process = [CAPABILITY_VERSION_3, 0];
    let sets = [0u32; 6];
    // SAFETY: the arrays have the layout of the header and of the two halves of the three sets.
    let result =
        unsafe { libc::syscall(libc::SYS_capset, version_and_process.as_mut_ptr(), sets.as_ptr()) };
    checked(result as libc::c_int)
}

fn set_option(option: libc::c_int, value: libc::c_ulong) -> io::Result<()> {
    const UNUSED: libc::c_ulong = 0;
    // SAFETY: the options that are set here take only integers.
    checked(unsafe { libc::prctl(option, value, UNUSED, UNUSED, UNUSED) })
}

/// Closes this descriptor and every higher one.
///
/// # Safety
/// Nothing may use or drop any of them afterwards.
pub unsafe fn close_from(first: RawFd) {
    // SAFETY: the calls take only integers, and the caller gives the descriptors up.
    unsafe {
        if libc::syscall(libc::SYS_close_range, first, libc::c_uint::MAX, 0) != 0 {
            // Linux before 5.9. The limit may be a billion, so it is the last resort.
            let last = highest_descriptor().unwrap_or(libc::sysconf(libc::_SC_OPEN_MAX) as RawFd);
            for fd in first..=last {
                libc::close(fd);
            }
        }
    }
}

fn highest_descriptor() -> Option<RawFd> {
    let entries = std::fs::read_dir("/proc/self/fd").ok()?;
    entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).max()
}
