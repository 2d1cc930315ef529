//! The open connections on which a login has failed and none has succeeded. A block ends them.

use super::connections::{ConnectionUpdate, LOGIN_TIME};
use crate::base::event::{Event, Meaning};
use crate::base::network::{Connection, Network, Socket};
use crate::base::time::Millis;
use std::collections::BTreeMap;
use std::net::IpAddr;

const LIMIT: usize = 8192;

/// Each connection has the time of its latest failure.
#[derive(Default)]
pub struct FailedConnections(BTreeMap<Connection, Millis>);

impl FailedConnections {
    pub fn observe(&mut self, event: &Event, update: &ConnectionUpdate, now: Millis) {
        let Some(address) = update.address else {
            return;
        };
        let (kind, sockets) =
            (&event.kind, [update.port.map(Socket::Port), event.pid.map(Socket::Process)]);
        let is_login = kind.meaning == Meaning::Login;
        if is_login || kind.opens || kind.closes {
            for socket in sockets.into_iter().flatten() {
                self.0.remove(&Connection { address, socket });
            }
        }
        if is_login && update.port.is_none() {
            // Without a port, the login may have been on any of the address's connections.
            self.take(Network::host(address), now);
        }
        let has_failed = update.is_failing && kind.shows_logins && !kind.closes;
        if let Some(socket) = sockets.into_iter().flatten().next().filter(|_| has_failed) {
            self.make_room();
            self.0.insert(Connection { address, socket }, now);
        }
    }

    /// Forgets the older half. Each of those comes back with its next failure.
    fn make_room(&mut self) {
        if self.0.len() >= LIMIT {
            let mut times: Vec<Millis> = self.0.values().copied().collect();
            times.sort();
            let median = times[LIMIT / 2];
            self.0.retain(|_, failed| *failed > median);
        }
    }

    fn of(&self, network: Network) -> impl Iterator<Item = (Connection, Millis)> + '_ {
        let first = Connection { address: network.address(), socket: Socket::Port(0) };
        let is_inside = move |address: IpAddr| network.contains(address);
        self.0
            .range(first..)
            .take_while(move |(it, _)| is_inside(it.address))
            .map(|(&it, &at)| (it, at))
    }

    pub fn has_any(&self, network: Network) -> bool {
        self.of(network).next().is_some()
    }

    /// Leaves out those that have long been silent: their port or pid may be another's by now.
    pub fn take(&mut self, network: Network, now: Millis) -> Vec<Connection> {
        let mut found: Vec<(Connection, Millis)> = self.of(network).collect();
        found.retain(|(connection, failed)| {
            self.0.remove(connection).is_some() && now - failed <= LOGIN_TIME
        });
        found.into_iter().map(|(connection, _)| connection).collect()
    }
}
