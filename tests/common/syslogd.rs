//! BSD syslogd's pipe action: `sh -c`, a small pipe that is never waited for, and output to /dev/null.

use super::log_socket::LogSocket;
use super::process::Process;
use super::wait::wait_for;
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

/// DragonFly's pipe buffer. Safe Rust cannot shrink a pipe, so `send` keeps to this size instead.
pub const PIPE_BYTES: usize = 32 * 1024;

pub struct Syslogd {
    command: String,
    child: Option<(File, Process)>,
    pub log: LogSocket,
}

impl Syslogd {
    /// `command` is what follows the `|` in syslog.conf. It is started by the first line.
    pub fn new(command: String) -> Self {
        Self { command, child: None, log: LogSocket::new() }
    }

    /// Writes a burst of lines, and fails where syslogd would lose one.
    #[track_caller]
    pub fn send(&mut self, lines: &str) {
        assert!(lines.len() <= PIPE_BYTES, "the burst overflows the pipe");
        let (pipe, _) = self.child.get_or_insert_with(|| open_pipe(&self.command, &self.log));
        for line in lines.split_inclusive('\n') {
            let written = pipe.write(line.as_bytes()).expect("a line was lost");
            assert_eq!(written, line.len(), "a line was cut");
        }
    }

    /// Writes lines as fast as the pipe takes them.
    /// It waits where syslogd would lose a line, since on a busy machine any reader falls behind.
    #[track_caller]
    pub fn send_without_loss(&mut self, lines: &str) {
        let (pipe, _) = self.child.get_or_insert_with(|| open_pipe(&self.command, &self.log));
        for line in lines.split_inclusive('\n') {
            let written = wait_for("room in the pipe", || match pipe.write(line.as_bytes()) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => None,
                outcome => Some(outcome.unwrap()),
            });
            assert_eq!(written, line.len(), "a line was cut");
        }
    }

    pub fn child(&mut self) -> &mut Process {
        &mut self.child.as_mut().expect("a running child").1
    }

    /// Closes the pipe, as at log rotation, and hands over the child. The next line starts another.
    pub fn rotate(&mut self) -> Process {
        self.child.take().expect("a running child").1
    }
}

fn open_pipe(command: &str, log: &LogSocket) -> (File, Process) {
    let mut child = Process::spawn(
        Command::new("/bin/sh")
            .args(["-c", command])
            .env_clear()
            .env("PATH", "/sbin:/bin:/usr/sbin:/usr/bin")
            .env("RLOCKOUT_LOG_SOCKET", log.path())
            .current_dir("/")
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null()),
    );
    // Only sockets have this method, but the call that it makes works on a pipe too.
    let pipe = UnixStream::from(OwnedFd::from(child.0.stdin.take().unwrap()));
    pipe.set_nonblocking(true).unwrap();
    (File::from(OwnedFd::from(pipe)), child)
}
