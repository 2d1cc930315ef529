//! No firewall at all, for a collector whose decisions are carried out on other hosts.

use super::inspection::Inspection;
use super::refusal::Outcome;
use super::{Abilities, Backend, Entry};
use crate::base::network::Network;

pub struct Absent;

impl Backend for Absent {
    fn abilities(&self) -> Abilities {
        Abilities { lists: false, ..Abilities::ALL }
    }

    fn add(&mut self, _entries: &[Entry]) -> Outcome {
        Ok(())
    }

    fn remove(&mut self, _networks: &[Network]) -> Outcome {
        Ok(())
    }

    fn inspect(&self, _inspection: &mut Inspection) -> Outcome {
        Ok(())
    }
}
