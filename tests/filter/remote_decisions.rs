//! A host that follows a collector, with the test in place of the syslog daemons between them.

use crate::common::log_socket::LogSocket;
use crate::common::process::Process;
use crate::common::setup::{Running, Setup, CLIENT};
use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::RLOCKOUT;
use std::process::{Command, Stdio};

fn relayed(message: &str) -> String {
    format!("Mar  5 01:02:03 collector rlockout[7]: {message}\n")
}

fn all_relayed(log: &LogSocket) -> String {
    log.messages().iter().map(|message| relayed(&message.text)).collect()
}

#[test]
fn what_a_collector_logs_a_host_carries_out_and_does_not_pass_on() {
    let log = LogSocket::new();
    let mut command = Command::new(RLOCKOUT);
    command
        .args("-collector -ban 1h -state none".split(' '))
        .env("RLOCKOUT_LOG_SOCKET", log.path());
    let mut collector =
        Running(Process::spawn(command.stdin(Stdio::piped()).stderr(Stdio::null())));
    collector.feed(&attacks(&["2001:db8:f::1", CLIENT]));
    log.wait_for("blocked 2001:db8:f::/64 for 3600 seconds");
    collector.feed(&wrong_passwords("2001:db8:f::1", 1));
    log.wait_for("still blocking 2001:db8:f::/64 for ");

    let [host, next] = [(); 2].map(|()| Setup::new("-service sshd,rlockout -ignore 203.0.113.5"));
    host.filter(&all_relayed(&log));
    assert_eq!(host.table(), ["2001:db8:f::/64"]);
    assert_eq!(
        host.messages_with("following the collector: blocked 2001:db8:f::/64 for 3600 seconds"),
        1
    );
    next.filter(&all_relayed(&host.log));
    assert!(next.table().is_empty());
}

#[test]
fn the_end_of_a_collectors_ban_leaves_a_hosts_own_but_a_request_does_not() {
    let host = Setup::new("-service sshd,rlockout -ban 1d");
    let bans = relayed("blocked 203.0.113.5 for 3600 seconds by x")
        + &relayed("blocked 203.0.113.6 for 3600 seconds by x");
    host.filter(&(attacks(&[CLIENT]) + &bans));
    assert_eq!(host.table(), [CLIENT, "203.0.113.6"]);
    host.filter(&(relayed("unblocked 203.0.113.5") + &relayed("unblocked 203.0.113.6")));
    assert_eq!(host.table(), [CLIENT]);
    host.filter(&relayed("unblocked 203.0.113.5 on request"));
    assert!(host.table().is_empty());
}

#[test]
fn neither_all_nor_a_network_that_is_too_wide_is_followed() {
    for (flags, network) in [("-service all", CLIENT), ("-service rlockout", "128.0.0.0/1")] {
        let host = Setup::new(flags);
        host.filter(&relayed(&format!("blocked {network} for 3600 seconds by x")));
        assert!(host.table().is_empty());
    }
}

#[test]
fn a_collectors_ban_does_not_shorten_a_hosts_own_block_without_a_ban_time() {
    let host = Setup::new("-service sshd,rlockout");
    host.filter(&(attacks(&[CLIENT]) + &relayed("blocked 203.0.113.5 for 3600 seconds by x")));
    host.filter(&relayed("unblocked 203.0.113.5"));
    assert_eq!(host.table(), [CLIENT]);

    host.filter(&relayed("blocked 203.0.113.5 for 604800 seconds by x"));
    assert_eq!(host.messages_with("following the collector: blocked 203.0.113.5 for 604800"), 1);
}

#[test]
fn a_decision_that_a_later_one_has_overtaken_is_dropped() {
    let host = Setup::new("-service rlockout");
    let issued =
        |time: &str, message: &str| format!("2026-03-05T{time} collector rlockout[7]: {message}\n");
    host.filter(
        &[
            issued("01:02:03.25Z", "unblocked 203.0.113.5 on request"),
            issued("02:02:03.200000+01:00", "blocked 203.0.113.5 for 3600 seconds by x"),
            issued("01:02:02Z", "blocked 203.0.113.6 for 3600 seconds by x"),
            issued("01:02:01Z", "unblocked 203.0.113.6"),
        ]
        .concat(),
    );
    assert_eq!(host.table(), ["203.0.113.6"]);
}
