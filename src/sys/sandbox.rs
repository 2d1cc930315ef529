//! Takes from a process that reads strangers' text all but the descriptors that it has.
//!
//! Everywhere it becomes another user, who on the BSDs then cannot trace it. The rest is seccomp on
//! Linux, Capsicum on FreeBSD, pledge on OpenBSD, and an empty root directory elsewhere.

use super::host::{user_id, User};
use super::io::checked;
use super::process::parent_socket;
use super::signals::{ignore_stop_signals, set_action};
use std::fs::File;
use std::os::fd::{AsFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, io};

static IS_CONFINED: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq)]
pub enum Sandbox {
    /// With the socket to its filter.
    Reader(RawFd),
    /// It may also seek, write to a file that it has, catch signals, and wait for its children.
    DryRun,
}

pub fn is_confined() -> bool {
    IS_CONFINED.load(Relaxed)
}

/// For the start of a reader: gives its stdin and the socket to its parent, and closes every other
/// descriptor. From now on it ignores the signals that stop a filter.
pub fn isolate() -> io::Result<(File, UnixStream)> {
    ignore_stop_signals();
    // SAFETY: so far only the program's own file has been opened, which a reader never uses.
    unsafe { close_from(3) };
    // The copies are numbered from 3, so a panic's message to stderr cannot land in either.
    let kept = (File::from(io::stdin().as_fd().try_clone_to_owned()?), parent_socket()?);
    for fd in 0..3 {
        // SAFETY: the standard library allows for standard streams that are closed.
        unsafe { libc::close(fd) };
    }
    Ok(kept)
}

/// Becomes `user` if we are root, and gives the steps that failed. Files and the network stay in
/// reach. The process must have one thread.
pub fn give_up_privileges(user: User) -> Vec<SandboxError> {
    SandboxError::among([
        (Restriction::ChangeUser, as_root(|| become_user(user))),
        #[cfg(target_os = "linux")]
        (Restriction::DropCapabilities, drop_capabilities()),
        #[cfg(target_os = "linux")]
        (Restriction::ForbidPrivileges, set_option(libc::PR_SET_NO_NEW_PRIVS, 1)),
        // A change of user resets this option, so it comes afterwards.
        #[cfg(target_os = "linux")]
        (Restriction::ForbidTracing, set_option(libc::PR_SET_DUMPABLE, 0)),
    ])
}

/// Confines this process, which must have one thread. A refused step does not stop the later ones.
#[cfg_attr(target_os = "openbsd", allow(unused_variables))]
pub fn confine(sandbox: Sandbox, user: User) -> Vec<SandboxError> {
    IS_CONFINED.store(true, Relaxed);
    // The runtime's handler for these ends the process by a call that the sandbox forbids, so the
    // fault would repeat for ever.
    set_action(libc::SIGSEGV, libc::SIG_DFL);
    set_action(libc::SIGBUS, libc::SIG_DFL);
    let while_root = SandboxError::among([
        #[cfg(any(target_os = "dragonfly", target_os = "netbsd"))]
        (Restriction::ChangeRoot, as_root(change_root)),
    ]);
    let privileges = give_up_privileges(user);
    let limits = SandboxError::among([
        #[cfg(target_os = "linux")]
        (Restriction::LimitSystemCalls, super::seccomp::install(sandbox)),
        // FreeBSD's capability mode alone still allows new sockets and processes.
        #[cfg(not(any(target_os = "linux", target_os = "openbsd")))]
        (Restriction::LimitResources, forbid_new_resources(sandbox)),
        #[cfg(target_os = "freebsd")]
        (Restriction::LimitDescriptors, limit_rights(sandbox)),
        #[cfg(target_os = "freebsd")]
        // SAFETY: the call takes nothing.
        (Restriction::LimitSystemCalls, checked(unsafe { libc::cap_enter() })),
        #[cfg(target_os = "openbsd")]
        // SAFETY: the promises end in a NUL, and the second argument may be null.
        (
            Restriction::LimitSystemCalls,
            checked(unsafe { libc::pledge(c"stdio".as_ptr(), std::ptr::null()) }),
        ),
    ]);
    [while_root, privileges, limits].concat()
}

