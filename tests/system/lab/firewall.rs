//! The Linux set-ups in `examples/`, applied to a lab host.

use super::{example, rsyslog, ssh, Host};

#[derive(Clone, Copy)]
pub enum Firewall {
    Ipset,
    /// The table that the filter creates.
    Nft,
    /// The table in `examples/nft`.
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
                host.sh(&example("ipset/lockout.sh"));
            }
            Self::Nft => {}
            Self::OwnNftTable => {
                host.write("/etc/lockout.nft", &example("nft/lockout.nft"));
                host.sh("nft -f /etc/lockout.nft");
            }
        }
    }

    pub fn rsyslog_snippet(self, more_flags: &str) -> String {
        let snippet = example(match self {
            Self::Ipset => "rsyslog/ipset.conf",
            Self::Nft | Self::OwnNftTable => "rsyslog/nft.conf",
        });
        let program = "binary=\"/usr/sbin/rlockout";
        assert!(snippet.contains(program), "{snippet}");
        snippet.replace(program, format!("{program} {more_flags}").trim_end())
    }
}
