//! A real firewall or syslog that fails under the filter.

use crate::common::filter::EX_UNAVAILABLE;
use crate::common::sshd_log::{attacks, many_addresses};
use crate::common::wait::wait_until;
use crate::lab::filter::Filter;
use crate::lab::firewall::Firewall;
use crate::lab::rsyslog::{self, AUTH_LOG};
use crate::lab::{Connection, Family, Host, Lab};
use std::collections::BTreeSet;
use std::net::IpAddr;

const OFFENDER: &str = "203.0.113.5";

fn announced(host: &Host) -> BTreeSet<IpAddr> {
    let address = |line: &str| line.split_once("]: blocked ")?.1.split(' ').next()?.parse().ok();
    host.read(AUTH_LOG).lines().filter_map(address).collect()
}

fn is_used_once_it_is_installed(firewall: Firewall, tool: &str) {
    let lab = Lab::new();
    let server = lab.host("server");
    rsyslog::start(&server, "");
    server.sh(&format!("mv /usr/sbin/{tool} /usr/sbin/{tool}.away"));
    let mut filter = Filter::start(&server, &firewall.flags("-ban 1h"));
    filter.feed(&attacks(&[OFFENDER]));
    server.wait_for_text(AUTH_LOG, &format!("cannot block {OFFENDER}: {tool} is not installed"));
    assert!(announced(&server).is_empty());

    server.sh(&format!("mv /usr/sbin/{tool}.away /usr/sbin/{tool}"));
    rsyslog::wait_for_block(&server, OFFENDER);
    assert!(firewall.holds(&server, OFFENDER));
    filter.finish();
}

#[test]
#[ignore = "needs root"]
fn ipset_is_used_once_it_is_installed() {
    is_used_once_it_is_installed(Firewall::Ipset, "ipset");
}

#[test]
#[ignore = "needs root"]
fn nft_is_used_once_it_is_installed() {
    is_used_once_it_is_installed(Firewall::Nft, "nft");
}

fn without_privilege_leaves_the_ban_to_the_next_run(firewall: Firewall) {
    let lab = Lab::new();
    let server = lab.host("server");
    rsyslog::start(&server, "");
    server.write("/run/attack", &attacks(&[OFFENDER]));
    let flags = firewall.flags("-ban 1h");
    let script = format!(
        "setpriv --bounding-set=-net_admin --inh-caps=-net_admin rlockout {flags} </run/attack"
    );
    let output = server.command("sh").args(["-c", &script]).output().unwrap();
    assert_eq!(output.status.code(), Some(EX_UNAVAILABLE), "{output:?}");
    server.wait_for_text(AUTH_LOG, &format!("cannot block {OFFENDER}: "));
    server.wait_for_text(AUTH_LOG, "CAP_NET_ADMIN");
    assert!(announced(&server).is_empty());
    assert_eq!(firewall.listing(&server), "");

    Filter::start(&server, &flags).finish();
    rsyslog::wait_for_block(&server, OFFENDER);
    assert!(firewall.holds(&server, OFFENDER));
}

#[test]
#[ignore = "needs root"]
fn ipset_without_privilege_leaves_the_ban_to_the_next_run() {
    without_privilege_leaves_the_ban_to_the_next_run(Firewall::Ipset);
}

#[test]
#[ignore = "needs root"]
fn nft_without_privilege_leaves_the_ban_to_the_next_run() {
    without_privilege_leaves_the_ban_to_the_next_run(Firewall::Nft);
}

/// `create` makes an IPv4 set with room for thirteen. `add` and `delete` each take an address of the
/// administrator's own, in `$it`.
fn takes_the_rest_once_there_is_room(
    firewall: Firewall,
    create: &str,
    [add, delete]: [&str; 2],
    advice: &str,
) {
    let lab = Lab::new();
    let server = lab.host("server");
    rsyslog::start(&server, "");
    let for_five = |command| format!("for it in $(seq -f 192.0.2.%g 5); do {command}; done");
    server.sh(&format!("{create}; {}", for_five(add)));
    let own = firewall.members(&server);
    let mut filter = Filter::start(&server, &firewall.flags("-ban 1h"));
    filter.feed(&attacks(&many_addresses(0..13)));
    server.wait_for_text(AUTH_LOG, advice);
    wait_until("the log to name just those in the set", || {
        let members = &firewall.members(&server) - &own;
        members.len() == 8 && announced(&server) == members
    });
    filter.feed(&attacks(&["2001:db8:ff::1"]));
    rsyslog::wait_for_block(&server, "2001:db8:ff::/64");

    server.sh(&for_five(delete));
    wait_until("the other five", || announced(&server).len() == 13);
    assert!(firewall.members(&server).is_superset(&announced(&server)));
    server.wait_until_no_zombie();
    filter.finish();
}

#[test]
#[ignore = "needs root"]
fn a_full_ipset_takes_the_rest_once_there_is_room() {
    takes_the_rest_once_there_is_room(
        Firewall::Ipset,
        "ipset create lockout hash:net maxelem 13 timeout 0",
        ["ipset add lockout $it", "ipset del lockout $it"],
        "a larger maxelem",
    );
}

#[test]
#[ignore = "needs root"]
fn a_full_nft_set_takes_the_rest_once_there_is_room() {
    takes_the_rest_once_there_is_room(
        Firewall::Nft,
        "nft 'add table inet lockout; add set inet lockout host4 { type ipv4_addr; flags timeout; size 13; }'",
        ["nft add element inet lockout host4 { $it }", "nft delete element inet lockout host4 { $it }"],
        "the set is full",
    );
}

