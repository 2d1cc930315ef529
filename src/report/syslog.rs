//! Sends one message to syslog and to stderr, either of which may be gone.

use crate::sys::{self, Interest};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// A syslog facility and level. Decisions go to auth, with the logins that they answer. All that
/// can happen at start goes to daemon: on auth, syslogd would start us again for each complaint.
pub type Priority = libc::c_int;
pub const DECISION: Priority = libc::LOG_AUTH | libc::LOG_NOTICE;
pub const DETAIL: Priority = libc::LOG_AUTH | libc::LOG_INFO;
pub const FAULT: Priority = libc::LOG_AUTH | libc::LOG_ERR;
pub const NOTICE: Priority = libc::LOG_DAEMON | libc::LOG_NOTICE;
pub const WARNING: Priority = libc::LOG_DAEMON | libc::LOG_WARNING;
pub const FATAL: Priority = libc::LOG_DAEMON | libc::LOG_ERR;

/// So many messages fit in a BSD's log socket at once.
const BURST: u32 = 32;
/// After this much quiet, syslogd has read them all.
const QUIET: Duration = Duration::from_secs(1);
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Slows down a burst of messages. BSD drops a message to a full log socket, where Linux has the
/// sender wait.
#[derive(Default)]
struct Pace {
    in_burst: u32,
    latest: Option<Instant>,
}

impl Pace {
    /// How long to pause after a message. The pause grows with the time that sending took, since
    /// on a slow machine syslogd reads slowly too.
    fn pause(&mut self, began: Instant, ended: Instant) -> Duration {
        let follows = self.latest.replace(ended).is_some_and(|latest| began - latest < QUIET);
        self.in_burst = if follows { self.in_burst.saturating_add(1) } else { 1 };
        if self.in_burst < BURST {
            return Duration::ZERO;
        }
        (4 * (ended - began)).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }
}

#[derive(Default)]
pub struct Outputs {
    /// A socket that is used in place of syslog(3), for a chroot or a test.
    socket: Option<(UnixDatagram, PathBuf)>,
    stderr_is_stalled: bool,
    pace: Pace,
}

impl Outputs {
    /// Opens the socket now, since a later message may be about having run out of descriptors.
    pub fn open() -> io::Result<Self> {
        let socket = match std::env::var_os("RLOCKOUT_LOG_SOCKET") {
            Some(path) => Some((UnixDatagram::unbound()?, path.into())),
            None => None,
        };
        Ok(Self { socket, ..Self::default() })
    }

    pub fn send(&mut self, priority: Priority, message: &str) {
        self.write_stderr(message);
        let began = Instant::now();
        match &self.socket {
            None => sys::syslog(priority, message),
            Some((socket, path)) => {
                let datagram = format!("<{priority}>rlockout[{}]: {message}", std::process::id());
                let _ = socket.send_to(datagram.as_bytes(), path);
            }
        }
        if !sys::IS_LINUX {
            std::thread::sleep(self.pace.pause(began, Instant::now()));
        }
    }

    /// Drops the message if stderr is a full pipe, which must not hold up syslog's copy.
    pub fn write_stderr(&mut self, message: &str) {
        let timeout = Duration::from_millis(if self.stderr_is_stalled { 0 } else { 500 });
        let mut stderr = io::stderr();
        self.stderr_is_stalled =
            sys::wait_for([Interest::Write(stderr.as_fd())], Some(timeout)) == [false];
        if !self.stderr_is_stalled {
            let _ = stderr.write_all(format!("rlockout: {message}\n").as_bytes());
        }
    }
}

/// Writes to stderr alone, as a dry run must, which leaves syslog untouched.
pub fn remark(message: &str) {
    Outputs::default().write_stderr(message);
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends 3000 messages at once, and gives the most that were ever unread.
    fn fullest(sending: Duration, reading: Duration) -> u32 {
        let (mut pace, start) = (Pace::default(), Instant::now());
        let (mut now, mut read_by, mut fullest) = (start, start, 0);
        for _ in 0..3000 {
            let ended = now + sending;
            read_by = read_by.max(ended) + reading;
            fullest = fullest.max((read_by - ended).as_micros().div_ceil(reading.as_micros()));
            now = ended + pace.pause(now, ended);
        }
        assert_eq!(pace.pause(now + QUIET, now + QUIET), Duration::ZERO);
        fullest as u32
    }

    #[test]
    fn a_burst_never_fills_the_socket_of_a_slower_reader() {
        for (sending, reading) in [(10, 900), (2000, 9000)] {
            let [sending, reading] = [sending, reading].map(Duration::from_micros);
            assert!(fullest(sending, reading) <= BURST);
        }
    }
}
