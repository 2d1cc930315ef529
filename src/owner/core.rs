//! What an owner is made from, and what all its parts share.

use super::profile::Profile;
use crate::base::hash::Key;
use crate::base::time::Clock;
use crate::firewall::target::Firewall;
use crate::ledger::policy::FilterId;
use crate::ledger::Ledger;
use crate::report::log::Log;
use crate::state::format::Summary;
use std::path::PathBuf;

/// The filter or command that this process itself runs.
pub const OWN: FilterId = 0;

/// Why this process becomes the owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartReason {
    FilterStart,
    Takeover,
    Expire,
    /// `-block` or `-unblock`.
    Request,
}

/// What the owner is made from.
#[derive(Clone)]
pub struct Setup {
    pub state: Option<PathBuf>,
    pub firewall: Firewall,
    pub profile: Profile,
    /// For a new state file.
    pub key: Key,
    pub log: Log,
}

/// What every part of the owner works on.
pub struct Core {
    pub ledger: Ledger,
    pub summary: Summary,
    pub clock: Clock,
    pub log: Log,
}
