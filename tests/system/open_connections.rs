//! What a block does to a connection that was open before it.

use crate::lab::firewall::Firewall;
use crate::lab::ssh::{self, Session};
use crate::lab::{rsyslog, Connection, Family, Lab};

fn session_survives_block(firewall: Firewall, family: Family, flags: &str) -> bool {
    let lab = Lab::new();
    let [server, client, bystander] = ["server", "client", "bystander"].map(|name| lab.host(name));
    firewall.guard_sshd(&server, flags);
    let target = server.address(family);
    let mut session = Session::open(&client, &target);
    let mut bystanders_session = Session::open(&bystander, &target);

    ssh::guess(&client, &server, &target, 5);
    rsyslog::wait_for_block(&server, &client.network(family));
    // Connections may be ended just after the block is announced.
    rsyslog::wait_for_filter(&server);
    assert_eq!(client.connect(&target, ssh::PORT), Connection::Dropped);
    assert!(bystanders_session.is_alive());
    session.is_alive()
}

#[test]
#[ignore = "needs root"]
fn ipset_spares_them() {
    assert!(session_survives_block(Firewall::Ipset, Family::V4, ""));
}

#[test]
#[ignore = "needs root"]
fn nft_spares_them() {
    assert!(session_survives_block(Firewall::Nft, Family::V6, ""));
}

#[test]
#[ignore = "needs root"]
fn own_nft_table_spares_them() {
    assert!(session_survives_block(Firewall::OwnNftTable, Family::V4, ""));
}

#[test]
#[ignore = "needs root"]
fn ipset_with_kill_ends_them_ipv4() {
    assert!(!session_survives_block(Firewall::Ipset, Family::V4, "-kill"));
}

#[test]
#[ignore = "needs root"]
fn ipset_with_kill_ends_them_ipv6() {
    assert!(!session_survives_block(Firewall::Ipset, Family::V6, "-kill"));
}

#[test]
#[ignore = "needs root"]
fn nft_with_kill_ends_them_ipv4() {
    assert!(!session_survives_block(Firewall::Nft, Family::V4, "-kill"));
}

#[test]
#[ignore = "needs root"]
fn nft_with_kill_ends_them_ipv6() {
    assert!(!session_survives_block(Firewall::Nft, Family::V6, "-kill"));
}
