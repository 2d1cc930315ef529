//! SIGKILL, which BSD syslogd sends to its child at moments of its own choosing.

use crate::common::process::Process;
use crate::common::random::Random;
use crate::common::setup::{Running, Setup, CLIENT};
use crate::common::sshd_log::{attacks, many_addresses};
use crate::common::wait::wait_until;
use crate::common::{PROJECT, RLOCKOUT};
use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::symlink;
use std::process::{Command, Stdio};
use std::time::Duration;

fn saved_bans(setup: &Setup) -> BTreeSet<String> {
    let ban =
        |line: &String| Some(line.strip_prefix("block ")?.split_once(" banned ")?.0.to_owned());
    setup.scratch.lines("folder/state").iter().filter_map(ban).collect()
}

/// Kills ten filters in turn, which share a state file. Gives how many bans they saved.
fn kill_ten(seed: u64) -> usize {
    let (setup, mut random) = (Setup::new("-ban 1h"), Random::new(seed));
    // Gives `-status` a file to open, however early the first kill comes.
    setup.filter(&attacks(&["203.0.113.5"]));
    let mut saved = saved_bans(&setup);
    for round in 0..10 {
        let mut filter = setup.start();
        // On a slow machine every kill would otherwise come during the start.
        if round % 2 == 1 {
            setup.wait_for_number("running", 1);
        }
        for offender in many_addresses(round * 4..round * 4 + 1 + random.below(4) as u32) {
            filter.feed(&attacks(&[offender]));
            // Saving takes microseconds and the tool milliseconds, so every scale gets its share.
            let scale = 64 << random.below(11);
            std::thread::sleep(Duration::from_micros(random.below(scale) as u64));
        }
        filter.kill();

        setup.run_command("-status");
        let before = std::mem::replace(&mut saved, saved_bans(&setup));
        for ban in before.into_iter().chain(setup.table()).chain(setup.log.blocked()) {
            assert!(saved.contains(&ban), "seed {seed}, round {round}: {ban} is not saved");
        }
        let (announced, table) = (setup.log.blocked(), setup.table());
        assert!(announced.iter().all(|ban| table.contains(ban)), "seed {seed}, round {round}");
    }
    setup.filter("");
    assert_eq!(BTreeSet::from_iter(setup.table()), saved_bans(&setup), "seed {seed}");
    assert_eq!(setup.messages_with("damaged"), 0);
    let files = fs::read_dir(setup.scratch.path("folder")).unwrap();
    let mut names = files.map(|file| file.unwrap().file_name().into_string().unwrap());
    assert_eq!(names.find(|name| name.ends_with(".sock")), None, "seed {seed}");
    saved.len() - 1
}

#[test]
#[ignore = "takes over ten seconds"]
fn no_ban_is_lost_to_200_kills() {
    let bans: usize = (0..20).map(kill_ten).sum();
    assert!(bans >= 20, "only {bans} bans: the kills came too early to show anything");
}

/// The tool outlives the filter and acts on what it got. Half an address is someone else's.
#[test]
fn a_kill_never_leaves_the_tool_half_an_address() {
    let setup = Setup::new("");
    let tool = setup.scratch.path("late-reader");
    symlink(format!("{PROJECT}/tests/common/stand-ins/late-reader"), &tool).unwrap();
    let start = |tool: &str| {
        let mut command = Command::new(RLOCKOUT);
        command.args(["-pf", "lockout", "-ban", "1h", "-tool", tool, "-state"]).arg(setup.state());
        command.envs(setup.firewall.environment()).env("RLOCKOUT_LOG_SOCKET", setup.log.path());
        Running(Process::spawn(command.stdin(Stdio::piped()).stderr(Stdio::null())))
    };
    // The next start puts these back in one call, which is more than a pipe holds.
    let offenders: Vec<String> =
        many_addresses(0..1 << 16).into_iter().filter(|it| it.len() == 13).take(8000).collect();
    let mut first = start("true");
    first.feed(&attacks(&offenders));
    assert_eq!(first.finish(), 0);

    let second = start(tool.to_str().unwrap());
    wait_until("the tool to be called", || setup.scratch.path("started").exists());
    second.kill();
    fs::write(setup.scratch.path("go"), "").unwrap();
    wait_until("the tool to read", || setup.scratch.path("input").exists());
    let given = setup.scratch.lines("input");
    assert!(given.len() < offenders.len() - 1, "the pipe took the whole batch");
    assert_eq!(given.iter().find(|address| !offenders.contains(address)), None);
}

#[test]
fn status_answers_when_the_filter_is_killed_under_it() {
    let setup = Setup::new("-ban 1h");
    setup.filter(&attacks(&[CLIENT]));
    for milliseconds in [0, 1, 4, 16, 64, 256] {
        let filter = setup.join("");
        // A stopped filter leaves the question unread, and so its death resets the connection.
        filter.0.signal("STOP");
        let mut status = Process::spawn(setup.command("-status").stdout(Stdio::piped()));
        std::thread::sleep(Duration::from_millis(milliseconds));
        filter.kill();
        assert!(status.wait().success(), "after {milliseconds} ms");
        let text = std::io::read_to_string(status.0.stdout.take().unwrap()).unwrap();
        assert!(text.starts_with("No filter is running") && text.contains(CLIENT), "{text}");
    }
}
