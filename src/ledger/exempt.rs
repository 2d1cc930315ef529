//! Who is never blocked.

use crate::base::network::Network;
use std::net::IpAddr;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Exempt {
    /// The networks that any running filter ignores.
    pub ignored: Vec<Network>,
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
        self.ignored.iter().any(|ignored| ignored.overlaps(network))
    }
}
