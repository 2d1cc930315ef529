//! Sends one message to syslog and to stderr, either of which may be gone.

use crate::sys::{self, Interest};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::time::Duration;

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

pub struct Outlets {
    /// Stands in for syslog(3), for a chroot or a test.
    socket: Option<PathBuf>,
    stderr_is_stalled: bool,
}

impl Outlets {
    pub fn new() -> Self {
        Self {
            socket: std::env::var_os("RLOCKOUT_LOG_SOCKET").map(PathBuf::from),
            stderr_is_stalled: false,
        }
    }

    pub fn send(&mut self, priority: Priority, message: &str) {
        self.write_stderr(message);
        match &self.socket {
            None => sys::syslog(priority.number(), message),
            Some(path) => {
                let datagram =
                    format!("<{}>rlockout[{}]: {message}", priority.number(), std::process::id());
                let _ = UnixDatagram::unbound()
                    .and_then(|socket| socket.send_to(datagram.as_bytes(), path));
            }
        }
    }

    /// A pipe that nobody reads must not hold up syslog's copy.
    pub fn write_stderr(&mut self, message: &str) {
        let patience = Duration::from_millis(if self.stderr_is_stalled { 0 } else { 500 });
        let mut stderr = io::stderr();
        self.stderr_is_stalled =
            sys::wait_for([Interest::Write(stderr.as_fd())], Some(patience)) == [false];
        if !self.stderr_is_stalled {
            let _ = stderr.write_all(format!("rlockout: {message}\n").as_bytes());
        }
    }
}

/// For the user alone: a dry run leaves syslog untouched.
pub fn remark(message: &str) {
    Outlets::new().write_stderr(message);
}
