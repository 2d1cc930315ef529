//! `examples/timed-bans/burst`: the fourth new connection in 30 seconds cuts a host off until it is silent.

use crate::common::process::Process;
use crate::common::wait::{scaled, scaled_seconds};
use crate::lab::rsyslog::{self, AUTH_LOG};
use crate::lab::{ssh, start_packet_example, Connection, Family, Host, Lab};
use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, Instant};

fn start(server: &Host, more_flags: &str) {
    start_packet_example(server, "burst", "/etc/rlockout/iptables_setup.sh", more_flags);
}

/// Connects, and after `meanwhile` greets sshd. Whether the key exchange then begins.
fn sshd_answers(client: &Host, target: &str, meanwhile: impl FnOnce()) -> bool {
    let script = format!(
        r"exec 3<>/dev/tcp/{target}/22; read -r; printf 'SSH-2.0-test\r\n' >&3
          timeout {} cat <&3 | grep -qa curve25519",
        scaled_seconds(3)
    );
    let mut caller =
        Process::spawn(client.command("bash").args(["-ec", &script]).stdin(Stdio::piped()));
    meanwhile();
    caller.0.stdin.take().unwrap().write_all(b"go on\n").unwrap();
    caller.wait().success()
}

fn the_fourth_connection_is_cut_off(family: Family) {
    let lab = Lab::new();
    let [server, client, bystander] = ["server", "client", "bystander"].map(|name| lab.host(name));
    start(&server, "");
    ssh::start_server(&server);
    let target = server.address(family);
    assert!(sshd_answers(&client, &target, || {}));
    for _ in 0..2 {
        assert!(ssh::logs_in(&client, &target));
    }

    let ban = format!("blocked {} for 120 seconds", client.network(family));
    assert!(!sshd_answers(&client, &target, || server.wait_for_text(AUTH_LOG, &ban)));
    assert_eq!(client.connect(&target, 80), Connection::Dropped);
    assert!(ssh::logs_in(&bystander, &target));

    // The client's own resets are dropped, so this one is from the server's firewall.
    assert_eq!(server.connect(&client.address(family), 80), Connection::Refused);
}

#[test]
#[ignore = "needs root"]
fn fourth_connection_ipv4() {
    the_fourth_connection_is_cut_off(Family::V4);
}

#[test]
#[ignore = "needs root"]
fn fourth_connection_ipv6() {
    the_fourth_connection_is_cut_off(Family::V6);
}

#[test]
#[ignore = "needs root"]
fn the_ban_lasts_while_packets_keep_coming() {
    let ban = scaled(Duration::from_secs(6));
    let lab = Lab::new();
    let [server, client] = ["server", "client"].map(|name| lab.host(name));
    start(&server, &format!("-ban {}", ban.as_secs()));
    let (target, address) = (server.address(Family::V4), client.address(Family::V4));
    for _ in 0..4 {
        assert_eq!(client.connect(&target, ssh::PORT), Connection::Refused);
    }
    rsyslog::wait_for_block(&server, &address);

    let banned = Instant::now();
    while banned.elapsed() < 2 * ban {
        assert_eq!(client.connect(&target, 80), Connection::Dropped);
    }
    assert!(!server.read(AUTH_LOG).contains("unblocked"));

    rsyslog::wait_for_unblock(&server, &address);
    assert_eq!(client.connect(&target, ssh::PORT), Connection::Refused);
}
