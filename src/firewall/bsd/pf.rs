//! The back end for a pf table, which runs pfctl.

use super::pf_inspection::{self, Listings};
use crate::base::network::Network;
use crate::firewall::coverage::Match;
use crate::firewall::inspection::{Expiry, Finding, Inspection};
use crate::firewall::refusal::{tolerate, Outcome};
use crate::firewall::target::TableName;
use crate::firewall::tool::Tool;
use crate::firewall::{explain, Backend, Contents, Entry};
use std::collections::BTreeSet;

/// The exit status of `-T test` if an address is in no entry.
const NOT_ALL_MATCH: i32 = 2;
const ENABLED: &str = "Status: Enabled";
const NO_TABLE: [&str; 1] = ["table does not exist"];
/// FreeBSD's pfctl says this of a table that is too large to list. It cannot mean a missing anchor,
/// since the listing names none.
const TOO_LARGE: &str = "anchor does not exist";
/// The default of FreeBSD's net.pf.request_maxcount. Past it, entries can only be added and deleted.
const REQUEST_MAXCOUNT: usize = 65_535;

fn is_near(entries: usize, limit: usize) -> bool {
    entries > limit / 4 * 3
}

/// The value of net.pf.request_maxcount, or None on the systems that have no such limit.
fn request_limit() -> Option<usize> {
    if !crate::sys::HAS_PF_REQUEST_LIMIT {
        return None;
    }
    let value = Tool::named("sysctl").run(&["-n", "net.pf.request_maxcount"], "").ok();
    value.and_then(|it| it.trim().parse().ok()).or(Some(REQUEST_MAXCOUNT))
}

/// Those of the networks that are entries, by what `-vv -T test` printed for their first addresses.
/// None if that does not tell, as when a narrower entry hides one.
fn held_by_test(networks: &[Network], tested: &str) -> Option<BTreeSet<Network>> {
    let mut rows = tested.lines().filter_map(|row| row.split_once('\t'));
    let mut held = BTreeSet::new();
    for network in networks {
        let found = rows.next()?.1.trim();
        if found != "nomatch" {
            let entry: Network = found.trim_start_matches('!').parse().ok()?;
            if entry.length() > network.length() {
                return None;
            }
            held.extend((entry == *network && !found.starts_with('!')).then_some(entry));
        }
    }
    Some(held)
}

pub struct Pf {
    pub tool: Tool,
    pub table: TableName,
}

impl Pf {
    fn change(&self, command: &str, networks: impl Iterator<Item = Network>) -> Outcome<String> {
        let list: String = networks.map(|network| network.to_string() + "\n").collect();
        self.tool.run(&["-t", self.table.as_str(), "-T", command, "-f", "-"], &list)
    }

    /// pfctl prints each table's flags and then its name. The first flag is `c` for a const table.
    fn is_const(&self) -> bool {
        let is_it =
            |(flags, name): (&str, &str)| flags.starts_with('c') && name == self.table.as_str();
        let tables = self.tool.run(&["-v", "-s", "Tables"], "").unwrap_or_default();
        tables.lines().filter_map(|row| row.split_once('\t')).any(is_it)
    }

    fn has_own_table(&self, anchor: &str) -> Match {
        let tables = self.tool.run(&["-a", anchor, "-s", "Tables"], "");
        let has_it = |tables: String| tables.lines().any(|name| name == self.table.as_str());
        tables.map(has_it).map_or(Match::Unknown, Match::from)
    }

    fn contents(&self, listing: Outcome<String>) -> Outcome<Contents> {
        let contents = Contents::from_listing(listing, &NO_TABLE)?;
        let (table, entries) = (self.table.as_str(), contents.entries.len());
        let limit = is_near(entries, REQUEST_MAXCOUNT).then(request_limit).flatten();
        let warning = limit.filter(|&limit| is_near(entries, limit)).map(|limit| {
            format!(
                "the table <{table}> has {entries} entries, and past {limit} pfctl can neither \
                 list nor expire it; raise the sysctl net.pf.request_maxcount"
            )
        });
        Ok(Contents { warning, ..contents })
    }
}

