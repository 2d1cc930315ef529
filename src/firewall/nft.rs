//! The nftables table `inet NAME`, with one plain set for each family and prefix length.
//!
//! One set with `flags interval` could hold them all, but nft reads all of such a set for every
//! change, takes quadratic time to refresh its elements, and refuses those that overlap.

use super::inspection::{Expiry, Inspection};
use super::nft_listing::{self, definition, drops, mask, set_name};
use super::refusal::{tolerate, Outcome};
use super::target::{Firewall, TableName};
use super::tool::Tool;
use super::{nft_coverage, nft_cuts, nft_rules, ss, Backend, Contents, Cut, Entry, Table};
use crate::base::network::{Network, Socket};
use crate::base::sorting::{sort_by_key, tree_of};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

const LONGEST_TIMEOUT: i64 = 99_999_999;
const OUR_CHAIN: &str = "chain rlockout {";

pub struct Nft {
    tool: Tool,
    table: TableName,
    kills: bool,
    cuts: bool,
    /// The sets for cuts may be newer than `outline`.
    has_cut: bool,
    /// The masks of the sets that we use.
    masks: BTreeSet<Network>,
    /// The table without its elements, as `prepare` last left it.
    outline: String,
}

fn mask_of(network: Network) -> Network {
    mask(network.is_ipv6(), network.length())
}

fn is_ours(outline: &str) -> bool {
    nft_rules::uses(outline, nft_rules::INPUT, mask(false, 32))
}

impl Nft {
    pub fn new(tool: Tool, table: TableName, firewall: &Firewall) -> Self {
        let Firewall { prefixes, kills, cuts, .. } = *firewall;
        let masks =
            [mask(false, 32), mask(true, 128), mask(false, prefixes.0), mask(true, prefixes.1)];
        Self {
            tool,
            table,
            kills,
            cuts,
            has_cut: false,
            masks: masks.into(),
            outline: String::new(),
        }
    }

    fn apply(&self, script: &str) -> Outcome {
        self.tool.run(&["-f", "-"], script).map(drop)
    }

    /// The table without its elements; empty if there is none. `list table` would read every
    /// element, even with `-t`.
    fn read_outline(&self) -> Outcome<String> {
        let ruleset = self.tool.run(&["-t", "-a", "list", "ruleset", "inet"], "")?;
        Ok(nft_listing::table(&ruleset, self.table.as_str()).to_owned())
    }

    /// What is lacking of a set and its rules. A set that is not beside our chain is someone's own,
    /// and gets none.
    fn completion(&self, mask: Network, listing: &str, has_our_chain: bool) -> String {
        let (table, set) = (self.table.as_str(), set_name(mask));
        let kind = if mask.is_ipv6() { "ipv6_addr" } else { "ipv4_addr" };
        match definition(listing, &set) {
            // `create` fails the whole script if another copy got there first, so no rule is added twice.
            None => format!(
                "create set inet {table} {set} {{ type {kind}; flags timeout; timeout 1d; }}\n{}",
                self.rules(mask)
            ),
            Some(_) if has_our_chain && !listing.contains(&format!("@{set} ")) => self.rules(mask),
            Some(_) => String::new(),
        }
    }

    fn rules(&self, mask: Network) -> String {
        nft_rules::input(self.table.as_str(), mask, self.kills)
    }

    /// Each has a call of its own, so that a kernel which refuses one still blocks. `inspect` and
    /// the next cut tell of a refusal.
    fn complete_other_chains(&self) {
        let (table, outline) = (self.table.as_str(), &self.outline);
        if nft_rules::lacks_forward(outline) {
            let _ = self.apply(&nft_rules::forward(table, outline, self.kills));
        }
        if self.resets() && nft_cuts::has_sets(outline) && !nft_cuts::has_rules(outline) {
            let _ = self.apply(&nft_cuts::creation(table));
        }
    }

    /// Whether the table itself ends connections. An administrator's own gains no rule for that.
    fn resets(&self) -> bool {
        self.cuts && is_ours(&self.outline)
    }

