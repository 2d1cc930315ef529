//! Ends open connections with the system's own tools, for the firewalls that cannot.

mod clients;
pub mod conntrack;
mod sockets;
pub mod ss;
pub mod tcpdrop;

use super::inspection::{Finding, Inspection};
use super::refusal::{Outcome, Refusal};
use super::{explain, Abilities, Backend, Contents, Cut, Entry, Table, RUN_BY_HAND};
use crate::base::network::Network;
use tcpdrop::Tcpdrop;

/// Reports how `backend` cuts, or why it cannot. Blocks work without cuts, so that is only a warning.
pub fn finding(backend: &dyn Backend, method: Outcome<&str>) -> Finding {
    match method {
        Ok(method) => Finding::ok(format!("a block ends failed connections with {method}")),
        Err(refusal) => Finding::warning(format!(
            "guessers keep their open connections: {}; or give -spare",
            explain(backend, &refusal, RUN_BY_HAND)
        )),
    }
}

/// For two tools that each end some connections. While one works, the next network is worth a try.
fn both(first: Outcome, second: Outcome) -> Outcome {
    match (first, second) {
        (Err(refusal), Ok(())) | (Ok(()), Err(refusal)) => {
            Err(Refusal { is_general: refusal.timed_out(), ..refusal })
        }
        (first, second) => first.and(second),
    }
}

/// The tools that find and end single connections.
#[derive(Clone)]
pub enum Cutter {
    Ss,
    Tcpdrop(Tcpdrop),
}

/// A back end whose cuts are made by a `Cutter`. Every other call is passed on.
pub struct WithCutter {
    pub firewall: Box<dyn Backend>,
    pub cutter: Cutter,
    /// False for a filter with `-spare`, which makes cuts only as the owner, for the other filters.
    pub is_inspected: bool,
}

impl Backend for WithCutter {
    fn cut(&mut self, cuts: &[Cut]) -> Outcome {
        match &self.cutter {
            Cutter::Ss => ss::cut(cuts),
            Cutter::Tcpdrop(tcpdrop) => tcpdrop.cut(cuts),
        }
    }

    fn inspect(&self, inspection: &mut Inspection) -> Outcome {
        self.firewall.inspect(inspection)?;
        if self.is_inspected {
            let method = match &self.cutter {
                Cutter::Ss => ss::test(),
                Cutter::Tcpdrop(tcpdrop) => tcpdrop.test(),
            };
            inspection.add(finding(self, method));
        }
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

    fn list_among(&self, networks: &[Network]) -> Outcome<Contents> {
        self.firewall.list_among(networks)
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

    /// pf lets a connection go on that has no state, or can get a new one. So its socket is closed,
    /// and first, since the reset would make such a state.
    fn kill(&mut self, network: Network) -> Outcome {
        match &self.cutter {
            Cutter::Ss => self.firewall.kill(network),
            Cutter::Tcpdrop(tcpdrop) => both(tcpdrop.kill(network), self.firewall.kill(network)),
        }
    }

    fn takes_only_ipv4(&self) -> bool {
        self.firewall.takes_only_ipv4()
    }

    fn takes_only_hosts(&self, refusal: &Refusal) -> bool {
        self.firewall.takes_only_hosts(refusal)
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        self.firewall.fixes()
    }
}
