//! The nftables table `inet NAME`, with one plain set for each family and prefix length.
//!
//! One set with `flags interval` could hold them all, but nft reads all of such a set for every
//! change, takes quadratic time to refresh its elements, and refuses those that overlap.

use super::inspection::{Expiry, Inspection};
use super::target::TableName;
use super::tool::Tool;
use super::{tolerate, Backend, Entry, Outcome};
use crate::network::Network;
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

const LONGEST_TIMEOUT: i64 = 99_999_999;

pub struct Nft {
    tool: Tool,
    table: TableName,
    kills: bool,
    /// The masks of the sets that we use.
    masks: BTreeSet<Network>,
}

pub fn mask(is_ipv6: bool, length: u8) -> Network {
    let ones = if is_ipv6 {
        IpAddr::from(Ipv6Addr::from_bits(u128::MAX))
    } else {
        Ipv4Addr::BROADCAST.into()
    };
    Network::new(ones, length)
}

/// `host4`, `host6`, `net4_24`, `net6_64`.
fn set_name(network: Network) -> String {
    let version = if network.is_ipv6() { 6 } else { 4 };
    if network.is_host() {
        format!("host{version}")
    } else {
        format!("net{version}_{}", network.length())
    }
}

/// The body of a set in a table's listing.
fn definition<'a>(listing: &'a str, set: &str) -> Option<&'a str> {
    listing.split_once(&format!("set {set} {{"))?.1.split('}').next()
}

/// Whether a rule drops from the set, in a chain that has a hook or that another jumps to.
fn drops(listing: &str, set: &str) -> bool {
    let reference = format!("@{set}");
    let is_dropping = |rule: &str| {
        let has = |wanted: &[&str]| rule.split_whitespace().any(|word| wanted.contains(&word));
        has(&[&reference]) && has(&["saddr"]) && has(&["drop", "reject", "jump", "goto"])
    };
    listing.split("\tchain ").skip(1).any(|chain| {
        let name = chain.split(' ').next().unwrap_or_default();
        let is_reached = chain.contains(" hook ")
            || ["jump", "goto"].iter().any(|verb| listing.contains(&format!("{verb} {name}")));
        is_reached && chain.lines().any(is_dropping)
    })
}

impl Nft {
    pub fn new(tool: Tool, table: TableName, prefixes: (u8, u8), kills: bool) -> Self {
        let masks =
            [mask(false, 32), mask(true, 128), mask(false, prefixes.0), mask(true, prefixes.1)];
        Self { tool, table, kills, masks: masks.into() }
    }

    fn apply(&self, script: &str) -> Outcome {
        self.tool.run(&["-f", "-"], script).map(drop)
    }

    /// The table without its elements; empty if there is none.
    fn listing(&self) -> Outcome<String> {
        match self.tool.run(&["-t", "list", "table", "inet", self.table.as_str()], "") {
            Err(refusal) if !refusal.is_general && refusal.mentions(&["no such file"]) => {
                Ok(String::new())
            }
            outcome => outcome,
        }
    }

    /// What is lacking of a set and its rules. A set that is not beside our chain is someone's own,
    /// and gets none.
    fn completion(&self, mask: Network, listing: &str) -> String {
        let (table, set) = (self.table.as_str(), set_name(mask));
        let kind = if mask.is_ipv6() { "ipv6_addr" } else { "ipv4_addr" };
        match definition(listing, &set) {
            // `create` fails the whole script if another copy got there first, so no rule is added twice.
            None => format!(
                "create set inet {table} {set} {{ type {kind}; flags timeout; timeout 1d; }}\n{}",
                self.rules(mask)
            ),
            Some(_)
                if listing.contains("chain rlockout {")
                    && !listing.contains(&format!("@{set} ")) =>
            {
                self.rules(mask)
            }
            Some(_) => String::new(),
        }
    }

    fn rules(&self, mask: Network) -> String {
        let family = if mask.is_ipv6() { "ip6" } else { "ip" };
        let masked = if mask.is_host() { String::new() } else { format!(" & {}", mask.address()) };
        let rule = format!(
            "add rule inet {} rlockout {family} saddr{masked} @{}",
            self.table.as_str(),
            set_name(mask)
        );
        // A connection older than the table looks new to conntrack, but it sends no SYN.
        match self.kills {
            true => format!("{rule} ct state new,invalid drop\n"),
            false => format!("{rule} tcp flags & (syn | ack) == syn drop\n{rule} meta l4proto {{ udp, sctp }} ct state new drop\n"),
        }
    }

