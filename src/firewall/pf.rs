//! The back end for a pf table, which runs pfctl.

use super::connections::{both, Cutter};
use super::refusal::{tolerate, Outcome};
use super::target::TableName;
use super::tool::Tool;
use super::{Backend, Contents, Entry};
use crate::base::network::Network;
use std::collections::BTreeSet;

/// The exit status of `-T test` if an address is in no entry.
const NOT_ALL_MATCH: i32 = 2;
pub const NO_TABLE: [&str; 1] = ["table does not exist"];
/// FreeBSD's pfctl says this of a table that is too large to list. It cannot mean a missing anchor,
/// since the listing names none.
pub const TOO_LARGE: &str = "anchor does not exist";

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

impl Backend for Pf {
    fn list(&self) -> Outcome<Contents> {
        let listing = self.tool.list(&["-t", self.table.as_str(), "-T", "show"]);
        Contents::from_listing(listing, &NO_TABLE)
    }

    /// `-T test` takes only addresses, and with `-vv` gives the narrowest entry that holds each.
    fn list_among(&self, networks: &[Network]) -> Outcome<Contents> {
        let addresses: String = networks.iter().map(|it| format!("{}\n", it.address())).collect();
        let arguments = ["-vv", "-t", self.table.as_str(), "-T", "test", "-f", "-"];
        let answer = self.tool.ask(&arguments, &addresses)?;
        if answer.status.code() != Some(NOT_ALL_MATCH) && !answer.status.success() {
            return Contents::from_listing(self.tool.stdout_of(answer), &NO_TABLE);
        }
        match held_by_test(networks, &answer.stdout) {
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

    fn cutter(&self) -> Option<Cutter> {
        Some(Cutter::beside(&self.tool))
    }

    /// pf lets a connection go on that has no state, or can get a new one. So its socket is closed,
    /// and first, since the reset would make such a state.
    fn kill(&mut self, network: Network) -> Outcome {
        let closed = Cutter::beside(&self.tool).kill(network);
        both(closed, self.tool.run(&["-k", &network.to_string()], "").map(drop))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_networks_own_entry_counts() {
        for (asked, found, expected) in [
            ("192.0.2.7", " 192.0.2.7", Some(true)),
            ("2001:db8:7::/64", " 2001:db8:7::/64", Some(true)),
            ("192.0.2.7", " nomatch", Some(false)),
            ("192.0.2.7", " 192.0.2.0/24", Some(false)),
            ("192.0.2.7", "!192.0.2.7", Some(false)),
            ("192.0.2.0/24", " 192.0.2.0/28", None),
            ("192.0.2.7", " {error}", None),
        ] {
            let asked: Network = asked.parse().unwrap();
            let held = held_by_test(&[asked], &format!("M  {}\t{found}\n", asked.address()));
            assert_eq!(held.map(|it| it.contains(&asked)), expected, "{asked} {found}");
            assert_eq!(held_by_test(&[asked], ""), None);
        }
    }
}
