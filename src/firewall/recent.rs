//! An xt_recent list, through its file. It needs no tool and no CAP_NET_ADMIN.

use super::coverage::Match;
use super::inspection::{Expiry, Inspection};
use super::refusal::{Outcome, Refusal};
use super::target::TableName;
use super::{netfilter, Backend, Contents, Entry};
use crate::base::network::Network;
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
        Refusal { words: format!("{}: {cause}", self.path), is_general: false }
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

    fn inspect(&self, found: &mut Inspection) -> Outcome {
        let list = self.path.rsplit('/').next().unwrap_or_default();
        let (named, opened) =
            (format!("--name {list}"), OpenOptions::new().write(true).open(&self.path));
        let exists = !opened.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::NotFound);
        let is_used = exists && netfilter::may_drop("iptables", &named);
        found.judge(
            is_used,
            format!("the list {list} exists, and a rule uses it"),
            format!("no rule drops the list {list}; run iptables -I INPUT -p tcp --syn -m recent {named} --rcheck --seconds 86400 -j DROP"),
        );
        // The one list serves both families. If the rule for IPv4 is seen, one for IPv6 would be.
        let is_seen = |iptables: &str| !netfilter::rules_with(iptables, &named).is_empty();
        found.coverage(
            &|probe| match probe.is_ipv6 {
                false if !is_used => None,
                true if !exists || (is_seen("iptables") && !is_seen("ip6tables")) => {
                    Some(Match::No)
                }
                _ => Some(netfilter::covers(&named, probe)),
            },
            &|probe| {
                netfilter::insertion(&format!("recent {named} --rcheck --seconds 86400"), probe)
            },
        );
        if exists {
            found.judge(
                opened.is_ok(),
                "it can be written",
                format!("{} cannot be written; run as root", self.path),
            );
        }
        if netfilter::rules_with("iptables", &named).iter().any(|rule| rule.contains("--seconds")) {
            found.expiry = Expiry::Kernel("the rule's --seconds");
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
