//! The process that reads the log, as the kernel describes it.

use crate::common::filter::EX_CONFIG;
use crate::common::filter::EX_USAGE;
use crate::common::process::Process;
use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::wait::wait_until;
use crate::lab::{rsyslog, Host, Lab};
use std::io::Write;
use std::process::Stdio;

const NOBODY: u32 = 65534;
const NO_CAPABILITIES: &str = "0000000000000000";

struct Filter<'a> {
    host: &'a Host,
    process: Process,
}

impl<'a> Filter<'a> {
    /// `launcher` goes before the command. Returns once an address is blocked.
    fn start(host: &'a Host, launcher: &str, flags: &str) -> Self {
        Self::start_with_state(host, launcher, &format!("-state none {flags}"))
    }

    fn start_with_state(host: &'a Host, launcher: &str, flags: &str) -> Self {
        // Descriptor 9 stands for one that a careless parent leaves open.
        let script = format!(
            "echo $$ >/run/filter.pid
             exec {launcher} rlockout -nft lockout {flags} 9</etc/shadow"
        );
        let process = Process::spawn(
            host.command("sh").args(["-ec", &script]).stdin(Stdio::piped()).stderr(Stdio::null()),
        );
        let mut filter = Self { host, process };
        filter.block("203.0.113.7");
        filter
    }

    fn feed(&mut self, lines: &str) {
        self.process.0.stdin.as_mut().unwrap().write_all(lines.as_bytes()).unwrap();
    }

    fn block(&mut self, address: &str) {
        self.feed(&attacks(&[address]));
        rsyslog::wait_for_block(self.host, address);
    }

    fn reader(&self) -> String {
        self.host.sh("pgrep -P $(cat /run/filter.pid) -f 'child.* [r]eader'").trim().to_owned()
    }

    /// Kills the reader, and returns once the next one has got an address blocked.
    fn replace_reader(&mut self) {
        let reader = self.reader();
        self.host.sh(&format!("kill -KILL {reader}"));
        wait_until("the reader to be reaped", || !self.host.succeeds(&format!("kill -0 {reader}")));
        self.block("203.0.113.8");
    }

    fn reader_status(&self, field: &str) -> String {
        let script = format!("sed -n 's/^{field}://p' /proc/{}/status", self.reader());
        self.host.sh(&script).split_whitespace().collect::<Vec<&str>>().join(" ")
    }

    #[track_caller]
    fn assert_reader_is_confined_as(&self, uid: u32) {
        assert_eq!(self.reader_status("Uid"), format!("{uid} {uid} {uid} {uid}"));
        for set in ["CapEff", "CapPrm", "CapInh", "CapAmb"] {
            assert_eq!(self.reader_status(set), NO_CAPABILITIES, "{set}");
        }
        assert_eq!(self.reader_status("NoNewPrivs"), "1");
        assert_eq!(self.reader_status("Seccomp"), "2");
        // A machine in a container may have put a filter on every process.
        let inherited = self.host.sh("sed -n 's/^Seccomp_filters://p' /proc/self/status");
        let expected = inherited.trim().parse::<u32>().unwrap() + 1;
        assert_eq!(self.reader_status("Seccomp_filters"), expected.to_string());

        let folder = format!("/proc/{}/fd", self.reader());
        let kinds = self.host.sh(&format!("readlink {folder}/* | cut -d: -f1 | sort"));
        assert_eq!(kinds, "pipe\nsocket\n");
        // The kernel gives root the entries of a process that its own user may not trace.
        assert_eq!(self.host.sh(&format!("stat -c %u {folder}")), "0\n");
    }

    /// Gives everything that it logged as a warning or worse.
    fn finish(mut self) -> Vec<String> {
        drop(self.process.0.stdin.take());
        assert_eq!(self.process.wait().code(), Some(0));
        self.host.sh("logger -p user.warning the filter has exited");
        self.host.wait_for_text("/var/log/warnings", "the filter has exited");
        let log = self.host.read("/var/log/warnings");
        log.lines().filter(|line| line.contains("rlockout[")).map(str::to_owned).collect()
    }
}

fn logging_host(lab: &Lab) -> Host {
    let host = lab.host("server");
    host.sh("sed -i '/^_rlockout:/d' /etc/passwd");
    rsyslog::start(&host, "*.warning /var/log/warnings\n");
    host
}

fn add_user(host: &Host, name: &str, uid: u32, gid: u32) {
    host.sh(&format!("echo {name}:x:{uid}:{gid}::/nonexistent:/bin/false >>/etc/passwd"));
}

#[test]
#[ignore = "needs root"]
fn the_reader_is_confined_without_a_warning() {
    let lab = Lab::new();
    let host = logging_host(&lab);
    let filter = Filter::start(&host, "setpriv --groups 0,4", "");
    filter.assert_reader_is_confined_as(NOBODY);
    assert_eq!(filter.reader_status("Groups"), NOBODY.to_string());
    assert_eq!(filter.finish(), [""; 0]);
}

