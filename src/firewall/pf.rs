//! A pf table, through pfctl.

use super::target::TableName;
use super::tool::Tool;
use super::{tolerate, Backend, Entry, Outcome};
use crate::network::Network;

pub struct Pf {
    pub tool: Tool,
    pub table: TableName,
}

impl Pf {
    fn change(&self, command: &str, networks: impl Iterator<Item = Network>) -> Outcome<String> {
        let list: String = networks.map(|network| network.to_string() + "\n").collect();
        self.tool.run(&["-t", self.table.as_str(), "-T", command, "-f", "-"], &list)
    }
}

impl Backend for Pf {
    /// FreeBSD limits the size of one request.
    fn batch_size(&self) -> usize {
        1 << 14
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        self.change("add", entries.iter().map(|entry| entry.network)).map(drop)
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        tolerate(self.change("delete", networks.iter().copied()), &["table does not exist"])
    }

    fn kill(&mut self, network: Network) -> Outcome {
        self.tool.run(&["-k", &network.to_string()], "").map(drop)
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[
            ("/dev/pf", "load and enable pf: kldload pf; pfctl -e"),
            ("allocate memory", "the tables are full: expire old entries, or raise `set limit table-entries` in pf.conf"),
        ]
    }
}
