//! Checks on an installed copy.

use crate::common::process::run;
use crate::common::scratch::Scratch;
use crate::common::sshd_log::{attacks, wrong_passwords};
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

/// Runs the program in an empty folder and environment, where it has only what is compiled in.
#[track_caller]
pub fn assert_finds_a_guesser(program: &Path) {
    let scratch = Scratch::new();
    let log = scratch.path("log");
    fs::write(&log, wrong_passwords("203.0.113.8", 4) + &attacks(&["203.0.113.7"])).unwrap();
    let rows = run(Command::new(program)
        .arg("-n")
        .env_clear()
        .current_dir(scratch.path(""))
        .stdin(File::open(log).unwrap()));
    assert_eq!(rows.lines().count(), 1, "{rows}");
    assert!(rows.contains("\tblock\t203.0.113.7\t"), "{rows}");
}

/// What find(1) prints for these arguments, sorted.
pub fn find(folder: &Path, arguments: &[&str]) -> Vec<String> {
    let listing = run(Command::new("find").arg(folder).args(arguments));
    let mut lines: Vec<_> = listing.lines().map(String::from).collect();
    lines.sort();
    lines
}
