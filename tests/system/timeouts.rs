//! How bans end in the kernel's sets. Nothing listens, so a packet that is let in is refused.

use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::wait::wait_until;
use crate::lab::filter::Filter;
use crate::lab::firewall::Firewall;
use crate::lab::{rsyslog, Connection, Family, Host, Lab};
use std::time::{Duration, Instant};

/// Long enough to see a packet dropped, even on a busy machine.
const BAN: Duration = Duration::from_secs(8);
const ABSENT: &str = "203.0.113.7";

fn start(firewall: Firewall, server: &Host) -> Filter<'_> {
    rsyslog::start(server, "");
    Filter::start(server, &firewall.flags(&format!("-ban {}", BAN.as_secs())))
}

/// Bans a host in both families, and sees each ban begin and end with no further input.
fn assert_bans_end(server: &Host, guesser: &Host, mut filter: Filter<'_>) {
    for family in [Family::V4, Family::V6] {
        filter.feed(&attacks(&[guesser.address(family)]));
        rsyslog::wait_for_block(server, &guesser.network(family));
        assert_eq!(guesser.connect(&server.address(family), 22), Connection::Dropped);
    }
    for family in [Family::V4, Family::V6] {
        rsyslog::wait_for_unblock(server, &guesser.network(family));
        assert_eq!(guesser.connect(&server.address(family), 22), Connection::Refused);
    }
    filter.finish();
}

fn ends_a_ban_with_no_input(firewall: Firewall) {
    let lab = Lab::new();
    let [server, guesser] = ["server", "guesser"].map(|name| lab.host(name));
    firewall.load_rules(&server);
    assert_bans_end(&server, &guesser, start(firewall, &server));
}

fn ends_a_ban_after_the_filter_is_killed(firewall: Firewall) {
    let lab = Lab::new();
    let [server, guesser] = ["server", "guesser"].map(|name| lab.host(name));
    firewall.load_rules(&server);
    let mut filter = start(firewall, &server);
    let target = server.address(Family::V4);

    filter.block(&guesser.address(Family::V4));
    filter.kill();
    assert_eq!(guesser.connect(&target, 22), Connection::Dropped);
    wait_until("the kernel's timeout", || guesser.connect(&target, 22) == Connection::Refused);
}

fn holds_a_restarted_ban_past_its_first_timeout(firewall: Firewall) {
    let lab = Lab::new();
    let server = lab.host("server");
    let mut filter = start(firewall, &server);

    filter.block(ABSENT);
    let banned = Instant::now();
    std::thread::sleep(BAN / 2);
    filter.feed(&wrong_passwords(ABSENT, 1));
    // With no later failure to put it back, a gap in the ban could not go unseen.
    wait_until("the ban to end", || !firewall.holds(&server, ABSENT));
    assert!(banned.elapsed() > BAN + BAN / 4, "it ended after {:?}", banned.elapsed());
}

/// `options` are ipset's, for the IPv4 set and the IPv6 set.
fn assert_bans_end_in_own_ipsets(options: [&str; 2]) {
    let lab = Lab::new();
    let [server, guesser] = ["server", "guesser"].map(|name| lab.host(name));
    let [four, six] = options;
    server.sh(&format!(
        "ipset create lockout {four}
         ipset create lockout6 {six} family inet6
         iptables -A INPUT -p tcp -m set --match-set lockout src -j DROP
         ip6tables -A INPUT -p tcp -m set --match-set lockout6 src -j DROP"
    ));
    assert_bans_end(&server, &guesser, start(Firewall::Ipset, &server));
}

#[test]
#[ignore = "needs root"]
fn the_filter_ends_a_ban_in_ipsets_without_timeouts() {
    assert_bans_end_in_own_ipsets(["hash:net", "hash:net"]);
}

#[test]
#[ignore = "needs root"]
fn the_filter_ends_a_ban_in_hash_ip_sets() {
    assert_bans_end_in_own_ipsets(["hash:ip", "hash:ip netmask 64"]);
}

#[test]
#[ignore = "needs root"]
fn an_ipv6_set_that_takes_no_networks_takes_a_ban_as_the_log_advises() {
    const OFFENDER: &str = "2001:db8:bad::1";
    let lab = Lab::new();
    let server = lab.host("server");
    server.sh("ipset create lockout6 hash:ip family inet6");
    let mut filter = start(Firewall::Ipset, &server);
    filter.feed(&attacks(&[OFFENDER]));
    server.wait_for_text(rsyslog::AUTH_LOG, "give -prefix6 128");
    filter.kill();

    let mut filter = Filter::start(&server, &Firewall::Ipset.flags("-ban 4 -prefix6 128"));
    filter.feed(&attacks(&[OFFENDER]));
    wait_until("the address itself", || Firewall::Ipset.holds(&server, OFFENDER));
    wait_until("the ban to end", || !Firewall::Ipset.holds(&server, OFFENDER));
}

#[test]
#[ignore = "needs root"]
fn ipset_takes_a_ban_longer_than_its_longest_timeout() {
    let lab = Lab::new();
    let server = lab.host("server");
    rsyslog::start(&server, "");
    Filter::start(&server, &Firewall::Ipset.flags("-ban 30d")).block(ABSENT);

    let entry = server.sh(&format!("ipset save lockout | grep {ABSENT}"));
    let seconds: u32 = entry.split_whitespace().last().unwrap().parse().unwrap();
    assert!(seconds > 24 * 86400, "{entry}");
}

#[test]
#[ignore = "needs root"]
fn ipset_ends_a_ban_with_no_input() {
    ends_a_ban_with_no_input(Firewall::Ipset);
}

#[test]
#[ignore = "needs root"]
fn nft_ends_a_ban_with_no_input() {
    ends_a_ban_with_no_input(Firewall::Nft);
}

#[test]
#[ignore = "needs root"]
fn ipset_ends_a_ban_after_the_filter_is_killed() {
    ends_a_ban_after_the_filter_is_killed(Firewall::Ipset);
}

#[test]
#[ignore = "needs root"]
fn nft_ends_a_ban_after_the_filter_is_killed() {
    ends_a_ban_after_the_filter_is_killed(Firewall::Nft);
}

#[test]
#[ignore = "needs root"]
fn ipset_holds_a_restarted_ban_past_its_first_timeout() {
    holds_a_restarted_ban_past_its_first_timeout(Firewall::Ipset);
}

#[test]
#[ignore = "needs root"]
fn nft_holds_a_restarted_ban_past_its_first_timeout() {
    holds_a_restarted_ban_past_its_first_timeout(Firewall::Nft);
}
