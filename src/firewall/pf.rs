//! A pf table, through pfctl.

use super::bsd_rules::pf_covers;
use super::inspection::{is_found, keeps_out, Expiry, Inspection};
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
        let mut rules = self.tool.run(&["-s", "rules"], "")?;
        if !keeps_out(&rules, table) && rules.contains("anchor") {
            rules += &self.tool.run(&["-a", "*", "-s", "rules"], "").unwrap_or_default();
        }
        found.judge(
            keeps_out(&rules, table),
            format!("a rule blocks <{table}>"),
            format!("no rule blocks <{table}>; add to pf.conf: block in quick proto tcp from <{table}> to any port 22"),
        );
        found.coverage(
            &|probe| keeps_out(&rules, table).then(|| pf_covers(&rules, table, probe)),
            &|probe| {
                format!(
                    "add to pf.conf: block in quick proto tcp from <{table}> to any{}",
                    probe.port_after(" port ")
                )
            },
        );
        Ok(())
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[
            ("/dev/pf", "load and enable pf: kldload pf; pfctl -e"),
            ("allocate memory", "the tables are full: expire old entries, or raise `set limit table-entries` in pf.conf"),
        ]
    }
}
