//! The connections that the firewall's rules are judged by: those that come by a default route, and
//! those that come the way of the caller's own ssh session.

use super::own_address::Session;
use crate::firewall::arrival::{is_internal, Arrival};
use crate::firewall::coverage::NewConnection;
use crate::firewall::tool::Tool;
use crate::host::routes;
use crate::sys;
use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

pub struct Host {
    /// What is the same for every arrival.
    template: Arrival,
    default_routes: Vec<routes::DefaultRoute>,
    /// The interface and the destination of the caller's ssh session.
    session: Option<(String, IpAddr)>,
}

impl Host {
    pub fn ask(session: Option<Session>) -> Self {
        let addresses = sys::interface_addresses().unwrap_or_default();
        let arrival_of = |session: Session| {
            let server = session.server.filter(|it| addresses.iter().any(|own| own.1 == *it))?;
            Some((routes::interface_towards(session.client)?, server))
        };
        let session = session.and_then(arrival_of).filter(|it| !is_internal(&it.0));
        let template = Arrival { addresses, groups: groups(), ..Arrival::default() };
        Self { template, default_routes: routes::default_routes(), session }
    }

    /// A connection for each way to this address and port. An unspecified address stands for all of
    /// its family, and port 0 for a port that is not known.
    pub fn connections_to(&self, listener: SocketAddr) -> Vec<NewConnection> {
        let port = Some(listener.port()).filter(|&port| port != 0);
        let anywhere = NewConnection::new(port, listener.is_ipv6());
        let connection = |(interface, destination): (&str, Option<IpAddr>)| {
            let interface = interface.to_owned();
            let arrival = Arrival { interface, destination, ..self.template.clone() };
            // -check ends soon, and with a lasting reference a connection stays a plain value.
            NewConnection { arrival: Some(Box::leak(Box::new(arrival))), ..anywhere }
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
            let own = self.template.addresses.iter().filter(|it| it.0 == interface);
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
            let holder = self.template.addresses.iter().find(|it| it.1 == bound);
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
            let names = self.template.addresses.iter().map(|it| it.0.as_str());
            let all: BTreeSet<&str> = names.filter(|name| !is_internal(name)).collect();
            let only = all.first().copied().filter(|_| all.len() == 1);
            interfaces.extend(self.session.as_ref().map(|it| it.0.as_str()).or(only));
        }
        interfaces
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
        let route = routes::DefaultRoute { interface: "em0".into(), is_ipv6: false, gateway: None };
        let mut host = Host {
            template: Arrival { addresses, ..Arrival::default() },
            default_routes: vec![route],
            session: None,
        };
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
        host.template.addresses.pop();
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
