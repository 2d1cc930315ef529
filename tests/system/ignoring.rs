//! A blocked address that comes to be ignored is freed, with or without a ban time.

use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::wait::wait_until;
use crate::lab::filter::Filter;
use crate::lab::firewall::Firewall;
use crate::lab::{rsyslog, Connection, Family, Lab};

const OTHER: &str = "203.0.113.7";
const CASES: [(Firewall, &str); 4] = [
    (Firewall::Nft, ""),
    (Firewall::Nft, "-ban 1h"),
    (Firewall::Ipset, ""),
    (Firewall::Ipset, "-ban 1h"),
];

fn assert_a_new_filter_frees_it(firewall: Firewall, ban: &str, first_goes_on: bool) {
    let lab = Lab::new();
    let [server, guesser] = ["server", "guesser"].map(|name| lab.host(name));
    firewall.load_rules(&server);
    rsyslog::start(&server, "");
    let [four, six] = [Family::V4, Family::V6].map(|family| guesser.address(family));
    let mut first = Filter::start(&server, &firewall.flags(ban));
    first.feed(&attacks(&[&four, &six]));
    first.block(OTHER);
    for family in [Family::V4, Family::V6] {
        rsyslog::wait_for_block(&server, &guesser.network(family));
    }
    let _first = if first_goes_on {
        Some(first)
    } else {
        first.finish();
        None
    };

    let flags = firewall.flags(&format!("{ban} -ignore {four} -ignore {six}"));
    let _second = Filter::start(&server, &flags);
    wait_until(&format!("{flags} to free them"), || {
        let listing = firewall.listing(&server);
        !listing.contains(&four) && !listing.contains("2001:db8:")
    });
    assert!(firewall.holds(&server, OTHER));
    for family in [Family::V4, Family::V6] {
        assert_eq!(guesser.connect(&server.address(family), 22), Connection::Refused);
    }
}

#[test]
#[ignore = "needs root"]
fn a_restart_frees_a_newly_ignored_address() {
    for (firewall, ban) in CASES {
        assert_a_new_filter_frees_it(firewall, ban, false);
    }
}

#[test]
#[ignore = "needs root"]
fn a_second_filter_frees_an_address_that_it_ignores() {
    for (firewall, ban) in CASES {
        assert_a_new_filter_frees_it(firewall, ban, true);
    }
}

#[test]
#[ignore = "needs root"]
fn an_address_that_becomes_the_hosts_own_is_freed() {
    const LEASED: &str = "203.0.113.8";
    for ban in ["", "-ban 1h"] {
        let lab = Lab::new();
        let server = lab.host("server");
        rsyslog::start(&server, "");
        let mut filter = Filter::start(&server, &Firewall::Nft.flags(ban));
        filter.block(LEASED);
        filter.block(OTHER);

        server.sh(&format!("ip address add {LEASED}/32 dev eth0"));
        wait_until("the host's new address to be freed", || {
            filter.feed(&wrong_passwords(OTHER, 1));
            !Firewall::Nft.holds(&server, LEASED)
        });
        assert!(Firewall::Nft.holds(&server, OTHER));
    }
}
