//! The default set-up from end to end: ssh, sshd, rsyslog, the filter, and dropped packets.

use crate::lab::firewall::Firewall;
use crate::lab::{rsyslog, ssh, Connection, Family, Lab};

fn the_fifth_wrong_password_blocks(firewall: Firewall, family: Family) {
    let lab = Lab::new();
    let [server, guesser, bystander] =
        ["server", "guesser", "bystander"].map(|name| lab.host(name));
    firewall.guard_sshd(&server, "");
    let target = server.address(family);

    ssh::guess(&guesser, &server, &target, 4);
    rsyslog::wait_for_filter(&server);
    assert_eq!(guesser.connect(&target, ssh::PORT), Connection::Answered);

    ssh::guess(&guesser, &server, &target, 1);
    rsyslog::wait_for_block(&server, &guesser.network(family));
    assert_eq!(guesser.connect(&target, ssh::PORT), Connection::Dropped);
    assert!(ssh::logs_in(&bystander, &target));

    if let Family::V6 = family {
        let address = guesser.address(family);
        let neighbour = address.replace("::1", "::2");
        guesser.sh(&format!(
            "ip address del {address}/32 dev eth0; ip address add {neighbour}/32 dev eth0"
        ));
        assert_eq!(
            guesser.connect(&target, ssh::PORT),
            Connection::Dropped,
            "from elsewhere in the /64"
        );
    }
}

#[test]
#[ignore = "needs root"]
fn ipset_ipv4() {
    the_fifth_wrong_password_blocks(Firewall::Ipset, Family::V4);
}

#[test]
#[ignore = "needs root"]
fn ipset_ipv6() {
    the_fifth_wrong_password_blocks(Firewall::Ipset, Family::V6);
}

#[test]
#[ignore = "needs root"]
fn nft_ipv4() {
    the_fifth_wrong_password_blocks(Firewall::Nft, Family::V4);
}

#[test]
#[ignore = "needs root"]
fn nft_ipv6() {
    the_fifth_wrong_password_blocks(Firewall::Nft, Family::V6);
}

#[test]
#[ignore = "needs root"]
fn own_nft_table_ipv4() {
    the_fifth_wrong_password_blocks(Firewall::OwnNftTable, Family::V4);
}

#[test]
#[ignore = "needs root"]
fn own_nft_table_ipv6() {
    the_fifth_wrong_password_blocks(Firewall::OwnNftTable, Family::V6);
}
