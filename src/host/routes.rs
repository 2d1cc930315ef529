//! This host's routes: the default ones, and the interface that leads to an address.

use crate::base::network::parse_address;
use crate::firewall::arrival::is_internal;
use crate::firewall::tool::Tool;
use crate::sys;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Debug, PartialEq, Eq)]
pub struct DefaultRoute {
    pub interface: String,
    pub is_ipv6: bool,
    /// A point-to-point link needs none.
    pub gateway: Option<IpAddr>,
}

/// None are found where the routes cannot be read. One that only rejects is left out.
pub fn default_routes() -> Vec<DefaultRoute> {
    let mut routes: Vec<DefaultRoute> = if sys::IS_LINUX {
        let lines = |path: &str| {
            let file = File::open(path).into_iter();
            file.flat_map(|it| BufReader::new(it).lines().map_while(Result::ok))
        };
        // The IPv4 routes are sorted, so the default ones come first. A router may have a million.
        let routes = lines("/proc/net/route").take(1024).chain(lines("/proc/net/ipv6_route"));
        routes.filter_map(|line| linux_route(&line)).collect()
    } else {
        let of_family = |is_ipv6: bool| bsd_route(&ask_route(is_ipv6, "default")?, is_ipv6);
        [false, true].into_iter().filter_map(of_family).collect()
    };
    routes.retain(|it| !is_internal(&it.interface) && it.interface != "*");
    routes
}

pub fn interface_towards(address: IpAddr) -> Option<String> {
    let text = address.to_string();
    let (route, keyword) = match sys::IS_LINUX {
        true => (Tool::named("ip").run(&["route", "get", &text], "").ok()?, "dev"),
        false => (ask_route(address.is_ipv6(), &text)?, "interface:"),
    };
    word_after(&route, keyword).map(str::to_owned)
}

fn ask_route(is_ipv6: bool, destination: &str) -> Option<String> {
    let family = if is_ipv6 { "-inet6" } else { "-inet" };
    Tool::named("route").run(&["-n", "get", family, destination], "").ok()
}

fn word_after<'a>(text: &'a str, keyword: &str) -> Option<&'a str> {
    text.split_whitespace().skip_while(|word| *word != keyword).nth(1)
}

fn linux_route(route: &str) -> Option<DefaultRoute> {
    let (interface, gateway): (&str, IpAddr) = match Vec::from_iter(route.split_whitespace())[..] {
        [interface, "00000000", gateway, _, _, _, _, "00000000", ..] => {
            (interface, Ipv4Addr::from(u32::from_str_radix(gateway, 16).ok()?.to_ne_bytes()).into())
        }
        [_, "00", _, _, gateway, .., interface] if gateway.len() == 32 => {
            (interface, Ipv6Addr::from_bits(u128::from_str_radix(gateway, 16).ok()?).into())
        }
        _ => return None,
    };
    Some(DefaultRoute {
        interface: interface.to_owned(),
        is_ipv6: gateway.is_ipv6(),
        gateway: Some(gateway).filter(|it| !it.is_unspecified()),
    })
}

fn bsd_route(route: &str, is_ipv6: bool) -> Option<DefaultRoute> {
    let gateway = word_after(route, "gateway:").and_then(|it| parse_address(it.as_bytes()));
    Some(DefaultRoute { interface: word_after(route, "interface:")?.to_owned(), is_ipv6, gateway })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn by(interface: &str, gateway: &str) -> Option<DefaultRoute> {
        let (interface, is_ipv6) = (interface.to_owned(), gateway.contains(':'));
        Some(DefaultRoute { interface, is_ipv6, gateway: gateway.parse().ok() })
    }

    #[test]
    fn only_default_routes_are_read() {
        let hex = format!("{:08X}", u32::from_ne_bytes([198, 51, 100, 1]));
        let (none, router) = ("0".repeat(32), format!("fe80{:028x}", 1));
        for (route, expected) in [
            (
                format!("eth0\t00000000\t{hex}\t0003\t0\t0\t0\t00000000\t0\t0\t0"),
                by("eth0", "198.51.100.1"),
            ),
            ("ppp0\t00000000\t00000000\t0001\t0\t0\t0\t00000000\t0\t0\t0".into(), by("ppp0", "")),
            (format!("eth0\t00000000\t{hex}\t0003\t0\t0\t0\t00000080\t0\t0\t0"), None),
            (
                format!("{none} 00 {none} 00 {router} 00000400 00000001 00000000 00000003 eth0"),
                by("eth0", "fe80::1"),
            ),
            (
                format!("{router} 40 {none} 00 {router} 00000400 00000001 00000000 00000003 eth0"),
                None,
            ),
        ] {
            assert_eq!(linux_route(&route), expected, "{route}");
        }
        let route =
            "destination: ::\n       mask: ::\n    gateway: fe80::1%em0\n  interface: em0\n";
        assert_eq!(bsd_route(route, true), by("em0", "fe80::1"));
    }
}
