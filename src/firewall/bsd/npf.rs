//! The back end for an NPF table. npfctl silently ignores every address after the first, so each
//! call has only one.

use super::first_match;
use super::pf_rules::{Packet, Ruleset};
use crate::base::network::Network;
use crate::firewall::coverage::{Match, NewConnection};
use crate::firewall::inspection::{Expiry, Inspection};
use crate::firewall::refusal::{tolerate, Outcome, Refusal};
use crate::firewall::target::TableName;
use crate::firewall::tool::Tool;
use crate::firewall::{Abilities, Backend, Contents, Entry};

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

    fn inspect(&self, inspection: &mut Inspection) -> Outcome {
        let table = self.table.as_str();
        inspection.expiry = Expiry::cron(table, format!("npfctl table {table} flush"));
        let rules = self.tool.run(&["show"], "")?;
        inspection.tool_works(&self.tool);
        let is_off =
            rules.lines().any(|line| line.contains("iltering:") && line.contains("inactive"));
        inspection.require(
            !is_off,
            "NPF is on",
            "NPF is off; run npfctl start, and enable it at boot",
        );
        let is_const = rules.contains(&format!("table <{table}> type const"));
        let fault = if is_const { "nothing can be added to the const" } else { "there is no" };
        inspection.require(
            !self.list()?.is_missing && !is_const,
            format!("the table <{table}> exists"),
            format!("{fault} table <{table}>; write in npf.conf: table <{table}> type lpm"),
        );
        let ruleset = Ruleset::parse(&rules, table, &|_| Match::No);
        let fix = |connection: NewConnection| {
            format!(
                "add to npf.conf, first in its group: \
                 block in final proto tcp flags S/SA from <{table}> to any{}",
                connection.port_after(" port ")
            )
        };
        let claim = format!("blocks <{table}>");
        first_match::inspect(
            &|connection| ruleset.rules_for(Packet::syn(connection)),
            &claim,
            &fix,
            inspection,
        );
        Ok(())
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[
            ("/dev/npf", "load and start NPF: service npf start"),
            ("", "npf.conf must declare the table, with type lpm"),
        ]
    }
}
