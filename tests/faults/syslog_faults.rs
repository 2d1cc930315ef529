//! A syslog daemon that goes away, or stops reading.

use crate::common::process::Process;
use crate::common::setup::{Running, Setup, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, harmless_lines, many_addresses};
use crate::common::wait::{scaled, wait_until};
use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;
use std::time::Duration;

/// More messages than a socket holds unread.
const OFFENDERS: u32 = 600;
/// A BSD drops a datagram to a full socket instead.
const SENDER_WAITS: bool = cfg!(target_os = "linux");

/// It logs to the socket `syslog`, and to the file `stderr`.
fn start(setup: &Setup) -> Running {
    let mut command = setup.command("");
    command.env("RLOCKOUT_LOG_SOCKET", setup.scratch.path("syslog"));
    command.stdin(Stdio::piped()).stderr(File::create(setup.scratch.path("stderr")).unwrap());
    Running(Process::spawn(&mut command))
}

fn announced_on_stderr(setup: &Setup) -> usize {
    setup.scratch.lines("stderr").iter().filter(|line| line.contains(": blocked ")).count()
}

#[test]
fn blocking_goes_on_without_syslog_and_logging_resumes_with_it() {
    let setup = Setup::new("-ban 1h");
    let socket = setup.scratch.path("syslog");
    let mut filter = start(&setup);
    filter.feed(&attacks(&many_addresses(0..1)));
    wait_until("a block with no socket", || announced_on_stderr(&setup) == 1);

    drop(UnixDatagram::bind(&socket).unwrap());
    filter.feed(&attacks(&many_addresses(1..2)));
    wait_until("a block with a dead socket", || announced_on_stderr(&setup) == 2);

    fs::remove_file(&socket).unwrap();
    symlink(setup.log.path(), &socket).unwrap();
    filter.feed(&attacks(&[CLIENT]));
    setup.log.wait_for("blocked 203.0.113.5");
    assert_eq!(filter.finish(), 0);
    assert_eq!(setup.table(), ["100.64.0.0", "100.64.0.1", CLIENT]);
}

/// Returns once every offender is blocked, with most of the announcements unsent or dropped.
fn stall(setup: &Setup) -> (Running, UnixDatagram) {
    let syslog = UnixDatagram::bind(setup.scratch.path("syslog")).unwrap();
    let mut filter = start(setup);
    filter.feed(&(attacks(&many_addresses(0..OFFENDERS)) + &harmless_lines(1 << 20)));
    wait_until("every block", || setup.table().len() == OFFENDERS as usize);
    filter.feed(&attacks(&[CLIENT]));
    wait_until("one more block", || setup.table().contains(&CLIENT.to_owned()));
    if SENDER_WAITS {
        assert!(announced_on_stderr(setup) < OFFENDERS as usize, "the socket never filled");
    } else {
        wait_until("every announcement", || announced_on_stderr(setup) > OFFENDERS as usize);
    }
    (filter, syslog)
}

#[test]
fn a_syslog_that_stops_reading_holds_up_no_block_and_hears_all_that_was_not_dropped() {
    let setup = Setup::new("-ban 1h");
    let (mut filter, syslog) = stall(&setup);
    let mut unheard = many_addresses(0..OFFENDERS);
    unheard.push(CLIENT.into());
    if !SENDER_WAITS {
        syslog.set_nonblocking(true).unwrap();
        while syslog.recv(&mut [0; 1024]).is_ok() {}
        syslog.set_nonblocking(false).unwrap();
        unheard = vec![OTHER.into()];
        filter.feed(&attacks(&unheard));
    }
    syslog.set_read_timeout(Some(scaled(Duration::from_secs(40)))).unwrap();
    while !unheard.is_empty() {
        let mut buffer = [0; 1024];
        let length = syslog.recv(&mut buffer).expect("an announcement");
        let message = String::from_utf8_lossy(&buffer[..length]);
        unheard.retain(|address| !message.contains(&format!(": blocked {address} ")));
    }
    assert_eq!(filter.finish(), 0);
}

#[test]
fn a_syslog_that_stops_reading_does_not_hold_up_the_exit() {
    let setup = Setup::new("-ban 1h");
    let (filter, _syslog) = stall(&setup);
    assert_eq!(filter.finish(), 0);
    assert!(setup.run_command("-status").contains(&format!("Blocked: {}\n", OFFENDERS + 1)));
}

#[test]
fn nor_does_it_hold_up_an_exit_with_a_complaint() {
    let setup = Setup::new("-ban 1h");
    let (mut filter, _syslog) = stall(&setup);
    setup.firewall.write("refuse", "203.0.113.77\n");
    filter.feed(&attacks(&["203.0.113.77"]));
    assert_eq!(filter.finish(), 69);
}
