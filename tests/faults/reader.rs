//! The processes that read the log: a filter's child, and a dry run. Linux's /proc shows them.

#![cfg(target_os = "linux")]

use crate::common::process::{run, Process};
use crate::common::setup::{Running, Setup, CLIENT};
use crate::common::sshd_log::wrong_passwords;
use crate::common::wait::{wait_for, wait_until};
use crate::common::RLOCKOUT;
use std::fs;
use std::process::{Command, Stdio};

/// The parent of a process that has not ended.
fn parent(pid: &str) -> Option<String> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    fields.next().filter(|state| *state != "Z").and(fields.next().map(String::from))
}

#[track_caller]
fn reader_of(filter: &Running) -> String {
    let is_reader = |pid: &String| {
        let arguments = fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        arguments.contains("\0reader\0") && parent(pid) == Some(filter.0.pid())
    };
    wait_for("a reader", || {
        let names = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
        names.filter_map(|name| name.into_string().ok()).find(is_reader)
    })
}

fn signal(pid: &str, name: &str) {
    run(Command::new("sh").args(["-c", r#"kill -s "$0" "$1""#, name, pid]));
}

fn status_field(pid: &str, name: &str) -> String {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap().trim().to_owned()
}

/// Gives the reader's pid. An idle filter leaves the reader alone once it has been quiet for a
/// second, and until then may resume it at any moment.
fn suspend_reader(filter: &Running) -> String {
    let reader = reader_of(filter);
    wait_until("the reader to stay stopped", || {
        signal(&reader, "STOP");
        std::thread::sleep(std::time::Duration::from_millis(1200));
        status_field(&reader, "State").starts_with('T')
    });
    reader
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
            signal(&reader, "KILL");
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

#[test]
fn a_suspended_reader_goes_on_in_the_middle_of_its_line_and_holds_up_no_exit() {
    let setup = Setup::new("");
    let mut filter = setup.join("");
    let lines = wrong_passwords(CLIENT, 2);
    let (first, rest) = lines.split_at(lines.len() - 20);
    filter.feed(first);
    setup.wait_for_number("lines", 1);
    let reader = suspend_reader(&filter);
    filter.feed(rest);
    // Nothing asks the filter here, so the waiting line alone must wake it.
    wait_until("the reader to go on", || !status_field(&reader, "State").starts_with('T'));
    setup.wait_for_number("failures", 2);

    suspend_reader(&filter);
    setup.status();
    wait_until("a command to wake it", || !status_field(&reader, "State").starts_with('T'));

    suspend_reader(&filter);
    filter.0.signal("TERM");
    assert!(filter.0.wait().success());
    assert_eq!(setup.messages_with("the reader"), 0);
}

#[test]
fn a_reader_is_started_again_after_an_upgrade_has_replaced_or_removed_the_program() {
    let setup = Setup::new("");
    let (program, usual) = (setup.scratch.path("program"), setup.command(""));
    run(Command::new("install").arg(RLOCKOUT).arg(&program));
    let mut command = Command::new(&program);
    command.args(usual.get_args()).envs(usual.get_envs().flat_map(|(name, it)| Some((name, it?))));
    let mut filter = Running(Process::spawn(command.stdin(Stdio::piped()).stderr(Stdio::null())));
    setup.feed(&mut filter, &wrong_passwords(CLIENT, 1));
    for is_replaced in [true, false] {
        fs::remove_file(&program).unwrap();
        if is_replaced {
            setup.write_script("program", "exit 1");
        }
        let reader = reader_of(&filter);
        signal(&reader, "KILL");
        wait_until("the reader to end", || parent(&reader).is_none());
        setup.feed(&mut filter, &wrong_passwords(CLIENT, 2));
        assert_eq!(status_field(&reader_of(&filter), "Name"), "rlockout");
    }
    assert_eq!((filter.finish(), setup.table()), (0, vec![CLIENT.to_owned()]));
}

#[test]
fn a_child_of_another_release_refuses() {
    let output = Command::new(RLOCKOUT).args(["--child", "0.0.0", "reader"]).output().unwrap();
    assert_eq!(output.status.code(), Some(76));
    assert!(String::from_utf8_lossy(&output.stderr).contains("another release: restart rlockout"));
}

#[test]
fn a_dry_run_reads_in_a_sandbox_with_or_without_a_decompressor() {
    let setup = Setup::new("");
    setup.append("old", &wrong_passwords(CLIENT, 3));
    setup.append("plain", &wrong_passwords(CLIENT, 3));
    run(Command::new("gzip").arg(setup.scratch.path("old")));
    // A machine in a container may have put a filter on every process.
    let filters = |pid: &str| status_field(pid, "Seccomp_filters").parse::<u32>().unwrap();
    for file in ["plain", "old.gz"] {
        let mut command = Command::new(RLOCKOUT);
        command.arg("-n").arg(setup.scratch.path(file)).arg("-").stdin(Stdio::piped());
        let rows = fs::File::create(setup.scratch.path("rows")).unwrap();
        let mut dry_run = Running(Process::spawn(command.stdout(rows)));
        wait_until("the sandbox", || filters(&dry_run.0.pid()) == filters("self") + 1);
        dry_run.feed(&wrong_passwords(CLIENT, 2));
        wait_until("a row", || setup.scratch.lines("rows").len() == 1);
        dry_run.0.signal("TERM");
        assert!(dry_run.0.wait().success());
    }
}

#[test]
fn a_dry_run_reads_more_archives_than_it_unpacks_at_once() {
    let setup = Setup::new("");
    let names: Vec<String> = (0..70).map(|number| format!("log.{number}")).collect();
    names.iter().for_each(|name| setup.append(name, &wrong_passwords(CLIENT, 1)));
    run(Command::new("gzip").args(&names).current_dir(setup.scratch.path("")));
    let archives = names.iter().map(|name| setup.scratch.path(&format!("{name}.gz")));
    assert_eq!(run(Command::new(RLOCKOUT).arg("-explain").args(archives)).lines().count(), 70);
}
