//! SIGKILL, which BSD syslogd sends to its child at moments of its own choosing.

use crate::common::dice::Dice;
use crate::common::filter::sparing;
use crate::common::process::Process;
use crate::common::site::{Running, Site, CLIENT};
use crate::common::sshd_log::{attacks, many_addresses};
use crate::common::wait::wait_until;
use crate::common::{PROJECT, RLOCKOUT};
use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::symlink;
use std::process::{Command, Stdio};
use std::time::Duration;

fn saved_bans(site: &Site) -> BTreeSet<String> {
    let ban =
        |line: &String| Some(line.strip_prefix("block ")?.split_once(" banned ")?.0.to_owned());
    site.scratch.lines("folder/state").iter().filter_map(ban).collect()
}

/// Kills ten filters in turn, which share a state file. Gives how many bans they saved.
fn kill_ten(seed: u64) -> usize {
    let (site, mut dice) = (Site::new("-ban 1h"), Dice::new(seed));
    // Gives `-status` a file to open, however early the first kill comes.
    site.filter(&attacks(&["203.0.113.5"]));
    let mut saved = saved_bans(&site);
    for round in 0..10 {
        let mut filter = site.start();
        // On a slow machine every kill would otherwise come during the start.
        if round % 2 == 1 {
            site.wait_for_number("running", 1);
        }
        for offender in many_addresses(round * 4..round * 4 + 1 + dice.below(4) as u32) {
            filter.feed(&attacks(&[offender]));
            // Saving takes microseconds and the tool milliseconds, so every scale gets its share.
            let scale = 64 << dice.below(11);
            std::thread::sleep(Duration::from_micros(dice.below(scale) as u64));
        }
        filter.kill();

        site.operate("-status");
        let before = std::mem::replace(&mut saved, saved_bans(&site));
        for ban in before.into_iter().chain(site.table()).chain(site.log.blocked()) {
            assert!(saved.contains(&ban), "seed {seed}, round {round}: {ban} is not saved");
        }
        let (announced, table) = (site.log.blocked(), site.table());
        assert!(announced.iter().all(|ban| table.contains(ban)), "seed {seed}, round {round}");
    }
    site.filter("");
    assert_eq!(BTreeSet::from_iter(site.table()), saved_bans(&site), "seed {seed}");
    assert_eq!(site.messages_with("damaged"), 0);
    let files = fs::read_dir(site.scratch.path("folder")).unwrap();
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
    let site = Site::new("");
    let tool = site.scratch.path("late-reader");
    symlink(format!("{PROJECT}/tests/common/stand-ins/late-reader"), &tool).unwrap();
    let start = |tool: &str| {
        let mut command = Command::new(RLOCKOUT);
        command.args(["-pf", "lockout", "-ban", "1h", "-tool", tool, "-state"]).arg(site.state());
        command.args(sparing("")).env("RLOCKOUT_LOG_SOCKET", site.log.path());
        Running(Process::spawn(command.stdin(Stdio::piped()).stderr(Stdio::null())))
    };
    // The next start puts these back in one call, which is more than a pipe holds.
    let offenders: Vec<String> =
        many_addresses(0..1 << 16).into_iter().filter(|it| it.len() == 13).take(8000).collect();
    let mut first = start("true");
    first.feed(&attacks(&offenders));
    assert_eq!(first.finish(), 0);

    let second = start(tool.to_str().unwrap());
    wait_until("the tool to be called", || site.scratch.path("started").exists());
    second.kill();
    fs::write(site.scratch.path("go"), "").unwrap();
    wait_until("the tool to read", || site.scratch.path("input").exists());
    let given = site.scratch.lines("input");
    assert!(given.len() < offenders.len() - 1, "the pipe took the whole batch");
    assert_eq!(given.iter().find(|address| !offenders.contains(address)), None);
}

#[test]
fn status_answers_when_the_filter_is_killed_under_it() {
    let site = Site::new("-ban 1h");
    site.filter(&attacks(&[CLIENT]));
    for milliseconds in [0, 1, 4, 16, 64, 256] {
        let filter = site.join("");
        // A stopped filter leaves the question unread, and so its death resets the connection.
        filter.0.signal("STOP");
        let mut status = Process::spawn(site.command("-status").stdout(Stdio::piped()));
        std::thread::sleep(Duration::from_millis(milliseconds));
        filter.kill();
        assert!(status.wait().success(), "after {milliseconds} ms");
        let text = std::io::read_to_string(status.0.stdout.take().unwrap()).unwrap();
        assert!(text.starts_with("No filter is running") && text.contains(CLIENT), "{text}");
    }
}
