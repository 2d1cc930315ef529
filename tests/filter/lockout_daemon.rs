//! A configuration in the lockout daemon's style: helper programs, named pipe, log file, signals.

use crate::common::process::{run, Process};
use crate::common::scratch::Scratch;
use crate::common::state_file::{pass_time, DAY};
use crate::common::wait::wait_until;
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

    fn command(&self) -> Command {
        let mut command = Command::new(RLOCKOUT);
        command
            .args(["-spare", "-v", "-c"])
            .arg(self.0.path("conf"))
            .current_dir("/")
            .env("RLOCKOUT_LOG_SOCKET", "/nonexistent");
        command.stdin(Stdio::null()).stderr(Stdio::null());
        command
    }

    fn start(&self) -> Process {
        let flushes = self.calls("flush").len();
        let process = Process::spawn(&mut self.command());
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
    let lockout = Lockout::new("LOCKOUT_MIN 3600\nPENDING_MAX 3600\nEXPIRE_INTERVAL 1\n");
    let _daemon = lockout.start();
    lockout.write("203.0.113.5", 1);
    lockout.write("203.0.113.6", 1);
    lockout.write("203.0.113.5", 1);
    lockout.wait_for_log("Moved");
    lockout.write("203.0.113.5", 1);
    lockout.wait_for_log("Blocked");
    assert!(lockout.command().args(["-unblock", "203.0.113.5"]).status().unwrap().success());
    lockout.wait_for_log("Expired 203.0.113.5 from blocked after 00 00:0");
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

#[test]
fn a_filter_that_starts_while_expire_is_the_owner_gives_its_helper_the_live_bans() {
    let lockout = Lockout::new("");
    let block = |address: &str, length: &str| {
        let status = lockout.command().args(["-block", address, "-for", length]).status();
        assert!(status.unwrap().success());
    };
    block("203.0.113.5", "1w");
    block("203.0.113.6", "1h");
    pass_time(&lockout.0.path("state"), DAY);
    fs::remove_file(lockout.0.path("calls")).unwrap();

    // -expire stays the owner while its helper hangs.
    fs::write(lockout.0.path("hold"), "").unwrap();
    let waiting = r#"echo 'while [ -e "${0%/*}/hold" ]; do sleep 0.05; done' >>"$0""#;
    run(Command::new("sh").args(["-c", waiting]).arg(lockout.0.path("unblock")));
    let mut expire = Process::spawn(lockout.command().arg("-expire"));
    wait_until("UNBLOCK", || lockout.calls("unblock") == ["203.0.113.6"]);
    let _daemon = Process::spawn(&mut lockout.command());
    wait_until("the filter to join", || {
        let status = lockout.command().arg("-status").output().unwrap();
        status.stdout.starts_with(b"1 filter running")
    });
    fs::remove_file(lockout.0.path("hold")).unwrap();
    assert!(expire.wait().success());
    wait_until("BLOCK", || !lockout.calls("block").is_empty());
    assert_eq!(lockout.0.lines("calls"), ["unblock 203.0.113.6", "flush ", "block 203.0.113.5"]);
}
