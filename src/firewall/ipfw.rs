//! The two back ends for ipfw: a table, or one rule for each address. FreeBSD and DragonFly read a
//! list of addresses differently, so each call has only one.

use super::connections::Cutter;
use super::refusal::{tolerate, Outcome, Refusal};
use super::target::TableName;
use super::tool::Tool;
use super::{Abilities, Backend, Contents, Entry};
use crate::base::network::Network;
use crate::sys::IS_DRAGONFLY;

const NOT_LOADED: (&str, &str) =
    ("protocol not available", "load ipfw, with rules that let you in: kldload ipfw");
const ONLY_IPV4: (&str, &str) = ("only ipv4", "use -pf");

/// Runs a command that names this network. DragonFly's ipfw is given no IPv6 address, which it would
/// look up as a name. One that was built without IPv6 shows that by its refusal.
fn change(ipfw: &Tool, command: &str, network: Network) -> Outcome {
    let only_ipv4 = Err(Refusal { is_final: true, ..Refusal::new("ipfw: it filters only IPv4") });
    if network.is_ipv6() && IS_DRAGONFLY {
        return only_ipv4;
    }
    match ipfw.run(&Vec::from_iter(command.split(' ')), "") {
        Err(it) if network.is_ipv6() && it.mentions(&["invalid address", "hostname ``"]) => {
            only_ipv4
        }
        outcome => outcome.map(drop),
    }
}

pub struct IpfwTable {
    pub tool: Tool,
    pub table: TableName,
}

impl IpfwTable {
    /// `-q` makes FreeBSD accept an entry that is already there.
    fn change(&self, command: &str, network: Network) -> Outcome {
        change(
            &self.tool,
            &format!("-q table {} {command} {network}", self.table.as_str()),
            network,
        )
    }
}

impl Backend for IpfwTable {
    fn abilities(&self) -> Abilities {
        Abilities::ONE_AT_A_TIME
    }

    fn list(&self) -> Outcome<Contents> {
        let show = |command, missing| {
            let listing = self.tool.list(&["table", self.table.as_str(), command]);
            Contents::from_listing(listing, &[missing])
        };
        let listed = show("list", "table info: no such process")?;
        if listed.is_missing || !listed.entries.is_empty() {
            return Ok(listed);
        }
        // DragonFly's `list` gives only the numbers of all tables. FreeBSD has no `print`.
        match show("print", "(ip_fw_tbl_get): no such file") {
            Err(refusal) if refusal.mentions(&["table command"]) => Ok(listed),
            printed => printed,
        }
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        entries.iter().try_for_each(|entry| self.change("add", entry.network))
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        // Neither FreeBSD nor DragonFly minds a missing entry. These are their words for a missing
        // table.
        let freebsd = format!("table {} does not exist", self.table.as_str()).to_ascii_lowercase();
        let gone = [&freebsd, "(ip_fw_tbl_del): no such file", "record not found", ONLY_IPV4.0];
        networks.iter().try_for_each(|&network| tolerate(self.change("delete", network), &gone))
    }

    fn cutter(&self) -> Option<Cutter> {
        Some(Cutter::beside(&self.tool))
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[
            NOT_LOADED,
            ONLY_IPV4,
            ("table is locked", "run ipfw table NAME unlock"),
            ("limit hit", "the table is full: flush it, or raise its limit"),
            ("record failed", "the table must be of type addr, with the algorithm addr:radix"),
            ("", "on DragonFly the table is a number, and must exist (ipfw table N create)"),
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
            change(&self.tool, &rule, entry.network)
        })
    }

    fn remove(&mut self, _networks: &[Network]) -> Outcome {
        Err(Refusal::general("ipfw deletes all rules of a number together"))
    }

    fn cutter(&self) -> Option<Cutter> {
        Some(Cutter::beside(&self.tool))
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[NOT_LOADED, ONLY_IPV4, ("together", "use -ipfwtbl")]
    }
}
