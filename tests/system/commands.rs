//! `-unblock` and `-expire` on the kernel's sets.

use crate::common::sshd_log::attacks;
use crate::common::wait::wait_until;
use crate::lab::filter::Filter;
use crate::lab::firewall::Firewall;
use crate::lab::{rsyslog, Connection, Family, Lab};
use std::time::Duration;

const OTHER: &str = "203.0.113.7";

fn unblock_frees_one_address(firewall: Firewall) {
    let lab = Lab::new();
    let [server, guesser] = ["server", "guesser"].map(|name| lab.host(name));
    firewall.load_rules(&server);
    rsyslog::start(&server, "");
    let flags = firewall.flags("-ban 1h");
    let mut filter = Filter::start(&server, &flags);
    filter.feed(&attacks(&[guesser.address(Family::V4), guesser.address(Family::V6)]));
    filter.block(OTHER);
    let free = |family| {
        let target = server.address(family);
        assert_eq!(guesser.connect(&target, 22), Connection::Dropped);
        server.sh(&format!("rlockout {flags} -unblock {}", guesser.address(family)));
        assert_eq!(guesser.connect(&target, 22), Connection::Refused);
    };

    free(Family::V4);
    filter.finish();
    free(Family::V6);

    // A new filter puts back whatever the state file still calls live.
    Filter::start(&server, &flags).finish();
    for family in [Family::V4, Family::V6] {
        assert_eq!(guesser.connect(&server.address(family), 22), Connection::Refused);
    }
    assert!(firewall.holds(&server, OTHER));
}

fn expire_ends_only_the_bans_that_are_over(firewall: Firewall) {
    const BRIEF: &str = "203.0.113.8";
    let lab = Lab::new();
    let server = lab.host("server");
    rsyslog::start(&server, "");
    for (address, ban) in [(OTHER, "-ban 1h"), (BRIEF, "-ban 4")] {
        let mut filter = Filter::start(&server, &firewall.flags(ban));
        filter.block(address);
        filter.kill();
    }
    wait_until("the kernel's timeout", || !firewall.holds(&server, BRIEF));
    // As loading a saved ruleset would, so that only -expire can end it.
    server.sh(&match firewall {
        Firewall::Ipset => format!("ipset add lockout {BRIEF}"),
        _ => format!("nft add element inet lockout host4 {{ {BRIEF} }}"),
    });

    server.sh(&format!("rlockout {}", firewall.flags("-ban 1h -expire")));
    assert!(!firewall.holds(&server, BRIEF));
    assert!(firewall.holds(&server, OTHER));
}

#[test]
#[ignore = "needs root"]
fn ipset_unblock_frees_one_address() {
    unblock_frees_one_address(Firewall::Ipset);
}

#[test]
#[ignore = "needs root"]
fn nft_unblock_frees_one_address() {
    unblock_frees_one_address(Firewall::Nft);
}

#[test]
#[ignore = "needs root"]
fn ipset_expire_ends_only_the_bans_that_are_over() {
    expire_ends_only_the_bans_that_are_over(Firewall::Ipset);
}

#[test]
#[ignore = "needs root"]
fn nft_expire_ends_only_the_bans_that_are_over() {
    expire_ends_only_the_bans_that_are_over(Firewall::Nft);
}

#[test]
#[ignore = "needs root"]
fn unblocking_a_network_adds_no_nft_set_or_rule() {
    for firewall in [Firewall::Nft, Firewall::OwnNftTable] {
        let lab = Lab::new();
        let server = lab.host("server");
        firewall.load_rules(&server);
        rsyslog::start(&server, "");
        // The first cut would add its sets at some moment after the block.
        let flags = firewall.flags("-ban 1h -spare");
        let mut filter = Filter::start(&server, &flags);
        filter.block(OTHER);
        let sets_and_rules = || server.sh("nft --terse list ruleset");
        let before = sets_and_rules();
        let unblock = |networks: [&str; 2]| {
            for network in networks {
                server.sh(&format!("rlockout {flags} -unblock {network}"));
                assert_eq!(sets_and_rules(), before, "after -unblock {network}");
            }
        };

        unblock(["203.0.113.0/24", "2001:db8:bad::/48"]);
        assert!(!firewall.holds(&server, OTHER));
        // The next change must not make the sets either.
        filter.block("203.0.113.8");
        filter.finish();
        unblock(["203.0.113.0/25", "2001:db8:bad::/56"]);
        assert!(firewall.members(&server).is_empty());
        Filter::start(&server, &flags).finish();
        assert_eq!(sets_and_rules(), before);
    }
}

#[test]
#[ignore = "needs root"]
fn no_command_blocks_the_hosts_own_address() {
    for ban in ["", "-ban 1h"] {
        let lab = Lab::new();
        let server = lab.host("server");
        rsyslog::start(&server, "");
        let flags = Firewall::Nft.flags(ban);
        let mut filter = Filter::start(&server, &flags);
        let own = [server.address(Family::V4), server.address(Family::V6)];
        filter.feed(&attacks(&own));
        filter.block(OTHER);
        let run_command = || {
            for command in ["-expire", "-unblock 203.0.113.9", "-status"] {
                server.sh(&format!("rlockout {flags} {command}"));
                let members = Firewall::Nft.members(&server);
                assert_eq!(members, [OTHER.parse().unwrap()].into(), "after {flags} {command}");
            }
        };

        // Failures go on arriving, so that the filter knows of some that its state file lacks.
        std::thread::scope(|scope| {
            let commands = scope.spawn(|| (0..3).for_each(|_| run_command()));
            while !commands.is_finished() {
                filter.feed(&attacks(&own));
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        filter.finish();
        run_command();
        assert_eq!(server.read(rsyslog::AUTH_LOG).matches("]: blocked ").count(), 1);
    }
}
