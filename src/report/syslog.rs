//! Sends one message to syslog and to stderr, either of which may be gone.

use crate::sys::{self, Interest};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// Decisions go to auth, with the logins that they answer. All that can happen at start goes to
/// daemon: on auth it would have syslogd start us again for each complaint, without end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    Decision,
    Detail,
    Fault,
    Notice,
    Warning,
    Fatal,
}

impl Priority {
    fn number(self) -> libc::c_int {
        match self {
            Self::Decision => libc::LOG_AUTH | libc::LOG_NOTICE,
            Self::Detail => libc::LOG_AUTH | libc::LOG_INFO,
            Self::Fault => libc::LOG_AUTH | libc::LOG_ERR,
            Self::Notice => libc::LOG_DAEMON | libc::LOG_NOTICE,
            Self::Warning => libc::LOG_DAEMON | libc::LOG_WARNING,
            Self::Fatal => libc::LOG_DAEMON | libc::LOG_ERR,
        }
    }
}

/// At exit, how long to wait for a syslog that has stopped taking messages.
pub const STALL_LIMIT: Duration = Duration::from_secs(2);

/// So many messages fit in a BSD's log socket at once.
const BURST: u32 = 32;
/// After this much quiet, syslogd has read them all.
const QUIET: Duration = Duration::from_secs(1);
const PAUSES: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(50));

/// A BSD drops a message to a full log socket, where Linux has the sender wait.
#[derive(Default)]
struct Pace {
    in_burst: u32,
    latest: Option<Instant>,
}

impl Pace {
    /// How long to pause after a message. Sending takes longer on a slower machine, as reading does.
    fn pause(&mut self, began: Instant, ended: Instant) -> Duration {
        let follows = self.latest.replace(ended).is_some_and(|latest| began - latest < QUIET);
        self.in_burst = if follows { self.in_burst.saturating_add(1) } else { 1 };
        if self.in_burst < BURST {
            return Duration::ZERO;
        }
        (4 * (ended - began)).clamp(PAUSES.0, PAUSES.1)
    }
}

pub struct Outputs {
    /// Stands in for syslog(3), for a chroot or a test.
    socket: Option<PathBuf>,
    stderr_is_stalled: bool,
    pace: Pace,
}

impl Outputs {
    pub fn new() -> Self {
        Self {
            socket: std::env::var_os("RLOCKOUT_LOG_SOCKET").map(PathBuf::from),
            stderr_is_stalled: false,
            pace: Pace::default(),
        }
    }

    pub fn send(&mut self, priority: Priority, message: &str) {
        self.write_stderr(message);
        let began = Instant::now();
        match &self.socket {
            None => sys::syslog(priority.number(), message),
            Some(path) => {
                let datagram =
                    format!("<{}>rlockout[{}]: {message}", priority.number(), std::process::id());
                let _ = UnixDatagram::unbound()
                    .and_then(|socket| socket.send_to(datagram.as_bytes(), path));
            }
        }
        if !sys::IS_LINUX {
            std::thread::sleep(self.pace.pause(began, Instant::now()));
        }
    }

    /// A pipe that nobody reads must not hold up syslog's copy.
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

/// For the user alone: a dry run leaves syslog untouched.
pub fn remark(message: &str) {
    Outputs::new().write_stderr(message);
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
