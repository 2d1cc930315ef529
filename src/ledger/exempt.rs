//! Who is never blocked.

use crate::base::network::Network;
use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::net::IpAddr;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Exempt {
    /// The networks that any running filter ignores.
    pub ignored: NetworkSet,
    pub own_addresses: Vec<IpAddr>,
    /// Where a router or a container runtime hides the clients, they all have a gateway's address.
    pub gateways: Vec<IpAddr>,
}

/// No client has these addresses, and to a firewall some of them mean everyone.
fn is_never_a_client(address: IpAddr) -> bool {
    let is_broadcast = matches!(address, IpAddr::V4(address) if address.is_broadcast());
    address.is_loopback() || address.is_unspecified() || address.is_multicast() || is_broadcast
}

impl Exempt {
    /// Whether blocking this would block someone who is never to be blocked.
    pub fn protects(&self, network: &Network) -> bool {
        is_never_a_client(network.address())
            || self.own_addresses.iter().chain(&self.gateways).any(|&it| network.contains(it))
            || self.ignores(network)
    }

    /// Whether it is spared as a gateway, without the administrator's having asked for that.
    pub fn is_gateway(&self, network: &Network) -> bool {
        self.gateways.contains(&network.address()) && network.is_host() && !self.ignores(network)
    }

    pub fn ignores(&self, network: &Network) -> bool {
        self.ignored.contains(network) || self.ignored.first_inside(network).is_some()
    }
}

/// Networks of which none holds another, so that only two neighbours can overlap any network.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NetworkSet(BTreeSet<Network>);

impl NetworkSet {
    pub fn iter(&self) -> impl Iterator<Item = &Network> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Whether one of its networks holds all of this one.
    pub fn contains(&self, network: &Network) -> bool {
        self.0.range(..=network).next_back().is_some_and(|it| it.contains(network.address()))
    }

    fn first_inside(&self, network: &Network) -> Option<Network> {
        self.0.range(network..).next().copied().filter(|it| network.contains(it.address()))
    }
}

impl<N: Borrow<Network>> Extend<N> for NetworkSet {
    fn extend<I: IntoIterator<Item = N>>(&mut self, networks: I) {
        for network in networks.into_iter().map(|it| *it.borrow()) {
            if !self.contains(&network) {
                while let Some(inside) = self.first_inside(&network) {
                    self.0.remove(&inside);
                }
                self.0.insert(network);
            }
        }
    }
}

impl<N: Borrow<Network>> FromIterator<N> for NetworkSet {
    fn from_iter<I: IntoIterator<Item = N>>(networks: I) -> Self {
        let mut set = Self::default();
        set.extend(networks);
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fuzzing::properties::random::Random;

    #[test]
    fn the_set_gives_the_answers_of_a_plain_scan() {
        let random = &mut Random::new(1);
        let mut network = || {
            let (last, host_bits) = (random.below(256) as u8, random.below(7) as u8);
            match random.below(2) {
                0 => Network::new([192, 0, 2, last].into(), 32 - host_bits),
                _ => Network::new(
                    [0x2001, 0xdb8, 0, 0, 0, 0, 0, last.into()].into(),
                    128 - host_bits,
                ),
            }
        };
        for count in 0..60 {
            let listed: Vec<Network> = (0..count).map(|_| network()).collect();
            let exempt = Exempt { ignored: listed.iter().collect(), ..Exempt::default() };
            for asked in (0..200).map(|_| network()) {
                let overlapping = || listed.iter().filter(|it| it.overlaps(&asked));
                assert_eq!(exempt.ignores(&asked), overlapping().count() > 0);
                let is_held = overlapping().any(|it| it.length() <= asked.length());
                assert_eq!(exempt.ignored.contains(&asked), is_held);
            }
        }
    }
}
