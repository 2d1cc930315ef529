//! What a command line asks for.

use crate::base::network::Network;
use crate::base::time::Millis;

/// The kind of a dry run: `-replay` sets the first field, `-explain` the second, and `-n` neither.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DryRun {
    pub on_own_stamps: bool,
    pub explains: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Text,
    Json,
    Prometheus,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Filter,
    DryRun(DryRun),
    Check,
    Status(Form),
    /// The network to block, and for how long if `-for` is given.
    Block(Network, Option<Millis>),
    Unblock(Network),
    Expire,
    ListServices,
    Help,
    Version,
}
