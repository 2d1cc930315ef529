//! The pf, ipfw and NPF back ends, judged by what ends up in a stand-in's table.

use crate::common::filter::{Filter, EX_UNAVAILABLE, EX_USAGE};
use crate::common::log_socket::{AUTH_ERR, AUTH_NOTICE};
use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::stand_in::StandIn;
use crate::common::wait::wait_until;

const NOTHING: [&str; 0] = [];

/// Runs the filter to the end of `lines`, which it has to take without complaint.
#[track_caller]
fn filter_all(firewall: &StandIn, flags: &str, lines: &str) -> Filter {
    let mut filter = Filter::start(firewall, flags);
    filter.feed(lines);
    assert_eq!(filter.finish(), 0, "{flags}");
    filter
}

/// Each back end that has a table, with its flags and that table's name.
fn table_back_ends() -> [(StandIn, &'static str, &'static str); 4] {
    [
        (StandIn::pf(), "-pf lockout", "lockout"),
        (StandIn::freebsd_ipfw(), "-ipfwtbl lockout", "lockout"),
        (StandIn::dragonfly_ipfw(), "-ipfwtbl 0", "0"),
        (StandIn::npf(), "-npf lockout", "lockout"),
    ]
}

#[test]
fn the_fifth_failure_blocks_and_the_fourth_does_not() {
    for (firewall, flags, table) in table_back_ends() {
        firewall.create_table(table, &[]);
        let lines = wrong_passwords("203.0.113.4", 4) + &attacks(&["203.0.113.5", "203.0.113.6"]);
        let filter = filter_all(&firewall, flags, &lines);
        assert_eq!(firewall.table(table), ["203.0.113.5", "203.0.113.6"], "{flags}");
        assert_eq!(filter.log.blocked(), ["203.0.113.5", "203.0.113.6"], "{flags}");
    }
}

#[test]
fn an_address_already_in_the_table_is_no_error() {
    for (firewall, flags, table) in table_back_ends() {
        firewall.create_table(table, &["203.0.113.5", "203.0.113.99"]);
        filter_all(&firewall, flags, &attacks(&["203.0.113.5"]));
        assert_eq!(firewall.table(table), ["203.0.113.5", "203.0.113.99"], "{flags}");
    }
}

#[test]
fn networks_are_passed_without_host_bits() {
    for (firewall, flags, table) in table_back_ends() {
        firewall.create_table(table, &[]);
        filter_all(&firewall, &format!("{flags} -prefix4 28"), &attacks(&["203.0.113.77"]));
        assert_eq!(firewall.table(table), ["203.0.113.64/28"], "{flags}");
    }
}

#[test]
fn ipv6_is_blocked_by_the_64() {
    let mut firewalls = vec![(StandIn::pf(), "-pf lockout"), (StandIn::npf(), "-npf lockout")];
    // A program that was built for DragonFly knows that ipfw takes only IPv4 there.
    if cfg!(not(target_os = "dragonfly")) {
        firewalls.push((StandIn::freebsd_ipfw(), "-ipfwtbl lockout"));
    }
    for (firewall, flags) in firewalls {
        firewall.create_table("lockout", &[]);
        let lines = wrong_passwords("2001:db8:0:7::1", 3) + &wrong_passwords("2001:db8:0:7::2", 2);
        filter_all(&firewall, flags, &lines);
        assert_eq!(firewall.table("lockout"), ["2001:db8:0:7::/64"], "{flags}");
    }
}

#[test]
fn ipfw_with_a_rule_number_adds_sshlockouts_rule_once() {
    for firewall in [StandIn::freebsd_ipfw(), StandIn::dragonfly_ipfw()] {
        filter_all(&firewall, "-ipfw 40", &wrong_passwords("203.0.113.5", 20));
        assert_eq!(firewall.sorted("rules"), ["40 deny tcp from 203.0.113.5 to me 22"]);
    }
}

#[test]
fn values_that_the_firewall_cannot_take_are_refused_at_start() {
    let too_long = "t".repeat(32);
    for (firewall, flags) in [
        (StandIn::pf(), format!("-pf {too_long}")),
        (StandIn::pf(), "-pf lock;out".into()),
        (StandIn::npf(), format!("-npf {too_long}")),
        (StandIn::freebsd_ipfw(), "-ipfw 0".into()),
        (StandIn::freebsd_ipfw(), "-ipfw 65535".into()),
        (StandIn::freebsd_ipfw(), "-ipfw 65536".into()),
        (StandIn::freebsd_ipfw(), "-ipfw lockout".into()),
    ] {
        assert_eq!(Filter::start(&firewall, &flags).finish(), EX_USAGE, "{flags}");
        assert_eq!(firewall.sorted("calls"), NOTHING, "{flags}");
    }
}

