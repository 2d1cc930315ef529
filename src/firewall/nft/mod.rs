//! The back end for the nftables table `inet NAME`, with one plain set for each family and prefix
//! length.
//!
//! One set with `flags interval` could hold them all, but nft reads all of such a set for every
//! change, takes quadratic time to refresh its elements, and refuses those that overlap.

pub mod listing;
pub mod rules;

use super::connections::ss;
use super::refusal::{tolerate, Outcome, Refusal};
use super::target::{Firewall, TableName};
use super::tool::Tool;
use super::{Backend, Contents, Cut, Entry, Table};
use crate::base::network::Network;
use listing::{mask_of, set_name};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

const LONGEST_TIMEOUT: i64 = 99_999_999;
/// No server waits this long for a login.
const LONGEST_CUT: i64 = 600;
/// nft starts a listing again after every change, so a large set under attack is never listed. A
/// person's command does without a listing that takes longer than this.
const STATUS_TIMEOUT: Duration = Duration::from_secs(3);
const ABSENT: &str = ": Error: Could not process rule: No such file or directory";
const WHEN_IT_CRASHES: &str = "nft 1.0.6 and older crash once nft 1.1.3 or later has made a set \
    in any table, as a container on the host's network may: install a newer nft";

/// A network, with its own timeout in seconds if it needs one.
type Element = (Network, Option<i64>);

pub struct Nft {
    firewall: Firewall,
    tool: Tool,
    table: TableName,
    /// The netmask of each set that is in use.
    masks: BTreeSet<Network>,
    /// The table's sets without their elements, as `prepare` last left them.
    sets: String,
    /// The table had our chain then.
    has_our_chain: bool,
    /// Cuts are made by the table's rules. No such rule is added to an administrator's table.
    resets: bool,
}

impl Nft {
    pub fn new(firewall: &Firewall, table: TableName) -> Self {
        Self {
            firewall: firewall.clone(),
            tool: firewall.tool(),
            table,
            masks: listing::usual_masks(firewall.prefixes),
            sets: String::new(),
            has_our_chain: false,
            resets: false,
        }
    }

    fn apply(&self, script: &str) -> Outcome {
        self.tool.run(&["-f", "-"], script).map(drop)
    }

    fn read_sets(&self) -> Outcome<String> {
        Ok(listing::without_chains(&listing::outline(&self.tool, self.table.as_str())?).to_owned())
    }

    /// The script that adds or deletes these elements, with one statement for each set.
    fn statements(&self, verb: &str, elements: impl Iterator<Item = Element>) -> String {
        let mut elements: Vec<Element> = elements.collect();
        elements.sort_by_key(|(network, _)| network.length());
        let element = |(network, seconds): &Element| match seconds {
            Some(seconds) => {
                format!("{} timeout {}s", network.address(), LONGEST_TIMEOUT.min(*seconds))
            }
            None => network.address().to_string(),
        };
        let statement = |of_one_set: &[Element]| {
            let list = of_one_set.iter().map(element).collect::<Vec<String>>().join(",\n");
            let (table, set) = (self.table.as_str(), set_name(of_one_set[0].0));
            format!("{verb} element inet {table} {set} {{\n{list}\n}}\n")
        };
        elements.chunk_by(|a, b| a.0.length() == b.0.length()).map(statement).collect()
    }

    /// Deleting an absent element is an error, so each is added first.
    fn removal(&self, networks: impl Iterator<Item = Network> + Clone) -> String {
        let elements = networks.map(|network| (network, None));
        self.statements("add", elements.clone()) + &self.statements("delete", elements)
    }

    fn cut_statement(&self, verb: &str, peer: SocketAddr, options: &str) -> String {
        let (table, set) = (self.table.as_str(), rules::CUT_SETS[usize::from(peer.is_ipv6())]);
        let (address, port) = (peer.ip(), peer.port());
        format!("{verb} element inet {table} {set} {{ {address} . {port}{options} }}\n")
    }

