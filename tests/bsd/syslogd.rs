//! The filter as a child of BSD syslogd.

use crate::common::filter::{Filter, EX_USAGE};
use crate::common::sshd_log::{attacks, harmless_lines, wrong_passwords};
use crate::common::stand_in::StandIn;
use crate::common::syslogd::{Syslogd, PIPE_BYTES};
use crate::common::{PROJECT, RLOCKOUT};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

fn command_line(firewall: &StandIn, flags: &str) -> String {
    let [(variable, folder)] = firewall.environment();
    let tool = firewall.path();
    format!("env {variable}={folder:?} '{RLOCKOUT}' {flags} -state none -tool {tool:?}")
}

fn syslogd(firewall: &StandIn, flags: &str) -> Syslogd {
    Syslogd::new(format!("exec {}", command_line(firewall, flags)))
}

/// Leaves one block in the hands of a hanging tool and a second in the queue behind it.
fn with_two_blocks_pending(firewall: &StandIn) -> Syslogd {
    firewall.hold();
    let mut syslogd = syslogd(firewall, "-pf lockout -v");
    syslogd.send(&attacks(&["203.0.113.1"]));
    firewall.wait_until_held();
    syslogd.send(&(attacks(&["203.0.113.2"]) + &wrong_passwords("198.51.100.9", 1)));
    syslogd.log.wait_for("198.51.100.9");
    syslogd
}

