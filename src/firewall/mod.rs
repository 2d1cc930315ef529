//! The firewalls: a back end for each, and the tools that they run.
//!
//! A back end makes its table if that is rlockout's job, and adds, removes, lists and cuts. Whether
//! the rules round a table keep anyone out is for `check` to say.

pub mod backends;
pub mod connections;
pub mod helpers;
mod ipfw;
pub mod ipset;
pub mod nft;
mod npf;
pub mod pf;
pub mod recent;
pub mod refusal;
pub mod target;
pub mod tool;

use crate::base::hash::Key;
use crate::base::network::{Connection, Network};
use crate::base::time::Millis;
use connections::Cutter;
pub use refusal::explain;
use refusal::{optional, Outcome, Refusal};
use std::collections::{BTreeSet, HashMap};

/// One entry to add to the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub network: Network,
    pub timeout: Timeout,
}

/// When the kernel takes an entry out. Only ipset and nft use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timeout {
    Seconds(i64),
    Never,
    /// The set's default timeout.
    Default,
    /// What is left of the default, for a block that is put back this many seconds after it began.
    RestOfDefault(i64),
}

impl Timeout {
    /// Gives None if the entry needs no timeout of its own, and 0 or less if its time is over.
    fn seconds(self, default: Option<i64>) -> Option<i64> {
        match self {
            Self::Seconds(seconds) => Some(seconds),
            Self::Never => Some(i64::MAX),
            Self::Default => None,
            Self::RestOfDefault(age) => default.map(|default| default - age),
        }
    }
}

/// A connection to end, and how long its block has yet to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cut {
    pub connection: Connection,
    pub seconds: i64,
}

/// What `Backend::prepare` found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Table {
    /// The table had to be created or given its rules again, or a `FLUSH` helper emptied it.
    pub was_lost: bool,
    /// A word that changes when the table is made anew within one boot. Without it, a lost block
    /// cannot be told from one that a person took out.
    pub id: Option<String>,
}

/// What a table holds.
#[derive(Clone, Debug, Default)]
pub struct Contents {
    pub entries: BTreeSet<Network>,
    /// The time left of each entry that has a timeout. Only `list_for_status` fills it in.
    pub time_left: HashMap<Network, Millis, Key>,
    /// See `Table::id`.
    pub id: Option<String>,
    /// The tool said that there is no such table, which therefore holds nothing.
    pub is_missing: bool,
    /// This is not the whole table, and says nothing of a network that was not asked about.
    pub is_partial: bool,
}

impl Contents {
    /// Reads a tool's listing. A refusal means an empty table only if it has a phrase of `missing`.
    fn from_listing(listing: Outcome<String>, missing: &[&str]) -> Outcome<Self> {
        let listing = optional(listing, missing)?;
        let missing = Self { is_missing: true, ..Self::default() };
        Ok(listing.map_or(missing, |text| Self::from_lines(&text)))
    }

    /// Reads a listing that has an entry at the start of each line.
    pub fn from_lines(listing: &str) -> Self {
        let entry = |line: &str| line.split_whitespace().next()?.parse().ok();
        Self { entries: listing.lines().filter_map(entry).collect(), ..Self::default() }
    }

    /// A set of single addresses lists a network as its first address, or as all of them.
    pub fn holds(&self, network: &Network) -> bool {
        self.entries.contains(network) || self.entries.contains(&Network::host(network.address()))
    }
}

/// What a firewall can do.
#[derive(Clone, Copy, Debug)]
pub struct Abilities {
    /// How many entries one call takes. Those of one call are all of one family.
    pub batch_size: usize,
    pub lists: bool,
    pub removes: bool,
    /// Whether adding a live ban again is harmless.
    pub repeats: bool,
}

impl Abilities {
    /// With more entries in a call, a new block would wait noticeably behind it.
    const ALL: Self = Self { batch_size: 1 << 13, lists: true, removes: true, repeats: true };
    const ONE_AT_A_TIME: Self = Self { batch_size: 1, ..Self::ALL };
}

/// One firewall. Adding an entry that is there and removing one that is not must both succeed,
/// since a batch that failed half way is sent again.
pub trait Backend: Send {
    fn abilities(&self) -> Abilities {
        Abilities::ALL
    }

    /// Creates whatever is missing of the table, for a firewall whose table rlockout makes.
    fn prepare(&mut self) -> Outcome<Table> {
        Ok(Table::default())
    }

    /// Called only if `abilities` has `lists`. A listing that fails is never taken for an empty one.
    fn list(&self) -> Outcome<Contents> {
        Err(Refusal::general("this firewall cannot list its entries"))
    }

    /// Like `list`, but sure to be right only about these networks, of which there are at most 256.
    /// On pf, ipset and nft its cost does not grow with the table.
    fn list_among(&self, _networks: &[Network]) -> Outcome<Contents> {
        self.list()
    }

    /// Like `list`, with each entry's time left. A table that the filter creates may be missing, and
    /// then holds nothing.
    fn list_for_status(&self) -> Outcome<Contents> {
        self.list()
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome;

    fn remove(&mut self, networks: &[Network]) -> Outcome;

    /// The tools that end connections beside this firewall, if it guards this host.
    fn cutter(&self) -> Option<Cutter> {
        Some(Cutter::of_this_system())
    }

    /// Ends just these connections. One that has already ended is no error.
    fn cut(&mut self, cuts: &[Cut]) -> Outcome {
        self.cutter().map_or(Ok(()), |cutter| cutter.cut(cuts))
    }

    /// Ends all of a network's connections.
    fn kill(&mut self, network: Network) -> Outcome {
        self.cutter().map_or(Ok(()), |cutter| cutter.kill(network))
    }

    /// Whether this refusal of a network says that the table holds only single addresses.
    fn takes_only_hosts(&self, _refusal: &Refusal) -> bool {
        false
    }

    /// Phrases that the tool's refusals may have, in lower case, each with the likely fix.
    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[]
    }
}
