//! The connections that the firewall's rules are judged by: those that come by a default route, and
//! those that come the way of the caller's own ssh session.

use super::coverage::{Match, NewConnection};
use crate::base::network::{is_internal, Network};
use crate::check::sshd::Session;
use crate::firewall::tool::Tool;
use crate::host;
use crate::sys;
use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

#[derive(Default)]
pub struct Host {
    /// Each of this host's addresses, after the name of its interface.
    addresses: Vec<(String, IpAddr)>,
    /// Each interface with a group that it is in. None if the system does not tell.
    groups: Option<Vec<(String, String)>>,
    default_routes: Vec<host::DefaultRoute>,
    /// The interface and the destination of the caller's ssh session.
    session: Option<(String, IpAddr)>,
}

impl Host {
    pub fn ask(session: Option<Session>) -> Self {
        let addresses = sys::interface_addresses().unwrap_or_default();
        let arrival_of = |session: Session| {
            let server = session.server.filter(|it| addresses.iter().any(|own| own.1 == *it))?;
            Some((host::interface_towards(session.client)?, server))
        };
        let session = session.and_then(arrival_of).filter(|it| !is_internal(&it.0));
        Self { addresses, groups: groups(), default_routes: host::default_routes(), session }
    }

    /// A connection for each way to this address and port. An unspecified address stands for all of
    /// its family, and port 0 for a port that is not known.
    pub fn connections_to(&self, listener: SocketAddr) -> Vec<NewConnection<'_>> {
        let port = Some(listener.port()).filter(|&port| port != 0);
        let anywhere = NewConnection::new(port, listener.is_ipv6());
        let connection = |(interface, destination)| NewConnection {
            arrival: Some(Arrival { host: self, interface, destination }),
            ..anywhere
        };
        match self.ways_to(listener.ip()) {
            ways if ways.is_empty() => vec![anywhere],
            ways => ways.into_iter().map(connection).collect(),
        }
    }

    /// Each interface and destination by which a connection to this address is taken to come.
    fn ways_to(&self, bound: IpAddr) -> Vec<(&str, Option<IpAddr>)> {
        let is_of_family = |address: &IpAddr| address.is_ipv6() == bound.is_ipv6();
        let mut ways = Vec::new();
        for interface in self.outside(bound.is_ipv6()) {
            let own = self.addresses.iter().filter(|it| it.0 == interface);
            let (link_local, others): (Vec<IpAddr>, Vec<IpAddr>) =
                own.map(|it| it.1).filter(is_of_family).partition(is_link_local);
            match others.is_empty() {
                true => ways.push((interface, link_local.first().copied())),
                false => ways.extend(others.into_iter().map(|it| (interface, Some(it)))),
            }
        }
        let session = self.session.iter().filter(|it| is_of_family(&it.1));
        ways.extend(session.map(|(interface, server)| (interface.as_str(), Some(*server))));
        if !bound.is_unspecified() {
            ways.retain(|way| way.1 == Some(bound));
            let holder = self.addresses.iter().find(|it| it.1 == bound);
            let holder = holder.filter(|it| ways.is_empty() && !is_internal(&it.0));
            ways.extend(holder.map(|it| (it.0.as_str(), Some(bound))));
        }
        ways
    }

    /// The interfaces of this family's default routes. Without any, its connections would most likely
    /// come where the other family's do, or else where the caller's session does, or else on the only
    /// interface that there is.
    fn outside(&self, is_ipv6: bool) -> Vec<&str> {
        let has_own = self.default_routes.iter().any(|it| it.is_ipv6 == is_ipv6);
        let routes = self.default_routes.iter().filter(|it| it.is_ipv6 == is_ipv6 || !has_own);
        let mut interfaces: Vec<&str> = routes.map(|it| it.interface.as_str()).collect();
        if interfaces.is_empty() {
            let names = self.addresses.iter().map(|it| it.0.as_str());
            let all: BTreeSet<&str> = names.filter(|name| !is_internal(name)).collect();
            let only = all.first().copied().filter(|_| all.len() == 1);
            interfaces.extend(self.session.as_ref().map(|it| it.0.as_str()).or(only));
        }
        interfaces
    }
}

/// Where a connection reaches this host.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    host: &'a Host,
    pub interface: &'a str,
    /// None if the interface has no address of the connection's family.
    pub destination: Option<IpAddr>,
}

