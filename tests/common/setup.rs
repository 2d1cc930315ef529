//! One installation: a stand-in for a firewall, a state file and a syslog that many runs share.

use super::log_socket::LogSocket;
use super::process::Process;
use super::scratch::Scratch;
use super::stand_in::StandIn;
use super::status::Status;
use super::wait::wait_until;
use super::RLOCKOUT;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

pub const CLIENT: &str = "203.0.113.5";
pub const OTHER: &str = "203.0.113.6";

pub struct Setup {
    pub firewall: StandIn,
    /// The flag that names the firewall, and its table.
    target: [&'static str; 2],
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

impl Setup {
    pub fn new(flags: &str) -> Self {
        Self::on(StandIn::pf(), ["-pf", "lockout"], flags)
    }

    /// A setup for each BSD firewall that has tables, with an empty one.
    pub fn on_each_firewall(flags: &str) -> [Self; 3] {
        let setups = [
            Self::new(flags),
            Self::on(StandIn::npf(), ["-npf", "lockout"], flags),
            Self::on(StandIn::freebsd_ipfw(), ["-ipfwtbl", "0"], flags),
        ];
        setups.iter().for_each(Self::empty_the_table);
        setups
    }

    pub fn on(firewall: StandIn, target: [&'static str; 2], flags: &str) -> Self {
        Self {
            firewall,
            target,
            log: LogSocket::new(),
            scratch: Scratch::new(),
            flags: flags.to_owned(),
        }
    }

    pub fn state(&self) -> PathBuf {
        self.scratch.path("folder/state")
    }

    pub fn write_state(&self, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.scratch.path("folder")).unwrap();
        std::fs::write(self.state(), contents).unwrap();
    }

    pub fn command(&self, more: &str) -> Command {
        let mut command = Command::new(RLOCKOUT);
        command
            .args(self.target)
            .arg("-tool")
            .arg(self.firewall.path())
            .arg("-state")
            .arg(self.state());
        command.args(self.flags.split_whitespace()).args(more.split_whitespace());
        command.envs(self.firewall.environment());
        command.env("RLOCKOUT_LOG_SOCKET", self.log.path()).env("TZ", "UTC");
        command
    }

    pub fn start(&self) -> Running {
        self.start_with("")
    }

    pub fn start_with(&self, more: &str) -> Running {
        Running(Process::spawn(self.command(more).stdin(Stdio::piped()).stderr(Stdio::null())))
    }

    /// Starts a filter and waits until `-status` counts it. So the first to join is the owner.
    #[track_caller]
    pub fn join(&self, more: &str) -> Running {
        let running = self.status().number("running");
        let filter = self.start_with(more);
        self.wait_for_number("running", running + 1);
        filter
    }

    /// Feeds a filter, and waits until the owner has counted the lines.
    #[track_caller]
    pub fn feed(&self, filter: &mut Running, lines: &str) {
        let before = self.status().number("lines");
        filter.feed(lines);
        self.wait_for_number("lines", before + lines.lines().count());
    }

    #[track_caller]
    pub fn filter(&self, lines: &str) {
        let mut filter = self.start();
        filter.feed(lines);
        assert_eq!(filter.finish(), 0);
    }

    /// Runs a command that has to succeed; gives what it printed.
    #[track_caller]
    pub fn run_command(&self, flags: &str) -> String {
        let output = self.command(flags).stdin(Stdio::null()).output().unwrap();
        assert!(output.status.success(), "{flags}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn wait_for_status(&self, words: &str) {
        wait_until(words, || self.run_command("-status").contains(words));
    }

    #[track_caller]
    pub fn status(&self) -> Status {
        Status(self.run_command("-status -json"))
    }

    #[track_caller]
    pub fn wait_for_number(&self, name: &str, wanted: usize) {
        wait_until(&format!("{name} to be {wanted}"), || self.status().number(name) == wanted);
    }

    pub fn table(&self) -> Vec<String> {
        self.firewall.table(self.target[1])
    }

    #[track_caller]
    pub fn wait_for_table(&self, entries: &[&str]) {
        wait_until(&format!("{:?} to hold {entries:?}", self.target), || self.table() == entries);
    }

    pub fn write_table(&self, entries: &[&str]) {
        self.firewall.create_table(self.target[1], entries);
    }

    pub fn destroy_the_table(&self) {
        self.empty_the_table();
        self.firewall.remove(&format!("table.{}", self.target[1]));
    }

    pub fn empty_the_table(&self) {
        self.write_table(&[]);
    }

    pub fn messages_with(&self, words: &str) -> usize {
        self.log.messages().iter().filter(|message| message.text.contains(words)).count()
    }
}
