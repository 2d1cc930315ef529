//! Many offenders at once, and two filters at once, on a real firewall.

use crate::common::sshd_log::{attacks, many_addresses};
use crate::common::syslogd::Syslogd;
use crate::common::wait::wait_until;
use crate::lab::firewall::Firewall;
use crate::lab::{Host, Lab};
use std::collections::BTreeSet;
use std::net::IpAddr;

fn syslogd_on(host: &Host, flags: &str) -> Syslogd {
    let command = host.command("rlockout");
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    let words: Vec<&str> = words.map(|word| word.to_str().unwrap()).collect();
    Syslogd::new(format!("exec {} {flags}", words.join(" ")))
}

fn parsed(addresses: &[String]) -> BTreeSet<IpAddr> {
    addresses.iter().map(|address| address.parse().unwrap()).collect()
}

/// Each offender sends just enough, so one lost line is one missing block.
fn takes_fifty_thousand_at_once(firewall: Firewall) {
    let lab = Lab::new();
    let server = lab.host("server");
    let flags = firewall.flags("-ban 1h");
    let mut syslogd = syslogd_on(&server, &flags);
    let mut offenders = many_addresses(0..50_000);
    syslogd.send_without_loss(&attacks(&offenders));
    wait_until("every block", || firewall.members(&server).len() >= offenders.len());
    server.wait_until_no_zombie();
    assert!(syslogd.rotate().wait().success());

    assert!(firewall.members(&server) == parsed(&offenders));
    offenders.sort();
    assert!(syslogd.log.blocked() == offenders, "not each block was announced once");
    let status = server.sh(&format!("rlockout {flags} -status"));
    assert!(
        status.contains("250000 lines") && status.contains("Blocked: 50000\n"),
        "{status:.500}"
    );
}

#[test]
#[ignore = "needs root"]
fn ipset_takes_fifty_thousand_at_once() {
    takes_fifty_thousand_at_once(Firewall::Ipset);
}

#[test]
#[ignore = "needs root"]
fn nft_takes_fifty_thousand_at_once() {
    takes_fifty_thousand_at_once(Firewall::Nft);
}

/// Both start on an empty firewall, so they race to make the table. A third of the offenders go to both.
fn is_shared_by_two_copies(firewall: Firewall) {
    let lab = Lab::new();
    let [server, twin] = ["server", "twin"].map(|name| lab.host(name));
    let flags = firewall.flags("-ban 1h");
    let mut copies = [(); 2].map(|()| syslogd_on(&server, &flags));
    for first in (0..3000).step_by(30) {
        copies[0].send_without_loss(&attacks(&many_addresses(first..first + 20)));
        copies[1].send_without_loss(&attacks(&many_addresses(first + 10..first + 30)));
    }
    let offenders = parsed(&many_addresses(0..3000));
    wait_until("every block", || firewall.members(&server) == offenders);
    server.wait_until_no_zombie();
    for mut child in copies.each_mut().map(Syslogd::rotate) {
        assert!(child.wait().success());
    }

    assert!(parsed(&copies.each_ref().map(|copy| copy.log.blocked()).concat()) == offenders);
    for message in copies.iter().flat_map(|copy| copy.log.messages()) {
        assert!(!message.text.contains("cannot"), "{}", message.text);
    }
    let status = server.sh(&format!("rlockout {flags} -status"));
    assert!(status.contains("20000 lines") && status.contains("Blocked: 3000\n"), "{status:.500}");

    twin.sh(&format!("rlockout {flags}"));
    let rules = |host| firewall.listing(host).matches(" drop").count();
    assert_eq!(rules(&server), rules(&twin), "two copies made other rules than one does");
}

#[test]
#[ignore = "needs root"]
fn ipset_is_shared_by_two_copies() {
    is_shared_by_two_copies(Firewall::Ipset);
}

#[test]
#[ignore = "needs root"]
fn nft_is_shared_by_two_copies() {
    is_shared_by_two_copies(Firewall::Nft);
}
