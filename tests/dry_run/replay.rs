//! Dry runs on files that are named: their order, their compression and their faults.

use crate::program::{command, failures, feed, run, Outcome};
use crate::replay_clock::yearless;
use crate::scratch::Scratch;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

const CLIENT: &str = "203.0.113.5";
const DAY: u64 = 86_400;
const NEW_YEAR_2022: u64 = 1_640_995_200;

struct Logs(Scratch);

impl Logs {
    fn new() -> Self {
        let scratch = Scratch::new();
        fs::set_permissions(scratch.path(""), Permissions::from_mode(0o755)).unwrap();
        Self(scratch)
    }

    /// Only its owner can read it, so root must open it before it becomes another user.
    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.0.path(name), bytes).unwrap();
        fs::set_permissions(self.0.path(name), Permissions::from_mode(0o600)).unwrap();
    }

    fn write_at(&self, name: &str, text: &str, seconds: u64) {
        self.write(name, text);
        let file = File::options().write(true).open(self.0.path(name)).unwrap();
        file.set_modified(UNIX_EPOCH + Duration::from_secs(seconds)).unwrap();
    }

    fn packed(&self, program: &str, text: &str) -> Vec<u8> {
        self.write("plain", text);
        let plain = File::open(self.0.path("plain")).unwrap();
        let output = Command::new(program).arg("-c").stdin(plain).output().expect(program);
        assert!(output.status.success());
        output.stdout
    }

    fn command(&self, words: &str) -> Command {
        let mut command = command(words);
        command.current_dir(self.0.path(""));
        command
    }

    fn run(&self, words: &str) -> Outcome {
        feed(self.command(words), "")
    }

    /// The files that `-explain` names, in its order.
    fn order(&self, names: &str) -> String {
        let mut names = self.run(&format!("-explain {names}")).columns(&[4]);
        names.dedup();
        names.join(" ")
    }
}

fn assert_fails(outcome: Outcome, status: i32, words: &str) {
    assert_eq!(outcome.status, status, "{}", outcome.stderr);
    assert!(outcome.stderr.contains(words), "{}", outcome.stderr);
}

#[test]
fn rotated_files_give_what_their_lines_would_in_order() {
    let logs = Logs::new();
    let parts = [0..2, 2..3, 3..4, 4..9].map(|seconds| failures(CLIENT, seconds));
    logs.write("log.10.gz", logs.packed("gzip", parts[0].trim_end()));
    logs.write("log.2", logs.packed("gzip", &parts[1]));
    logs.write("log.1.gz", parts[2].trim_end());
    logs.write("log", &parts[3]);
    logs.write("empty", "");
    let joined = run("-replay -ban 1h", parts.concat());
    let named = logs.run("-replay log log.1.gz log.10.gz empty log.2 ./log -ban 1h");
    assert_eq!(named.columns(&[0, 3]), ["2026-01-01T00:00:04Z 3600"]);
    assert_eq!(named.stderr, joined.stderr);
    assert_eq!(logs.run("log -n").columns(&[2]), [CLIENT]);
    let rows = logs.run("-explain log.1.gz log.10.gz").columns(&[0, 4]);
    assert_eq!(rows, ["1 log.10.gz", "2 log.10.gz", "1 log.1.gz"]);
    let rows = feed(logs.command("-explain - log.2"), &parts[2]).columns(&[0, 4]);
    assert_eq!(rows, ["1 log.2", "1 -"]);
    assert_eq!(run("-explain", &parts[1]).stdout.split('\t').count(), 4);
}

#[test]
fn the_times_in_the_files_outrank_their_names_and_a_stray_line() {
    let logs = Logs::new();
    logs.write("log", failures(CLIENT, [DAY]));
    logs.write("log.1", failures(CLIENT, [0, 2 * DAY, 2 * DAY + 1]));
    assert_eq!(logs.order("log.1 log"), "log log.1");
}

#[test]
fn files_without_stamps_go_by_their_names() {
    let logs = Logs::new();
    for oldest_first in ["log.10.gz log.2 log.0.bz2 log", "log-20251228.gz log-20260104 log"] {
        for name in oldest_first.split(' ') {
            logs.write(name, format!("Failed password for root from {CLIENT} port 1 ssh2\n"));
        }
        let reversed: Vec<&str> = oldest_first.rsplit(' ').collect();
        assert_eq!(logs.order(&format!("-tag sshd {}", reversed.join(" "))), oldest_first);
    }
}

#[test]
fn a_stamp_takes_its_year_from_the_time_of_its_file() {
    let logs = Logs::new();
    logs.write_at("a", &yearless("Jan  2 12:00", CLIENT), NEW_YEAR_2022 + 2 * DAY);
    logs.write_at("b", &yearless("Dec 30 12:00", CLIENT), NEW_YEAR_2022 + 60);
    logs.write_at("c", &yearless("Dec 31 12:00", CLIENT), NEW_YEAR_2022 - 365 * DAY);
    let days = ["2020-12-31", "2021-12-30", "2022-01-02"].map(|day| format!("{day}T12:00:04Z"));
    assert_eq!(logs.run("-replay a b c").columns(&[0]), days);
}

