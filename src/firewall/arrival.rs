//! Where a connection reaches this host, and whether a rule's interface or destination means that.

use super::coverage::Match;
use crate::base::network::Network;
use std::net::IpAddr;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Arrival {
    pub interface: String,
    /// None if the interface has no address of the connection's family.
    pub destination: Option<IpAddr>,
    /// Each of this host's addresses, after the name of its interface.
    pub addresses: Vec<(String, IpAddr)>,
    /// Each interface with a group that it is in. None if the system does not tell.
    pub groups: Option<Vec<(String, String)>>,
}

/// Whether a rule's name for an interface means one on which no stranger's packet comes in.
pub fn is_internal(name: &str) -> bool {
    let driver = name.trim_end_matches(|sign: char| sign.is_ascii_digit() || sign == '*');
    ["lo", "pflog", "pfsync"].contains(&driver)
}

impl Arrival {
    /// `name` is an interface's, a group's, or a pattern that ends in `*` or `+`.
    fn is_named(&self, interface: &str, name: &str) -> Match {
        if let Some(start) = name.strip_suffix(['*', '+']) {
            return Match::from(interface.starts_with(start));
        }
        let is_an_interface = name.contains(|sign: char| sign.is_ascii_digit())
            || is_internal(name)
            || self.addresses.iter().any(|(known, _)| known == name);
        match &self.groups {
            _ if name == interface => Match::Yes,
            Some(groups) => Match::from(groups.iter().any(|it| it.0 == interface && it.1 == name)),
            None if is_an_interface => Match::No,
            None => Match::Unknown,
        }
    }

    pub fn is_on(&self, name: &str) -> Match {
        self.is_named(&self.interface, name)
    }

    pub fn is_to(&self, network: Network) -> Match {
        self.destination.map_or(Match::Unknown, |it| Match::from(network.contains(it)))
    }

    /// Whether the destination is an address of this interface or group, as pf's `(em0)` asks.
    pub fn is_to_address_of(&self, name: &str) -> Match {
        let holders = self.addresses.iter().filter(|it| Some(it.1) == self.destination);
        let answers = holders.map(|(interface, _)| self.is_named(interface, name));
        answers.max().unwrap_or_else(|| self.is_on(name))
    }

    pub fn is_own(&self, address: IpAddr) -> bool {
        address.is_loopback() || self.addresses.iter().any(|it| it.1 == address)
    }
}
