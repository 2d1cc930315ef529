//! A syslog daemon that goes away, or stops reading.

use crate::common::process::Process;
use crate::common::site::{Running, Site, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, chatter, many_addresses};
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
fn start(site: &Site) -> Running {
    let mut command = site.command("");
    command.env("RLOCKOUT_LOG_SOCKET", site.scratch.path("syslog"));
    command.stdin(Stdio::piped()).stderr(File::create(site.scratch.path("stderr")).unwrap());
    Running(Process::spawn(&mut command))
}

fn announced_on_stderr(site: &Site) -> usize {
    site.scratch.lines("stderr").iter().filter(|line| line.contains(": blocked ")).count()
}

#[test]
fn blocking_goes_on_without_syslog_and_logging_resumes_with_it() {
    let site = Site::new("-ban 1h");
    let socket = site.scratch.path("syslog");
    let mut filter = start(&site);
    filter.feed(&attacks(&many_addresses(0..1)));
    wait_until("a block with no socket", || announced_on_stderr(&site) == 1);

    drop(UnixDatagram::bind(&socket).unwrap());
    filter.feed(&attacks(&many_addresses(1..2)));
    wait_until("a block with a dead socket", || announced_on_stderr(&site) == 2);

    fs::remove_file(&socket).unwrap();
    symlink(site.log.path(), &socket).unwrap();
    filter.feed(&attacks(&[CLIENT]));
    site.log.wait_for("blocked 203.0.113.5");
    assert_eq!(filter.finish(), 0);
    assert_eq!(site.table(), ["100.64.0.0", "100.64.0.1", CLIENT]);
}

/// Returns once every offender is blocked, with most of the announcements unsent or dropped.
fn stall(site: &Site) -> (Running, UnixDatagram) {
    let syslog = UnixDatagram::bind(site.scratch.path("syslog")).unwrap();
    let mut filter = start(site);
    filter.feed(&(attacks(&many_addresses(0..OFFENDERS)) + &chatter(1 << 20)));
    wait_until("every block", || site.table().len() == OFFENDERS as usize);
    filter.feed(&attacks(&[CLIENT]));
    wait_until("one more block", || site.table().contains(&CLIENT.to_owned()));
    if SENDER_WAITS {
        assert!(announced_on_stderr(site) < OFFENDERS as usize, "the socket never filled");
    } else {
        wait_until("every announcement", || announced_on_stderr(site) > OFFENDERS as usize);
    }
    (filter, syslog)
}

#[test]
fn a_syslog_that_stops_reading_holds_up_no_block_and_hears_all_that_was_not_dropped() {
    let site = Site::new("-ban 1h");
    let (mut filter, syslog) = stall(&site);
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
    let site = Site::new("-ban 1h");
    let (filter, _syslog) = stall(&site);
    assert_eq!(filter.finish(), 0);
    assert!(site.operate("-status").contains(&format!("Blocked: {}\n", OFFENDERS + 1)));
}

#[test]
fn nor_does_it_hold_up_an_exit_with_a_complaint() {
    let site = Site::new("-ban 1h");
    let (mut filter, _syslog) = stall(&site);
    site.firewall.lay("refuse", "203.0.113.77\n");
    filter.feed(&attacks(&["203.0.113.77"]));
    assert_eq!(filter.finish(), 69);
}
