//! Forks a child that has no privileges and can use nothing but two descriptors.

#[cfg(test)]
mod confined_tests;
mod refused;
#[cfg(target_os = "linux")]
mod seccomp;
#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(not(target_os = "linux"), path = "bsd.rs")]
mod system;

pub use refused::SandboxError;

use super::signals::set_action;
use super::users::User;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::process::ExitStatus;

/// The exit status of a Rust program that panics.
const PANICKED: libc::c_int = 101;

#[derive(Debug)]
pub struct Confined {
    pid: libc::pid_t,
    status: Option<ExitStatus>,
}

impl Confined {
    /// How the child ended, if it has. It never waits.
    pub fn reap(&mut self) -> Option<ExitStatus> {
        let mut raw = 0;
        // SAFETY: the call writes one integer.
        if self.status.is_none() && unsafe { libc::waitpid(self.pid, &mut raw, libc::WNOHANG) } != 0
        {
            // The only possible error is that the child is already gone.
            self.status = Some(ExitStatus::from_raw(raw));
        }
        self.status
    }

    pub fn kill(&mut self) {
        if self.status.is_none() {
            // SAFETY: the call takes only integers. Until the child is reaped, its id is not reused.
            unsafe { libc::kill(self.pid, libc::SIGKILL) };
        }
    }
}

/// Runs `work` in a confined child, as `user` if we are root, and gives it the steps that failed.
///
/// Another thread may hold any lock at the fork, so `work` must take none but the allocator's: it
/// must not print, log, read the environment or ask for local time. The child ignores the signals
/// that stop a filter, so `work` must return when the channel closes.
pub fn spawn_confined(
    input: BorrowedFd<'_>,
    channel: UnixStream,
    user: User,
    work: impl FnOnce(File, UnixStream, Vec<SandboxError>),
) -> io::Result<Confined> {
    // Copies are numbered from 3, so a panic's message to stderr cannot land in either.
    let (input, channel) = (File::from(input.try_clone_to_owned()?), channel.try_clone()?);
    // No handler may run in the child before it has replaced them.
    let mask = block_signals();
    // SAFETY: the child takes no lock but the allocator's, which libc resets, and never returns.
    let forked = match unsafe { libc::fork() } {
        0 => {
            replace_handlers();
            set_signal_mask(&mask);
            run_child(input, channel, user, work)
        }
        -1 => Err(io::Error::last_os_error()),
        pid => Ok(Confined { pid, status: None }),
    };
    set_signal_mask(&mask);
    forked
}

fn run_child(
    input: File,
    channel: UnixStream,
    user: User,
    work: impl FnOnce(File, UnixStream, Vec<SandboxError>),
) -> ! {
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let kept = [input.as_raw_fd(), channel.as_raw_fd()];
        close_all_but(kept);
        let refused = system::enter(user, kept[0], kept[1]);
        work(input, channel, refused);
    }));
    // SAFETY: the call takes only an integer, and runs none of the parent's clean-up.
    unsafe { libc::_exit(if outcome.is_ok() { 0 } else { PANICKED }) }
}

/// Blocks every signal in this thread, and gives the mask that it had.
fn block_signals() -> libc::sigset_t {
    // SAFETY: all zeroes is a valid set, and the calls write only to the two sets.
    unsafe {
        let (mut all, mut before) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
        before
    }
}

fn set_signal_mask(mask: &libc::sigset_t) {
    // SAFETY: the call reads one set.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, mask, std::ptr::null_mut()) };
}

fn replace_handlers() {
    for number in [libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGUSR1, libc::SIGPIPE] {
        set_action(number, libc::SIG_IGN);
    }
    // The runtime's handler for these ends the process by a call that the sandbox forbids, so the
    // fault would repeat for ever.
    for number in [libc::SIGSEGV, libc::SIGBUS] {
        set_action(number, libc::SIG_DFL);
    }
}

fn close_all_but(kept: [RawFd; 2]) {
    let highest = kept[0].max(kept[1]);
    // SAFETY: the child never returns to the code that owns the other descriptors.
    unsafe {
        for fd in (0..highest).filter(|fd| !kept.contains(fd)) {
            libc::close(fd);
        }
        system::close_from(highest + 1);
    }
}
