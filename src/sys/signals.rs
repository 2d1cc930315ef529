//! Turns signals into something that the main loop can wait for beside its input.

use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, IntoRawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicU8};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Stop = 1,
    Reload = 2,
    Dump = 4,
    /// A background thread has finished a job.
    Wake = 8,
}

/// One bit for each `Signal` that has not been taken.
static PENDING: AtomicU8 = AtomicU8::new(0);
/// A byte written to this descriptor makes `Signals::as_fd` readable.
static SENDER: AtomicI32 = AtomicI32::new(-1);

/// This is safe inside a signal handler. Only the first pending signal writes a byte, so the socket
/// never fills and the write never changes errno.
pub fn raise(signal: Signal) {
    let sender = SENDER.load(SeqCst);
    if sender >= 0 && PENDING.fetch_or(signal as u8, SeqCst) == 0 {
        // SAFETY: one byte of a static is written to a descriptor that is never closed.
        unsafe { libc::write(sender, b"!".as_ptr().cast(), 1) };
    }
}

extern "C" fn handle(number: libc::c_int) {
    raise(match number {
        libc::SIGHUP => Signal::Reload,
        libc::SIGUSR1 => Signal::Dump,
        _ => Signal::Stop,
    });
}

pub(super) fn set_action(number: libc::c_int, handler: libc::sighandler_t) {
    // SAFETY: all zeroes is a valid sigaction, and our handler calls only write(2).
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = handler;
        action.sa_flags = libc::SA_RESTART;
        libc::sigaction(number, &action, std::ptr::null_mut());
    }
}

/// Undoes what a parent may have left: DragonFly's syslogd starts its child with signals blocked,
/// and an ignored SIGCHLD would hide our tools' exit statuses. Call it before starting a thread.
pub fn reset_signals() {
    set_action(libc::SIGCHLD, libc::SIG_DFL);
    // A file size limit must be an error to report, like a full disk.
    set_action(libc::SIGXFSZ, libc::SIG_IGN);
    // Ignoring also discards one that is already pending behind the mask.
    for number in [libc::SIGHUP, libc::SIGUSR1, libc::SIGALRM] {
        set_action(number, libc::SIG_IGN);
    }
    // SAFETY: the set is initialised before it is read.
    unsafe {
        let mut none: libc::sigset_t = std::mem::zeroed();
        libc::sigemptyset(&mut none);
        libc::pthread_sigmask(libc::SIG_SETMASK, &none, std::ptr::null_mut());
    }
}

/// For a child that must outlast the signals that stop its filter.
pub(super) fn ignore_stop_signals() {
    set_action(libc::SIGTERM, libc::SIG_IGN);
    set_action(libc::SIGINT, libc::SIG_IGN);
}

pub struct Signals {
    receiver: UnixStream,
    /// `take` has given `Stop`, now or earlier.
    pub has_stopped: bool,
}

impl Signals {
    pub fn catch() -> io::Result<Self> {
        let (receiver, sender) = UnixStream::pair()?;
        receiver.set_nonblocking(true)?;
        sender.set_nonblocking(true)?;
        SENDER.store(sender.into_raw_fd(), SeqCst);
        for number in [libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGUSR1] {
            set_action(number, handle as extern "C" fn(libc::c_int) as libc::sighandler_t);
        }
        Ok(Self { receiver, has_stopped: false })
    }

    pub fn as_fd(&self) -> BorrowedFd<'_> {
        self.receiver.as_fd()
    }

    /// The signals that arrived since the last call.
    pub fn take(&mut self) -> Vec<Signal> {
        let _ = self.receiver.read(&mut [0; 16]);
        let pending = PENDING.swap(0, SeqCst);
        self.has_stopped |= pending & Signal::Stop as u8 != 0;
        let all = [Signal::Stop, Signal::Reload, Signal::Dump, Signal::Wake];
        all.into_iter().filter(|&signal| pending & signal as u8 != 0).collect()
    }
}
