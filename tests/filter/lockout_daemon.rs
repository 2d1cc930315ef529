//! A configuration in the lockout daemon's style: helper programs, named pipe, log file, signals.

use crate::common::process::Process;
use crate::common::scratch::Scratch;
use crate::common::wait::{scaled_seconds, wait_until};
use crate::common::{PROJECT, RLOCKOUT};
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::process::{Command, Stdio};

struct Lockout(Scratch);

impl Lockout {
    fn new(more: &str) -> Self {
        let scratch = Scratch::new();
        // Copied by another process: a file that this one held open for writing might not run.
        for name in ["flush", "block", "unblock"] {
            let recorder = format!("{PROJECT}/tests/common/stand-ins/lockout-helper");
            assert!(Command::new("install")
                .args(["-m", "755", &recorder])
                .arg(scratch.path(name))
                .status()
                .unwrap()
                .success());
        }
        let files = ["state", "log", "pipe"]
            .map(|name| format!("{name} “{}”\n", scratch.path(name).display()))
            .concat();
        let text = format!("FLUSH “./flush”\nBLOCK “./block”\nUNBLOCK “./unblock”\n{files}RULE “bad:2:^bad .*from ”\n{more}");
        let mut file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o644)
            .open(scratch.path("conf"))
            .unwrap();
        file.write_all(text.as_bytes()).unwrap();
        Self(scratch)
    }

    fn start(&self) -> Process {
        let flushes = self.calls("flush").len();
        let mut command = Command::new(RLOCKOUT);
        command
            .args(["-spare", "-v", "-c"])
            .arg(self.0.path("conf"))
            .current_dir("/")
            .env("RLOCKOUT_LOG_SOCKET", "/nonexistent");
        let process = Process::spawn(command.stdin(Stdio::null()).stderr(Stdio::null()));
        wait_until("FLUSH", || self.calls("flush").len() > flushes);
        process
    }

    /// Each time as a new writer.
    fn write(&self, address: &str, times: usize) {
        let mut pipe = OpenOptions::new().write(true).open(self.0.path("pipe")).unwrap();
        pipe.write_all(format!("bad thing from {address}\n").repeat(times).as_bytes()).unwrap();
    }

    fn calls(&self, helper: &str) -> Vec<String> {
        self.0
            .lines("calls")
            .iter()
            .filter_map(|call| Some(call.strip_prefix(helper)?.trim().to_owned()))
            .collect()
    }

    #[track_caller]
    fn wait_for_log(&self, words: &str) {
        wait_until(words, || self.0.lines("log").iter().any(|line| line.contains(words)));
    }
}

#[test]
fn an_address_goes_from_pending_to_blocked_and_out_again() {
    let seconds = scaled_seconds(2);
    let lockout =
        Lockout::new(&format!("LOCKOUT_MIN {seconds}\nPENDING_MAX {seconds}\nEXPIRE_INTERVAL 1\n"));
    let _daemon = lockout.start();
    lockout.write("203.0.113.5", 1);
    lockout.write("203.0.113.6", 1);
    lockout.write("203.0.113.5", 1);
    lockout.wait_for_log("Moved");
    lockout.write("203.0.113.5", 1);
    lockout.wait_for_log("Expired 203.0.113.5 from blocked after 00 00:0");
    lockout.wait_for_log("Expired 203.0.113.6 from pending after 00 00:0");
    let log = lockout.0.lines("log");
    assert_eq!(
        log[..5].iter().map(|line| &line[16..]).collect::<Vec<_>>(),
        [
            "Added 203.0.113.5 to pending (matched bad)",
            "Added 203.0.113.6 to pending (matched bad)",
            "Pending 203.0.113.5 (matched bad)",
            "Moved 203.0.113.5 to blocked (matched bad)",
            "Blocked 203.0.113.5 (matched bad)",
        ]
    );
    assert_eq!(lockout.0.lines("calls"), ["flush ", "block 203.0.113.5", "unblock 203.0.113.5"]);
}

#[test]
fn after_flush_the_live_bans_are_put_back_in_capped_lists() {
    let lockout = Lockout::new("MAX_ARGS 2\n");
    let mut daemon = lockout.start();
    (1..=5).for_each(|host| lockout.write(&format!("203.0.113.{host}"), 2));
    lockout.wait_for_log("Moved 203.0.113.5");
    daemon.signal("TERM");
    assert!(daemon.wait().success());
    fs::remove_file(lockout.0.path("calls")).unwrap();
    let _daemon = lockout.start();
    wait_until("three calls", || lockout.calls("block").len() == 3);
    let sizes: Vec<usize> =
        lockout.0.lines("calls").iter().map(|call| call.split_whitespace().count() - 1).collect();
    assert_eq!(sizes, [0, 2, 2, 1]);
}

#[test]
fn sighup_reopens_the_log_and_sigusr1_dumps_both_lists() {
    let lockout = Lockout::new("");
    let daemon = lockout.start();
    lockout.write("203.0.113.6", 1);
    lockout.write("203.0.113.5", 2);
    lockout.wait_for_log("Moved");
    fs::rename(lockout.0.path("log"), lockout.0.path("log.1")).unwrap();
    daemon.signal("HUP");
    wait_until("a new log", || lockout.0.path("log").exists());
    daemon.signal("USR1");
    lockout.wait_for_log("203.0.113.5");
    let dump: Vec<String> = lockout
        .0
        .lines("log")
        .iter()
        .map(|line| line[13..].split_whitespace().take(3).collect::<Vec<_>>().join(" "))
        .collect();
    assert_eq!(
        dump,
        ["Pending (1 entries)", "203.0.113.6 1 00", "Blocked (1 entries)", "203.0.113.5 2 00"]
    );
}

#[test]
fn a_dry_run_touches_none_of_it() {
    let lockout = Lockout::new("");
    fs::write(lockout.0.path("input"), "bad thing from 203.0.113.5\n".repeat(2)).unwrap();
    let input = fs::File::open(lockout.0.path("input")).unwrap();
    let output = Command::new(RLOCKOUT)
        .args(["-n", "-c"])
        .arg(lockout.0.path("conf"))
        .stdin(input)
        .output()
        .unwrap();
    let seconds: u32 =
        String::from_utf8(output.stdout).unwrap().split('\t').nth(3).unwrap().parse().unwrap();
    assert!((3 * 86_400..=5 * 86_400).contains(&seconds));
    assert!(["calls", "log", "pipe", "state"].iter().all(|name| !lockout.0.path(name).exists()));
}