/// Leaves out a step that only root can take, if we are not root.
fn as_root(step: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    if user_id() == 0 {
        step()
    } else {
        Ok(())
    }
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

/// Empties the effective, permitted and inheritable sets, and with them the ambient one.
#[cfg(target_os = "linux")]
fn drop_capabilities() -> io::Result<()> {
    const CAPABILITY_VERSION_3: u32 = 0x2008_0522;
    let mut version_and_process = [CAPABILITY_VERSION_3, 0];
    let sets = [0u32; 6];
    // SAFETY: the arrays have the layout of the header and of the two halves of the three sets.
    let result =
        unsafe { libc::syscall(libc::SYS_capset, version_and_process.as_mut_ptr(), sets.as_ptr()) };
    checked(result as libc::c_int)
}

#[cfg(target_os = "linux")]
fn set_option(option: libc::c_int, value: libc::c_ulong) -> io::Result<()> {
    const UNUSED: libc::c_ulong = 0;
    // SAFETY: the options that are set here take only integers.
    checked(unsafe { libc::prctl(option, value, UNUSED, UNUSED, UNUSED) })
}

#[cfg(any(target_os = "dragonfly", target_os = "netbsd"))]
fn change_root() -> io::Result<()> {
    // The system keeps this directory empty for sshd.
    let empty = if cfg!(target_os = "netbsd") { "/var/chroot/sshd" } else { "/var/empty" };
    std::env::set_current_dir(empty).and_then(|()| std::os::unix::fs::chroot("."))
}

/// Allows no new process, no new descriptor, and for a reader no write to a file.
#[cfg(not(any(target_os = "linux", target_os = "openbsd")))]
fn forbid_new_resources(sandbox: Sandbox) -> io::Result<()> {
    let resources: &[_] = match sandbox {
        Sandbox::Reader(_) => &[libc::RLIMIT_NPROC, libc::RLIMIT_NOFILE, libc::RLIMIT_FSIZE],
        // A named pipe needs a new kqueue there. A reader has room for one among the eight
        // descriptors that every process may have, and a dry run has not.
        Sandbox::DryRun if super::IS_DRAGONFLY => &[libc::RLIMIT_NPROC],
        Sandbox::DryRun => &[libc::RLIMIT_NPROC, libc::RLIMIT_NOFILE],
    };
    let none = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the call reads one rlimit.
    let forbid = |&resource: &_| checked(unsafe { libc::setrlimit(resource, &none) });
    resources.iter().map(forbid).fold(Ok(()), Result::and)
}

/// Leaves the descriptors fit for reading, writing and polling, and so for no ioctl or fchmod.
#[cfg(target_os = "freebsd")]
fn limit_rights(sandbox: Sandbox) -> io::Result<()> {
    use libc::{CAP_EVENT, CAP_READ, CAP_RIGHTS_VERSION, CAP_SEEK, CAP_WRITE};
    let (highest, reading) = match sandbox {
        Sandbox::Reader(channel) => (channel, CAP_READ),
        Sandbox::DryRun => (libc::FD_SETSIZE as RawFd, CAP_READ | CAP_SEEK),
    };
    // SAFETY: the call initialises the set from a list of 64-bit rights that ends in zero.
    let rights = unsafe {
        let mut rights: libc::cap_rights_t = std::mem::zeroed();
        libc::__cap_rights_init(
            CAP_RIGHTS_VERSION,
            &mut rights,
            reading,
            CAP_WRITE,
            CAP_EVENT,
            0u64,
        );
        rights
    };
    // SAFETY: the call reads one set.
    let limit = |fd| match checked(unsafe { libc::cap_rights_limit(fd, &rights) }) {
        Err(cause) if cause.raw_os_error() == Some(libc::EBADF) => Ok(()),
        outcome => outcome,
    };
    (0..=highest).map(limit).fold(Ok(()), Result::and)
}

/// Closes this descriptor and every higher one.
///
/// # Safety
/// Nothing may use or drop any of them afterwards.
#[cfg(target_os = "linux")]
unsafe fn close_from(first: RawFd) {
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

#[cfg(target_os = "linux")]
fn highest_descriptor() -> Option<RawFd> {
    let entries = std::fs::read_dir("/proc/self/fd").ok()?;
    entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).max()
}

// Every BSD has this call, but the libc crate does not declare it for each.
#[cfg(not(target_os = "linux"))]
extern "C" {
    #[link_name = "closefrom"]
    fn close_from(first: RawFd);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Restriction {
    ChangeRoot,
    ChangeUser,
    DropCapabilities,
    ForbidPrivileges,
    ForbidTracing,
    LimitResources,
    LimitDescriptors,
    LimitSystemCalls,
}

/// Each step of confinement, with what it does.
const RESTRICTIONS: [(Restriction, &str); 8] = [
    (Restriction::ChangeRoot, "change to an empty root directory"),
    (Restriction::ChangeUser, "change user"),
    (Restriction::DropCapabilities, "drop capabilities"),
    (Restriction::ForbidPrivileges, "forbid new privileges"),
    (Restriction::ForbidTracing, "forbid tracing"),
    (Restriction::LimitResources, "set resource limits"),
    (Restriction::LimitDescriptors, "limit the rights of descriptors"),
    (Restriction::LimitSystemCalls, "limit system calls"),
];

/// A step of confinement that the system refused, in a form that fits a fixed-size record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SandboxError {
    step: Restriction,
    errno: u16,
}

impl SandboxError {
    /// Keeps the steps that failed.
    fn among(steps: impl IntoIterator<Item = (Restriction, io::Result<()>)>) -> Vec<Self> {
        let refused = |(step, outcome): (Restriction, io::Result<()>)| {
            let errno = outcome.err()?.raw_os_error().unwrap_or(libc::EINVAL) as u16;
            Some(Self { step, errno })
        };
        steps.into_iter().filter_map(refused).collect()
    }

    /// The cause, if it is the change of user that was refused.
    pub fn keeps_root(self) -> Option<io::Error> {
        (self.step == Restriction::ChangeUser)
            .then(|| io::Error::from_raw_os_error(self.errno.into()))
    }

    pub fn to_bytes(self) -> [u8; 4] {
        let [low, high] = self.errno.to_le_bytes();
        [self.step as u8, 0, low, high]
    }

    pub fn from_bytes(bytes: [u8; 4]) -> Option<Self> {
        let [number, 0, low, high] = bytes else { return None };
        let (step, _) = RESTRICTIONS.into_iter().find(|(step, _)| *step as u8 == number)?;
        Some(Self { step, errno: u16::from_le_bytes([low, high]) })
    }
}

impl fmt::Display for SandboxError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let action =
            RESTRICTIONS.iter().find(|(step, _)| *step == self.step).map_or("", |(_, it)| it);
        let cause = io::Error::from_raw_os_error(self.errno.into()).to_string();
        write!(out, "cannot {action}: {}", cause.split(" (os error").next().unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refusals_survive_as_bytes_and_name_their_cause() {
        let denied = || Err(io::Error::from_raw_os_error(libc::EPERM));
        for refused in SandboxError::among(RESTRICTIONS.map(|(step, _)| (step, denied()))) {
            assert_eq!(SandboxError::from_bytes(refused.to_bytes()), Some(refused));
        }
        let refused = SandboxError::among([
            (Restriction::ChangeRoot, Ok(())),
            (Restriction::ChangeUser, denied()),
        ]);
        let words: Vec<String> = refused.iter().map(SandboxError::to_string).collect();
        assert_eq!(words, ["cannot change user: Operation not permitted"]);
        assert_eq!(SandboxError::from_bytes([RESTRICTIONS.len() as u8, 0, 1, 0]), None);
        assert_eq!(SandboxError::from_bytes([0, 1, 1, 0]), None);
    }
}
