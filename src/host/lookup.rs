//! Questions to the system that may take a while: the addresses of an ignored name, and the
//! default gateways.

use super::routes;
use std::net::{IpAddr, ToSocketAddrs};

const ADDRESS_LIMIT: usize = 64;

/// Resolves a name into sorted addresses. The error is a warning that is ready to log.
pub fn addresses_of(name: &str) -> Result<Vec<IpAddr>, String> {
    let found = (name, 0)
        .to_socket_addrs()
        .map_err(|cause| format!("IGNORE: cannot resolve {name}: {cause}"))?;
    Ok(sorted(found.map(|socket| socket.ip().to_canonical())))
}

fn sorted(addresses: impl Iterator<Item = IpAddr>) -> Vec<IpAddr> {
    let mut addresses: Vec<IpAddr> = addresses.filter(|it| !it.is_unspecified()).collect();
    addresses.sort();
    addresses.dedup();
    addresses.truncate(ADDRESS_LIMIT);
    addresses
}

/// The default gateways, sorted.
pub fn default_gateways() -> Vec<IpAddr> {
    sorted(routes::default_routes().into_iter().filter_map(|route| route.gateway))
}
