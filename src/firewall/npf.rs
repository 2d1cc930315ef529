//! The back end for an NPF table. npfctl silently ignores every address after the first, so each
//! call has only one.

use super::connections::Cutter;
use super::refusal::{tolerate, Outcome, Refusal};
use super::target::TableName;
use super::tool::Tool;
use super::{Abilities, Backend, Contents, Entry};
use crate::base::network::Network;

/// npfctl says this of a missing table, and of an entry that the table's type cannot hold.
const INVALID: [&str; 1] = ["invalid address, mask or table id"];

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
    fn abilities(&self) -> Abilities {
        Abilities::ONE_AT_A_TIME
    }

    fn list(&self) -> Outcome<Contents> {
        Contents::from_listing(self.tool.list(&["table", self.table.as_str(), "list"]), &INVALID)
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        entries
            .iter()
            .try_for_each(|entry| tolerate(self.change("add", entry.network), &["already exists"]))
    }

    /// `rem` takes out the longest entry that holds the address, which may be a wider one of the
    /// administrator's. So it is given only what the table lists.
    fn remove(&mut self, networks: &[Network]) -> Outcome {
        let held = self.list()?.entries;
        let mut present = networks.iter().filter(|network| held.contains(network));
        present.try_for_each(|&network| self.change("rem", network).map(drop))
    }

    fn takes_only_hosts(&self, refusal: &Refusal) -> bool {
        refusal.mentions(&INVALID) && self.list().is_ok_and(|it| !it.is_missing)
    }

    fn cutter(&self) -> Option<Cutter> {
        Some(Cutter::beside(&self.tool))
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[
            ("/dev/npf", "load and start NPF: service npf start"),
            ("", "npf.conf must declare the table, with type lpm"),
        ]
    }
}
