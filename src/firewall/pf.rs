//! A pf table, through pfctl.

use super::inspection::{is_found, Expiry, Inspection};
use super::pf_rules;
use super::target::TableName;
use super::tool::Tool;
use super::{tolerate, Backend, Contents, Entry, Outcome};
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
    fn list(&self) -> Outcome<Contents> {
        match self.tool.list(&["-t", self.table.as_str(), "-T", "show"]) {
            Err(refusal) if refusal.mentions(&["table does not exist"]) => Ok(Contents::default()),
            listing => Ok(Contents::from_lines(&listing?)),
        }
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

    fn inspect(&self, found: &mut Inspection) -> Outcome {
        let table = self.table.as_str();
        found.expiry = Expiry::Cron {
            word: table.to_owned(),
            command: format!("pfctl -q -t {table} -T expire 86400"),
        };
        let info = self.tool.run(&["-s", "info"], "")?;
        found.tool_works(&self.tool);
        found.judge(
            info.contains("Status: Enabled"),
            "pf is on",
            "pf is off; run pfctl -e, and enable it at boot",
        );
        found.judge(
            is_found(self.tool.run(&["-t", table, "-T", "show"], ""))?,
            format!("the table <{table}> exists"),
            format!("there is no table <{table}>; add to pf.conf: table <{table}> persist"),
        );
        pf_rules::inspect(&self.tool, table, found)
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[
            ("/dev/pf", "load and enable pf: kldload pf; pfctl -e"),
            ("allocate memory", "the tables are full: expire old entries, or raise `set limit table-entries` in pf.conf"),
        ]
    }
}