#[test]
fn sshlockouts_command_lines_work_unchanged() {
    for (firewall, flags, file, entry) in [
        (StandIn::pf(), r#"-pf "lockout""#, "table.lockout", "203.0.113.5"),
        (StandIn::dragonfly_ipfw(), "-ipfwtbl 0", "table.0", "203.0.113.5"),
        (StandIn::dragonfly_ipfw(), "-ipfw 40", "rules", "40 deny tcp from 203.0.113.5 to me 22"),
    ] {
        firewall.write(file, "");
        let mut syslogd = syslogd(&firewall, flags);
        syslogd.send(&attacks(&["203.0.113.5"]));
        assert!(syslogd.rotate().wait().success(), "{flags}");
        assert_eq!(firewall.sorted(file), [entry], "{flags}");
    }
}

#[test]
fn the_example_set_up_blocks_the_sample_logs_guessers() {
    let example = |name| std::fs::read_to_string(format!("{PROJECT}/examples/{name}")).unwrap();
    let configuration = example("bsd/syslog.conf");
    let (_, flags) =
        configuration.trim_end().rsplit_once("|exec /usr/local/sbin/rlockout ").unwrap();
    let firewall = StandIn::pf();
    let mut syslogd = syslogd(&firewall, flags);
    syslogd.send(&example("auth.log"));
    assert!(syslogd.rotate().wait().success());
    assert_eq!(
        firewall.table("lockout"),
        ["198.51.100.23", "2001:db8:bad:1::/64", "203.0.113.50", "203.0.113.7"]
    );
}

#[test]
fn a_slow_tool_loses_no_line() {
    let firewall = StandIn::pf();
    firewall.hold();
    let mut syslogd = syslogd(&firewall, "-pf lockout -v");
    syslogd.send(&attacks(&["198.51.100.100"]));
    firewall.wait_until_held();

    let offenders: Vec<_> = (100..130).map(|host| format!("198.51.100.{host}")).collect();
    for offender in &offenders[1..] {
        // No line is spare, and -v's report of the burst's end shows that the pipe is empty again.
        let attack = attacks(&[offender]);
        syslogd.send(&(harmless_lines(PIPE_BYTES - 2 * attack.len()) + &attack));
        syslogd.log.wait_for(offender);
    }
    // On a slow machine the held tool is given up on meanwhile, and is called again.
    assert!(firewall.add_calls() < offenders.len() / 2, "reading waited for the tool");

    firewall.release();
    assert!(syslogd.rotate().wait().success());
    assert_eq!(firewall.table("lockout"), offenders);
}

#[test]
fn at_rotation_the_old_copy_empties_its_queue_beside_the_new_one() {
    let firewall = StandIn::pf();
    let mut syslogd = with_two_blocks_pending(&firewall);
    let mut old_copy = syslogd.rotate();
    syslogd.send(&attacks(&["203.0.113.3"]));
    firewall.release();
    assert!(old_copy.wait().success());
    assert!(syslogd.rotate().wait().success());
    assert_eq!(firewall.table("lockout"), ["203.0.113.1", "203.0.113.2", "203.0.113.3"]);
}

#[test]
fn sigterm_applies_the_queue_and_exits_though_the_pipe_is_open() {
    let firewall = StandIn::pf();
    let mut syslogd = with_two_blocks_pending(&firewall);
    syslogd.child().signal("TERM");
    firewall.release();
    assert!(syslogd.child().wait().success());
    assert_eq!(firewall.table("lockout"), ["203.0.113.1", "203.0.113.2"]);
}

#[test]
fn sighup_neither_kills_it_nor_clears_its_counts() {
    let firewall = StandIn::pf();
    let mut syslogd = syslogd(&firewall, "-pf lockout");
    syslogd.send(&(wrong_passwords("203.0.113.2", 4) + &attacks(&["203.0.113.1"])));
    syslogd.log.wait_for("blocked 203.0.113.1");
    syslogd.child().signal("HUP");
    syslogd.send(&wrong_passwords("203.0.113.2", 1));
    assert!(syslogd.rotate().wait().success());
    assert_eq!(firewall.table("lockout"), ["203.0.113.1", "203.0.113.2"]);
}

/// Only GNU env(1) can set a mask without `unsafe`. It comes after the shell, which may clear one.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[test]
fn an_inherited_signal_mask_does_not_hide_sigterm() {
    let firewall = StandIn::pf();
    let mut syslogd = Syslogd::new(format!(
        "exec env --ignore-signal=INT --block-signal=HUP,ALRM,TERM,CHLD {}",
        command_line(&firewall, "-pf lockout")
    ));
    syslogd.send(&attacks(&["203.0.113.5"]));
    syslogd.log.wait_for("blocked 203.0.113.5");
    syslogd.child().signal("TERM");
    assert!(syslogd.child().wait().success());
}

#[test]
fn it_works_with_stdout_and_stderr_closed() {
    let firewall = StandIn::pf();
    let command = command_line(&firewall, "-pf lockout -v");
    let mut syslogd = Syslogd::new(format!("exec {command} >&- 2>&-"));
    syslogd.send(&attacks(&["203.0.113.5"]));
    assert!(syslogd.rotate().wait().success());
    assert_eq!(syslogd.log.blocked(), ["203.0.113.5"]);
}

#[test]
fn it_works_when_the_reader_of_its_output_has_gone() {
    let firewall = StandIn::pf();
    let broken_pipe = || OwnedFd::from(UnixStream::pair().unwrap().0).into();
    let mut filter = Filter::start_with(&firewall, "-pf lockout -v", broken_pipe);
    filter.feed(&attacks(&["203.0.113.5"]));
    assert_eq!(filter.finish(), 0);
    assert_eq!(firewall.table("lockout"), ["203.0.113.5"]);
}

#[test]
fn its_own_messages_do_not_feed_it() {
    let firewall = StandIn::pf();
    // Nothing is amiss, so no warning can come between the two counts of messages.
    firewall.create_table("lockout", &[]);
    let mut syslogd = syslogd(&firewall, "-pf lockout -v -spare");
    syslogd.send(&(wrong_passwords("203.0.113.4", 4) + &attacks(&["203.0.113.5"])));
    syslogd.log.wait_for("blocked 203.0.113.5");
    let messages = syslogd.log.messages();
    for message in &messages {
        syslogd.send(&format!("Mar  5 01:02:04 gate rlockout[77]: {}\n", message.text));
    }
    syslogd.send("Mar  5 01:02:34 gate last message repeated 9 times\n");
    assert!(syslogd.rotate().wait().success());
    assert_eq!(syslogd.log.messages().len(), messages.len());
    assert_eq!(firewall.table("lockout"), ["203.0.113.5"]);
}

/// Sent to auth, the complaint would come back down the pipe and start another copy, without end.
#[test]
fn a_start_up_error_goes_to_the_daemon_facility() {
    let firewall = StandIn::pf();
    let mut filter = Filter::start(&firewall, "-pf lockout -limit often");
    assert_eq!(filter.finish(), EX_USAGE);
    let priorities: Vec<_> = filter.log.messages().iter().map(|message| message.priority).collect();
    assert_eq!(priorities, [libc::LOG_DAEMON | libc::LOG_ERR]);
}
