//! `examples/fleet`: hosts share their failures through a collector, and obey nobody else.

use crate::common::wait::wait_until;
use crate::lab::firewall::Firewall::Nft;
use crate::lab::fleet::{certify, wait_until_held, Fleet, AUTHORITY, FLEET_LOG};
use crate::lab::rsyslog::{self, AUTH_LOG};
use crate::lab::sender::Sender;
use crate::lab::{ssh, Connection, Family, Host, Lab};

const OFFENDER: &str = "203.0.113.101";
const INNOCENT: &str = "203.0.113.102";
const MARKERS: [&str; 2] = ["203.0.113.201", "203.0.113.202"];

fn connect(client: &Host, server: &Host) -> Connection {
    client.connect(&server.address(Family::V4), ssh::PORT)
}

fn decision(address: &str) -> String {
    format!("'blocked {address} for 3600 seconds by sshd.password'")
}

#[test]
#[ignore = "needs root"]
fn five_guesses_over_three_hosts_block_on_all_until_the_collector_unblocks() {
    let lab = Lab::new();
    let fleet = Fleet::start(&lab, [""; 3]);
    let guesser = lab.host("guesser");
    let address = guesser.address(Family::V4);
    let guess = |host: &Host, count| ssh::guess(&guesser, host, &host.address(Family::V4), count);
    fleet.hosts.iter().for_each(ssh::start_server);

    guess(&fleet.hosts[0], 2);
    guess(&fleet.hosts[1], 2);
    fleet.wait_for_round_trip(MARKERS[0]);
    for host in &fleet.hosts {
        assert_eq!(connect(&guesser, host), Connection::Answered);
    }

    guess(&fleet.hosts[2], 1);
    for host in &fleet.hosts {
        wait_until_held(host, &address);
        assert_eq!(connect(&guesser, host), Connection::Dropped);
    }

    fleet.collector.sh(&format!("rlockout -collector -ban 1h -unblock {address}"));
    for host in &fleet.hosts {
        wait_until("the block to end", || !Nft.holds(host, &address));
        assert_eq!(connect(&guesser, host), Connection::Answered);
    }

    fleet.wait_for_round_trip(MARKERS[1]);
    assert!(!fleet.collector.read(FLEET_LOG).contains("rlockout"), "a host's report was forwarded");
    for machine in fleet.hosts.iter().chain([&fleet.collector]) {
        rsyslog::wait_for_block(machine, MARKERS[1]);
        let log = machine.read(AUTH_LOG);
        for verb in ["blocked", "unblocked"] {
            assert_eq!(log.matches(&format!(": {verb} {address}")).count(), 1, "{verb} echoed");
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_hosts_own_ignore_list_wins() {
    let lab = Lab::new();
    let fleet = Fleet::start(&lab, ["-ignore 198.51.100.5", "", ""]);
    let client = lab.host("client");
    fleet.spread_guesses(&client.address(Family::V4));
    fleet.wait_for_round_trip(MARKERS[0]);
    // Nothing listens, so a packet that gets through is refused.
    assert_eq!(connect(&client, &fleet.hosts[0]), Connection::Refused);
    assert_eq!(connect(&client, &fleet.hosts[1]), Connection::Dropped);
}

#[test]
#[ignore = "needs root"]
fn a_host_that_was_cut_off_catches_up_without_a_further_decision() {
    let lab = Lab::new();
    let fleet = Fleet::start(&lab, [""; 3]);
    let client = lab.host("client");
    let address = client.address(Family::V4);
    let [first, second, cut_off] = &fleet.hosts;
    fleet.wait_for_round_trip(MARKERS[0]);

    lab.on_switch("ip link set port3 nomaster");
    Sender::Root.logs_guesses(first, &address, 3);
    Sender::Root.logs_guesses(second, &address, 2);
    wait_until_held(first, &address);
    // Otherwise TCP itself would deliver the message.
    fleet.collector.sh(&format!("ss -K -t dst {}", cut_off.address(Family::V4)));
    assert!(!Nft.holds(cut_off, &address));

    lab.on_switch("ip link set port3 master bridge0");
    wait_until_held(cut_off, &address);
    assert_eq!(connect(&client, cut_off), Connection::Dropped);
}

#[test]
#[ignore = "needs root"]
fn a_host_that_was_cut_off_learns_of_unblocks_too() {
    let lab = Lab::new();
    let fleet = Fleet::start(&lab, [""; 3]);
    let [first, second, cut_off] = &fleet.hosts;
    lab.on_switch("ip link set port3 nomaster");
    // rsyslog moves the first message that it fails on to the end, so this block comes after its unblock.
    for address in [INNOCENT, OFFENDER] {
        Sender::Root.logs_guesses(first, address, 3);
        Sender::Root.logs_guesses(second, address, 2);
        wait_until_held(first, address);
    }
    fleet.collector.sh(&format!("rlockout -collector -ban 1h -unblock {INNOCENT}"));

    lab.on_switch("ip link set port3 master bridge0");
    fleet.wait_for_round_trip(MARKERS[0]);
    wait_until_held(cut_off, OFFENDER);
    assert!(!Nft.holds(cut_off, INNOCENT));
}

#[test]
#[ignore = "needs root"]
fn queued_lines_and_decisions_outlive_restarts() {
    let lab = Lab::new();
    let fleet = Fleet::start(&lab, [""; 3]);
    let [first, _, cut_off] = &fleet.hosts;
    lab.on_switch("ip link set port3 nomaster");
    // The collector's filter repeats its own bans when it starts, but knows nothing of this one.
    Sender::Root.logs(&fleet.collector, "auth.notice", "rlockout[7]", &decision(MARKERS[0]));
    wait_until_held(first, MARKERS[0]);
    fleet.spread_guesses(OFFENDER);
    // A line that is on its way when the collector stops is sent again only with its host's next.
    wait_until("the other hosts' four guesses", || {
        fleet.collector.read(FLEET_LOG).matches(OFFENDER).count() == 4
    });
    for machine in [&fleet.collector, cut_off] {
        rsyslog::stop(machine);
        rsyslog::resume(machine);
    }
    assert!(!Nft.holds(cut_off, MARKERS[0]) && !Nft.holds(first, OFFENDER));

    lab.on_switch("ip link set port3 master bridge0");
    // The fifth guess was the cut-off host's, so this needs its queue as well as the collector's.
    wait_until_held(cut_off, OFFENDER);
    wait_until_held(cut_off, MARKERS[0]);
}

#[test]
#[ignore = "needs root"]
fn with_the_collector_down_each_host_logs_and_protects_itself() {
    let lab = Lab::new();
    let fleet = Fleet::start(&lab, [""; 3]);
    let client = lab.host("client");
    let address = client.address(Family::V4);
    fleet.wait_for_round_trip(MARKERS[0]);

    lab.on_switch("ip link set port4 nomaster");
    for host in &fleet.hosts {
        // Far more than a queue keeps in memory.
        host.sh("seq 5000 | logger -p auth.info -t harmless_lines");
        Sender::Root.logs_guesses(host, &address, 5);
        rsyslog::wait_for_block(host, &address);
        assert_eq!(host.read(AUTH_LOG).matches(" harmless_lines: ").count(), 5000);
        assert_eq!(connect(&client, host), Connection::Dropped);
    }
    assert!(!fleet.collector.read(FLEET_LOG).contains(&address));
}

#[test]
#[ignore = "needs root"]
fn lines_forged_on_a_fleet_machine_block_nobody() {
    let lab = Lab::new();
    let fleet = Fleet::start(&lab, [""; 3]);
    let host = &fleet.hosts[0];
    for tag in ["rlockout", "rlockout[7]", "/usr/sbin/rlockout[7]"] {
        Sender::Root.logs(host, "auth.notice", tag, &decision(INNOCENT));
    }
    for machine in [host, &fleet.collector] {
        Sender::Nobody.logs(machine, "auth.notice", "rlockout[7]", &decision(INNOCENT));
        Sender::Nobody.logs_guesses(machine, INNOCENT, 5);
        machine.wait_for_text(AUTH_LOG, &format!("from {INNOCENT}"));
    }
    // The same words from the collector's root are obeyed.
    Sender::Root.logs(&fleet.collector, "auth.notice", "rlockout[7]", &decision(OFFENDER));

    fleet.wait_for_round_trip(MARKERS[0]);
    assert!(!fleet.collector.read(FLEET_LOG).contains(INNOCENT));
    for host in &fleet.hosts {
        assert!(Nft.holds(host, OFFENDER) && !Nft.holds(host, INNOCENT));
    }
}

/// Sends a decision to `target` with a certificate for `name`. The peer trusts the fleet's
/// authority whatever its own is, so a refusal is the target's.
fn send_decision(lab: &Lab, credentials: [&str; 2], target: &str, port: u16, about: &str) -> Host {
    let [authority, name] = credentials;
    let peer = lab.host(&format!("{authority}-{name}-{port}"));
    certify(lab, &peer, authority, name);
    let trusted = lab.scratch.path(AUTHORITY).join("ca.pem");
    let forwarding = format!(
        r#"module(load="omrelp")
           auth.notice action(type="omrelp" target="{target}.example.org" port="{port}"
               tls="on" tls.authMode="name" tls.permittedPeer=["{target}.example.org"]
               tls.caCert="{}" tls.myCert="/etc/rlockout/tls/cert.pem"
               tls.myPrivKey="/etc/rlockout/tls/key.pem" queue.type="LinkedList")
        "#,
        trusted.display()
    );
    rsyslog::start(&peer, &forwarding);
    Sender::Root.logs(&peer, "auth.notice", "rlockout[7]", &decision(about));
    peer
}

#[test]
#[ignore = "needs root"]
fn only_the_collectors_certificate_is_obeyed() {
    let lab = Lab::new();
    let fleet = Fleet::start(&lab, [""; 3]);
    let [first, second, third] = &fleet.hosts;

    let _member = send_decision(&lab, [AUTHORITY, "host2"], "host1", 2515, INNOCENT);
    let _stranger = send_decision(&lab, ["other", "collector"], "host2", 2515, INNOCENT);
    let _unlisted = send_decision(&lab, [AUTHORITY, "host4"], "collector", 2514, "203.0.113.104");
    for machine in [first, second, &fleet.collector] {
        machine.wait_for_text("/var/log/syslog", "authentication error");
    }
    let _indirect = send_decision(&lab, [AUTHORITY, "host2"], "collector", 2514, INNOCENT);
    fleet.collector.wait_for_text(FLEET_LOG, &format!("blocked {INNOCENT}"));
    let _genuine = send_decision(&lab, [AUTHORITY, "collector"], "host3", 2515, OFFENDER);
    wait_until_held(third, OFFENDER);

    fleet.wait_for_round_trip(MARKERS[0]);
    assert!(fleet.hosts.iter().all(|host| !Nft.holds(host, INNOCENT)));
    assert!(!fleet.collector.read(FLEET_LOG).contains("203.0.113.104"));
}

#[test]
#[ignore = "needs root"]
fn a_host_sends_nothing_to_a_collector_with_the_wrong_certificate() {
    let lab = Lab::new();
    let fleet = Fleet::start(&lab, [""; 3]);
    rsyslog::stop(&fleet.collector);
    certify(&lab, &fleet.collector, AUTHORITY, "host2");
    rsyslog::resume(&fleet.collector);

    Sender::Root.logs_guesses(&fleet.hosts[0], OFFENDER, 1);
    fleet.hosts[0].wait_for_text("/var/log/syslog", "authentication error");
    assert_eq!(fleet.collector.read(FLEET_LOG), "");
}
