//! One installation: a stand-in for pf, a state file and a syslog that many runs share.

use super::log_socket::LogSocket;
use super::process::Process;
use super::scratch::Scratch;
use super::stand_in::StandIn;
use super::wait::wait_until;
use super::RLOCKOUT;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

pub const CLIENT: &str = "203.0.113.5";

pub struct Site {
    pub pf: StandIn,
    pub log: LogSocket,
    pub scratch: Scratch,
    pub flags: String,
}

pub struct Running(pub Process);

impl Running {
    pub fn feed(&mut self, lines: &str) {
        self.0 .0.stdin.as_mut().unwrap().write_all(lines.as_bytes()).unwrap();
    }

    #[track_caller]
    pub fn finish(mut self) -> i32 {
        drop(self.0 .0.stdin.take());
        self.0.wait().code().expect("an exit, not a signal")
    }

    pub fn kill(mut self) {
        self.0 .0.kill().unwrap();
        self.0.wait();
    }
}

impl Site {
    pub fn new(flags: &str) -> Self {
        Self {
            pf: StandIn::pf(),
            log: LogSocket::new(),
            scratch: Scratch::new(),
            flags: flags.to_owned(),
        }
    }

    pub fn state(&self) -> PathBuf {
        self.scratch.path("folder/state")
    }

    pub fn lay_state(&self, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.scratch.path("folder")).unwrap();
        std::fs::write(self.state(), contents).unwrap();
    }

    pub fn command(&self, more: &str) -> Command {
        let mut command = Command::new(RLOCKOUT);
        command
            .args(["-pf", "lockout", "-tool"])
            .arg(self.pf.path())
            .arg("-state")
            .arg(self.state());
        command.args(self.flags.split_whitespace()).args(more.split_whitespace());
        command.env("RLOCKOUT_LOG_SOCKET", self.log.path()).env("TZ", "UTC");
        command
    }

    pub fn start(&self) -> Running {
        Running(Process::spawn(self.command("").stdin(Stdio::piped()).stderr(Stdio::null())))
    }

    #[track_caller]
    pub fn filter(&self, lines: &str) {
        let mut filter = self.start();
        filter.feed(lines);
        assert_eq!(filter.finish(), 0);
    }

    /// Runs a command that has to succeed; gives what it printed.
    #[track_caller]
    pub fn operate(&self, flags: &str) -> String {
        let output = self.command(flags).stdin(Stdio::null()).output().unwrap();
        assert!(output.status.success(), "{flags}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn wait_for_status(&self, words: &str) {
        wait_until(words, || self.operate("-status").contains(words));
    }

    pub fn table(&self) -> Vec<String> {
        self.pf.table("lockout")
    }

    pub fn empty_the_table(&self) {
        self.pf.create_table("lockout", &[]);
    }

    pub fn messages_with(&self, words: &str) -> usize {
        self.log.messages().iter().filter(|message| message.text.contains(words)).count()
    }
}