    fn statements(&self, verb: &str, entries: impl Iterator<Item = Entry>) -> String {
        let mut entries: Vec<Entry> = entries.collect();
        entries.sort_by_key(|entry| entry.network.length());
        let element = |entry: &Entry| match entry.seconds {
            Some(seconds) => {
                format!("{} timeout {}s", entry.network.address(), seconds.min(LONGEST_TIMEOUT))
            }
            None => entry.network.address().to_string(),
        };
        let statement = |alike: &[Entry]| {
            let elements: Vec<String> = alike.iter().map(element).collect();
            format!(
                "{verb} element inet {} {} {{\n{}\n}}\n",
                self.table.as_str(),
                set_name(alike[0].network),
                elements.join(",\n")
            )
        };
        entries.chunk_by(|a, b| a.network.length() == b.network.length()).map(statement).collect()
    }

    /// Deleting an absent element is an error, so each is added first.
    fn removal(&self, networks: impl Iterator<Item = Network> + Clone) -> String {
        let entries = networks.map(|network| Entry { network, seconds: None });
        self.statements("add", entries.clone()) + &self.statements("delete", entries)
    }

    /// The next `prepare` makes any set that these need.
    fn note_masks(&mut self, networks: impl Iterator<Item = Network>) {
        self.masks.extend(networks.map(|network| mask(network.is_ipv6(), network.length())));
    }
}

impl Backend for Nft {
    fn prepare(&mut self) -> Outcome<bool> {
        let listing = self.listing()?;
        let sets: String = self.masks.iter().map(|&mask| self.completion(mask, &listing)).collect();
        if sets.is_empty() {
            return Ok(false);
        }
        let table = self.table.as_str();
        let chain =
            format!("add chain inet {table} rlockout {{ type filter hook input priority -10; }}");
        let outcome = self.apply(&format!("add table inet {table}\n{chain}\n{sets}"));
        tolerate(outcome.clone(), &["file exists"]).map(|()| outcome.is_ok())
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        self.note_masks(entries.iter().map(|entry| entry.network));
        // Adding again does not restart an element's timeout.
        let timed =
            entries.iter().filter(|entry| entry.seconds.is_some()).map(|entry| entry.network);
        self.apply(&(self.removal(timed) + &self.statements("add", entries.iter().copied())))
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        self.note_masks(networks.iter().copied());
        self.apply(&self.removal(networks.iter().copied()))
    }

    fn inspect(&self, found: &mut Inspection) -> Outcome {
        let (table, listing) = (self.table.as_str(), self.listing()?);
        found.tool_works(&self.tool);
        found.expiry = Expiry::Kernel("the sets' timeout");
        found.judge(
            !listing.contains("flags dormant"),
            "nftables is on",
            format!("the table inet {table} is dormant; run nft add table inet {table}"),
        );
        let sets: Vec<String> = self.masks.iter().map(|&mask| set_name(mask)).collect();
        let missing: Vec<&str> = sets
            .iter()
            .map(String::as_str)
            .filter(|set| definition(&listing, set).is_none())
            .collect();
        found.judge(
            missing.is_empty(),
            format!("the table inet {table} has its sets"),
            format!("the table inet {table} has no set {}; start the filter once: rlockout -nft {table} < /dev/null", missing.join(", ")),
        );
        let unused: Vec<&str> =
            sets.iter().map(String::as_str).filter(|set| !drops(&listing, set)).collect();
        if missing.is_empty() {
            found.judge(
                unused.is_empty(),
                "rules drop from them",
                format!("no rule drops from {0}; have the filter add its own: nft add chain inet {table} rlockout '{{ type filter hook input priority -10; }}'; rlockout -nft {table} < /dev/null", unused.join(", ")),
            );
        }
        let has_no_timeout =
            |body: &str| !body.lines().any(|line| line.trim_start().starts_with("timeout "));
        if let Some(set) =
            sets.iter().find(|set| definition(&listing, set).is_some_and(has_no_timeout))
        {
            found.expiry = Expiry::Cron {
                word: set.clone(),
                command: format!("nft flush set inet {table} {set}"),
            };
        }
        Ok(())
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[
            ("too many open files in system", "the set is full: give it a larger size"),
            ("syntax error", "choose a table name that is not one of nft's keywords"),
            ("not supported", "the kernel needs nf_tables, and the table's sets `flags timeout`"),
            ("invalid argument", "the table's sets need `flags timeout`"),
        ]
    }
}
