//! What the owner knows of one filter or command.

use super::channel::Channel;
use super::core::StartReason;
use super::profile::Profile;
use super::protocol::Reply;
use super::writer::Ticket;
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::time::Millis;
use std::collections::HashSet;

/// A peer's wish to hear when all that it asked for is done.
#[derive(Clone, Copy)]
pub(super) struct Waiting {
    pub since: Millis,
    /// The save that follows the firewall's last answer.
    pub ticket: Option<Ticket>,
}

#[derive(Default)]
pub(super) struct Peer {
    /// None for the owner's own process.
    pub channel: Option<Channel>,
    pub profile: Option<Profile>,
    /// What it goes by in the state file, if it is another filter.
    pub sender: Option<u64>,
    pub is_filter: bool,
    /// Its changes that the firewall has yet to take.
    pub awaited: HashSet<Network, Key>,
    pub waiting: Option<Waiting>,
    /// Why its request was not carried out.
    pub refusal: Option<String>,
    /// An answer to `-status`, held until what it shows is saved, so that no total ever falls.
    pub status: Option<(Ticket, Millis, Reply)>,
    /// The number of its latest event that it knows to be saved.
    pub acknowledged: u64,
    pub last_told: Millis,
}

impl Peer {
    pub fn own(profile: Profile, reason: StartReason) -> Self {
        let is_filter = matches!(reason, StartReason::FilterStart | StartReason::Takeover);
        Self { profile: Some(profile), is_filter, ..Self::default() }
    }

    pub fn expects_an_answer(&self) -> bool {
        self.waiting.is_some() || self.status.is_some()
    }
}
