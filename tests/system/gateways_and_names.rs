//! Addresses that the host has to look up: its default gateways, and names under `IGNORE`.

use crate::common::sshd_log::attacks;
use crate::common::wait::wait_until;
use crate::lab::filter::Filter;
use crate::lab::firewall::Firewall;
use crate::lab::rsyslog::{self, AUTH_LOG};
use crate::lab::{Family, Host, Lab};

const SYSLOG: &str = "/var/log/syslog";
const OTHER: &str = "203.0.113.7";

fn blocks(server: &Host) -> usize {
    server.read(AUTH_LOG).matches("]: blocked ").count()
}

#[test]
#[ignore = "needs root"]
fn a_default_gateway_is_never_blocked_and_the_log_says_why() {
    let lab = Lab::new();
    let [server, router] = ["server", "router"].map(|name| lab.host(name));
    let [four, six] = [Family::V4, Family::V6].map(|family| router.address(family));
    server.sh(&format!("ip route add default via {four}; ip -6 route add default via {six}"));
    rsyslog::start(&server, "");
    for flags in ["-state none", "-state none -prefix4 24 -ban 1h"] {
        let mut filter = Filter::start(&server, &Firewall::Nft.flags(flags));
        filter.feed(&attacks(&[&four, &six]));
        filter.finish();
    }
    let listing = Firewall::Nft.listing(&server);
    assert!(!listing.contains("elements"), "{listing}");
    server.wait_for_text(
        AUTH_LOG,
        &format!("not protecting: the failures come from {four}, the default gateway"),
    );

    server.write("/run/log", &attacks(&[&four, OTHER]));
    let rows = server.sh("rlockout -n </run/log");
    assert!(rows.lines().count() == 1 && rows.contains(OTHER), "{rows}");
}

fn point_name_at(server: &Host, address: &str) {
    server.sh(&format!("sed -i /home.test/d /etc/hosts; echo '{address} home.test' >>/etc/hosts"));
}

fn server_that_ignores_a_name(lab: &Lab) -> Host {
    let server = lab.host("server");
    server.sh("echo 'hosts: files' >/etc/nsswitch.conf");
    server.write("/etc/rlockout.conf", "NFT lockout\nIGNORE home.test\n");
    rsyslog::start(&server, "");
    server
}

#[test]
#[ignore = "needs root"]
fn a_name_is_looked_up_again_and_its_old_address_can_be_blocked() {
    let lab = Lab::new();
    let server = server_that_ignores_a_name(&lab);
    point_name_at(&server, "203.0.113.1");
    let mut filter = Filter::start(&server, "-c /etc/rlockout.conf");
    filter.feed(&attacks(&["203.0.113.1"]));
    filter.block(OTHER);
    assert_eq!(blocks(&server), 1);

    // The name moves to an address that is blocked, and any further block has it looked up.
    point_name_at(&server, OTHER);
    let mut others = (100..).map(|host| format!("100.64.{}.{}", host / 256, host % 256));
    wait_until("the name's new address to be freed", || {
        filter.feed(&attacks(&[others.next().unwrap()]));
        server.read(AUTH_LOG).contains(&format!("unblocked {OTHER}"))
    });
    filter.block("203.0.113.1");
    filter.finish();
}

#[test]
#[ignore = "needs root"]
fn a_name_that_does_not_resolve_is_a_warning_and_keeps_its_last_addresses() {
    let lab = Lab::new();
    let server = server_that_ignores_a_name(&lab);
    let mut filter = Filter::start(&server, "-c /etc/rlockout.conf");
    filter.block(OTHER);
    filter.finish();
    server.wait_for_text(SYSLOG, "it can be blocked until it resolves");
    assert!(server
        .check("rlockout -c /etc/rlockout.conf -check")
        .contains("warn  IGNORE: cannot resolve home.test"));

    point_name_at(&server, "203.0.113.1");
    let mut filter = Filter::start(&server, "-c /etc/rlockout.conf");
    filter.block("203.0.113.8");
    server.wait_for_text("/var/lib/rlockout/lockout.nft.state", "name home.test 203.0.113.1");
    filter.finish();

    server.sh("sed -i /home.test/d /etc/hosts");
    let mut filter = Filter::start(&server, "-c /etc/rlockout.conf");
    filter.feed(&attacks(&["203.0.113.1"]));
    filter.block("203.0.113.9");
    filter.finish();
    server.wait_for_text(SYSLOG, "its last addresses stay ignored");
    assert_eq!(blocks(&server), 3);
}

#[test]
#[ignore = "needs root"]
fn a_name_is_looked_up_without_privileges_by_a_child_that_ends_with_the_filter() {
    let lab = Lab::new();
    let server = server_that_ignores_a_name(&lab);
    // The lookup hangs on a named pipe, as it would on a silent server.
    server.sh("mkfifo -m 644 /run/hosts; mount --bind /run/hosts /etc/hosts");
    let mut filter = Filter::start(&server, "-c /etc/rlockout.conf");
    filter.block(OTHER);
    let lookups = "pgrep -f 'child.* [l]ookup'";
    wait_until("a lookup by another user", || {
        server.succeeds(lookups) && !server.succeeds(&format!("{lookups} -u root"))
    });
    filter.finish();
    wait_until("the lookup to end", || !server.succeeds(lookups));
}
