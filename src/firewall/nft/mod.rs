//! The back end for the nftables table `inet NAME`, with one plain set for each family and prefix
//! length.
//!
//! One set with `flags interval` could hold them all, but nft reads all of such a set for every
//! change, takes quadratic time to refresh its elements, and refuses those that overlap.

pub mod coverage;
mod cuts;
mod inspection;
pub mod listing;
mod rules;

use super::connections::{self, ss};
use super::inspection::Inspection;
use super::refusal::{tolerate, Outcome};
use super::target::{Firewall, TableName};
use super::tool::Tool;
use super::{Backend, Contents, Cut, Entry, Table};
use crate::base::network::{Network, Socket};
use listing::{definition, mask, set_name};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

const LONGEST_TIMEOUT: i64 = 99_999_999;
const OUR_CHAIN: &str = "chain rlockout {";

/// A network, with its own timeout in seconds if it needs one.
type Element = (Network, Option<i64>);

pub struct Nft {
    tool: Tool,
    table: TableName,
    kills: bool,
    cuts: bool,
    /// A cut has been made, so the sets for cuts may exist although `outline` lacks them.
    has_cut: bool,
    /// The netmask of each set that is in use. A mask stands for a family and a prefix length.
    masks: BTreeSet<Network>,
    /// The table without its elements, as `prepare` last left it.
    outline: String,
}

fn mask_of(network: Network) -> Network {
    mask(network.is_ipv6(), network.length())
}

fn is_ours(outline: &str) -> bool {
    rules::uses(outline, rules::INPUT, mask(false, 32))
}

impl Nft {
    pub fn new(tool: Tool, table: TableName, firewall: &Firewall) -> Self {
        let Firewall { prefixes, kills, cuts, .. } = *firewall;
        let masks =
            [mask(false, 32), mask(true, 128), mask(false, prefixes.0), mask(true, prefixes.1)];
        let masks = masks.into();
        Self { tool, table, kills, cuts, has_cut: false, masks, outline: String::new() }
    }

    fn apply(&self, script: &str) -> Outcome {
        self.tool.run(&["-f", "-"], script).map(drop)
    }

    /// Lists the table without its elements, or gives nothing if there is no table. `list table`
    /// would read every element, even with `-t`.
    fn read_outline(&self) -> Outcome<String> {
        let ruleset = self.tool.run(&["-t", "-a", "list", "ruleset", "inet"], "")?;
        Ok(listing::table(&ruleset, self.table.as_str()).to_owned())
    }

    /// The script that makes whatever is missing of a set and its rules. In a table without our
    /// chain an existing set is the administrator's, and gets no rule.
    fn missing_parts(&self, mask: Network, outline: &str, has_our_chain: bool) -> String {
        let (table, set) = (self.table.as_str(), set_name(mask));
        let kind = if mask.is_ipv6() { "ipv6_addr" } else { "ipv4_addr" };
        let rules = rules::input(table, mask, self.kills);
        match definition(outline, &set) {
            // `create` fails the whole script if the set exists by now, so no rule is added twice.
            None => format!(
                "create set inet {table} {set} {{ type {kind}; flags timeout; timeout 1d; }}\n{rules}"
            ),
            Some(_) if has_our_chain && !outline.contains(&format!("@{set} ")) => rules,
            Some(_) => String::new(),
        }
    }

    /// Adds the chains for published ports and for cuts. Each has its own call, so that a kernel
    /// which refuses one still blocks. `inspect` and the next cut report a refusal.
    fn complete_other_chains(&self) {
        let (table, outline) = (self.table.as_str(), &self.outline);
        if rules::lacks_forward(outline) {
            let _ = self.apply(&rules::forward(table, outline, self.kills));
        }
        if self.resets() && cuts::has_sets(outline) && !cuts::has_rules(outline) {
            let _ = self.apply(&cuts::creation(table));
        }
    }

