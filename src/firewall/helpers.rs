//! The back end that runs `FLUSH`, `BLOCK` and `UNBLOCK` helpers, as the lockout daemon does.

use super::refusal::{Outcome, Refusal};
use super::tool::Tool;
use super::{Abilities, Backend, Entry, Table};
use crate::base::network::Network;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Helpers {
    /// This becomes None once it has run, so that it runs only once.
    pub flush: Option<Tool>,
    pub block: Tool,
    pub unblock: Option<Tool>,
    pub max_arguments: usize,
}

fn call(tool: &Tool, networks: impl Iterator<Item = Network>) -> Outcome {
    let addresses: Vec<String> = networks.map(|network| network.to_string()).collect();
    tool.run(&addresses.iter().map(String::as_str).collect::<Vec<&str>>(), "").map(drop)
}

impl Backend for Helpers {
    /// A helper may add a second rule each time that it is called.
    fn abilities(&self) -> Abilities {
        let removes = self.unblock.is_some();
        Abilities { batch_size: self.max_arguments, lists: false, removes, repeats: false }
    }

    fn prepare(&mut self) -> Outcome<Table> {
        self.flush.iter().try_for_each(|flush| flush.run(&[], "").map(drop))?;
        Ok(Table { was_lost: self.flush.take().is_some(), id: None })
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        call(&self.block, entries.iter().map(|entry| entry.network))
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        let missing = || Refusal::general("there is no UNBLOCK helper");
        call(self.unblock.as_ref().ok_or_else(missing)?, networks.iter().copied())
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[("", "run the helper by hand, with an address as its argument")]
    }
}
