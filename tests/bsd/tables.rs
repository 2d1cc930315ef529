//! BSD tables that are missing, too large or cannot be listed, and what in them is not ours.

use crate::common::filter::EX_UNAVAILABLE;
use crate::common::site::{Site, CLIENT, OTHER};
use crate::common::sshd_log::attacks;
use crate::common::stand_in::StandIn;
use std::process::Stdio;

const SYSCTL: &str = "net.pf.request_maxcount";
/// So that -check does not depend on this machine's tcpdrop and sshd.
const CHECK: &str = "-check -spare -service dovecot";

fn each_firewall() -> [Site; 4] {
    [
        Site::new(""),
        Site::on(StandIn::freebsd_ipfw(), ["-ipfwtbl", "Lockout"], ""),
        Site::on(StandIn::dragonfly_ipfw(), ["-ipfwtbl", "0"], ""),
        Site::on(StandIn::npf(), ["-npf", "lockout"], ""),
    ]
}

/// The exit status, and stdout and stderr together.
fn run(site: &Site, flags: &str) -> (i32, String) {
    let output = site.command(flags).stdin(Stdio::null()).output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), said)
}

fn has_row(said: &str, grade: &str, words: &str) -> bool {
    said.lines().any(|row| row.starts_with(grade) && row.contains(words))
}

fn fill(site: &Site, entries: u32) {
    let address = |n| format!("{}\n", std::net::Ipv4Addr::from_bits(0xc612_0000 + n));
    site.firewall.lay("table.lockout", &String::from_iter((0..entries).map(address)));
}

#[test]
fn blocks_end_when_their_entries_or_their_table_are_gone() {
    for lose in [Site::empty_the_table, Site::destroy_the_table] {
        std::thread::scope(|scope| {
            for site in each_firewall() {
                scope.spawn(move || {
                    site.empty_the_table();
                    site.operate(&format!("-block {CLIENT} -for 1h"));
                    lose(&site);
                    assert!(!site.status().is_applied());
                    site.operate(&format!("-unblock {CLIENT}"));
                    assert_eq!(site.status().blocked(), []);
                    assert_eq!(site.messages_with("cannot"), 0);
                });
            }
        });
    }
}

#[test]
fn the_end_of_an_npf_block_spares_a_wider_entry() {
    let site = Site::on(StandIn::npf(), ["-npf", "lockout"], "");
    site.empty_the_table();
    site.operate(&format!("-block {CLIENT} -for 1h"));
    site.lay_table(&["203.0.113.0/24"]);
    site.operate(&format!("-unblock {CLIENT}"));
    assert_eq!(site.table(), ["203.0.113.0/24"]);
}

#[test]
fn check_tells_a_missing_table_from_an_empty_one() {
    for site in each_firewall() {
        // DragonFly's `list` shows this one, whichever is asked for.
        site.firewall.create_table("1", &[OTHER]);
        let (status, said) = run(&site, CHECK);
        assert!(status == EX_UNAVAILABLE && has_row(&said, "FAIL", "there is no table"), "{said}");
        site.empty_the_table();
        let (_, said) = run(&site, CHECK);
        assert!(has_row(&said, "ok", " exists") && !said.contains("there is no table"), "{said}");
    }
}

#[test]
fn a_failed_listing_is_not_an_empty_table() {
    for site in each_firewall() {
        site.empty_the_table();
        site.operate(&format!("-block {CLIENT}"));
        site.firewall.lay("down", "Device busy");
        site.operate("-expire");
        assert_eq!(site.messages_with("cannot list the table"), 1);
        let status = site.status();
        assert!(status.is_applied() && status.0.contains("\"firewall_listed\": false"));
        assert_eq!(status.blocked().len(), 1);
    }
}

#[test]
fn a_pf_table_near_the_limit_is_warned_of() {
    let site = Site::new("-ban 1h");
    fill(&site, 60_000);
    let (_, said) = run(&site, CHECK);
    let has_limit =
        !cfg!(any(target_os = "openbsd", target_os = "dragonfly", target_os = "netbsd"));
    assert_eq!(has_row(&said, "warn", SYSCTL), has_limit, "{said}");
    site.filter("");
    assert_eq!(site.messages_with(SYSCTL), usize::from(has_limit));
}

#[test]
#[cfg(any(target_os = "linux", target_os = "freebsd"))]
fn a_pf_table_that_grows_towards_the_limit_is_warned_of() {
    let site = Site::new("-spare -limit 1/1h");
    fill(&site, 48_000);
    let mut filter = site.start();
    let failure =
        |n: u32| crate::common::sshd_log::wrong_passwords(&format!("2001:db8:{n:x}::1"), 1);
    crate::common::wait::wait_until("the first listing", || {
        site.firewall.calls().concat().contains("rules")
    });
    assert_eq!(site.messages_with(SYSCTL), 0);
    filter.feed(&String::from_iter((1..=4200).map(failure)));
    site.log.wait_for(SYSCTL);
}

#[test]
fn a_pf_table_past_the_limit_gets_its_true_cause() {
    let site = Site::new("-ban 1h");
    site.lay_table(&[OTHER]);
    site.firewall.lay("unlistable", "");
    let (_, said) = run(&site, CHECK);
    assert!(has_row(&said, "FAIL", SYSCTL) && !said.contains("there is no table"), "{said}");
    site.filter(&attacks(&[CLIENT]));
    assert_eq!((site.messages_with(SYSCTL), site.messages_with("not protecting")), (1, 0));
    assert!(site.operate("-status").contains(SYSCTL));
    let (status, said) = run(&site, &format!("-unblock {OTHER}"));
    assert!(status == 0 && said.contains(SYSCTL), "{said}");
    assert_eq!(site.table(), [CLIENT]);
}

#[test]
fn no_job_is_advised_that_would_delete_the_administrators_rule() {
    let site = Site::on(StandIn::freebsd_ipfw(), ["-ipfw", "2100"], "");
    let ours = "2100 deny tcp from 192.0.2.7 to me 22\n2100 deny tcp from 2001:db8::/64 to me dst-port 22\n";
    site.firewall.lay("rules", ours);
    assert!(!run(&site, CHECK).1.contains("another rule"));
    for other in ["allow udp from any 67 to me 68 in", "deny tcp from any to me 22"] {
        site.firewall.lay("rules", &format!("40 count ip from any to any\n{ours}2100 {other}\n"));
        let (_, said) = run(&site, CHECK);
        assert!(
            has_row(&said, "FAIL", "give -ipfw 41") && !said.contains("-q delete 2100"),
            "{said}"
        );
    }
    site.filter("");
    assert_eq!(site.messages_with("another rule 2100"), 1);
}
