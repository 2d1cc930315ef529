//! `examples/timed-bans/burst`: the fourth new connection in 30 seconds cuts a host off until it is silent.

use crate::common::process::Process;
use crate::common::wait::{stretched, stretched_seconds};
use crate::lab::rsyslog::{self, AUTH_LOG};
use crate::lab::{install_example, ssh, ulogd, Family, Host, Knock, Lab};
use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, Instant};

fn start(server: &Host, more_flags: &str) {
    install_example(server, "timed-bans/burst");
    server.sh("/etc/rlockout/iptables_setup.sh");
    rsyslog::start(
        server,
        &rsyslog::example_with_flags("timed-bans/burst/rsyslog.conf", more_flags),
    );
    ulogd::start(server);
}

/// Connects, and after `meanwhile` greets sshd. Whether the key exchange then begins.
fn sshd_answers(client: &Host, door: &str, meanwhile: impl FnOnce()) -> bool {
    let script = format!(
        r"exec 3<>/dev/tcp/{door}/22; read -r; printf 'SSH-2.0-test\r\n' >&3
          timeout {} cat <&3 | grep -qa curve25519",
        stretched_seconds(3)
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
    let door = server.address(family);
    assert!(sshd_answers(&client, &door, || {}));
    for _ in 0..2 {
        assert!(ssh::logs_in(&client, &door));
    }

    let ban = format!("blocked {} for 120 seconds", client.network(family));
    assert!(!sshd_answers(&client, &door, || server.wait_for_text(AUTH_LOG, &ban)));
    assert_eq!(client.knock(&door, 80), Knock::Dropped);
    assert!(ssh::logs_in(&bystander, &door));

    // The client's own resets are dropped, so this one is from the server's firewall.
    assert_eq!(server.knock(&client.address(family), 80), Knock::Refused);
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
    let ban = stretched(Duration::from_secs(6));
    let lab = Lab::new();
    let [server, client] = ["server", "client"].map(|name| lab.host(name));
    start(&server, &format!("-ban {}", ban.as_secs()));
    let (door, address) = (server.address(Family::V4), client.address(Family::V4));
    for _ in 0..4 {
        assert_eq!(client.knock(&door, ssh::PORT), Knock::Refused);
    }
    rsyslog::wait_for_block(&server, &address);

    let banned = Instant::now();
    while banned.elapsed() < 2 * ban {
        assert_eq!(client.knock(&door, 80), Knock::Dropped);
    }
    assert!(!server.read(AUTH_LOG).contains("unblocked"));

    rsyslog::wait_for_unblock(&server, &address);
    assert_eq!(client.knock(&door, ssh::PORT), Knock::Refused);
}
