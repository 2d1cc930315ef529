//! The back end for a pf table, which runs pfctl.

use super::first_match::{self, interface, Rule};
use super::pf_rules::Ruleset;
use crate::base::network::Network;
use crate::firewall::coverage::{Match, NewConnection};
use crate::firewall::inspection::{Expiry, Finding, Inspection};
use crate::firewall::refusal::{tolerate, Outcome};
use crate::firewall::target::TableName;
use crate::firewall::tool::Tool;
use crate::firewall::{explain, Backend, Contents, Entry};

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

pub struct Pf {
    pub tool: Tool,
    pub table: TableName,
}

impl Pf {
    fn change(&self, command: &str, networks: impl Iterator<Item = Network>) -> Outcome<String> {
        let list: String = networks.map(|network| network.to_string() + "\n").collect();
        self.tool.run(&["-t", self.table.as_str(), "-T", command, "-f", "-"], &list)
    }

    /// Gives the output of `pfctl -s`, or nothing if pfctl refuses, as OpenBSD's does for `nat`.
    fn show(&self, what: &str) -> String {
        self.tool.run(&["-v", "-s", what], "").unwrap_or_default()
    }

    /// pfctl prints each table's flags and then its name. The first flag is `c` for a const table.
    fn is_const(&self) -> bool {
        let is_it =
            |(flags, name): (&str, &str)| flags.starts_with('c') && name == self.table.as_str();
        self.show("Tables").lines().filter_map(|row| row.split_once('\t')).any(is_it)
    }

    fn inspect_rules(&self, inspection: &mut Inspection) -> Outcome {
        let table = self.table.as_str();
        let mut listing = self.tool.run(&["-s", "rules"], "")?;
        if listing.lines().any(|rule| rule.starts_with("anchor")) {
            listing = self.tool.run(&["-a", "*", "-s", "rules"], "").unwrap_or(listing);
        }
        let hiding_anchor = std::cell::Cell::new(None);
        let ruleset = Ruleset::parse(&listing, table, &|anchor| {
            let Ok(tables) = self.tool.run(&["-a", anchor, "-s", "Tables"], "") else {
                return Match::Unknown;
            };
            let has_own = tables.lines().any(|name| name == table);
            if has_own {
                hiding_anchor.set(Some(anchor.to_owned()));
            }
            Match::from(has_own)
        });
        let hiding_anchor = hiding_anchor.take();

        let (interfaces, translations) = (self.show("Interfaces"), self.show("nat"));
        let outside = ruleset.outside();
        let rules = |connection: NewConnection| {
            // Neither a skipped interface's packets nor those of `rdr pass` meet any rule.
            let skipped = interfaces.lines().filter_map(|row| {
                Some(Rule::new(row, false, interface(row.strip_suffix(" (skip)")?, &outside)))
            });
            let redirected =
                translations.lines().filter(|it| it.starts_with("rdr pass")).map(|row| {
                    let port = row.rsplit_once(" port ").map(|it| it.1.trim_start_matches("= "));
                    let port = port.and_then(|it| it.split(' ').next()).unwrap_or_default();
                    Rule::new(row, false, connection.has_port(port, false).min(Match::Unknown))
                });
            skipped.chain(redirected).chain(ruleset.rules_for(connection)).collect()
        };
        let fix = |connection: NewConnection| match &hiding_anchor {
            Some(anchor) => format!("the anchor {anchor} has its own <{table}>: take that out"),
            None => format!(
                "add to pf.conf, as the first rule: \
                 block in quick proto tcp from <{table}> to any{} flags S/SA",
                connection.port_after(" port ")
            ),
        };
        first_match::inspect(&rules, &format!("blocks <{table}>"), &fix, inspection);
        if ruleset.stops_open_connections() {
            inspection.add(Finding::warning(format!(
                "a block freezes open sessions too, yours among them; \
                 end the rule for <{table}> with flags S/SA"
            )));
        }
        Ok(())
    }
}

impl Backend for Pf {
    fn list(&self) -> Outcome<Contents> {
        let table = self.table.as_str();
        let listing = self.tool.list(&["-t", table, "-T", "show"]);
        let entries = listing.as_ref().map_or(0, |text| text.lines().count());
        let limit = is_near(entries, REQUEST_MAXCOUNT).then(request_limit).flatten();
        let warning = limit.filter(|&limit| is_near(entries, limit)).map(|limit| {
            format!(
                "the table <{table}> has {entries} entries, and past {limit} pfctl can neither \
                 list nor expire it; raise the sysctl net.pf.request_maxcount"
            )
        });
        Ok(Contents { warning, ..Contents::from_listing(listing, &NO_TABLE)? })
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

    fn inspect(&self, inspection: &mut Inspection) -> Outcome {
        let table = self.table.as_str();
        inspection.expiry = Expiry::cron(table, format!("pfctl -q -t {table} -T expire 86400"));
        let info = self.tool.run(&["-s", "info"], "")?;
        inspection.tool_works(&self.tool);
        let is_on = info.contains("Status: Enabled");
        inspection.require(is_on, "pf is on", "pf is off; run pfctl -e, and enable it at boot");
        let contents = match self.list() {
            Err(refusal) if refusal.mentions(&[TOO_LARGE]) => {
                let cause = explain(self, &refusal, "");
                inspection.side_fault(Finding::failure(format!("cannot list the table: {cause}")));
                Contents::default()
            }
            contents => contents?,
        };
        inspection.require(
            !contents.is_missing,
            format!("the table <{table}> exists"),
            format!("there is no table <{table}>; add to pf.conf: table <{table}> persist"),
        );
        if let Some(warning) = contents.warning {
            inspection.side_fault(Finding::warning(warning));
        }
        if self.is_const() {
            let text =
                format!("the table <{table}> is const; write in pf.conf: table <{table}> persist");
            inspection.add(Finding::failure(text));
        }
        self.inspect_rules(inspection)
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
