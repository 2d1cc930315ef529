//! lockout's helper programs, which take addresses as arguments.

use super::inspection::{Finding, Grade, Inspection};
use super::tool::Tool;
use super::{Backend, Entry, Outcome, Refusal};
use crate::network::Network;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Helpers {
    /// Taken out once it has run.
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
    fn batch_size(&self) -> usize {
        self.max_arguments
    }

    fn prepare(&mut self) -> Outcome<bool> {
        let Some(flush) = &self.flush else {
            return Ok(false);
        };
        flush.run(&[], "")?;
        self.flush = None;
        Ok(true)
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        call(&self.block, entries.iter().map(|entry| entry.network))
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        let missing =
            || Refusal { words: "there is no UNBLOCK helper".to_owned(), is_general: true };
        call(self.unblock.as_ref().ok_or_else(missing)?, networks.iter().copied())
    }

    /// That they are there and executable was checked with the configuration.
    fn inspect(&self, found: &mut Inspection) -> Outcome {
        let text = format!(
            "cannot tell what {} does to the firewall; try it by hand",
            self.block.program.display()
        );
        found.findings.push(Finding::new(Grade::Warning, text));
        Ok(())
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[("", "run the helper by hand, with an address as its argument")]
    }
}
