//! The program under test, kept away from the machine's firewall, syslog and state.

use super::log_socket::LogSocket;
use super::process::Process;
use super::stand_in::StandIn;
use super::RLOCKOUT;
use std::io::Write;
use std::process::{Command, Stdio};

pub const EX_USAGE: i32 = 64;
pub const EX_UNAVAILABLE: i32 = 69;
pub const EX_CONFIG: i32 = 78;

pub struct Filter {
    pub process: Process,
    pub log: LogSocket,
}

impl Filter {
    /// `flags` is split at spaces.
    pub fn start(firewall: &StandIn, flags: &str) -> Self {
        Self::start_with(firewall, flags, Stdio::null)
    }

    /// `output` makes its stdout and its stderr.
    pub fn start_with(firewall: &StandIn, flags: &str, output: impl Fn() -> Stdio) -> Self {
        let log = LogSocket::new();
        let process = Process::spawn(
            Command::new(RLOCKOUT)
                .args(["-state", "none", "-tool"])
                .arg(firewall.path())
                .args(flags.split_whitespace())
                .envs(firewall.environment())
                .env("RLOCKOUT_LOG_SOCKET", log.path())
                .stdin(Stdio::piped())
                .stdout(output())
                .stderr(output()),
        );
        Self { process, log }
    }

    pub fn feed(&mut self, lines: &str) {
        let input = self.process.0.stdin.as_mut().expect("open input");
        input.write_all(lines.as_bytes()).unwrap();
    }

    /// Ends the input and returns the exit status.
    #[track_caller]
    pub fn finish(&mut self) -> i32 {
        drop(self.process.0.stdin.take());
        self.process.wait().code().expect("an exit, not a signal")
    }
}
