//! A firewall that cannot end single connections, joined with a system tool that can.

use super::inspection::Inspection;
use super::refusal::{Outcome, Refusal};
use super::{ss, tcpdrop, Abilities, Backend, Contents, Cut, Entry, Table};
use crate::base::network::Network;

#[derive(Clone, Copy)]
pub enum Method {
    Ss,
    Tcpdrop,
}

pub struct Cutting {
    pub firewall: Box<dyn Backend>,
    pub method: Method,
}

impl Backend for Cutting {
    fn cut(&mut self, cuts: &[Cut]) -> Outcome {
        match self.method {
            Method::Ss => ss::cut(cuts),
            Method::Tcpdrop => tcpdrop::cut(cuts),
        }
    }

    fn inspect(&self, found: &mut Inspection) -> Outcome {
        self.firewall.inspect(found)?;
        let method = match self.method {
            Method::Ss => ss::probe(),
            Method::Tcpdrop => tcpdrop::probe(),
        };
        found.cuts_by(self, method);
        Ok(())
    }

    fn abilities(&self) -> Abilities {
        self.firewall.abilities()
    }

    fn prepare(&mut self) -> Outcome<Table> {
        self.firewall.prepare()
    }

    fn list(&self) -> Outcome<Contents> {
        self.firewall.list()
    }

    fn list_for_status(&self) -> Outcome<Contents> {
        self.firewall.list_for_status()
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        self.firewall.add(entries)
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        self.firewall.remove(networks)
    }

    fn kill(&mut self, network: Network) -> Outcome {
        self.firewall.kill(network)
    }

    fn takes_only_hosts(&self, refusal: &Refusal) -> bool {
        self.firewall.takes_only_hosts(refusal)
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        self.firewall.fixes()
    }
}
