//! What a process needs in order to become the owner.

use super::filter_info::FilterInfo;
use crate::base::hash::Key;
use crate::firewall::target::Firewall;
use crate::report::log::Log;
use std::path::PathBuf;

/// Why this process becomes the owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartReason {
    FilterStart,
    /// This filter was running already, and the previous owner has ended.
    Takeover,
    Expire,
    /// `-block` or `-unblock`.
    Request,
}

#[derive(Clone)]
pub struct Setup {
    pub state: Option<PathBuf>,
    pub firewall: Firewall,
    pub info: FilterInfo,
    /// The key that user names are hashed with. An existing state file's key replaces it.
    pub key: Key,
    pub log: Log,
}