    /// Whether the table's rules reset connections. No such rule is added to an administrator's
    /// table.
    fn resets(&self) -> bool {
        self.cuts && is_ours(&self.outline)
    }

    fn reset(&mut self, elements: &str) -> Outcome {
        // The rules may have been flushed since `prepare`, and adding elements would not show it.
        if !cuts::has_rules(&self.read_outline()?) {
            self.apply(&cuts::creation(self.table.as_str()))?;
        }
        self.has_cut = true;
        self.apply(elements)
    }

    /// Ends the cuts of unblocked networks, or a new connection from the same port would be reset.
    fn remove_cuts(&self, networks: &[Network]) -> Outcome {
        let table = self.table.as_str();
        let Some(set) = networks.first().map(|it| cuts::SETS[usize::from(it.is_ipv6())]) else {
            return Ok(());
        };
        let listing = self.tool.list(&["list", "set", "inet", table, set]);
        let removed = listing.and_then(|it| match cuts::removal(table, &it, networks) {
            script if script.is_empty() => Ok(()),
            script => self.apply(&script),
        });
        tolerate(removed, &["no such file"])
    }

    /// Names the method of cutting that would work.
    fn test_cuts(&self, outline: &str) -> Outcome<&'static str> {
        let table = self.table.as_str();
        let script = format!("add table inet {table}\n{}", cuts::creation(table));
        let resets = (outline.is_empty() || is_ours(outline))
            && self.tool.run(&["-c", "-f", "-"], &script).is_ok();
        match ss::test() {
            Ok(_) if resets => Ok("nftables"),
            Err(_) if resets => Ok("nftables, where the log gives their port"),
            by_ss => by_ss,
        }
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
}

impl Backend for Nft {
    fn prepare(&mut self) -> Outcome<Table> {
        let outline = self.read_outline()?;
        let is_same_table = listing::id(&outline) == listing::id(&self.outline);
        let has_our_chain =
            outline.contains(OUR_CHAIN) || (is_same_table && self.outline.contains(OUR_CHAIN));
        self.masks.extend(listing::masks(&outline));
        let for_input = rules::without_forward(&outline);
        let complete = |&mask: &Network| self.missing_parts(mask, &for_input, has_our_chain);
        // A set for a new prefix length is no loss.
        let was_lost =
            outline.is_empty() || listing::masks(&outline).any(|mask| !complete(&mask).is_empty());
        let sets: String = self.masks.iter().map(complete).collect();
        self.outline = if sets.is_empty() {
            outline
        } else {
            let table = self.table.as_str();
            let chain = format!("add chain inet {table} {} {}", rules::INPUT, rules::INPUT_HOOK);
            let script = format!("add table inet {table}\n{chain}\n{sets}");
            tolerate(self.apply(&script), &["file exists"])?;
            self.read_outline()?
        };
        self.complete_other_chains();
        Ok(Table { was_lost, id: Some(listing::id(&self.outline)) })
    }

    fn list(&self) -> Outcome<Contents> {
        let listing =
            self.tool.list(&["-a", "-s", "list", "table", "inet", self.table.as_str()])?;
        let table = listing::table(&listing, self.table.as_str());
        Ok(Contents { id: Some(listing::id(table)), ..listing::contents(table) })
    }

