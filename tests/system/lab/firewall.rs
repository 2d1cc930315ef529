//! The Linux set-ups in `examples/`, applied to a lab host.

use super::{example, rsyslog, ssh, Host};
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

#[derive(Clone, Copy)]
pub enum Firewall {
    Ipset,
    /// The table that the filter creates.
    Nft,
    /// The table in `examples/linux/nft`.
    OwnNftTable,
}

impl Firewall {
    /// Starts the firewall, rsyslog and sshd. `more_flags` joins the example's command line.
    pub fn guard_sshd(self, host: &Host, more_flags: &str) {
        self.load_rules(host);
        rsyslog::start(host, &self.rsyslog_snippet(more_flags));
        ssh::start_server(host);
    }

    pub fn load_rules(self, host: &Host) {
        match self {
            Self::Ipset => {
                host.sh(&example("linux/ipset/lockout.sh"));
            }
            Self::Nft => {}
            Self::OwnNftTable => {
                host.write("/etc/lockout.nft", &example("linux/nft/lockout.nft"));
                host.sh("nft -f /etc/lockout.nft");
            }
        }
    }

    pub fn rsyslog_snippet(self, more_flags: &str) -> String {
        let name = match self {
            Self::Ipset => "linux/rsyslog/ipset.conf",
            Self::Nft | Self::OwnNftTable => "linux/rsyslog/nft.conf",
        };
        rsyslog::example_with_flags(name, more_flags)
    }

    /// The filter's command line for this firewall.
    pub fn flags(self, more_flags: &str) -> String {
        match self {
            Self::Ipset => format!("-ipset lockout {more_flags}"),
            Self::Nft | Self::OwnNftTable => format!("-nft lockout {more_flags}"),
        }
    }

    /// What the kernel holds, in the words of the firewall's own tool.
    pub fn listing(self, host: &Host) -> String {
        host.sh(match self {
            Self::Ipset => "ipset save",
            Self::Nft | Self::OwnNftTable => "nft list ruleset",
        })
    }

    /// The single addresses in the kernel's sets.
    pub fn members(self, host: &Host) -> BTreeSet<IpAddr> {
        let listing = self.listing(host);
        // The mask in an nft rule looks like an address, and `ADDRESS . PORT` is one connection.
        let lines = listing.lines().filter(|line| !line.contains("saddr") && !line.contains(" . "));
        lines.flat_map(|line| line.split([' ', ',', '\t'])).flat_map(str::parse).collect()
    }

    pub fn holds(self, host: &Host, address: &str) -> bool {
        self.members(host).contains(&address.parse().unwrap())
    }

    /// How long the kernel will keep an address that it holds.
    #[track_caller]
    pub fn time_left(self, host: &Host, address: &str) -> Duration {
        let listing = host.sh(match self {
            Self::Ipset => "ipset save",
            Self::Nft | Self::OwnNftTable => "nft --json list ruleset",
        });
        let (element, field) = match self {
            Self::Ipset => (format!(" {address} "), "timeout "),
            Self::Nft | Self::OwnNftTable => (format!("\"{address}\""), "\"expires\": "),
        };
        let seconds = listing.split_once(&element).and_then(|(_, rest)| {
            rest.split_once(field)?.1.split(|it: char| !it.is_ascii_digit()).next()?.parse().ok()
        });
        Duration::from_secs(
            seconds.unwrap_or_else(|| panic!("no timeout for {address}: {listing}")),
        )
    }

    /// Leaves no rule and no set, as a reboot does.
    pub fn wipe(self, host: &Host) {
        host.sh(match self {
            Self::Ipset => "for table in filter mangle; do iptables -t $table -F; ip6tables -t $table -F; done; ipset destroy",
            Self::Nft | Self::OwnNftTable => "nft flush ruleset",
        });
    }
}
