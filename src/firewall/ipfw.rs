//! ipfw: a table, or one rule for each address. FreeBSD and DragonFly read a list of addresses
//! differently, so each call has one.

use super::inspection::{is_found, Expiry, Inspection};
use super::ipfw_rules::{self, inspect_firewall};
use super::target::TableName;
use super::tool::Tool;
use super::{tolerate, Abilities, Backend, Contents, Entry, Outcome, Refusal};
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
    fn abilities(&self) -> Abilities {
        Abilities::ONE_AT_A_TIME
    }

    fn list(&self) -> Outcome<Contents> {
        // DragonFly's `list` gives the numbers of the tables.
        let command = if crate::sys::IS_DRAGONFLY { "print" } else { "list" };
        Ok(Contents::from_lines(&self.tool.list(&["table", self.table.as_str(), command])?))
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        entries.iter().try_for_each(|entry| self.change("add", entry.network).map(drop))
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        networks.iter().try_for_each(|&network| {
            tolerate(self.change("delete", network), &["record not found"])
        })
    }

    fn inspect(&self, found: &mut Inspection) -> Outcome {
        let table = self.table.as_str();
        found.expiry = Expiry::Cron {
            word: table.to_owned(),
            command: format!("ipfw -fq table {table} flush"),
        };
        let rules = inspect_firewall(&self.tool, found)?;
        let shows = |command: &str| is_found(self.tool.run(&["table", table, command], ""));
        found.judge(
            shows("list")? || shows("print")?,
            format!("the table {table} exists"),
            format!("there is no table {table}; run ipfw table {table} create"),
        );
        ipfw_rules::inspect_table(&rules, table, found);
        Ok(())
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
    fn abilities(&self) -> Abilities {
        Abilities { batch_size: 1, lists: false, removes: false, repeats: false }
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

    fn inspect(&self, found: &mut Inspection) -> Outcome {
        found.expiry = Expiry::Cron {
            word: self.number.to_string(),
            command: format!("ipfw -q delete {}", self.number),
        };
        let rules = inspect_firewall(&self.tool, found)?;
        ipfw_rules::inspect_number(&rules, self.number, found);
        Ok(())
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[NOT_LOADED, ("together", "use -ipfwtbl")]
    }
}
