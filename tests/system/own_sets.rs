//! Sets and tables that the administrator made are used as they are; missing ones are created.

use crate::lab::firewall::Firewall;
use crate::lab::{rsyslog, ssh, Connection, Family, Lab};

#[test]
#[ignore = "needs root"]
fn an_existing_ipset_keeps_its_type_and_members() {
    let lab = Lab::new();
    let [server, guesser, listed] = ["server", "guesser", "listed"].map(|name| lab.host(name));
    server.sh(&format!(
        "ipset create lockout hash:ip
         ipset add lockout {}
         iptables -A INPUT -m set --match-set lockout src -j DROP",
        listed.address(Family::V4)
    ));
    rsyslog::start(&server, &Firewall::Ipset.rsyslog_snippet(""));
    ssh::start_server(&server);
    let target = server.address(Family::V4);

    ssh::guess(&guesser, &server, &target, 5);
    rsyslog::wait_for_block(&server, &guesser.network(Family::V4));
    assert_eq!(guesser.connect(&target, ssh::PORT), Connection::Dropped);
    assert_eq!(listed.connect(&target, ssh::PORT), Connection::Dropped);
    let set = server.sh("ipset save lockout");
    assert!(set.contains("hash:ip") && !set.contains("timeout"), "{set}");
}

#[test]
#[ignore = "needs root"]
fn missing_ipsets_are_created_with_a_one_day_timeout() {
    let lab = Lab::new();
    let server = lab.host("server");
    rsyslog::start(&server, &Firewall::Ipset.rsyslog_snippet(""));
    rsyslog::wait_for_filter(&server);
    for (name, family) in [("lockout", "inet"), ("lockout6", "inet6")] {
        let set = server.sh(&format!("ipset save {name}"));
        let header = set.lines().next().unwrap();
        assert!(header.contains(&format!("hash:net family {family} ")), "{header}");
        assert!(header.contains("timeout 86400"), "{header}");
    }
}

#[test]
#[ignore = "needs root"]
fn an_existing_nft_table_gains_no_rule() {
    let lab = Lab::new();
    let [server, guesser] = ["server", "guesser"].map(|name| lab.host(name));
    Firewall::OwnNftTable.guard_sshd(&server, "");
    let target = server.address(Family::V4);

    ssh::guess(&guesser, &server, &target, 5);
    rsyslog::wait_for_block(&server, &guesser.network(Family::V4));
    assert_eq!(guesser.connect(&target, ssh::PORT), Connection::Dropped);
    // The example guards only ssh, where the filter's own chain would drop this too.
    assert_eq!(guesser.connect(&target, 80), Connection::Refused);
}