#[test]
fn copies_that_have_lost_their_times_stay_in_order() {
    for (minutes, days) in [
        (["Dec 30", "Jan  5", "Jan 20"], ["2020-12-30", "2021-01-05", "2021-01-20"]),
        (["Feb 27", "Feb 29", "Mar  1"], ["2020-02-27", "2020-02-29", "2020-03-01"]),
    ] {
        let logs = Logs::new();
        for (name, day) in ["c", "b", "a"].into_iter().zip(minutes) {
            let text = yearless(&format!("{day} 12:00"), CLIENT);
            logs.write_at(name, &text, NEW_YEAR_2022 + 10 * DAY);
        }
        let rows = logs.run("-replay a b c").columns(&[0]);
        assert_eq!(rows, days.map(|day| format!("{day}T12:00:04Z")));
    }
}

#[test]
fn a_file_that_took_most_of_a_year_to_fill_is_still_the_older() {
    let logs = Logs::new();
    logs.write_at("log.0", &yearless("Feb  1 12:00", CLIENT), NEW_YEAR_2022 - DAY);
    logs.write_at("log", &yearless("Dec 31 12:00", CLIENT), NEW_YEAR_2022 - 60);
    assert_eq!(logs.order("log log.0"), "log.0 log");
}

#[test]
fn any_name_is_only_a_name() {
    let logs = Logs::new();
    let packed = logs.packed("gzip", &failures(CLIENT, [0]));
    for (name, shown) in [(&b"--help"[..], "--help"), (b"a b;$c\t\n\xff", "a b;$c??\u{fffd}")] {
        fs::write(logs.0.path("").join(OsStr::from_bytes(name)), &packed).unwrap();
        let mut command = logs.command("-explain --");
        command.arg(OsStr::from_bytes(name));
        assert_eq!(feed(command, "").columns(&[4]), [shown]);
    }
}

#[test]
fn a_file_that_cannot_be_read_is_named_before_any_row() {
    let logs = Logs::new();
    logs.write("log", failures(CLIENT, 0..5));
    logs.write("journal", "LPKSHHRH");
    logs.write("log.0.bz2", "BZh91AY&SY");
    fs::create_dir(logs.0.path("folder")).unwrap();
    for (name, status, cause) in [
        ("missing", 74, "No such file"),
        ("folder", 74, "it is a directory"),
        ("journal", 65, "the input is a journal file"),
        ("log.0.bz2", 69, "it needs bzip2, which is not installed"),
    ] {
        let mut command = logs.command(&format!("-replay log {name}"));
        command.env("PATH", logs.0.path("folder"));
        let outcome = feed(command, "");
        assert_eq!(outcome.stdout, "");
        assert_fails(outcome, status, &format!("{name}: {cause}"));
    }
}

#[test]
fn the_decompressor_is_not_root_and_a_line_that_it_cuts_is_not_read() {
    let logs = Logs::new();
    logs.write("log.xz", b"\xfd7zXZ\0");
    let text = "\n".repeat(40_000) + failures(CLIENT, 0..2).trim_end();
    let script = format!("#!/bin/sh\nprintf %s '{text}'; echo \"$* as $(id -u).\" >&2; exit 1\n");
    logs.write("script", script);
    // A file that this process had open for writing could be busy in another test's child.
    let mut install = Command::new("install");
    install.args(["-m", "755", "script", "xz"]).current_dir(logs.0.path(""));
    assert!(install.status().unwrap().success());
    let mut command = logs.command("-explain log.xz");
    command.env("PATH", format!("{}:/usr/bin:/bin", logs.0.path("").display()));
    let outcome = feed(command, "");
    assert_eq!(outcome.stdout.lines().count(), 1);
    assert!(!outcome.stderr.contains("as 0."));
    assert_fails(outcome, 65, "log.xz: xz cannot unpack all of it (-dc as ");
}

fn reads_whole_archives_only(program: &str) {
    let logs = Logs::new();
    for lines in [5, 2000] {
        let text = failures(CLIENT, 0..lines);
        let packed = logs.packed(program, &text);
        logs.write("whole", &packed);
        assert_eq!(logs.run("-replay whole").stderr, run("-replay", &text).stderr);
        logs.write("cut", &packed[..packed.len() - 5]);
        assert_fails(logs.run("-replay cut"), 65, &format!("cut: {program} cannot unpack"));
        let joined = [text.as_bytes(), &packed, text.as_bytes()].concat();
        assert_fails(run("-replay", joined), 65, &format!("data at line {} ", lines + 1));
    }
}

#[test]
fn gzip_is_read() {
    reads_whole_archives_only("gzip");
}

#[test]
#[ignore = "needs bzip2, xz and zstd"]
fn bzip2_xz_and_zstd_are_read() {
    ["bzip2", "xz", "zstd"].into_iter().for_each(reads_whole_archives_only);
}
