//! A state file never has two owners, and commands reach the one that it has.

use crate::common::filter::EX_UNAVAILABLE;
use crate::common::process::Process;
use crate::common::setup::{Running, Setup, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::wait::wait_until;
use std::fs;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

/// `-unblock` must reach the filter, or the address's next failure would bring its ban back.
#[track_caller]
fn assert_commands_reach(setup: &Setup, mut filter: Running) {
    assert_eq!(setup.status().number("running"), 1);
    setup.run_command("-unblock 203.0.113.5");
    filter.feed(&(wrong_passwords(CLIENT, 1) + &attacks(&[OTHER])));
    assert_eq!(filter.finish(), 0);
    assert_eq!(setup.table(), [OTHER]);
}

/// An owner that waits for a slow disk at its exit has its lock, and listens no more.
#[test]
fn a_filter_waits_for_a_lock_that_is_held_and_keeps_its_lines_meanwhile() {
    let setup = Setup::new("-ban 1h");
    let old = setup.join("");
    old.0.signal("STOP");
    fs::remove_file(setup.scratch.path("folder/state.sock")).unwrap();
    let mut filter = setup.start();
    filter.feed(&attacks(&[CLIENT]));
    setup.log.wait_for("the filter that owns it does not answer; end it, and this one takes over");
    assert!(setup.table().is_empty());
    old.kill();
    setup.wait_for_table(&[CLIENT]);
    assert_commands_reach(&setup, filter);
}

#[test]
#[ignore = "waits for the commands' deadline"]
fn no_command_reports_success_beside_an_owner_that_it_cannot_reach() {
    let setup = Setup::new("-ban 1h");
    let old = setup.join("");
    old.0.signal("STOP");
    fs::remove_file(setup.scratch.path("folder/state.sock")).unwrap();
    let commands = ["-status", "-unblock 203.0.113.5", "-expire"].map(|it| setup.start_with(it));
    assert_eq!(commands.map(|it| it.finish()), [EX_UNAVAILABLE; 3]);
}

#[test]
fn commands_reach_a_filter_whose_files_have_been_removed() {
    for removed in ["folder", "folder/state.sock", "folder/state.lock", "folder/state"] {
        let setup = Setup::new("-ban 1h");
        let mut filter = setup.join("");
        setup.feed(&mut filter, &attacks(&[CLIENT]));
        setup.wait_for_table(&[CLIENT]);
        // Renaming takes all of a folder at once, whatever the filter is writing there.
        fs::rename(setup.scratch.path(removed), setup.scratch.path("removed")).unwrap();
        assert_commands_reach(&setup, filter);
        assert_eq!(setup.status().blocked(), [(OTHER.into(), Some(3600))], "{removed}");
    }
}

#[test]
fn a_filter_that_exits_writes_a_removed_state_file_again() {
    let setup = Setup::new("-ban 1h");
    setup.filter(&attacks(&[CLIENT]));
    let filter = setup.join("");
    fs::rename(setup.scratch.path("folder"), setup.scratch.path("removed")).unwrap();
    assert_eq!(filter.finish(), 0);
    assert_eq!(setup.status().blocked(), [(CLIENT.into(), Some(3600))]);
}

#[test]
fn commands_and_a_second_filter_reach_a_filter_that_can_write_nothing() {
    let setup = Setup::new("-ban 1h");
    fs::write(setup.scratch.path("folder"), "a file, where a directory should be").unwrap();
    let (mut filter, mut second) = (setup.join(""), setup.join(""));
    setup.feed(&mut filter, &wrong_passwords(CLIENT, 3));
    second.feed(&wrong_passwords(CLIENT, 2));
    assert_eq!(second.finish(), 0);
    assert_eq!(setup.table(), [CLIENT]);
    assert_commands_reach(&setup, filter);
}

#[test]
fn what_a_stalled_follower_ignores_is_not_blocked_after_a_takeover() {
    let setup = Setup::new("");
    let (owner, mut second) = (setup.join(""), setup.join(""));
    let stalled = setup.join("-ignore 203.0.113.5");
    stalled.0.signal("STOP");
    owner.kill();
    second.feed(&attacks(&[CLIENT, OTHER]));
    setup.wait_for_table(&[OTHER]);
    stalled.0.signal("CONT");
    setup.wait_for_number("running", 2);
    assert_eq!((stalled.finish(), second.finish()), (0, 0));
    assert_eq!(setup.firewall.sorted("stdin"), [OTHER]);
    let mut left = Vec::from_iter(fs::read_dir(setup.scratch.path("folder")).unwrap().flatten());
    left.retain(|entry| entry.file_name().to_string_lossy().contains("filter"));
    assert!(left.is_empty(), "{left:?}");
}

/// The processor time that a process has used, in the kernel's ticks.
#[cfg(target_os = "linux")]
fn ticks(pid: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let fields = status.rsplit_once(')').unwrap().1.split_whitespace();
    fields.skip(11).take(2).map(|it| it.parse::<u64>().unwrap()).sum()
}

#[test]
fn out_of_descriptors_the_owner_says_so_and_neither_spins_nor_stops() {
    let setup = Setup::new("");
    let plain = setup.command("");
    let mut limited = Command::new("sh");
    limited.args(["-c", r#"ulimit -n 40 && exec "$0" "$@""#]).arg(plain.get_program());
    limited.args(plain.get_args()).envs(plain.get_envs().map(|(name, it)| (name, it.unwrap())));
    let process = Process::spawn(limited.stdin(Stdio::piped()));
    let mut filter = Running(process);
    setup.wait_for_number("running", 1);

    let call = |_| UnixStream::connect(setup.scratch.path("folder/state.sock")).unwrap();
    let callers = Vec::from_iter((0..60).map(call));
    setup.log.wait_for("cannot accept a caller: Too many open files");
    #[cfg(target_os = "linux")]
    {
        let before = ticks(&filter.0.pid());
        std::thread::sleep(std::time::Duration::from_secs(2));
        assert!(ticks(&filter.0.pid()) - before < 20, "it spins");
    }
    drop(callers);
    wait_until("the fault to clear", || setup.messages_with("\"socket\" has cleared") > 0);
    filter.feed(&attacks(&[CLIENT]));
    assert_eq!(filter.finish(), 0);
    assert_eq!(setup.table(), [CLIENT]);
}
