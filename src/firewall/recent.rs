//! The back end for an xt_recent list, which it writes through /proc without a tool or
//! CAP_NET_ADMIN.

use super::refusal::{Outcome, Refusal};
use super::target::TableName;
use super::{Backend, Contents, Entry};
use crate::base::network::Network;
use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};

pub struct Recent {
    pub path: String,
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

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[(
            "no such file",
            "the list exists only while an iptables rule names it: -m recent --name LIST",
        )]
    }
}