impl Arrival<'_> {
    /// `name` is an interface's, a group's, or a pattern that ends in `*` or `+`.
    fn is_named(&self, interface: &str, name: &str) -> Match {
        if let Some(start) = name.strip_suffix(['*', '+']) {
            return Match::from(interface.starts_with(start));
        }
        let is_an_interface = name.contains(|sign: char| sign.is_ascii_digit())
            || is_internal(name)
            || self.host.addresses.iter().any(|(known, _)| known == name);
        match &self.host.groups {
            _ if name == interface => Match::Yes,
            Some(groups) => Match::from(groups.iter().any(|it| it.0 == interface && it.1 == name)),
            None if is_an_interface => Match::No,
            None => Match::Unknown,
        }
    }

    pub fn is_on(&self, name: &str) -> Match {
        self.is_named(self.interface, name)
    }

    pub fn is_to(&self, network: Network) -> Match {
        self.destination.map_or(Match::Unknown, |it| Match::from(network.contains(it)))
    }

    /// Whether the destination is an address of this interface or group, as pf's `(em0)` asks.
    pub fn is_to_address_of(&self, name: &str) -> Match {
        let holders = self.host.addresses.iter().filter(|it| Some(it.1) == self.destination);
        let answers = holders.map(|(interface, _)| self.is_named(interface, name));
        answers.max().unwrap_or_else(|| self.is_on(name))
    }

    pub fn is_own(&self, address: IpAddr) -> bool {
        address.is_loopback() || self.host.addresses.iter().any(|it| it.1 == address)
    }
}

fn is_link_local(address: &IpAddr) -> bool {
    matches!(address, IpAddr::V6(it) if it.is_unicast_link_local())
}

fn groups() -> Option<Vec<(String, String)>> {
    let listing = (!sys::IS_LINUX).then(|| Tool::named("ifconfig").run(&["-a"], ""))?.ok()?;
    Some(groups_in(&listing))
}

/// ifconfig indents the lines below an interface's name.
fn groups_in(listing: &str) -> Vec<(String, String)> {
    let (mut groups, mut interface) = (Vec::new(), "");
    for line in listing.lines() {
        match line.split_once(':') {
            Some(("\tgroups", names)) => groups
                .extend(names.split_whitespace().map(|it| (interface.to_owned(), it.to_owned()))),
            Some((name, _)) if !name.starts_with('\t') => interface = name,
            _ => {}
        }
    }
    groups
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Host {
        /// `outside` has the default route, these addresses and these groups.
        pub fn made_up(outside: &str, addresses: [&str; 2], groups: &[&str]) -> Self {
            let own =
                addresses.map(|it| (outside, it)).into_iter().chain([("epair1a", "10.0.0.1")]);
            let route =
                host::DefaultRoute { interface: outside.into(), is_ipv6: false, gateway: None };
            Self {
                addresses: own.map(|(on, it)| (on.to_owned(), it.parse().unwrap())).collect(),
                groups: Some(
                    groups.iter().map(|it| (outside.to_owned(), it.to_string())).collect(),
                ),
                default_routes: vec![route],
                session: None,
            }
        }

        /// Over IPv4, and then over IPv6.
        pub fn connections_to_ssh(&self) -> Vec<NewConnection<'_>> {
            ["0.0.0.0:22", "[::]:22"].map(|it| self.connections_to(it.parse().unwrap())).concat()
        }
    }

    fn ways(host: &Host, bound: &str) -> Vec<String> {
        let ways = host.ways_to(bound.parse().unwrap()).into_iter();
        ways.map(|(on, to)| format!("{on} {}", to.map_or("-".into(), |it| it.to_string())))
            .collect()
    }

    #[test]
    fn connections_come_by_the_default_route_and_the_callers_session() {
        let addresses = [
            ("lo0", "10.9.9.9"),
            ("em0", "192.0.2.1"),
            ("em0", "192.0.2.2"),
            ("em0", "fe80::1"),
            ("em1", "10.0.0.1"),
        ];
        let addresses = addresses.map(|(on, it)| (on.to_owned(), it.parse().unwrap())).to_vec();
        let route = host::DefaultRoute { interface: "em0".into(), is_ipv6: false, gateway: None };
        let mut host = Host { addresses, default_routes: vec![route], ..Host::default() };
        assert_eq!(ways(&host, "0.0.0.0"), ["em0 192.0.2.1", "em0 192.0.2.2"]);
        assert_eq!(ways(&host, "::"), ["em0 fe80::1"]);
        assert_eq!(ways(&host, "192.0.2.2"), ["em0 192.0.2.2"]);
        assert_eq!(ways(&host, "10.0.0.1"), ["em1 10.0.0.1"]);
        assert_eq!(ways(&host, "10.9.9.9"), [""; 0]);

        host.session = Some(("em1".into(), "10.0.0.1".parse().unwrap()));
        assert_eq!(ways(&host, "0.0.0.0"), ["em0 192.0.2.1", "em0 192.0.2.2", "em1 10.0.0.1"]);
        host.default_routes.clear();
        assert_eq!(ways(&host, "::"), ["em1 -"]);
        host.session = None;
        assert_eq!(ways(&host, "0.0.0.0"), [""; 0]);
        host.addresses.pop();
        assert_eq!(ways(&host, "::"), ["em0 fe80::1"]);
    }

    #[test]
    fn groups_belong_to_the_interface_above_them() {
        let listing = "em0: flags=8843<UP> mtu 1500\n\tinet6 fe80::1%em0 prefixlen 64\n\
            \tgroups: egress wan\nem1: flags=8843<UP>\nlo0: flags=8049<UP>\n\tgroups: lo\n";
        let expected = [("em0", "egress"), ("em0", "wan"), ("lo0", "lo")];
        assert_eq!(groups_in(listing), expected.map(|(a, b)| (a.to_owned(), b.to_owned())));
    }
}
