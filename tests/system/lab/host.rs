//! One host of the lab, with its own network, system folders and processes.

use super::hold_namespaces;
use crate::common::filter::EX_UNAVAILABLE;
use crate::common::process::{run, Process};
use crate::common::wait::{scaled_seconds, wait_until};
use crate::common::{PROJECT, RLOCKOUT};
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

/// Between namespaces an answer takes microseconds, so this much silence is a drop.
const SILENCE_SECONDS: u64 = 3;
/// The exit status of timeout(1) when time runs out.
pub const TIMED_OUT: i32 = 124;

#[derive(Clone, Copy)]
pub enum Family {
    V4,
    V6,
}

#[derive(Debug, PartialEq)]
pub enum Connection {
    Answered,
    Refused,
    Dropped,
}

/// Dropping a host ends its first process, and with that the kernel ends all the others.
pub struct Host {
    name: String,
    number: u8,
    holder: Process,
}

impl Host {
    pub(super) fn boot(name: &str, number: u8, folder: &Path) -> Self {
        let holder = hold_namespaces(
            Command::new("unshare")
                .args([
                    "--net",
                    "--mount",
                    "--uts",
                    "--ipc",
                    "--pid",
                    "--mount-proc",
                    "--kill-child",
                ])
                .args(["sh", &format!("{PROJECT}/tests/system/lab/boot.sh"), name])
                .arg(folder)
                .arg(RLOCKOUT),
        );
        Self { name: name.into(), number, holder }
    }

    pub(super) fn holder_pid(&self) -> String {
        self.holder.pid()
    }

    pub(super) fn join_network(&self) {
        self.sh(&format!(
            "echo 0 >/proc/sys/net/ipv6/conf/eth0/accept_dad
             ip address add {}/24 dev eth0
             ip address add {}/32 dev eth0
             ip link set eth0 up",
            self.address(Family::V4),
            self.address(Family::V6),
        ));
        // The kernel reports the carrier up to a second late, and IPv6 is silent until then.
        wait_until("the link", || self.sh("ip -6 address show dev eth0").contains("fe80::"));
    }

    pub fn address(&self, family: Family) -> String {
        match family {
            Family::V4 => format!("198.51.100.{}", self.number),
            Family::V6 => format!("2001:db8:{}::1", self.number),
        }
    }

    /// What a block of this host names, at the default prefix lengths.
    pub fn network(&self, family: Family) -> String {
        match family {
            Family::V4 => self.address(family),
            Family::V6 => format!("2001:db8:{}::/64", self.number),
        }
    }

    /// A command that will run on this host, in a bare environment.
    pub fn command(&self, program: &str) -> Command {
        let pid = self.holder_pid();
        let mut command = Command::new("nsenter");
        command
            .args(["--target", &pid, "--net", "--mount", "--uts", "--ipc"])
            .arg(format!("--pid=/proc/{pid}/ns/pid_for_children"))
            .arg(program)
            .env_clear()
            .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
            .stdin(Stdio::null());
        command
    }

    /// Runs a script that has to succeed, and returns its output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        run(self.command("sh").args(["-ec", script]))
    }

    pub fn succeeds(&self, script: &str) -> bool {
        self.command("sh").args(["-ec", script]).output().unwrap().status.success()
    }

    #[track_caller]
    pub fn write(&self, path: &str, text: &str) {
        let mut tee = Process::spawn(
            self.command("tee").arg(path).stdin(Stdio::piped()).stdout(Stdio::null()),
        );
        tee.0.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
        assert!(tee.wait().success(), "cannot write {path} on {}", self.name);
    }

    /// A file that is not there yet reads as empty.
    pub fn read(&self, path: &str) -> String {
        let output = self.command("cat").arg(path).output().unwrap();
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    #[track_caller]
    pub fn wait_for_text(&self, path: &str, text: &str) {
        wait_until(&format!("{text:?} in {}:{path}", self.name), || self.read(path).contains(text));
    }

    #[track_caller]
    pub fn wait_until_no_zombie(&self) {
        wait_until("zombies to be reaped", || !self.sh("ps -e -o state=").contains('Z'));
    }

    /// Runs a command with `-check`, whose exit status must agree with the report that it gives.
    #[track_caller]
    pub fn check(&self, command: &str) -> String {
        let output = self.sh(&format!("{command} 2>&1 && echo 0 || echo $?"));
        let (report, status) =
            output.split_at(output.trim_end().rfind('\n').map_or(0, |at| at + 1));
        let has_failed = report.lines().any(|line| line.starts_with("FAIL"));
        let wanted = if has_failed { EX_UNAVAILABLE } else { 0 };
        assert_eq!(status.trim(), wanted.to_string(), "{command}:\n{report}");
        report.to_owned()
    }

    /// Copies these files of `tests/common/stand-ins`, and those that they all need, into a folder.
    pub fn install_stand_ins(&self, names: &str, folder: &str) {
        self.sh(&format!(
            "cd '{PROJECT}/tests/common/stand-ins'; install {names} common.sh address.awk {folder}"
        ));
    }

    /// Opens a TCP connection and closes it without sending anything.
    pub fn connect(&self, address: &str, port: u16) -> Connection {
        let connect = format!("exec 3<>/dev/tcp/{address}/{port}");
        let output = self
            .command("timeout")
            .args([&scaled_seconds(SILENCE_SECONDS), "bash", "-c", &connect])
            .output()
            .unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        match output.status.code() {
            Some(0) => Connection::Answered,
            Some(TIMED_OUT) => Connection::Dropped,
            _ if complaint.contains("Connection refused") => Connection::Refused,
            _ => panic!("{} cannot reach {address}: {complaint}", self.name),
        }
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for log in ["/var/log/auth.log", "/var/log/syslog"] {
                println!("--- {}:{log}\n{}", self.name, self.read(log));
            }
        }
    }
}
