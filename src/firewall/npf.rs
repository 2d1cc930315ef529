//! An NPF table, through npfctl, which silently ignores every address after the first.

use super::target::TableName;
use super::tool::Tool;
use super::{tolerate, Backend, Entry, Outcome, Refusal};
use crate::network::Network;

pub struct Npf {
    pub tool: Tool,
    pub table: TableName,
}

impl Npf {
    fn change(&self, command: &str, network: Network) -> Outcome<String> {
        self.tool.run(&["table", self.table.as_str(), command, &network.to_string()], "")
    }
}

impl Backend for Npf {
    fn batch_size(&self) -> usize {
        1
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        entries
            .iter()
            .try_for_each(|entry| tolerate(self.change("add", entry.network), &["already exists"]))
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        networks
            .iter()
            .try_for_each(|&network| tolerate(self.change("rem", network), &["no matching entry"]))
    }

    fn takes_only_hosts(&self, refusal: &Refusal) -> bool {
        refusal.mentions(&["invalid"])
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[
            ("/dev/npf", "load and start NPF: service npf start"),
            ("", "npf.conf must declare the table, with type lpm"),
        ]
    }
}