fn is_made_again_after_a_flush(firewall: Firewall) {
    let lab = Lab::new();
    let [server, guesser] = ["server", "guesser"].map(|name| lab.host(name));
    rsyslog::start(&server, "");
    let mut filter = Filter::start(&server, &firewall.flags("-ban 1h"));
    for family in [Family::V4, Family::V6] {
        filter.feed(&attacks(&[guesser.address(family)]));
        rsyslog::wait_for_block(&server, &guesser.network(family));
    }
    firewall.wipe(&server);
    assert_eq!(guesser.connect(&server.address(Family::V4), 22), Connection::Refused);

    filter.block(OFFENDER);
    server.wait_for_text(AUTH_LOG, "table was missing: made it again");
    server.wait_until_no_zombie();
    filter.finish();
    assert!(firewall.holds(&server, OFFENDER));
    // The iptables rules are the administrator's to put back.
    if let Firewall::Ipset = firewall {
        server.sh("iptables -I INPUT -m set --match-set lockout src -j DROP
                   ip6tables -I INPUT -p tcp -m set --match-set lockout6 src -j DROP");
    }
    for family in [Family::V4, Family::V6] {
        assert_eq!(guesser.connect(&server.address(family), 22), Connection::Dropped);
    }
    assert_eq!(server.read(AUTH_LOG).matches("]: blocked ").count(), 3);
}

#[test]
#[ignore = "needs root"]
fn ipset_is_made_again_after_a_flush() {
    is_made_again_after_a_flush(Firewall::Ipset);
}

#[test]
#[ignore = "needs root"]
fn nft_is_made_again_after_a_flush() {
    is_made_again_after_a_flush(Firewall::Nft);
}

/// Through syslog(3), which keeps a connection that the tests' own log socket does not.
#[test]
#[ignore = "needs root"]
fn logging_resumes_when_rsyslog_is_back() {
    let lab = Lab::new();
    let server = lab.host("server");
    rsyslog::start(&server, "");
    let mut filter = Filter::start(&server, "-nft lockout");
    filter.block("203.0.113.6");
    server.sh("kill $(cat /run/rsyslogd.pid)");
    wait_until("rsyslog to exit", || !server.succeeds("pgrep -x rsyslogd"));
    filter.feed(&attacks(&[OFFENDER]));
    wait_until("a block without syslog", || Firewall::Nft.holds(&server, OFFENDER));
    rsyslog::start(&server, "");
    filter.block("203.0.113.7");
    filter.finish();
}

/// Waits until `-check` fails with these words, has `mend` run, and waits until it passes.
#[track_caller]
fn fails_until_mended(host: &Host, flags: &str, words: &str, mend: &str) {
    let failures = || -> Vec<String> {
        let report = host.check(&format!("rlockout {flags} -check"));
        report.lines().filter(|row| row.starts_with("FAIL")).map(str::to_owned).collect()
    };
    wait_until(words, || failures().iter().any(|row| row.contains(words)));
    assert!(host.sh(&format!("rlockout {flags} -status")).contains("FAULT"));
    host.sh(mend);
    wait_until("-check to pass", || failures().is_empty());
}

fn mount_a_small_disk(host: &Host, options: &str) {
    host.sh(&format!(
        "mkdir -p /var/lib/rlockout; mount -t tmpfs -o size=64k,mode=755,{options} tmpfs /var/lib/rlockout"
    ));
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_is_a_fault_until_there_is_room() {
    let lab = Lab::new();
    let server = lab.host("server");
    rsyslog::start(&server, "");
    mount_a_small_disk(&server, "rw");
    server.sh("! cat /dev/zero >/var/lib/rlockout/filler");
    let flags = "-nft lockout -ban 1h";
    let mut filter = Filter::start(&server, flags);
    filter.block(OFFENDER);
    fails_until_mended(&server, flags, "cannot save the state", "rm /var/lib/rlockout/filler");
    filter.kill();
    assert!(server.read("/var/lib/rlockout/lockout.nft.state").contains(OFFENDER));
}

#[test]
#[ignore = "needs root"]
fn commands_reach_a_filter_on_a_read_only_disk() {
    let lab = Lab::new();
    let server = lab.host("server");
    rsyslog::start(&server, "");
    mount_a_small_disk(&server, "ro");
    let flags = "-nft lockout -ban 1h";
    let mut filter = Filter::start(&server, flags);
    filter.block(OFFENDER);
    assert!(server.sh(&format!("rlockout {flags} -status -json")).contains("\"running\": 1"));
    server.sh(&format!("rlockout {flags} -unblock {OFFENDER}"));

    // The loss of the table has the filter put back every ban that it still has.
    Firewall::Nft.wipe(&server);
    filter.block("203.0.113.6");
    fails_until_mended(&server, flags, "Read-only", "mount -o remount,rw /var/lib/rlockout");
    filter.finish();
    assert!(!Firewall::Nft.holds(&server, OFFENDER));
}

#[test]
#[ignore = "needs root"]
fn a_full_ipset_is_a_fault_until_there_is_room() {
    let lab = Lab::new();
    let server = lab.host("server");
    rsyslog::start(&server, "");
    server.sh("ipset create lockout hash:net maxelem 2 timeout 86400
               ipset create lockout6 hash:net family inet6 timeout 86400
               ipset add lockout 192.0.2.1; ipset add lockout 192.0.2.2
               iptables -A INPUT -m set --match-set lockout src -j DROP
               ip6tables -A INPUT -m set --match-set lockout6 src -j DROP");
    let flags = "-ipset lockout -ban 1h";
    let mut filter = Filter::start(&server, flags);
    filter.feed(&attacks(&[OFFENDER]));
    fails_until_mended(&server, flags, &format!("cannot block {OFFENDER}"), "ipset flush lockout");
    assert!(Firewall::Ipset.holds(&server, OFFENDER));
    filter.finish();
}
