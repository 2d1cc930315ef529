//! The firewalls: a back end for each, and the worker that drives the chosen one.
//!
//! The back ends are in `bsd` (pf, ipfw and NPF), `nft`, `iptables` (ipset and xt_recent), `helpers`
//! and `absent`. `connections` ends open connections for those that cannot do so themselves.

mod absent;
pub mod arrival;
mod backends;
pub mod bsd;
pub mod chains;
pub mod connections;
pub mod coverage;
pub mod helpers;
pub mod inspection;
pub mod iptables;
pub mod nft;
pub mod refusal;
pub mod target;
pub mod tool;
pub mod worker;

use crate::base::hash::Key;
use crate::base::network::{Connection, Network};
use crate::base::time::Millis;
use coverage::NewConnection;
use inspection::{Finding, Inspection};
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
    /// The entries that pf lists after a `!`.
    pub negated: Vec<Network>,
    /// The time left of each entry that has a timeout. Only `list_for_status` fills it in.
    pub time_left: HashMap<Network, Millis, Key>,
    /// See `Table::id`.
    pub id: Option<String>,
    /// The tool said that there is no such table, which therefore holds nothing.
    pub is_missing: bool,
    /// This is not the whole table, and says nothing of a network that was not asked about.
    pub is_partial: bool,
    /// A warning that the table is nearly too large, ending with the fix.
    pub warning: Option<String>,
}

impl Contents {
    /// Reads a tool's listing. A refusal means an empty table only if it has a phrase of `missing`.
    fn from_listing(listing: Outcome<String>, missing: &[&str]) -> Outcome<Self> {
        let listing = optional(listing, missing)?;
        let missing = Self { is_missing: true, ..Self::default() };
        Ok(listing.map_or(missing, |text| Self::from_lines(&text)))
    }

    /// Reads a listing that has an entry at the start of each line.
    fn from_lines(listing: &str) -> Self {
        let words = || listing.lines().filter_map(|line| line.split_whitespace().next());
        Self {
            entries: words().filter_map(|word| word.parse().ok()).collect(),
            negated: words().filter_map(|word| word.strip_prefix('!')?.parse().ok()).collect(),
            ..Self::default()
        }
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

    /// Ends just these connections. One that has already ended is no error.
    fn cut(&mut self, _cuts: &[Cut]) -> Outcome {
        Err(Refusal::general("this firewall cannot end single connections"))
    }

    /// Ends all of a network's connections.
    fn kill(&mut self, network: Network) -> Outcome {
        connections::conntrack::kill(network)
    }

    /// Whether this refusal of a network says that the table holds only single addresses.
    fn takes_only_hosts(&self, _refusal: &Refusal) -> bool {
        false
    }

    /// Whether the firewall is known to refuse every IPv6 address.
    fn takes_only_ipv4(&self) -> bool {
        false
    }

    /// Adds findings on whether a block would really keep anyone out. It changes nothing.
    fn inspect(&self, inspection: &mut Inspection) -> Outcome;

    /// Phrases that the tool's refusals may have, in lower case, each with the likely fix.
    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[]
    }
}

impl Inspection {
    /// Inspects the table and its rules, but not which ports they cover.
    pub fn of(backend: &dyn Backend) -> Self {
        Self::with_connections(backend, Vec::new())
    }

    /// The inspection stops at the first question that the tool refuses to answer.
    pub fn with_connections(backend: &dyn Backend, connections: Vec<NewConnection>) -> Self {
        let mut inspection = Self { connections, ..Self::default() };
        if let Err(refusal) = backend.inspect(&mut inspection) {
            let cause = explain(backend, &refusal, RUN_BY_HAND);
            inspection.add(Finding::failure(format!("cannot ask the firewall: {cause}")));
        }
        inspection
    }
}

const RUN_BY_HAND: &str = "run the tool by hand to see why";
const NEEDS_PRIVILEGE: &str =
    "it needs root (on Linux, CAP_NET_ADMIN): see PRIVILEGE in rlockout(8)";
const NEEDS_DOAS_RULE: &str = "give the tool a nopass rule in doas.conf";
const GENERAL_FIXES: [(&str, &str); 18] = [
    // These come first, since the later advice to use -tool does not apply to them.
    ("conntrack is not installed", "install conntrack"),
    ("ss is not installed", "install iproute2"),
    ("tcpdrop is not installed", "install it in /usr/sbin"),
    (
        "procstat is not installed",
        "turn off sshd's KbdInteractiveAuthentication, which logs no port",
    ),
    ("leaves sockets open", "it needs CAP_NET_ADMIN, and a kernel with CONFIG_INET_DIAG_DESTROY"),
    ("cannot see the sockets", "it needs CAP_SYS_PTRACE"),
    ("cannot try ss", "bring the interface up"),
    // Without privilege pfctl cannot even open /dev/pf.
    ("pfctl: operation not permitted", "the table must not be const, nor the securelevel high"),
    ("doas: operation not permitted", NEEDS_DOAS_RULE),
    ("permission denied", NEEDS_PRIVILEGE),
    ("not permitted", NEEDS_PRIVILEGE),
    ("must be root", NEEDS_PRIVILEGE),
    ("address family not supported", NEEDS_PRIVILEGE),
    ("password is required", "let sudo run the tool without a password"),
    ("doas: auth", NEEDS_DOAS_RULE),
    ("is not installed", "install it, or name it with -tool"),
    ("no answer", "run it by hand to see what it waits for"),
    ("tcpdrop: ", "run tcpdrop by hand to see why"),
];

/// Gives the refusal's words, followed by the likely fix.
pub fn explain(backend: &dyn Backend, refusal: &Refusal, default_fix: &str) -> String {
    let mut fixes = GENERAL_FIXES.iter().chain(backend.fixes());
    let fix = fixes.find(|(phrase, _)| refusal.mentions(&[phrase]));
    format!("{}; {}", refusal.words, fix.map_or(default_fix, |(_, fix)| fix))
}
