//! The open connections on which a login has failed and none has succeeded. A block ends them.

use super::connections::{ConnectionUpdate, LOGIN_TIME};
use crate::base::event::{Event, Meaning};
use crate::base::lru_map::LruMap;
use crate::base::network::{Connection, Network, Socket};
use crate::base::time::Millis;
use std::collections::BTreeSet;
use std::net::IpAddr;

const FAILED_LIMIT: usize = 8192;

pub struct FailedConnections {
    /// Each connection has the time of its latest failure, and the pid in that line.
    table: LruMap<Connection, (Millis, Option<u32>)>,
    /// The same connections by address, for finding those of a network.
    sorted: BTreeSet<Connection>,
}

impl Default for FailedConnections {
    fn default() -> Self {
        Self { table: LruMap::new(FAILED_LIMIT), sorted: BTreeSet::new() }
    }
}

impl FailedConnections {
    #[inline(never)]
    pub fn observe(&mut self, event: &Event, update: &ConnectionUpdate, now: Millis) {
        let Some(address) = update.address else {
            return;
        };
        let (kind, sockets) =
            (&event.kind, [update.port.map(Socket::Port), event.pid.map(Socket::Process)]);
        let is_login = kind.meaning == Meaning::Login;
        if is_login || kind.opens || kind.closes {
            for socket in sockets.into_iter().flatten() {
                self.remove(&Connection { address, socket });
            }
        }
        if is_login && update.port.is_none() {
            // Without a port, the login may have been on any of the address's connections.
            self.take(Network::host(address), now);
        }
        let has_failed = update.is_failing && kind.shows_logins && !kind.closes;
        if let Some(socket) = sockets.into_iter().flatten().next().filter(|_| has_failed) {
            self.make_room();
            *self.table.entry(Connection { address, socket }) = (now, event.pid);
            self.sorted.insert(Connection { address, socket });
        }
    }

    fn remove(&mut self, connection: &Connection) -> Option<(Millis, Option<u32>)> {
        self.table.take(connection).filter(|_| self.sorted.remove(connection))
    }

    /// Forgets the older half. Each of those comes back with its next failure.
    fn make_room(&mut self) {
        if self.table.len() >= FAILED_LIMIT {
            let median = self.table.iter().nth(FAILED_LIMIT / 2).map(|(_, &(failed, _))| failed);
            while self.table.oldest().is_some_and(|&(failed, _)| Some(failed) <= median) {
                if let Some((connection, _)) = self.table.pop_oldest() {
                    self.sorted.remove(&connection);
                }
            }
        }
    }

    fn of(&self, network: Network) -> impl Iterator<Item = Connection> + '_ {
        let first = Connection { address: network.address(), socket: Socket::Port(0) };
        let is_inside = move |address: IpAddr| network.contains(address);
        self.sorted.range(first..).take_while(move |it| is_inside(it.address)).copied()
    }

    pub fn has_any(&self, network: Network) -> bool {
        self.of(network).next().is_some()
    }

    /// Leaves out those that have long been silent: their port or pid may be another's by now.
    pub fn take(&mut self, network: Network, now: Millis) -> Vec<Connection> {
        let found: Vec<Connection> = self.of(network).collect();
        let take = |mut connection: Connection| {
            let (failed, pid) = self.remove(&connection)?;
            // The pid tells apart two connections that share the client's port.
            if let (Socket::Port(port), Some(pid)) = (connection.socket, pid) {
                connection.socket = Socket::PortOf(port, pid);
            }
            (now - failed <= LOGIN_TIME).then_some(connection)
        };
        found.into_iter().filter_map(take).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::event::Kind;

    #[test]
    fn a_full_table_forgets_its_older_half() {
        let address = IpAddr::from([192, 0, 2, 1]);
        let kind = Kind { shows_logins: true, ..Kind::new("test", Meaning::Failure) };
        let (event, mut failed) = (Event::bare(kind, Some(address)), FailedConnections::default());
        let last = FAILED_LIMIT as u16;
        for port in 0..=last {
            let update = ConnectionUpdate {
                address: Some(address),
                port: Some(port),
                is_failing: true,
                ..ConnectionUpdate::default()
            };
            failed.observe(&event, &update, port.into());
        }
        let kept = failed.take(Network::host(address), last.into());
        assert!(kept.iter().map(|it| it.socket).eq((last / 2 + 1..=last).map(Socket::Port)));
        assert_eq!((failed.table.len(), failed.sorted.len()), (0, 0));
    }
}