    fn reset(&mut self, elements: &str) -> Outcome {
        // The rules may have been flushed since `prepare`, and adding elements would not show it.
        if !nft_cuts::has_rules(&self.read_outline()?) {
            self.apply(&nft_cuts::creation(self.table.as_str()))?;
        }
        self.has_cut = true;
        self.apply(elements)
    }

    /// Or a new connection that happens to come from the same port would be reset.
    fn remove_cuts(&self, networks: &[Network]) -> Outcome {
        let table = self.table.as_str();
        let Some(set) = networks.first().map(|it| nft_cuts::SETS[usize::from(it.is_ipv6())]) else {
            return Ok(());
        };
        let listing = self.tool.list(&["list", "set", "inet", table, set]);
        let removed = listing.and_then(|it| match nft_cuts::removal(table, &it, networks) {
            script if script.is_empty() => Ok(()),
            script => self.apply(&script),
        });
        tolerate(removed, &["no such file"])
    }

    /// Says how connections will be ended.
    fn probe_cuts(&self, outline: &str) -> Outcome<&'static str> {
        let table = self.table.as_str();
        let script = format!("add table inet {table}\n{}", nft_cuts::creation(table));
        let resets = (outline.is_empty() || is_ours(outline))
            && self.tool.run(&["-c", "-f", "-"], &script).is_ok();
        match ss::probe() {
            Ok(_) if resets => Ok("nftables"),
            Err(_) if resets => Ok("nftables, where the log gives their port"),
            by_ss => by_ss,
        }
    }

    /// Each element comes with its own timeout, if it needs one.
    fn statements(
        &self,
        verb: &str,
        elements: impl Iterator<Item = (Network, Option<i64>)>,
    ) -> String {
        let mut elements: Vec<(Network, Option<i64>)> = elements.collect();
        sort_by_key(&mut elements, |(network, _)| network.length());
        let element = |(network, seconds): &(Network, Option<i64>)| match seconds {
            Some(seconds) => {
                format!("{} timeout {}s", network.address(), LONGEST_TIMEOUT.min(*seconds))
            }
            None => network.address().to_string(),
        };
        let statement = |alike: &[(Network, Option<i64>)]| {
            let list = alike.iter().map(element).collect::<Vec<String>>().join(",\n");
            format!(
                "{verb} element inet {} {} {{\n{list}\n}}\n",
                self.table.as_str(),
                set_name(alike[0].0)
            )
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
        let is_same_table = nft_listing::id(&outline) == nft_listing::id(&self.outline);
        let has_our_chain =
            outline.contains(OUR_CHAIN) || (is_same_table && self.outline.contains(OUR_CHAIN));
        self.masks.extend(nft_listing::masks(&outline));
        let for_input = nft_rules::without_forward(&outline);
        let complete = |&mask: &Network| self.completion(mask, &for_input, has_our_chain);
        // A set for a new prefix length is no loss.
        let was_lost = outline.is_empty()
            || nft_listing::masks(&outline).any(|mask| !complete(&mask).is_empty());
        let sets: String = self.masks.iter().map(complete).collect();
        self.outline = if sets.is_empty() {
            outline
        } else {
            let table = self.table.as_str();
            let chain = format!(
                "add chain inet {table} rlockout {{ type filter hook input priority -10; }}"
            );
            tolerate(
                self.apply(&format!("add table inet {table}\n{chain}\n{sets}")),
                &["file exists"],
            )?;
            self.read_outline()?
        };
        self.complete_other_chains();
        Ok(Table { was_lost, id: Some(nft_listing::id(&self.outline)) })
    }

    fn list(&self) -> Outcome<Contents> {
        let listing =
            self.tool.list(&["-a", "-s", "list", "table", "inet", self.table.as_str()])?;
        let table = nft_listing::table(&listing, self.table.as_str());
        Ok(Contents { id: Some(nft_listing::id(table)), ..nft_listing::contents(table) })
    }

    fn list_for_status(&self) -> Outcome<Contents> {
        let name = self.table.as_str();
        match self.tool.list(&["list", "table", "inet", name]) {
            Err(refusal) if refusal.mentions(&["error: no such file or directory"]) => {
                Ok(Contents::default())
            }
            listing => Ok(nft_listing::contents(nft_listing::table(&listing?, name))),
        }
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        // If one of these sets is missing, the refusal leads to a `prepare` that makes it.
        self.masks.extend(entries.iter().map(|entry| mask_of(entry.network)));
        let default =
            |&mask: &Network| (mask, nft_listing::default_timeout(&self.outline, &set_name(mask)));
        let defaults: BTreeMap<Network, Option<i64>> = tree_of(self.masks.iter().map(default));
        let elements = entries
            .iter()
            .map(|it| {
                (
                    it.network,
                    it.timeout.seconds(defaults.get(&mask_of(it.network)).copied().flatten()),
                )
            })
            .filter(|(_, seconds)| seconds.is_none_or(|seconds| seconds > 0));
        // Adding again does not restart an element's timeout.
        let timed = elements.clone().filter_map(|(network, seconds)| seconds.and(Some(network)));
        self.apply(&(self.removal(timed) + &self.statements("add", elements)))
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        if self.outline.is_empty() {
            self.outline = self.read_outline()?;
        }
        let sets: BTreeSet<Network> = nft_listing::masks(&self.outline).collect();
        self.apply(
            &self.removal(networks.iter().copied().filter(|&it| sets.contains(&mask_of(it)))),
        )?;
        if self.has_cut || nft_cuts::has_sets(&self.outline) {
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
                    elements += &nft_cuts::addition(self.table.as_str(), peer, cut.seconds);
                }
                Socket::Process(_) => needs_ss = true,
            }
        }
        if !self.resets() || elements.is_empty() {
            return ss::cut(cuts);
        }
        match self.reset(&elements) {
            // The rules close the server's socket only when it next sends, and until then an idle
            // one holds a slot of sshd's MaxStartups. So ss is tried for all, but needed only for pids.
            Ok(()) => ss::cut(cuts).or_else(|it| if needs_ss { Err(it) } else { Ok(()) }),
            Err(refusal) => ss::cut(cuts).map_err(|_| refusal),
        }
    }

    fn inspect(&self, found: &mut Inspection) -> Outcome {
        let (table, listing) = (self.table.as_str(), self.read_outline()?);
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
        let for_input = nft_rules::without_forward(&listing);
        let unused: Vec<&str> =
            sets.iter().map(String::as_str).filter(|set| !drops(&for_input, set)).collect();
        if missing.is_empty() {
            found.judge(
                unused.is_empty(),
                "rules drop from them",
                format!("no rule drops from {0}; have the filter add its own: nft add chain inet {table} rlockout '{{ type filter hook input priority -10; }}'; rlockout -nft {table} < /dev/null", unused.join(", ")),
            );
        }
        if missing.is_empty() && unused.is_empty() {
            found.coverage(
                &|probe| {
                    let masks = self.masks.iter().filter(|mask| mask.is_ipv6() == probe.is_ipv6);
                    masks.map(|&mask| nft_coverage::covers(&listing, &set_name(mask), probe)).min()
                },
                &|probe| {
                    format!(
                        "in the table inet {table}, have an input chain drop{} from each set",
                        probe.port_after(" tcp dport ")
                    )
                },
            );
        }
        if nft_rules::our_masks(&listing).next().is_some() {
            found.judge(
                !nft_rules::lacks_forward(&listing),
                "rules cover the published ports of containers",
                format!("no rule covers the published ports of containers; have the filter add its own: rlockout -nft {table} < /dev/null"),
            );
        }
        if self.cuts {
            found.cuts_by(self, self.probe_cuts(&listing));
        }
        let has_no_timeout = |set: &&String| {
            definition(&listing, set).is_some()
                && nft_listing::default_timeout(&listing, set).is_none()
        };
        if let Some(set) = sets.iter().find(has_no_timeout) {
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
            ("reject with", "the kernel needs nft_reject_inet, or ss -K must work"),
            ("syntax error", "choose a table name that is not one of nft's keywords"),
            ("not supported", "the kernel needs nf_tables, and the table's sets `flags timeout`"),
            ("invalid argument", "the table's sets need `flags timeout`"),
        ]
    }
}
