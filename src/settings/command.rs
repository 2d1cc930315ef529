//! What a command line asks for.

use crate::base::network::Network;
use crate::base::time::Millis;

/// How to read without acting.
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
    /// With its length, if `-for` gives one.
    Block(Network, Option<Millis>),
    Unblock(Network),
    Expire,
    ListServices,
    Help,
    Version,
}
