//! ipfw: a table, or one rule for each address. FreeBSD and DragonFly read a list of addresses
//! differently, so each call has one.

use super::target::TableName;
use super::tool::Tool;
use super::{tolerate, Backend, Entry, Outcome, Refusal};
use crate::network::Network;

const NOT_LOADED: (&str, &str) =
    ("protocol not available", "load ipfw, with rules that let you in: kldload ipfw");

pub struct IpfwTable {
    pub tool: Tool,
    pub table: TableName,
}

impl IpfwTable {
    /// `-q` makes FreeBSD accept an entry that is already there.
    fn change(&self, command: &str, network: Network) -> Outcome<String> {
        self.tool.run(&["-q", "table", self.table.as_str(), command, &network.to_string()], "")
    }
}

impl Backend for IpfwTable {
    fn batch_size(&self) -> usize {
        1
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        entries.iter().try_for_each(|entry| self.change("add", entry.network).map(drop))
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        networks.iter().try_for_each(|&network| {
            tolerate(self.change("delete", network), &["record not found"])
        })
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[
            NOT_LOADED,
            ("", "on DragonFly the table must exist (ipfw table N create) and holds only IPv4"),
        ]
    }
}

pub struct IpfwRule {
    pub tool: Tool,
    pub number: u16,
}

impl Backend for IpfwRule {
    fn batch_size(&self) -> usize {
        1
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        entries.iter().try_for_each(|entry| {
            let rule = format!("add {} deny tcp from {} to me 22", self.number, entry.network);
            self.tool.run(&rule.split(' ').collect::<Vec<&str>>(), "").map(drop)
        })
    }

    fn remove(&mut self, _networks: &[Network]) -> Outcome {
        Err(Refusal {
            words: "ipfw deletes all rules of a number together".to_owned(),
            is_general: true,
        })
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[NOT_LOADED, ("together", "use -ipfwtbl")]
    }
}