    /// Ends the cuts of unblocked networks, or a new connection from the same port would be reset.
    fn remove_cuts(&self, networks: &[Network]) -> Outcome {
        let Some(first) = networks.first() else { return Ok(()) };
        let set = rules::CUT_SETS[usize::from(first.is_ipv6())];
        let listing = self.tool.list(&["list", "set", "inet", self.table.as_str(), set])?;
        let mut peers: Vec<SocketAddr> = listing::peers(&listing).collect();
        peers.retain(|peer| networks.iter().any(|it| it.contains(peer.ip())));
        if peers.is_empty() {
            return Ok(());
        }
        // One may have expired since, so each is added first.
        let all =
            |verb| String::from_iter(peers.iter().map(|&it| self.cut_statement(verb, it, "")));
        self.apply(&(all("add") + &all("delete")))
    }

    /// Those of the networks that their sets lack, or None if nft's answer does not tell. `get element`
    /// would read the whole set. So nft only checks, with `-c`, whether it could delete each network,
    /// and the kernel refuses the line of each one that is absent.
    fn absent_among(&self, networks: &[Network]) -> Outcome<Option<BTreeSet<Network>>> {
        if networks.is_empty() {
            return Ok(Some(BTreeSet::new()));
        }
        let deletion = |it: &Network| {
            let (table, set) = (self.table.as_str(), set_name(*it));
            format!("delete element inet {table} {set} {{ {} }}\n", it.address())
        };
        let script: String = networks.iter().map(deletion).collect();
        let answer = self.tool.ask(&["-c", "-f", "-"], &script)?;
        let absent = |error: &str| {
            let line: usize = error.strip_suffix(ABSENT)?.split(':').nth(1)?.parse().ok()?;
            networks.get(line.checked_sub(1)?).copied()
        };
        let errors = answer.stderr.lines().filter(|line| line.contains("Error"));
        let absent: Option<BTreeSet<Network>> = errors.map(absent).collect();
        Ok(absent.filter(|it| it.is_empty() == answer.status.success()))
    }
}

impl Backend for Nft {
    /// What is missing shows only in the table's rules, so a child does this: see `rules::serve`.
    fn prepare(&mut self) -> Outcome<Table> {
        let our_table = if self.has_our_chain { listing::id(&self.sets) } else { "-".to_owned() };
        let masks = self.masks.iter().map(Network::to_string);
        let arguments: Vec<String> = [our_table].into_iter().chain(masks).collect();
        let answer = self.firewall.ask_child("nft", &arguments)?;
        let (found, sets) = answer.split_once('\n').unwrap_or_default();
        let says = |word: &str| found.split(' ').any(|it| it == word);
        (self.has_our_chain, self.resets) = (says("chain"), says("resets"));
        self.sets = sets.to_owned();
        self.masks.extend(listing::masks(sets));
        Ok(Table { was_lost: says("lost"), id: Some(listing::id(sets)) })
    }

    fn list(&self) -> Outcome<Contents> {
        let listing =
            self.tool.list(&["-a", "-s", "list", "table", "inet", self.table.as_str()])?;
        let table = listing::table(&listing, self.table.as_str());
        Ok(Contents { id: Some(listing::id(table)), ..listing::contents(table) })
    }

    fn list_among(&self, networks: &[Network]) -> Outcome<Contents> {
        let sets = self.read_sets()?;
        let masks: BTreeSet<Network> = listing::masks(&sets).collect();
        let asked: BTreeSet<Network> =
            networks.iter().copied().filter(|&it| masks.contains(&mask_of(it))).collect();
        match self.absent_among(&Vec::from_iter(asked.iter().copied()))? {
            Some(absent) if !sets.is_empty() => Ok(Contents {
                entries: &asked - &absent,
                id: Some(listing::id(&sets)),
                is_partial: true,
                ..Contents::default()
            }),
            // The table is missing, or an administrator's set has `flags interval`.
            _ => self.list(),
        }
    }

