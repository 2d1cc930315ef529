//! Live bans outlive the loss of the firewall's contents.

use crate::common::sshd_log::wrong_passwords;
use crate::common::wait::wait_until;
use crate::lab::filter::Filter;
use crate::lab::firewall::Firewall;
use crate::lab::{rsyslog, Connection, Family, Lab};
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

fn gets_ten_thousand_bans_back_at_start(firewall: Firewall) {
    let lab = Lab::new();
    let [server, guesser] = ["server", "guesser"].map(|name| lab.host(name));
    rsyslog::start(&server, "");
    // The range that is reserved for benchmarks.
    let first = Ipv4Addr::new(198, 18, 0, 1).to_bits();
    let mut banned: BTreeSet<IpAddr> =
        (first..).take(9_999).map(|bits| Ipv4Addr::from_bits(bits).into()).collect();
    banned.insert(guesser.address(Family::V4).parse().unwrap());
    let all_are_there = || firewall.members(&server).is_superset(&banned);

    let mut filter = Filter::start(&server, &firewall.flags("-limit 1/1h -ban 1h"));
    filter.feed(
        &banned.iter().map(|address| wrong_passwords(&address.to_string(), 1)).collect::<String>(),
    );
    wait_until("every ban", all_are_there);
    filter.kill();

    firewall.wipe(&server);
    firewall.load_rules(&server);
    let target = server.address(Family::V4);
    assert_eq!(guesser.connect(&target, 22), Connection::Refused);

    let _filter = Filter::start(&server, &firewall.flags("-limit 1/1h -ban 1h"));
    wait_until("every ban to be put back", all_are_there);
    assert_eq!(guesser.connect(&target, 22), Connection::Dropped);
}

#[test]
#[ignore = "needs root"]
fn ipset_gets_ten_thousand_bans_back_at_start() {
    gets_ten_thousand_bans_back_at_start(Firewall::Ipset);
}

#[test]
#[ignore = "needs root"]
fn nft_gets_ten_thousand_bans_back_at_start() {
    gets_ten_thousand_bans_back_at_start(Firewall::Nft);
}
