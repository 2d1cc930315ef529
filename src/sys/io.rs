//! Descriptors, child processes and syslog(3).

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;
use std::process::Child;
use std::sync::Once;
use std::time::Duration;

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

fn poll(entries: &mut [libc::pollfd], limit: Option<Duration>) {
    let milliseconds = limit.map_or(-1, |limit| {
        libc::c_int::try_from(limit.as_micros().div_ceil(1000)).unwrap_or(libc::c_int::MAX)
    });
    let wait = |entries: &mut [libc::pollfd]| {
        // SAFETY: the pointer and the count describe one live slice.
        unsafe { libc::poll(entries.as_mut_ptr(), entries.len() as libc::nfds_t, milliseconds) };
    };
    #[cfg(target_os = "dragonfly")]
    super::named_pipes::with_kqueues(entries, wait);
    #[cfg(not(target_os = "dragonfly"))]
    wait(entries);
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

    pub fn wait(&mut self) {
        poll(&mut self.entries, self.limit);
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

/// Waits about 20 ms at most for the status of a child that has just been killed.
pub fn wait_briefly<T>(mut status: impl FnMut() -> Option<T>) -> Option<T> {
    (0..200).find_map(|_| {
        status().or_else(|| {
            std::thread::sleep(Duration::from_micros(100));
            None
        })
    })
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

/// Calls `act` with a path that fits a socket's address, which holds only about 100 bytes. Linux
/// can reach a longer path through a descriptor of its directory.
pub fn with_short_path<T>(path: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match path.parent().zip(path.file_name()) {
        Some((directory, name)) if super::host::IS_LINUX && path.as_os_str().len() > 100 => {
            let directory = File::open(directory)?;
            act(&Path::new(&format!("/proc/self/fd/{}", directory.as_raw_fd())).join(name))
        }
        _ => act(path),
    }
}

/// Kills a child that leads its own process group, with whatever it started.
pub fn kill_group(unreaped: &Child) {
    if let Ok(group) = libc::pid_t::try_from(unreaped.id()) {
        // SAFETY: the call takes only integers. Until the child is reaped, its id is not reused.
        unsafe { libc::killpg(group, libc::SIGKILL) };
    }
}

pub fn syslog(priority: libc::c_int, message: &str) {
    static OPEN: Once = Once::new();
    // SAFETY: the name is static, as openlog requires.
    OPEN.call_once(|| unsafe {
        libc::openlog(c"rlockout".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON)
    });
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