    fn list_for_status(&self) -> Outcome<Contents> {
        let name = self.table.as_str();
        match self.tool.list_within(STATUS_TIMEOUT, &["list", "table", "inet", name]) {
            Err(refusal) if refusal.mentions(&["error: no such file or directory"]) => {
                Ok(Contents::default())
            }
            Err(refusal) if refusal.timed_out() => Err(Refusal::general(format!(
                "nft: no listing in {} seconds, as when the table is large or keeps changing",
                STATUS_TIMEOUT.as_secs()
            ))),
            listing => Ok(listing::contents(listing::table(&listing?, name))),
        }
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        // If one of these sets is missing, the refusal leads to a `prepare` that makes it.
        self.masks.extend(entries.iter().map(|entry| mask_of(entry.network)));
        let default =
            |&mask: &Network| (mask, listing::default_timeout(&self.sets, &set_name(mask)));
        let defaults: BTreeMap<Network, Option<i64>> = self.masks.iter().map(default).collect();
        let with_seconds = |entry: &Entry| {
            let default = defaults.get(&mask_of(entry.network)).copied().flatten();
            (entry.network, entry.timeout.seconds(default))
        };
        let elements =
            entries.iter().map(with_seconds).filter(|(_, seconds)| seconds.is_none_or(|it| it > 0));
        // Adding again does not restart an element's timeout.
        let timed = elements.clone().filter_map(|(network, seconds)| seconds.and(Some(network)));
        self.apply(&(self.removal(timed) + &self.statements("add", elements)))
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        if self.sets.is_empty() {
            self.sets = self.read_sets()?;
        }
        let masks: BTreeSet<Network> = listing::masks(&self.sets).collect();
        let present = networks.iter().copied().filter(|&it| masks.contains(&mask_of(it)));
        self.apply(&self.removal(present))?;
        // The sets for cuts are made by the first cut.
        tolerate(self.remove_cuts(networks), &["no such file"])
    }

    /// ss goes first: the rules close the server's socket only when it next sends, and until then an
    /// idle one holds a slot of sshd's MaxStartups. The rules then reach what ss cannot, such as a
    /// container. They know a connection by its client's end alone, so they get none that shares it.
    fn cut(&mut self, cuts: &[Cut]) -> Outcome {
        let (by_ss, settled) = ss::cut(cuts);
        let addition = |cut: &Cut| {
            let peer = SocketAddr::new(cut.connection.address, cut.connection.socket.port()?);
            let timeout = format!(" timeout {}s", cut.seconds.clamp(1, LONGEST_CUT));
            (!settled.contains(&peer)).then(|| self.cut_statement("add", peer, &timeout))
        };
        let elements: String = cuts.iter().filter_map(addition).collect();
        if !self.resets || elements.is_empty() {
            return by_ss;
        }
        // The rules may have been flushed since `prepare`, and adding elements would not show it.
        match self.apply(&(rules::for_cuts(self.table.as_str()) + &elements)) {
            Ok(()) if cuts.iter().all(|cut| cut.connection.socket.port().is_some()) => Ok(()),
            Ok(()) => by_ss,
            Err(refusal) => by_ss.map_err(|_| refusal),
        }
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[
            ("too many open files in system", "the set is full: give it a larger size"),
            ("sigsegv", WHEN_IT_CRASHES),
            ("segmentation fault", WHEN_IT_CRASHES),
            ("no listing in", "run nft list ruleset by hand, which waits for as long as it takes"),
            ("reject with", "the kernel needs nft_reject_inet, or ss -K must work"),
            ("syntax error", "choose a table name that is not one of nft's keywords"),
            ("not supported", "the kernel needs nf_tables, and the table's sets `flags timeout`"),
            ("invalid argument", "the table's sets need `flags timeout`"),
        ]
    }
}
