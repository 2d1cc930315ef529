//! `examples/timed-bans/escalation`: nft logs new connections, and each ban is longer than the last.

use crate::lab::{start_packet_example, Connection, Family, Host, Lab};

const LOG: &str = "/var/log/escalation.log";
/// Nothing listens, so a connection that the firewall lets in is refused.
const GUARDED_PORTS: [u16; 5] = [21, 22, 25, 110, 143];
const OTHER_PORT: u16 = 80;

fn start(server: &Host, more_flags: &str) {
    start_packet_example(server, "escalation", "nft -f /etc/rlockout/escalation.nft", more_flags);
}

#[track_caller]
fn connect(client: &Host, target: &str, count: usize) {
    for &port in GUARDED_PORTS.iter().cycle().take(count) {
        assert_eq!(client.connect(target, port), Connection::Refused);
    }
}

#[track_caller]
fn wait_for_ban(server: &Host, network: &str, seconds: u32) {
    server.wait_for_text(LOG, &format!("blocked {network} for {seconds} seconds"));
}

fn the_sixth_connection_in_a_minute_gets_half_an_hour(family: Family) {
    let lab = Lab::new();
    let [server, eager, modest] = ["server", "eager", "modest"].map(|name| lab.host(name));
    start(&server, "");
    let target = server.address(family);

    connect(&modest, &target, 5);
    assert_eq!(modest.connect(&target, OTHER_PORT), Connection::Refused);
    connect(&eager, &target, 6);
    wait_for_ban(&server, &eager.network(family), 1800);
    assert_eq!(eager.connect(&target, 22), Connection::Dropped);
    assert_eq!(eager.connect(&target, OTHER_PORT), Connection::Refused);
    assert_eq!(modest.connect(&target, 22), Connection::Refused);
}

#[test]
#[ignore = "needs root"]
fn first_offence_ipv4() {
    the_sixth_connection_in_a_minute_gets_half_an_hour(Family::V4);
}

#[test]
#[ignore = "needs root"]
fn first_offence_ipv6() {
    the_sixth_connection_in_a_minute_gets_half_an_hour(Family::V6);
}

#[test]
#[ignore = "needs root"]
fn a_second_offence_earns_more_and_is_logged_after_a_rotation() {
    let lab = Lab::new();
    let [server, client] = ["server", "client"].map(|name| lab.host(name));
    start(&server, "-ban 2,2h,1d");
    let (target, address) = (server.address(Family::V4), client.address(Family::V4));

    connect(&client, &target, 6);
    wait_for_ban(&server, &address, 2);
    server.wait_for_text(LOG, &format!("unblocked {address}"));
    server.sh("logrotate --force /etc/rlockout/logrotate.conf");

    connect(&client, &target, 6);
    wait_for_ban(&server, &address, 7200);
    assert_eq!(client.connect(&target, 22), Connection::Dropped);
    assert!(server.read(&format!("{LOG}.1")).contains("for 2 seconds"));
    assert!(!server.read("/var/log/syslog").contains("SRC="), "packets in the general log");
}
