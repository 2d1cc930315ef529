//! Ports that the host forwards to another namespace, as Docker and Podman do.

use crate::common::wait::wait_until;
use crate::failed_connections::{connect_from_40001, failures};
use crate::lab::firewall::Firewall;
use crate::lab::ssh::{self, Session};
use crate::lab::{rsyslog, Connection, Family, Host, Lab};

/// The table as the first release made it.
const FIRST_RELEASE: &str = "nft -f - <<END
table inet lockout {
    set host4 { type ipv4_addr; flags timeout; timeout 1d; }
    set host6 { type ipv6_addr; flags timeout; timeout 1d; }
    set net6_64 { type ipv6_addr; flags timeout; timeout 1d; }
    chain rlockout {
        type filter hook input priority -10;
        ip saddr @host4 tcp flags & (syn | ack) == syn drop
        ip6 saddr @host6 tcp flags & (syn | ack) == syn drop
        ip6 saddr & ffff:ffff:ffff:ffff:: @net6_64 tcp flags & (syn | ack) == syn drop
    }
}
END";
/// What the manual tells a router to add.
const NFT_ROUTER: &str = "nft add chain inet lockout routed '{ type filter hook forward priority -10; }'
    nft add rule inet lockout routed ip saddr @host4 ct state new drop
    nft add rule inet lockout routed ip6 saddr and ffff:ffff:ffff:ffff:: @net6_64 ct state new drop";
const IPSET_ROUTER: &str =
    "iptables -I FORWARD -p tcp --syn -m set --match-set lockout src -j DROP";

/// The server's port 22 leads to the container's.
fn publish_sshd(server: &Host, client: &Host, container: &Host) {
    server.sh("echo 1 >/proc/sys/net/ipv4/ip_forward
        for it in all eth0; do echo 0 >/proc/sys/net/ipv4/conf/$it/send_redirects; done
        iptables -t nat -A PREROUTING -d 198.51.100.1 -p tcp --dport 22 -j DNAT --to 198.51.100.3
        iptables -I FORWARD -j ACCEPT");
    container.sh("ip route add 198.51.100.2 via 198.51.100.1");
    client.sh("ip route add 198.51.100.3 via 198.51.100.1");
    rsyslog::start(container, "");
    ssh::start_server(container);
}

fn published_ports_are_blocked_and_routing_is_not(firewall: Firewall, before: &str) {
    let lab = Lab::new();
    let [server, client, container] = ["server", "client", "container"].map(|name| lab.host(name));
    server.sh(before);
    firewall.load_rules(&server);
    publish_sshd(&server, &client, &container);
    let [target, source, routed] = [&server, &client, &container].map(|it| it.address(Family::V4));
    let mut named = Session::open(&client, &target);
    let port = container.sh("ss -Hnt state established sport 22 | sed 's/.*://'");
    let mut other = Session::open(&client, &target);

    server.write("/run/log", &failures(&source, port.trim()));
    server.sh(&format!("rlockout {} </run/log", firewall.flags("")));
    assert_eq!(client.connect(&target, ssh::PORT), Connection::Dropped);
    assert_eq!(client.connect(&routed, ssh::PORT), Connection::Answered);
    assert!(other.is_alive());
    // Only our own nft rules reach a socket in another namespace.
    assert_eq!(named.is_alive(), !matches!(firewall, Firewall::Nft));

    server.sh(if let Firewall::Ipset = firewall { IPSET_ROUTER } else { NFT_ROUTER });
    assert_eq!(client.connect(&routed, ssh::PORT), Connection::Dropped);
}

#[test]
#[ignore = "needs root"]
fn nft() {
    published_ports_are_blocked_and_routing_is_not(Firewall::Nft, "true");
}

#[test]
#[ignore = "needs root"]
fn nft_table_of_the_first_release() {
    published_ports_are_blocked_and_routing_is_not(Firewall::Nft, FIRST_RELEASE);
}

#[test]
#[ignore = "needs root"]
fn own_nft_table() {
    published_ports_are_blocked_and_routing_is_not(Firewall::OwnNftTable, "true");
}

#[test]
#[ignore = "needs root"]
fn ipset() {
    published_ports_are_blocked_and_routing_is_not(Firewall::Ipset, "true");
}

#[test]
#[ignore = "needs root"]
fn a_session_with_the_host_from_the_same_port_is_spared() {
    for firewall in [Firewall::Ipset, Firewall::Nft] {
        let lab = Lab::new();
        let [server, client, container] = ["server", "client", "container"].map(|it| lab.host(it));
        publish_sshd(&server, &client, &container);
        server.write("/etc/ssh/sshd_config.d/ports.conf", "Port 22\nPort 2222\n");
        rsyslog::start(&server, "");
        ssh::start_server(&server);
        let _twins = [22, 2222].map(|port| connect_from_40001(&client, port));
        let has_one = |host: &Host| !host.sh("ss -Hnt state established dport 40001").is_empty();
        wait_until("both connections", || has_one(&server) && has_one(&container));

        server.write(
            "/run/log",
            &failures(&client.address(Family::V4), "40001").replace("[7]", "[1]"),
        );
        server.sh(&format!("rlockout {} </run/log", firewall.flags("")));
        assert!(has_one(&server) && !firewall.listing(&server).contains(" . 40001"));
    }
}
