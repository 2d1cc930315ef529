//! The filter on a lab host, with the test in place of syslogd as its parent.

use super::{rsyslog, Host};
use crate::common::process::Process;
use crate::common::sshd_log::attacks;
use std::io::Write;
use std::process::Stdio;

const PID_FILE: &str = "/run/filter.pid";

/// Of several on one host, only the latest can be killed.
pub struct Filter<'a> {
    host: &'a Host,
    process: Process,
}

impl<'a> Filter<'a> {
    pub fn start(host: &'a Host, flags: &str) -> Self {
        let script = format!("echo $$ >{PID_FILE}; exec rlockout {flags}");
        let process = Process::spawn(
            host.command("sh").args(["-ec", &script]).stdin(Stdio::piped()).stderr(Stdio::null()),
        );
        Self { host, process }
    }

    pub fn feed(&mut self, lines: &str) {
        self.process.0.stdin.as_mut().unwrap().write_all(lines.as_bytes()).unwrap();
    }

    /// Returns once the firewall has the address. Needs rsyslog.
    #[track_caller]
    pub fn block(&mut self, address: &str) {
        self.feed(&attacks(&[address]));
        rsyslog::wait_for_block(self.host, address);
    }

    /// The process that we hold is nsenter, so the signal is sent from inside.
    pub fn kill(mut self) {
        self.host.sh(&format!("kill -KILL $(cat {PID_FILE})"));
        assert!(!self.process.wait().success());
    }

    /// Ends the input, and expects a clean exit.
    #[track_caller]
    pub fn finish(mut self) {
        drop(self.process.0.stdin.take());
        assert_eq!(self.process.wait().code(), Some(0));
    }
}