#[test]
fn dragonflys_refusal_of_ipv6_does_not_hold_up_ipv4() {
    let firewall = StandIn::dragonfly_ipfw();
    firewall.create_table("0", &[]);
    let mut filter = Filter::start(&firewall, "-ipfwtbl 0");
    filter.feed(&attacks(&["2001:db8:f::5", "203.0.113.5"]));
    assert_eq!(filter.finish(), EX_UNAVAILABLE);
    assert_eq!(firewall.table("0"), ["203.0.113.5"]);
    assert_eq!(filter.log.blocked(), ["203.0.113.5"]);
    filter.log.wait_for("cannot block 2001:db8:f::/64");
}

/// Before it exits, a filter tries several times what was refused.
#[test]
fn dragonflys_ipfw_is_given_an_ipv6_address_at_most_once() {
    for flags in ["-ipfwtbl 0", "-ipfw 40"] {
        let firewall = StandIn::dragonfly_ipfw();
        firewall.create_table("0", &[]);
        let mut filter = Filter::start(&firewall, flags);
        filter.feed(&attacks(&["2001:db8:1::5", "2001:db8:2::5"]));
        assert_eq!(filter.finish(), EX_UNAVAILABLE);
        assert!(
            firewall.add_calls() <= if cfg!(target_os = "dragonfly") { 0 } else { 2 },
            "{flags}"
        );
        filter.log.wait_for("it filters only IPv4; use -pf");
    }
}

#[test]
fn an_npf_table_of_hosts_takes_single_addresses_of_both_families() {
    let firewall = StandIn::npf();
    firewall.create_table("lockout", &[]);
    firewall.write("hosts-only", "");
    filter_all(&firewall, "-npf lockout -prefix6 128", &attacks(&["2001:db8:f::5", "203.0.113.5"]));
    assert_eq!(firewall.table("lockout"), ["2001:db8:f::5", "203.0.113.5"]);
}

/// npfctl refuses a network in the same words when the table is missing.
#[test]
fn a_missing_npf_table_is_not_taken_for_one_of_hosts() {
    let firewall = StandIn::npf();
    let mut filter = Filter::start(&firewall, "-npf lockout");
    filter.feed(&attacks(&["2001:db8:f::5"]));
    filter.log.wait_for("cannot block 2001:db8:f::/64");
}

#[test]
fn a_missing_table_is_reported_and_filled_once_it_exists() {
    for (firewall, flags, table) in [
        (StandIn::dragonfly_ipfw(), "-ipfwtbl 0", "0"),
        (StandIn::npf(), "-npf lockout", "lockout"),
    ] {
        let mut filter = Filter::start(&firewall, flags);
        filter.feed(&attacks(&["203.0.113.5"]));
        filter.log.wait_for("cannot block 203.0.113.5");
        firewall.create_table(table, &[]);
        filter.log.wait_for("blocked 203.0.113.5");
        // The filter may still be inspecting the firewall, and a killed one would leave that call running.
        assert_eq!(filter.finish(), 0);
        assert_eq!(firewall.table(table), ["203.0.113.5"], "{flags}");
    }
}

#[test]
fn pf_states_are_left_alone_by_default() {
    let firewall = StandIn::pf();
    filter_all(&firewall, "-pf lockout", &attacks(&["203.0.113.5"]));
    assert_eq!(firewall.table("lockout"), ["203.0.113.5"]);
    assert_eq!(firewall.sorted("killed"), NOTHING);
}

#[test]
fn kill_ends_each_offenders_states_after_it_is_in_the_table() {
    let firewall = StandIn::pf();
    filter_all(
        &firewall,
        "-pf lockout -kill",
        &attacks(&["203.0.113.5", "203.0.113.6", "2001:db8:f::5"]),
    );
    assert_eq!(firewall.sorted("killed"), ["2001:db8:f::/64", "203.0.113.5", "203.0.113.6"]);
    assert_eq!(firewall.sorted("killed-early"), NOTHING);
}

#[test]
fn one_bad_entry_does_not_sink_its_batch() {
    let firewall = StandIn::pf();
    firewall.write("refuse", "203.0.113.4\n");
    // The rest pile up behind the first call, and so make one batch.
    firewall.hold();
    let mut filter = Filter::start(&firewall, "-pf lockout -v");
    filter.feed(&attacks(&["203.0.113.1"]));
    firewall.wait_until_held();
    filter.feed(&attacks(&[
        "203.0.113.2",
        "203.0.113.3",
        "203.0.113.4",
        "203.0.113.5",
        "203.0.113.6",
    ]));
    filter.log.wait_for("203.0.113.6");
    firewall.release();

    assert_eq!(filter.finish(), EX_UNAVAILABLE);
    let taken = ["203.0.113.1", "203.0.113.2", "203.0.113.3", "203.0.113.5", "203.0.113.6"];
    assert_eq!(firewall.table("lockout"), taken);
    assert_eq!(filter.log.blocked(), taken);
    filter.log.wait_for("cannot block 203.0.113.4");
}