#[test]
#[ignore = "needs root"]
fn a_reader_that_is_started_again_is_confined_too() {
    let lab = Lab::new();
    let host = logging_host(&lab);
    let mut filter = Filter::start(&host, "", "");
    filter.replace_reader();
    filter.assert_reader_is_confined_as(NOBODY);
    let warnings = filter.finish();
    assert!(matches!(&warnings[..], [only] if only.contains("SIGKILL")), "{warnings:#?}");
}

#[test]
#[ignore = "needs root"]
fn the_reader_is_the_named_user_or_else_the_programs_own() {
    for (flags, uid, gid) in
        [("", 4001, 4002), ("-user reader", 4003, 4004), ("-c /run/user.conf", 4003, 4004)]
    {
        let lab = Lab::new();
        let host = logging_host(&lab);
        add_user(&host, "_rlockout", 4001, 4002);
        add_user(&host, "reader", 4003, 4004);
        host.write("/run/user.conf", "USER reader\n");
        let filter = Filter::start(&host, "", flags);
        filter.assert_reader_is_confined_as(uid);
        assert_eq!(filter.reader_status("Gid"), format!("{gid} {gid} {gid} {gid}"));
        assert_eq!(filter.finish(), [""; 0]);
    }
}

#[test]
#[ignore = "needs root"]
fn an_unknown_or_privileged_user_is_refused() {
    let lab = Lab::new();
    let host = lab.host("server");
    add_user(&host, "toor", 0, 0);
    host.write("/run/user.conf", "USER toor\n");
    for (flags, status, words) in [
        (["-user", "stranger"], EX_USAGE, "-user: there is no user stranger"),
        (["-user", "root"], EX_USAGE, "-user: root has user id 0"),
        (["-c", "/run/user.conf"], EX_CONFIG, "/run/user.conf:1: toor has user id 0"),
    ] {
        let output = host.command("rlockout").args(["-nft", "lockout"]).args(flags).output();
        let output = output.unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(status), "{complaint}");
        assert!(complaint.contains(words), "{complaint}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_root_that_cannot_change_user_warns_once_and_goes_on_blocking() {
    let lab = Lab::new();
    let host = logging_host(&lab);
    let mut filter = Filter::start(&host, "setpriv --bounding-set -setuid", "");
    filter.assert_reader_is_confined_as(0);
    filter.replace_reader();
    filter.assert_reader_is_confined_as(0);
    let mut warnings = filter.finish();
    warnings.retain(|line| !line.contains("the reader has ended"));
    let cause = "cannot change user: Operation not permitted";
    assert!(matches!(&warnings[..], [only] if only.contains(cause)), "{warnings:#?}");
}

#[test]
#[ignore = "needs root"]
fn without_root_the_reader_still_loses_capabilities_and_system_calls() {
    let lab = Lab::new();
    let host = logging_host(&lab);
    let launcher = "setpriv --reuid 4001 --regid 4001 --clear-groups \
                    --inh-caps +net_admin --ambient-caps +net_admin";
    let filter = Filter::start(&host, launcher, "");
    filter.assert_reader_is_confined_as(4001);
    assert_eq!(filter.finish(), [""; 0]);
}

#[test]
#[ignore = "needs root"]
fn without_proc_a_reader_is_started_again_after_the_program_is_removed() {
    let lab = Lab::new();
    let host = logging_host(&lab);
    host.sh("mkdir /run/copy; cp $(command -v rlockout) /run/copy");
    let hide = r#"unshare -m sh -c 'mount -t tmpfs none /proc; exec /run/copy/"$0" "$@"'"#;
    let mut filter = Filter::start(&host, hide, "");
    host.sh("rm /run/copy/rlockout");
    filter.replace_reader();
    filter.assert_reader_is_confined_as(NOBODY);
    assert_eq!(filter.reader_status("Name"), "rlockout");
}

#[test]
#[ignore = "needs root and python3"]
fn a_reader_that_cannot_be_resumed_is_replaced_and_half_a_line_does_not_count() {
    let lab = Lab::new();
    let host = logging_host(&lab);
    let mut filter = Filter::start_with_state(&host, "", "");
    let reader = filter.reader();
    // SIGCONT does not free a process that a debugger holds. Request 16 is PTRACE_ATTACH.
    let hold = format!(
        "import ctypes, os\nassert ctypes.CDLL(None).ptrace(16, {reader}, 0, 0) == 0\n\
         while os.WIFSTOPPED(os.waitpid({reader}, 0)[1]): pass"
    );
    let mut debugger = Process::spawn(host.command("python3").args(["-c", &hold]));
    wait_until("the reader to be held", || filter.reader_status("State").starts_with('t'));
    // For all that the filter knows, the first of these lines is the end of another.
    filter.feed(&attacks(&["203.0.113.9"]));
    host.wait_for_text("/var/log/warnings", "not protecting: stdin: the reader does not answer");
    let status = || host.sh("rlockout -nft lockout -status");
    wait_until("the fault", || status().contains("FAULT: stdin: the reader does not answer"));
    assert!(debugger.wait().success());
    filter.block("203.0.113.8");
    wait_until("the fault to clear", || !status().contains("FAULT"));
    assert!(!host.sh("nft list ruleset").contains("203.0.113.9"));
    filter.feed(&wrong_passwords("203.0.113.9", 1));
    rsyslog::wait_for_block(&host, "203.0.113.9");
}
