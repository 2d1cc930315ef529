//! The back end for an xt_recent list, which it writes through /proc without a tool or
//! CAP_NET_ADMIN.

use super::rules;
use crate::base::network::Network;
use crate::firewall::coverage::{Match, NewConnection};
use crate::firewall::inspection::{Expiry, Inspection};
use crate::firewall::refusal::{Outcome, Refusal};
use crate::firewall::target::TableName;
use crate::firewall::{Backend, Contents, Entry};
use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};

pub struct Recent {
    path: String,
}

impl Recent {
    pub fn new(list: &TableName) -> Self {
        Self { path: format!("/proc/net/xt_recent/{}", list.as_str()) }
    }

    /// The kernel takes one address for each open, and silently drops any more.
    fn write(&self, sign: char, network: Network) -> Outcome {
        let file = OpenOptions::new().write(true).open(&self.path);
        match file.and_then(|mut file| file.write_all(format!("{sign}{network}\n").as_bytes())) {
            Err(cause) if !(sign == '-' && cause.kind() == ErrorKind::NotFound) => {
                Err(self.refusal(&cause))
            }
            _ => Ok(()),
        }
    }

    fn refusal(&self, cause: &std::io::Error) -> Refusal {
        Refusal::new(format!("{}: {cause}", self.path))
    }
}

impl Backend for Recent {
    fn list(&self) -> Outcome<Contents> {
        let listing = std::fs::read_to_string(&self.path).map_err(|cause| self.refusal(&cause))?;
        Ok(Contents::from_lines(&listing.replace("src=", "")))
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        entries.iter().try_for_each(|entry| self.write('+', entry.network))
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        networks.iter().try_for_each(|&network| self.write('-', network))
    }

    fn inspect(&self, inspection: &mut Inspection) -> Outcome {
        let list = self.path.rsplit('/').next().unwrap_or_default();
        let (named, opened) =
            (format!("--name {list}"), OpenOptions::new().write(true).open(&self.path));
        let exists = !opened.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::NotFound);
        let is_used = exists && rules::may_drop("iptables", &named);
        let rule = format!("recent {named} --rcheck --seconds 86400");
        let fix = |connection: NewConnection| rules::insertion(&rule, connection);
        inspection.require(
            is_used,
            format!("the list {list} exists, and a rule uses it"),
            format!("no rule drops the list {list}; {}", fix(NewConnection::new(None, false))),
        );
        // The one list serves both families. If the rule for IPv4 is seen, one for IPv6 would be.
        let is_seen = |iptables: &str| !rules::containing(iptables, &named).is_empty();
        let covers = |connection: NewConnection| match connection.is_ipv6 {
            false if !is_used => None,
            true if !exists || (is_seen("iptables") && !is_seen("ip6tables")) => Some(Match::No),
            _ => Some(rules::verdict(&named, connection).drops),
        };
        inspection.coverage(&covers, &|connection| {
            rules::verdict(&named, connection).cause().to_owned() + &fix(connection)
        });
        if exists {
            let fault = format!("{} cannot be written; run as root", self.path);
            inspection.require(opened.is_ok(), "it can be written", fault);
        }
        if rules::containing("iptables", &named).iter().any(|rule| rule.contains("--seconds")) {
            inspection.expiry = Expiry::Kernel("the rule's --seconds");
        }
        Ok(())
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[(
            "no such file",
            "the list exists only while an iptables rule names it: -m recent --name LIST",
        )]
    }
}
