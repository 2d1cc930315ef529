//! The firewalls: one small file for each, and a worker that drives whichever was chosen.

mod absent;
pub mod courier;
pub mod helpers;
pub mod inspection;
mod ipfw;
mod ipset;
mod netfilter;
mod nft;
mod npf;
mod pf;
mod queue;
mod recent;
pub mod target;
pub mod tool;
pub mod worker;

use crate::network::Network;
use inspection::Inspection;

/// What to put into the firewall.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub network: Network,
    /// For a firewall whose kernel ends blocks.
    pub seconds: Option<i64>,
}

/// Why the firewall did not do it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The tool's name and its own words, on one line.
    pub words: String,
    /// The tool could not start or did not finish, so no one entry is to blame.
    pub is_general: bool,
}

impl Refusal {
    pub fn mentions(&self, phrases: &[&str]) -> bool {
        let words = self.words.to_ascii_lowercase();
        phrases.iter().any(|phrase| words.contains(phrase))
    }
}

pub type Outcome<T = ()> = Result<T, Refusal>;

/// Takes a refusal that has one of these phrases, in lower case, to mean that all is as wanted.
fn tolerate<T>(outcome: Outcome<T>, phrases: &[&str]) -> Outcome {
    match outcome {
        Err(refusal) if refusal.is_general || !refusal.mentions(phrases) => Err(refusal),
        _ => Ok(()),
    }
}

/// Adding what is there and removing what is not must both succeed: two copies of the program can
/// overlap, and a batch that failed half way is sent again.
pub trait Backend: Send {
    /// How many entries one call takes. Those of one call are all of one family.
    fn batch_size(&self) -> usize {
        1 << 16
    }

    /// Runs at start and after a refusal. True if the table is new or was emptied.
    fn prepare(&mut self) -> Outcome<bool> {
        Ok(false)
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome;

    fn remove(&mut self, networks: &[Network]) -> Outcome;

    /// Ends open connections.
    fn kill(&mut self, network: Network) -> Outcome {
        netfilter::kill(network)
    }

    /// Whether this refusal of a network says that the table holds only single addresses.
    fn takes_only_hosts(&self, _refusal: &Refusal) -> bool {
        false
    }

    /// Notes whether blocking would really keep anyone out. It changes nothing.
    fn inspect(&self, inspection: &mut Inspection) -> Outcome;

    /// Phrases of refusals, in lower case, each with the likely fix.
    fn fixes(&self) -> &'static [(&'static str, &'static str)];
}

const NEEDS_PRIVILEGE: &str =
    "it needs root (on Linux, CAP_NET_ADMIN): see PRIVILEGE in rlockout(8)";
const GENERAL_FIXES: [(&str, &str); 8] = [
    ("permission denied", NEEDS_PRIVILEGE),
    ("not permitted", NEEDS_PRIVILEGE),
    ("must be root", NEEDS_PRIVILEGE),
    ("address family not supported", NEEDS_PRIVILEGE),
    ("password is required", "let sudo run the tool without a password"),
    ("doas: auth", "give the tool a nopass rule in doas.conf"),
    ("is not installed", "install it, or name it with -tool"),
    ("no answer", "run it by hand to see what it waits for"),
];

/// The refusal's words and the likely fix.
pub fn explain(backend: &dyn Backend, refusal: &Refusal, failing_that: &str) -> String {
    let mut fixes = GENERAL_FIXES.iter().chain(backend.fixes());
    let fix = fixes.find(|(phrase, _)| refusal.mentions(&[phrase]));
    format!("{}; {}", refusal.words, fix.map_or(failing_that, |(_, fix)| fix))
}
