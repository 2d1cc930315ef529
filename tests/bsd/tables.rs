//! BSD tables that are missing, too large or cannot be listed, and what in them is not ours.

use crate::common::filter::EX_UNAVAILABLE;
use crate::common::setup::{Setup, CLIENT, OTHER};
use crate::common::sshd_log::attacks;
use crate::common::stand_in::StandIn;
use std::process::Stdio;

const SYSCTL: &str = "net.pf.request_maxcount";
const CHECK: &str = "-check";

fn each_firewall() -> [Setup; 4] {
    [
        Setup::new(""),
        Setup::on(StandIn::freebsd_ipfw(), ["-ipfwtbl", "Lockout"], ""),
        Setup::on(StandIn::dragonfly_ipfw(), ["-ipfwtbl", "0"], ""),
        Setup::on(StandIn::npf(), ["-npf", "lockout"], ""),
    ]
}

/// The exit status, and stdout and stderr together.
fn run(setup: &Setup, flags: &str) -> (i32, String) {
    let output = setup.command(flags).stdin(Stdio::null()).output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), said)
}

fn has_row(said: &str, grade: &str, words: &str) -> bool {
    said.lines().any(|row| row.starts_with(grade) && row.contains(words))
}

fn fill(setup: &Setup, entries: u32) {
    let address = |n| format!("{}\n", std::net::Ipv4Addr::from_bits(0xc612_0000 + n));
    setup.firewall.write("table.lockout", &String::from_iter((0..entries).map(address)));
}

#[test]
fn blocks_end_when_their_entries_or_their_table_are_gone() {
    for lose in [Setup::empty_the_table, Setup::destroy_the_table] {
        std::thread::scope(|scope| {
            for setup in each_firewall() {
                scope.spawn(move || {
                    setup.empty_the_table();
                    setup.run_command(&format!("-block {CLIENT} -for 1h"));
                    lose(&setup);
                    assert!(!setup.status().is_applied());
                    setup.run_command(&format!("-unblock {CLIENT}"));
                    assert_eq!(setup.status().blocked(), []);
                    assert_eq!(setup.messages_with("cannot"), 0);
                });
            }
        });
    }
}

#[test]
fn the_end_of_an_npf_block_spares_a_wider_entry() {
    let setup = Setup::on(StandIn::npf(), ["-npf", "lockout"], "");
    setup.empty_the_table();
    setup.run_command(&format!("-block {CLIENT} -for 1h"));
    setup.write_table(&["203.0.113.0/24"]);
    setup.run_command(&format!("-unblock {CLIENT}"));
    assert_eq!(setup.table(), ["203.0.113.0/24"]);
}

#[test]
fn check_tells_a_missing_table_from_an_empty_one() {
    for setup in each_firewall() {
        // DragonFly's `list` shows this one, whichever is asked for.
        setup.firewall.create_table("1", &[OTHER]);
        let (status, said) = run(&setup, CHECK);
        assert!(status == EX_UNAVAILABLE && has_row(&said, "FAIL", "there is no table"), "{said}");
        setup.empty_the_table();
        let (_, said) = run(&setup, CHECK);
        assert!(has_row(&said, "ok", " exists") && !said.contains("there is no table"), "{said}");
    }
}

#[test]
fn a_failed_listing_is_not_an_empty_table() {
    for setup in each_firewall() {
        setup.empty_the_table();
        setup.run_command(&format!("-block {CLIENT}"));
        setup.firewall.write("down", "Device busy");
        setup.run_command("-expire");
        assert_eq!(setup.messages_with("cannot list the table"), 1);
        let status = setup.status();
        assert!(status.is_applied() && status.0.contains("\"firewall_listed\": false"));
        assert_eq!(status.blocked().len(), 1);
    }
}

#[test]
fn a_pf_table_near_the_limit_is_warned_of() {
    let setup = Setup::new("-ban 1h");
    fill(&setup, 60_000);
    let (_, said) = run(&setup, CHECK);
    let has_limit =
        !cfg!(any(target_os = "openbsd", target_os = "dragonfly", target_os = "netbsd"));
    assert_eq!(has_row(&said, "warn", SYSCTL), has_limit, "{said}");
    setup.filter("");
    assert_eq!(setup.messages_with(SYSCTL), usize::from(has_limit));
}

#[test]
#[cfg(any(target_os = "linux", target_os = "freebsd"))]
fn a_pf_table_that_grows_towards_the_limit_is_warned_of() {
    let setup = Setup::new("-spare -limit 1/1h");
    fill(&setup, 48_000);
    let mut filter = setup.start();
    let failure =
        |n: u32| crate::common::sshd_log::wrong_passwords(&format!("2001:db8:{n:x}::1"), 1);
    crate::common::wait::wait_until("the first listing", || {
        setup.firewall.calls().concat().contains("rules")
    });
    assert_eq!(setup.messages_with(SYSCTL), 0);
    filter.feed(&String::from_iter((1..=4200).map(failure)));
    setup.log.wait_for(SYSCTL);
}

#[test]
fn a_pf_table_past_the_limit_gets_its_true_cause() {
    let setup = Setup::new("-ban 1h");
    setup.write_table(&[OTHER]);
    setup.firewall.write("unlistable", "");
    let (_, said) = run(&setup, CHECK);
    assert!(has_row(&said, "FAIL", SYSCTL) && !said.contains("there is no table"), "{said}");
    setup.filter(&attacks(&[CLIENT]));
    assert_eq!((setup.messages_with(SYSCTL), setup.messages_with("not protecting")), (1, 0));
    assert!(setup.run_command("-status").contains(SYSCTL));
    let (status, said) = run(&setup, &format!("-unblock {OTHER}"));
    assert!(status == 0 && said.contains(SYSCTL), "{said}");
    assert_eq!(setup.table(), [CLIENT]);
}

#[test]
fn no_job_is_advised_that_would_delete_the_administrators_rule() {
    let setup = Setup::on(StandIn::freebsd_ipfw(), ["-ipfw", "2100"], "");
    let ours = "2100 deny tcp from 192.0.2.7 to me 22\n2100 deny tcp from 2001:db8::/64 to me dst-port 22\n";
    setup.firewall.write("rules", ours);
    assert!(!run(&setup, CHECK).1.contains("another rule"));
    for other in ["allow udp from any 67 to me 68 in", "deny tcp from any to me 22"] {
        setup
            .firewall
            .write("rules", &format!("40 count ip from any to any\n{ours}2100 {other}\n"));
        let (_, said) = run(&setup, CHECK);
        assert!(
            has_row(&said, "FAIL", "give -ipfw 41") && !said.contains("-q delete 2100"),
            "{said}"
        );
    }
    setup.filter("");
    assert_eq!(setup.messages_with("another rule 2100"), 1);
}
