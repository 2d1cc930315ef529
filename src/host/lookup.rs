//! Questions to the system that may take a while: the addresses of an ignored name, and the
//! default gateways.

use crate::base::network::parse_address;
use crate::firewall::tool::Tool;
use crate::sys;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, ToSocketAddrs};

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

/// The default gateways, sorted. None are found where the routes cannot be read.
pub fn default_gateways() -> Vec<IpAddr> {
    if sys::IS_LINUX {
        let lines = |path: &str| {
            let file = File::open(path).into_iter();
            file.flat_map(|it| BufReader::new(it).lines().map_while(Result::ok))
        };
        // The IPv4 routes are sorted, so the default ones come first. A router may have a million.
        let routes = lines("/proc/net/route").take(1024).chain(lines("/proc/net/ipv6_route"));
        return sorted(routes.filter_map(|line| linux_gateway(&line)));
    }
    let ask = |family: &str| Tool::named("route").run(&["-n", "get", family, "default"], "").ok();
    sorted(["-inet", "-inet6"].into_iter().filter_map(|family| bsd_gateway(&ask(family)?)))
}

fn linux_gateway(route: &str) -> Option<IpAddr> {
    match route.split_whitespace().collect::<Vec<&str>>()[..] {
        [_, "00000000", gateway, _, _, _, _, "00000000", ..] => {
            Some(Ipv4Addr::from(u32::from_str_radix(gateway, 16).ok()?.to_ne_bytes()).into())
        }
        [_, "00", _, _, gateway, ..] if gateway.len() == 32 => {
            Some(Ipv6Addr::from_bits(u128::from_str_radix(gateway, 16).ok()?).into())
        }
        _ => None,
    }
}

fn bsd_gateway(route: &str) -> Option<IpAddr> {
    let gateway = route.lines().find_map(|line| line.trim().strip_prefix("gateway:"))?;
    parse_address(gateway.trim().as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_default_routes_give_a_gateway() {
        let hex = format!("{:08X}", u32::from_ne_bytes([198, 51, 100, 1]));
        let (none, router) = ("0".repeat(32), format!("fe80{:028x}", 1));
        for (route, gateway) in [
            (
                format!("eth0\t00000000\t{hex}\t0003\t0\t0\t0\t00000000\t0\t0\t0"),
                Some("198.51.100.1"),
            ),
            (format!("eth0\t00000000\t{hex}\t0003\t0\t0\t0\t00000080\t0\t0\t0"), None),
            (
                format!("{none} 00 {none} 00 {router} 00000400 00000001 00000000 00000003 eth0"),
                Some("fe80::1"),
            ),
            (
                format!("{router} 40 {none} 00 {router} 00000400 00000001 00000000 00000003 eth0"),
                None,
            ),
        ] {
            assert_eq!(linux_gateway(&route), gateway.map(|it| it.parse().unwrap()), "{route}");
        }
        let route =
            "destination: ::\n       mask: ::\n    gateway: fe80::1%em0\n  interface: em0\n";
        assert_eq!(bsd_gateway(route), "fe80::1".parse().ok());
    }
}
