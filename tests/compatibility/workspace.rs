//! The folder in which the commands of one case run: the first release's files, a stand-in for each
//! BSD firewall, and a socket in place of syslog.

use crate::common::log_socket::{LogSocket, Message};
use crate::common::process::{run, Process};
use crate::common::scratch::Scratch;
use crate::common::stand_in::StandIn;
use crate::common::wait::scaled_seconds;
use crate::common::RLOCKOUT;
use crate::first_release::FOLDER;
use crate::state_files::format_1_saved_ago;
use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Command, Stdio};

pub struct Workspace {
    /// Each with the variable that names its tool.
    firewalls: [(&'static str, StandIn); 3],
    scratch: Scratch,
    log: LogSocket,
    messages_seen: usize,
    /// The first release has no `-spare`, and ends no connection without `-kill`.
    has_spare: bool,
}

impl Workspace {
    /// Runs today's build, unless the first release's is given.
    pub fn new(first_release: Option<&Path>) -> Self {
        let scratch = Scratch::new();
        run(Command::new("sh")
            .args(["-c", r#"install -m 644 "$0"/files/* ."#, FOLDER])
            .current_dir(scratch.path("")));
        for (name, minutes) in [("a-minute-old.state", 1), ("three-hours-old.state", 180)] {
            fs::write(scratch.path(name), format_1_saved_ago(minutes * 60_000)).unwrap();
        }
        fs::create_dir(scratch.path("bin")).unwrap();
        let program = first_release.unwrap_or(Path::new(RLOCKOUT));
        symlink(program, scratch.path("bin/rlockout")).unwrap();
        let link = |folder, table, firewall: StandIn| {
            firewall.create_table(table, &[]);
            symlink(firewall.path().parent().unwrap(), scratch.path(folder)).unwrap();
            firewall
        };
        let firewalls = [
            ("PFCTL", link("pf", "lockout", StandIn::pf())),
            ("NPFCTL", link("npf", "lockout", StandIn::npf())),
            ("IPFW_TOOL", link("ipfw", "0", StandIn::freebsd_ipfw())),
        ];
        let has_spare = first_release.is_none();
        Self { firewalls, scratch, log: LogSocket::new(), messages_seen: 0, has_spare }
    }

    /// Gives what a shell command did, in the lines of a transcript.
    pub fn run(&mut self, command: &str) -> Vec<String> {
        let spare = Some("-spare").filter(|_| self.has_spare);
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &format!("{}\n{command}", include_str!("prelude.sh"))])
            .current_dir(self.scratch.path(""))
            .env_clear()
            .env("PATH", format!("{}:/usr/bin:/bin", self.scratch.path("bin").display()))
            .env("TZ", "UTC")
            .env("RLOCKOUT_LOG_SOCKET", self.log.path())
            .env("TIMEOUT", scaled_seconds(30))
            .env("SPARE", spare.unwrap_or(""))
            .envs(self.firewalls[0].1.environment())
            .envs(self.firewalls.iter().map(|(variable, firewall)| (variable, firewall.path())))
            .stdin(Stdio::null())
            .stdout(File::create(self.scratch.path("stdout")).unwrap())
            .stderr(File::create(self.scratch.path("stderr")).unwrap());
        let status = Process::spawn(&mut shell).wait().code().expect("an exit, not a signal");

        let messages = self.log.messages().split_off(self.messages_seen);
        self.messages_seen += messages.len();
        let mut logged: Vec<_> = messages.iter().filter_map(fixed_part).collect();
        // Addresses that are sent together are announced in any order.
        logged.sort();
        // How often a fault is logged is not fixed.
        logged.dedup_by(|next, last| next == last && next.ends_with("..."));

        let is_replay = command.contains("-replay");
        let row = |line: &String| format!("| {}", mask_times(line, is_replay));
        let rows = self.scratch.lines("stdout");
        rows.iter().map(row).chain(logged).chain([format!("exit {status}")]).collect()
    }

    /// Of the latest command. Its wording is not promised.
    pub fn stderr(&self) -> Vec<String> {
        self.scratch.lines("stderr")
    }
}

/// As much of a message as the first release's manual fixes, under DIAGNOSTICS.
fn fixed_part(Message { priority, text }: &Message) -> Option<String> {
    let starts_with_any = |forms: &[&str]| forms.iter().any(|form| text.starts_with(form));
    let part = if text.starts_with("still blocking ") {
        // The seconds that are left depend on the machine's speed.
        let (before, after) = text.split_once(" for ")?;
        format!("{before} for N {}", after.split_once(' ')?.1)
    } else if starts_with_any(&["blocked ", "unblocked ", "following the collector: "]) {
        text.clone()
    } else if starts_with_any(&["not protecting: ", "cannot block "]) {
        format!("{}: ...", text.split_once(": ")?.0)
    } else if *priority == libc::LOG_DAEMON | libc::LOG_ERR {
        "...".to_owned()
    } else {
        return None;
    };
    Some(format!("log <{priority}> {part}"))
}

/// Turns the digits of each time into zeros. In a replay only the year depends on today's date.
fn mask_times(line: &str, is_replay: bool) -> String {
    let mut bytes = line.as_bytes().to_vec();
    for form in ["0000-00-00T00:00:00", "0000-00-00 00:00"].map(str::as_bytes) {
        let masked = if is_replay { &form[..4] } else { form };
        let zeroed = |byte: &u8| if byte.is_ascii_digit() { b'0' } else { *byte };
        for (start, window) in line.as_bytes().windows(form.len()).enumerate() {
            if window.iter().map(zeroed).eq(form.iter().copied()) {
                bytes[start..start + masked.len()].copy_from_slice(masked);
            }
        }
    }
    String::from_utf8(bytes).unwrap()
}