impl Backend for Pf {
    fn list(&self) -> Outcome<Contents> {
        self.contents(self.tool.list(&["-t", self.table.as_str(), "-T", "show"]))
    }

    /// `-T test` takes only addresses, and with `-vv` gives the narrowest entry that holds each.
    fn list_among(&self, networks: &[Network]) -> Outcome<Contents> {
        let addresses: String = networks.iter().map(|it| format!("{}\n", it.address())).collect();
        let arguments = ["-vv", "-t", self.table.as_str(), "-T", "test", "-f", "-"];
        let answer = self.tool.ask(&arguments, &addresses)?;
        let tested = match answer.status.code() {
            Some(NOT_ALL_MATCH) => Some(answer.stdout),
            // pfctl prints remarks on ALTQ before its refusal, so the phrase is looked for in all.
            _ if answer.stderr.to_ascii_lowercase().contains(NO_TABLE[0]) => None,
            _ => Some(self.tool.stdout_of(answer)?),
        };
        let Some(tested) = tested else {
            return Ok(Contents { is_missing: true, ..Contents::default() });
        };
        match held_by_test(networks, &tested) {
            Some(entries) => Ok(Contents { entries, is_partial: true, ..Contents::default() }),
            None => self.list(),
        }
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        self.change("add", entries.iter().map(|entry| entry.network)).map(drop)
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        tolerate(self.change("delete", networks.iter().copied()), &NO_TABLE)
    }

    fn kill(&mut self, network: Network) -> Outcome {
        self.tool.run(&["-k", &network.to_string()], "").map(drop)
    }

    /// syslogd starts a filter at each log rotation, so the short inspection runs pfctl only twice.
    fn inspect(&self, inspection: &mut Inspection) -> Outcome {
        let (table, is_short) = (self.table.as_str(), inspection.connections.is_empty());
        inspection.expiry = Expiry::cron(table, format!("pfctl -q -t {table} -T expire 86400"));
        let mut listings = Listings::of_rules(&self.tool)?;
        inspection.tool_works(&self.tool);

        let listing = self.tool.list(&["-s", "info", "-t", table, "-T", "show"]);
        let info = match &listing {
            Ok(text) => Some(text.contains(ENABLED)),
            Err(_) if is_short => None,
            Err(_) => Some(self.tool.run(&["-s", "info"], "")?.contains(ENABLED)),
        };
        if let Some(is_on) = info {
            inspection.require(is_on, "pf is on", "pf is off; run pfctl -e, and enable it at boot");
        }
        let contents = self.contents(listing);
        inspection.contents = Some(contents.clone());
        match contents {
            Ok(contents) => {
                inspection.require(
                    !contents.is_missing,
                    format!("the table <{table}> exists"),
                    format!("there is no table <{table}>; add to pf.conf: table <{table}> persist"),
                );
                contents
                    .warning
                    .into_iter()
                    .for_each(|it| inspection.side_fault(Finding::warning(it)));
            }
            Err(refusal) if refusal.mentions(&[TOO_LARGE]) => {
                let cause = explain(self, &refusal, "");
                inspection.side_fault(Finding::failure(format!("cannot list the table: {cause}")));
            }
            Err(refusal) => return Err(refusal),
        }

        if is_short {
            pf_inspection::inspect(&listings, table, &|_| Match::Unknown, inspection);
            return Ok(());
        }
        if self.is_const() {
            let text =
                format!("the table <{table}> is const; write in pf.conf: table <{table}> persist");
            inspection.add(Finding::failure(text));
        }
        listings.complete(&self.tool);
        pf_inspection::inspect(&listings, table, &|anchor| self.has_own_table(anchor), inspection);
        Ok(())
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[
            ("/dev/pf", "load and enable pf: kldload pf; pfctl -e"),
            (
                TOO_LARGE,
                "this means more entries than the sysctl net.pf.request_maxcount, \
                 and `pfctl -T expire` fails too: raise it",
            ),
            (
                "allocate memory",
                "the tables are full: expire old entries, \
                 or raise `set limit table-entries` in pf.conf",
            ),
        ]
    }
}
