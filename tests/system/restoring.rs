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

#[test]
#[ignore = "needs root"]
fn the_ban_that_finds_the_sets_gone_is_not_restored_with_the_others() {
    let lab = Lab::new();
    let host = lab.host("server");
    let keeps_what_was_taken = "#!/bin/sh
        input=$(cat)
        echo \"$input\" | ipset \"$@\" && echo \"$input\" >>/run/taken";
    host.write("/usr/sbin/traced", keeps_what_was_taken);
    host.sh("chmod 755 /usr/sbin/traced");
    let mut filter = Filter::start(&host, "-ipset lockout -tool /usr/sbin/traced -ban 1h -spare");
    let holds = |address: &str| host.succeeds(&format!("ipset test lockout {address}"));
    filter.feed(&wrong_passwords("203.0.113.1", 5));
    wait_until("the first ban", || holds("203.0.113.1"));
    host.sh("ipset destroy");
    filter.feed(&wrong_passwords("203.0.113.2", 5));
    wait_until("both bans", || holds("203.0.113.1") && holds("203.0.113.2"));
    filter.finish();
    let taken = host.read("/run/taken");
    let additions = ["203.0.113.1", "203.0.113.2"].map(|address| taken.matches(address).count());
    assert_eq!(additions, [2, 1], "{taken}");
}
