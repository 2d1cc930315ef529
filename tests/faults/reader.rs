//! The filter's child process, which reads the log. Linux's /proc is how the test finds it.

#![cfg(target_os = "linux")]

use crate::common::process::run;
use crate::common::setup::{Running, Setup, CLIENT};
use crate::common::sshd_log::wrong_passwords;
use crate::common::wait::{wait_for, wait_until};
use std::fs;
use std::process::Command;

/// The parent of a process that has not ended.
fn parent(pid: &str) -> Option<String> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    fields.next().filter(|state| *state != "Z").and(fields.next().map(String::from))
}

/// Waits until the filter runs no tool, and so has one child.
#[track_caller]
fn reader_of(filter: &Running) -> String {
    wait_for("a single child", || {
        let names = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
        let pids = names.filter_map(|name| name.into_string().ok());
        let children: Vec<_> = pids.filter(|pid| parent(pid) == Some(filter.0.pid())).collect();
        <[String; 1]>::try_from(children).ok().map(|[reader]| reader)
    })
}

#[test]
fn a_killed_reader_is_started_again_by_the_owner_and_by_a_second_filter() {
    for is_second in [false, true] {
        let setup = Setup::new("");
        let _owner = is_second.then(|| setup.join(""));
        let mut filter = setup.join("");
        for _ in 0..2 {
            setup.feed(&mut filter, &wrong_passwords(CLIENT, 2));
            let reader = reader_of(&filter);
            run(Command::new("sh").args(["-c", r#"kill -s KILL "$0""#, &reader]));
            wait_until("the reader to end", || parent(&reader).is_none());
        }
        filter.feed(&wrong_passwords(CLIENT, 1));
        assert_eq!(filter.finish(), 0);
        assert_eq!(setup.table(), [CLIENT]);
        let status = setup.status();
        assert_eq!((status.number("failures"), status.number("lines")), (5, 5));
    }
}

/// One that stayed would take lines from the next filter on a named pipe.
#[test]
fn the_reader_ends_with_a_killed_filter_though_the_input_is_open() {
    let setup = Setup::new("");
    let mut filter = setup.join("");
    setup.feed(&mut filter, &wrong_passwords(CLIENT, 1));
    let reader = reader_of(&filter);
    let _input = filter.0 .0.stdin.take();
    filter.kill();
    wait_until("the reader to end", || parent(&reader).is_none());
}