    /// `get element` would read the whole set. So nft only checks, with `-c`, whether it could delete
    /// each network, and the kernel refuses the line of each one that is absent.
    fn list_among(&self, networks: &[Network]) -> Outcome<Contents> {
        let (table, outline) = (self.table.as_str(), self.read_outline()?);
        if outline.is_empty() {
            return self.list();
        }
        let sets: BTreeSet<Network> = listing::masks(&outline).collect();
        let mut entries: BTreeSet<Network> =
            networks.iter().copied().filter(|&it| sets.contains(&mask_of(it))).collect();
        let asked: Vec<Network> = entries.iter().copied().collect();
        let deletion = |it: &Network| {
            format!("delete element inet {table} {} {{ {} }}\n", set_name(*it), it.address())
        };
        if !asked.is_empty() {
            let script: String = asked.iter().map(deletion).collect();
            let answer = self.tool.ask(&["-c", "-f", "-"], &script)?;
            let absent = |error: &str| {
                let place = error
                    .strip_suffix(": Error: Could not process rule: No such file or directory")?;
                asked.get(place.split(':').nth(1)?.parse::<usize>().ok()?.checked_sub(1)?)
            };
            let errors = answer.stderr.lines().filter(|line| line.contains("Error"));
            match errors.map(absent).collect::<Option<BTreeSet<&Network>>>() {
                Some(absent) if absent.is_empty() == answer.status.success() => {
                    entries.retain(|it| !absent.contains(it))
                }
                // An administrator's set with `flags interval` is refused in other words.
                _ => return self.list(),
            }
        }
        let id = Some(listing::id(&outline));
        Ok(Contents { entries, id, is_partial: true, ..Contents::default() })
    }

    fn list_for_status(&self) -> Outcome<Contents> {
        let name = self.table.as_str();
        match self.tool.list(&["list", "table", "inet", name]) {
            Err(refusal) if refusal.mentions(&["error: no such file or directory"]) => {
                Ok(Contents::default())
            }
            listing => Ok(listing::contents(listing::table(&listing?, name))),
        }
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        // If one of these sets is missing, the refusal leads to a `prepare` that makes it.
        self.masks.extend(entries.iter().map(|entry| mask_of(entry.network)));
        let default =
            |&mask: &Network| (mask, listing::default_timeout(&self.outline, &set_name(mask)));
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
        if self.outline.is_empty() {
            self.outline = self.read_outline()?;
        }
        let sets: BTreeSet<Network> = listing::masks(&self.outline).collect();
        let present = networks.iter().copied().filter(|&it| sets.contains(&mask_of(it)));
        self.apply(&self.removal(present))?;
        if self.has_cut || cuts::has_sets(&self.outline) {
            self.remove_cuts(networks)?;
        }
        Ok(())
    }

    fn cut(&mut self, cuts: &[Cut]) -> Outcome {
        let (mut elements, mut needs_ss) = (String::new(), false);
        for cut in cuts {
            match cut.connection.socket {
                Socket::Port(port) => {
                    let peer = SocketAddr::new(cut.connection.address, port);
                    elements += &cuts::addition(self.table.as_str(), peer, cut.seconds);
                }
                Socket::Process(_) => needs_ss = true,
            }
        }
        if !self.resets() || elements.is_empty() {
            return ss::cut(cuts);
        }
        match self.reset(&elements) {
            // The rules close the server's socket only when it next sends, and until then an idle
            // one holds a slot of sshd's MaxStartups. So ss is always tried, though only a cut by
            // pid needs it.
            Ok(()) => ss::cut(cuts).or_else(|it| if needs_ss { Err(it) } else { Ok(()) }),
            Err(refusal) => ss::cut(cuts).map_err(|_| refusal),
        }
    }

    fn inspect(&self, inspection: &mut Inspection) -> Outcome {
        let outline = self.read_outline()?;
        inspection.tool_works(&self.tool);
        inspection::inspect(self.table.as_str(), &outline, &self.masks, inspection);
        if self.cuts {
            inspection.add(connections::finding(self, self.test_cuts(&outline)));
        }
        Ok(())
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[
            ("too many open files in system", "the set is full: give it a larger size"),
            ("reject with", "the kernel needs nft_reject_inet, or ss -K must work"),
            ("syntax error", "choose a table name that is not one of nft's keywords"),
            ("not supported", "the kernel needs nf_tables, and the table's sets `flags timeout`"),
            ("invalid argument", "the table's sets need `flags timeout`"),
        ]
    }
}
