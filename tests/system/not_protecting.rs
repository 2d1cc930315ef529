//! A block that has no effect is reported, since only the administrator can add an iptables rule.

use crate::common::sshd_log::wrong_passwords;
use crate::common::wait::wait_until;
use crate::lab::filter::Filter;
use crate::lab::firewall::Firewall;
use crate::lab::rsyslog::{self, AUTH_LOG};
use crate::lab::{ssh, Connection, Family, Host, Lab};
use std::time::Duration;

const COMPLAINT: &str = "is blocked, but goes on opening connections";

fn log(host: &Host) -> String {
    host.read(AUTH_LOG) + &host.read("/var/log/syslog")
}

#[track_caller]
fn times_not_protecting(host: &Host) -> u32 {
    let metrics = host.sh("rlockout -ipset lockout -status -prometheus");
    let count = metrics.lines().find_map(|it| it.strip_prefix("rlockout_not_protecting_total "));
    count.expect(&metrics).parse().unwrap()
}

/// The rule goes after the filter has started, so its check at start finds nothing wrong.
fn assert_a_missing_rule_is_reported(ban: &str) {
    let lab = Lab::new();
    let [server, guesser] = ["server", "guesser"].map(|name| lab.host(name));
    Firewall::Ipset.guard_sshd(&server, ban);
    let (target, address) = (server.address(Family::V4), guesser.address(Family::V4));
    rsyslog::wait_for_filter(&server);
    server.sh("iptables -F");
    ssh::guess(&guesser, &server, &target, 5);
    rsyslog::wait_for_block(&server, &address);
    assert_eq!(times_not_protecting(&server), 0);

    let complaint = format!("not protecting: {address} {COMPLAINT}");
    wait_until(&complaint, || {
        ssh::guess(&guesser, &server, &target, 1);
        log(&server).contains(&complaint)
    });
    assert!(times_not_protecting(&server) >= 1);
    let report = server.sh("! rlockout -ipset lockout -check");
    assert!(report.contains(&format!("FAIL  {complaint}")), "{report}");

    Firewall::Ipset.load_rules(&server);
    assert_eq!(guesser.connect(&target, ssh::PORT), Connection::Dropped);
}

#[test]
#[ignore = "needs root"]
fn an_ipset_without_its_rule_is_reported() {
    assert_a_missing_rule_is_reported("");
}

#[test]
#[ignore = "needs root"]
fn an_ipset_without_its_rule_is_reported_during_a_ban() {
    assert_a_missing_rule_is_reported("-ban 1h");
}

/// The example's rule drops only new connections, so those that were open go on guessing.
#[test]
#[ignore = "needs root"]
fn guesses_on_connections_older_than_the_block_are_not_reported() {
    const OFFENDER: &str = "203.0.113.5";
    let lab = Lab::new();
    let server = lab.host("server");
    Firewall::Ipset.load_rules(&server);
    rsyslog::start(&server, "");
    let mut filter = Filter::start(&server, &Firewall::Ipset.flags("-ban 1h"));
    let one_guess_on_each_connection = wrong_passwords(OFFENDER, 5);
    for _ in 0..6 {
        filter.feed(&one_guess_on_each_connection);
        rsyslog::wait_for_block(&server, OFFENDER);
        std::thread::sleep(Duration::from_secs(3));
    }
    filter.block("203.0.113.6");
    assert_eq!(times_not_protecting(&server), 0);
    assert!(!log(&server).contains(COMPLAINT));
}