#[test]
fn a_refusal_is_reported_in_the_tools_words_and_retried() {
    let firewall = StandIn::pf();
    firewall.write("down", "/dev/pf: No such file or directory");
    let mut filter = Filter::start(&firewall, "-pf lockout");
    filter.feed(&attacks(&["203.0.113.5"]));

    let refusal = filter.log.wait_for("cannot block 203.0.113.5");
    assert_eq!(refusal.priority, AUTH_ERR);
    assert!(refusal.text.contains("/dev/pf: No such file or directory"), "{refusal:?}");
    assert_eq!(filter.log.blocked(), NOTHING);

    firewall.remove("down");
    filter.log.wait_for("blocked 203.0.113.5");
    assert_eq!(firewall.table("lockout"), ["203.0.113.5"]);
    assert_eq!(filter.finish(), 0);
}

#[test]
fn a_dead_firewall_does_not_flood_the_log() {
    let firewall = StandIn::pf();
    firewall.write("down", "/dev/pf: Permission denied");
    let offenders: Vec<_> = (1..=40).map(|host| format!("198.51.100.{host}")).collect();
    let mut filter = Filter::start(&firewall, "-pf lockout");
    filter.feed(&attacks(&offenders));
    assert_eq!(filter.finish(), EX_UNAVAILABLE);
    assert_eq!(filter.log.blocked(), NOTHING);
    let messages = filter.log.messages().len();
    assert!((1..offenders.len() / 2).contains(&messages), "{messages} messages");
}

#[test]
fn a_block_is_logged_only_once_the_firewall_took_it() {
    let firewall = StandIn::pf();
    firewall.hold();
    let mut filter = Filter::start(&firewall, "-pf lockout");
    filter.feed(&attacks(&["203.0.113.5"]));
    firewall.wait_until_held();
    assert_eq!(filter.log.blocked(), NOTHING);

    firewall.release();
    let announcement = filter.log.wait_for("blocked");
    assert_eq!(announcement.text, "blocked 203.0.113.5 by sshd.password");
    assert_eq!(announcement.priority, AUTH_NOTICE);
    assert_eq!(firewall.table("lockout"), ["203.0.113.5"]);
}

#[test]
fn a_ban_that_ends_while_it_is_being_added_is_logged_with_its_end() {
    let setup = crate::common::setup::Setup::new("-ban 1h");
    setup.empty_the_table();
    setup.firewall.write("hold", "add");
    let mut filter = setup.join("");
    filter.feed(&attacks(&["203.0.113.5"]));
    setup.firewall.wait_until_held();
    let mut unblock = setup.start_with("-unblock 203.0.113.5");
    wait_until("the ban to end", || {
        std::fs::read_to_string(setup.state()).unwrap().contains(" over ")
    });
    setup.firewall.release();
    assert!(unblock.0.wait().success() && filter.finish() == 0);
    let texts: Vec<String> = setup.log.messages().into_iter().map(|it| it.text).collect();
    assert_eq!(
        texts,
        [
            "blocked 203.0.113.5 for 3600 seconds by sshd.password",
            "unblocked 203.0.113.5 on request"
        ]
    );
    assert_eq!(setup.table(), NOTHING);
}

#[test]
fn a_hung_tool_is_given_up_on_and_tried_again() {
    let firewall = StandIn::pf();
    firewall.hold();
    let mut filter = Filter::start(&firewall, "-pf lockout");
    filter.feed(&attacks(&["203.0.113.5"]));
    wait_until("a second try", || firewall.add_calls() > 1);
    firewall.release();
    assert_eq!(filter.finish(), 0);
    assert_eq!(firewall.table("lockout"), ["203.0.113.5"]);
}

/// A stand-in reads its input to the end, so on the open log stream it would hang and steal lines.
#[test]
fn no_tool_is_given_the_log_stream() {
    for (firewall, flags, table) in table_back_ends() {
        firewall.create_table(table, &[]);
        let offenders = ["203.0.113.5", "203.0.113.6"];
        let mut filter = Filter::start(&firewall, flags);
        for offender in offenders {
            filter.feed(&attacks(&[offender]));
            filter.log.wait_for(&format!("blocked {offender}"));
        }
        let given = firewall.sorted("stdin");
        assert!(given.iter().all(|line| offenders.contains(&line.as_str())), "{flags}: {given:?}");
    }
}

#[test]
fn a_dry_run_calls_no_tool_and_logs_nothing() {
    let firewall = StandIn::pf();
    let filter = filter_all(&firewall, "-pf lockout -kill -n", &attacks(&["203.0.113.5"]));
    assert_eq!(firewall.sorted("calls"), NOTHING);
    assert!(filter.log.messages().is_empty());
}
