//! The data that every part of the owner works on.

use crate::base::network::Network;
use crate::base::time::{Clock, Millis};
use crate::ledger::block::BlockState;
use crate::ledger::policy::FilterId;
use crate::ledger::Ledger;
use crate::report::log::Log;
use crate::state::format::Summary;

/// The id of the filter or command that the owner's own process runs.
pub const OWN: FilterId = 0;

pub struct Shared {
    pub ledger: Ledger,
    pub summary: Summary,
    pub clock: Clock,
    /// The clock's reading at the start of this turn of the loop.
    pub now: Millis,
    pub log: Log,
}

impl Shared {
    pub fn is_blocked(&self, network: &Network) -> bool {
        self.ledger.block(network).is_some_and(|it| it.state != BlockState::Over)
    }
}
