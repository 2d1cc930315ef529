//! Descriptors, waiting for them, and syslog(3).

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Once;
use std::time::Duration;

/// Keeps a loop from spinning while poll(2) fails.
const REFUSAL_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub enum Interest<'a> {
    Read(BorrowedFd<'a>),
    Write(BorrowedFd<'a>),
    Nothing,
}

/// Waits until a descriptor can be used without blocking, and says which can. A signal or an error
/// ends the wait early, with none.
pub fn wait_for<const N: usize>(
    interests: [Interest<'_>; N],
    limit: Option<Duration>,
) -> [bool; N] {
    let mut entries = interests.map(Interest::entry);
    poll(&mut entries, limit);
    entries.map(|entry| entry.revents != 0)
}

impl Interest<'_> {
    fn entry(self) -> libc::pollfd {
        let (fd, events) = match self {
            Self::Read(fd) => (fd.as_raw_fd(), libc::POLLIN),
            Self::Write(fd) => (fd.as_raw_fd(), libc::POLLOUT),
            Self::Nothing => (-1, 0),
        };
        libc::pollfd { fd, events, revents: 0 }
    }
}

/// False if the system refuses to wait, as it does for more entries than the limit on descriptors.
fn poll(entries: &mut [libc::pollfd], limit: Option<Duration>) -> bool {
    let milliseconds = limit.map_or(-1, |limit| {
        libc::c_int::try_from(limit.as_micros().div_ceil(1000)).unwrap_or(libc::c_int::MAX)
    });
    #[cfg(target_os = "dragonfly")]
    let replaced = named_pipes::replace_by_kqueues(entries);
    let (first, count) = (entries.as_mut_ptr(), entries.len() as libc::nfds_t);
    // SAFETY: the pointer and the count describe one live slice.
    let outcome = checked(unsafe { libc::poll(first, count, milliseconds) });
    #[cfg(target_os = "dragonfly")]
    for (index, pipe, _queue) in replaced {
        entries[index].fd = pipe;
    }
    let is_refused = outcome.is_err_and(|cause| cause.kind() != io::ErrorKind::Interrupted);
    if is_refused {
        std::thread::sleep(limit.map_or(REFUSAL_PAUSE, |limit| limit.min(REFUSAL_PAUSE)));
    }
    !is_refused
}

/// `wait_for` for a loop whose parts each add their own descriptors and deadlines.
#[derive(Default)]
pub struct Poll {
    entries: Vec<libc::pollfd>,
    limit: Option<Duration>,
}

impl Poll {
    pub fn add(&mut self, interest: Interest<'_>) {
        self.entries.push(interest.entry());
    }

    pub fn wake_in(&mut self, milliseconds: i64) {
        // poll(2) does not count time that the machine spends asleep, so no wait is long.
        let limit = Duration::from_millis(milliseconds.clamp(0, 60_000).unsigned_abs());
        self.limit = Some(self.limit.map_or(limit, |earlier| earlier.min(limit)));
    }

    /// If the system refuses to wait, all count as ready after a pause, so that the loop goes on.
    pub fn wait(&mut self) {
        if !poll(&mut self.entries, self.limit) {
            self.entries.iter_mut().for_each(|entry| entry.revents = entry.events);
        }
    }

    pub fn is_ready(&self, fd: BorrowedFd<'_>) -> bool {
        self.entries.iter().any(|entry| entry.fd == fd.as_raw_fd() && entry.revents != 0)
    }
}

pub fn set_nonblocking(fd: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: both calls take only integers, and the descriptor is open.
    let result = unsafe {
        let flags = libc::fcntl(fd.as_raw_fd(), libc::F_GETFL);
        libc::fcntl(fd.as_raw_fd(), libc::F_SETFL, flags | libc::O_NONBLOCK)
    };
    checked(result)
}

/// Enlarges a pipe for a burst of lines, where the system allows that. Unused room takes no memory.
pub fn widen_pipe(pipe: BorrowedFd<'_>, bytes: libc::c_int) {
    #[cfg(target_os = "linux")]
    // SAFETY: the call takes only integers. On anything but a pipe it fails, and changes nothing.
    unsafe {
        libc::fcntl(pipe.as_raw_fd(), libc::F_SETPIPE_SZ, bytes);
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (pipe, bytes);
}

/// False if someone else holds the lock. It lasts until the file is closed.
pub fn try_lock(file: BorrowedFd<'_>) -> io::Result<bool> {
    // SAFETY: the call takes only integers, and the descriptor is open.
    match checked(unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) }) {
        Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

/// Makes a pipe, and gives the end to read and then the end to write.
pub fn pipe() -> io::Result<(File, File)> {
    let mut ends = [0; 2];
    // SAFETY: the call writes two descriptors, which nothing else owns.
    unsafe {
        checked(libc::pipe2(ends.as_mut_ptr(), libc::O_CLOEXEC))?;
        Ok((File::from_raw_fd(ends[0]), File::from_raw_fd(ends[1])))
    }
}

pub fn make_private_fifo(path: &Path) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path ends in a NUL.
    checked(unsafe { libc::mkfifo(path.as_ptr(), 0o600) })
}

/// Whether files can be made in a directory.
pub fn can_write(directory: &Path) -> bool {
    // SAFETY: the path ends in a NUL.
    CString::new(directory.as_os_str().as_bytes())
        .is_ok_and(|path| unsafe { libc::access(path.as_ptr(), libc::W_OK | libc::X_OK) } == 0)
}

/// Opens syslog's socket now, so that a lack of descriptors can be reported later.
pub fn open_syslog() {
    static OPEN: Once = Once::new();
    // SAFETY: the name is static, as openlog requires.
    OPEN.call_once(|| unsafe {
        libc::openlog(c"rlockout".as_ptr(), libc::LOG_PID | libc::LOG_NDELAY, libc::LOG_DAEMON)
    });
}

pub fn syslog(priority: libc::c_int, message: &str) {
    open_syslog();
    if let Ok(message) = CString::new(message) {
        // SAFETY: the format takes exactly one string, and the message ends in a NUL.
        unsafe { libc::syslog(priority, c"%s".as_ptr(), message.as_ptr()) };
    }
}

pub(super) fn checked(result: libc::c_int) -> io::Result<()> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

/// DragonFly's poll(2) never reports the end of a named pipe, but it does report a kqueue that has
/// seen it.
#[cfg(target_os = "dragonfly")]
mod named_pipes {
    use super::checked;
    use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

    /// Puts a kqueue in place of each named pipe that is to be read, and gives the index of each with
    /// the pipe. The kqueues are new each time, since an old one still looks ready after its pipe
    /// has been emptied.
    pub fn replace_by_kqueues(entries: &mut [libc::pollfd]) -> Vec<(usize, RawFd, OwnedFd)> {
        let replace = |(index, entry): (usize, &mut libc::pollfd)| {
            let is_wanted = entry.events == libc::POLLIN && is_named_pipe(entry.fd);
            let queue = is_wanted.then(|| watch(entry.fd))??;
            Some((index, std::mem::replace(&mut entry.fd, queue.as_raw_fd()), queue))
        };
        entries.iter_mut().enumerate().filter_map(replace).collect()
    }

    fn is_named_pipe(fd: RawFd) -> bool {
        // SAFETY: zeros are valid in the structure, and the call writes only to it.
        let (result, status) = unsafe {
            let mut status: libc::stat = std::mem::zeroed();
            (libc::fstat(fd, &mut status), status)
        };
        // A pipe without a name is on no device.
        result == 0 && status.st_mode & libc::S_IFMT == libc::S_IFIFO && status.st_dev != 0
    }

    fn watch(pipe: RawFd) -> Option<OwnedFd> {
        let change = libc::kevent {
            ident: pipe.try_into().ok()?,
            filter: libc::EVFILT_READ,
            flags: libc::EV_ADD,
            fflags: 0,
            data: 0,
            udata: std::ptr::null_mut(),
        };
        // SAFETY: nothing else owns the new descriptor. kevent reads one change, and returns no event.
        unsafe {
            let queue = libc::kqueue();
            checked(queue).ok()?;
            let queue = OwnedFd::from_raw_fd(queue);
            let (no_events, no_limit) = (std::ptr::null_mut(), std::ptr::null());
            checked(libc::kevent(queue.as_raw_fd(), &change, 1, no_events, 0, no_limit)).ok()?;
            Some(queue)
        }
    }
}
