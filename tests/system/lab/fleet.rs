//! `examples/fleet` on a collector and three hosts.

use super::firewall::Firewall;
use super::sender::Sender;
use super::{rsyslog, Family, Host, Lab};
use crate::common::process::run;
use crate::common::wait::wait_until;
use crate::common::PROJECT;
use std::process::Command;

/// In the order in which they join the lab, and so of their addresses and ports.
const MACHINES: [&str; 4] = ["host1", "host2", "host3", "collector"];
/// The folder of the fleet's own certificates.
pub const AUTHORITY: &str = "authority";
/// What the collector has received.
pub const FLEET_LOG: &str = "/var/log/fleet-auth.log";

pub struct Fleet {
    pub hosts: [Host; 3],
    pub collector: Host,
}

impl Fleet {
    /// `more_flags` joins each host's command line. The lab has to be empty.
    pub fn start(lab: &Lab, more_flags: [&str; 3]) -> Self {
        let [host1, host2, host3, collector] = MACHINES.map(|name| {
            let machine = lab.host(name);
            certify(lab, &machine, AUTHORITY, name);
            machine
        });
        let hosts = [host1, host2, host3];
        rsyslog::start(&collector, &super::example("fleet/collector.conf"));
        for (host, flags) in hosts.iter().zip(more_flags) {
            rsyslog::start(host, &rsyslog::example_with_flags("fleet/host.conf", flags));
        }
        Self { hosts, collector }
    }

    /// Five guesses, too few on any one host for a block of its own.
    pub fn spread_guesses(&self, address: &str) {
        for (host, count) in self.hosts.iter().zip([2, 2, 1]) {
            Sender::Root.logs_guesses(host, address, count);
        }
    }

    /// Has an absent address blocked everywhere. Lines are handled in order, so all earlier ones
    /// have then made the round trip, and a block that has not happened is not merely late.
    #[track_caller]
    pub fn wait_for_round_trip(&self, absent: &str) {
        self.spread_guesses(absent);
        self.hosts.iter().for_each(|host| wait_until_held(host, absent));
    }
}

#[track_caller]
pub fn wait_until_held(host: &Host, address: &str) {
    wait_until(&format!("a block of {address}"), || Firewall::Nft.holds(host, address));
}

/// Gives a machine the fleet's names, and a certificate for `name` from the authority in that folder.
pub fn certify(lab: &Lab, machine: &Host, authority: &str, name: &str) {
    let (folder, name) = (lab.scratch.path(authority), format!("{name}.example.org"));
    run(Command::new(format!("{PROJECT}/examples/fleet/make-certificates.sh"))
        .arg(&folder)
        .arg(&name));
    machine.sh(&format!(
        "rm -rf /etc/rlockout; mkdir /etc/rlockout; cp -r '{}' /etc/rlockout/tls",
        folder.join(name).display()
    ));
    let network = machine.address(Family::V4);
    let (network, _) = network.rsplit_once('.').unwrap();
    for (number, name) in (1..).zip(MACHINES) {
        machine.sh(&format!("echo {network}.{number} {name}.example.org >>/etc/hosts"));
    }
}
