//! Open TCP connections, by the system's own tools: which one a cut means, how it is ended, and
//! whose client a process serves.

pub mod ss;
pub mod tcpdrop;

use super::refusal::{Outcome, Refusal};
use super::tool::Tool;
use super::Cut;
use crate::base::event::is_valid_name;
use crate::base::network::{parse_address, Network};
use crate::sys;
use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use tcpdrop::Tcpdrop;

/// No system picks a port below this one for a connection that it opens itself.
const LOWEST_OUTGOING_PORT: u16 = 512;

/// The tools that find and end single connections.
#[derive(Clone)]
pub enum Cutter {
    Ss,
    Tcpdrop(Tcpdrop),
}

impl Cutter {
    pub fn of_this_system() -> Self {
        match sys::IS_LINUX {
            true => Self::Ss,
            false => Self::Tcpdrop(Tcpdrop { wrapper: None }),
        }
    }

    /// For a BSD firewall. Its tool's doas or sudo is used for tcpdrop too.
    pub fn beside(tool: &Tool) -> Self {
        Self::Tcpdrop(Tcpdrop { wrapper: tool.wrapper() })
    }

    pub fn cut(&self, cuts: &[Cut]) -> Outcome {
        match self {
            Self::Ss => ss::cut(cuts).0,
            Self::Tcpdrop(tcpdrop) => tcpdrop.cut(cuts),
        }
    }

    pub fn kill(&self, network: Network) -> Outcome {
        match self {
            Self::Ss => ss::kill(network),
            Self::Tcpdrop(tcpdrop) => tcpdrop.kill(network),
        }
    }

    /// None are found if the tool fails.
    pub fn listeners(&self) -> Vec<Listener> {
        let listing = match self {
            Self::Ss => Tool::named("ss").run(&["-H", "-l", "-t", "-n", "-p", "-e"], ""),
            Self::Tcpdrop(_) => Tool::named("sockstat").run(&["-l"], ""),
        };
        listing.unwrap_or_default().lines().filter_map(Listener::parse).collect()
    }

    /// The client of each process, which is given by its pid and the start of its name. A daemon may
    /// have logged only the client's name, which is never resolved, since its owner chooses the
    /// answer. The system's sockets are listed once for all.
    pub fn clients_of(&self, processes: &[(u32, &str)]) -> Vec<Option<SocketAddr>> {
        let look_up: Box<dyn Fn(u32) -> Outcome<Process>> = match self {
            Self::Ss => Box::new(ss::young_processes()),
            Self::Tcpdrop(tcpdrop) => Box::new(tcpdrop.processes()),
        };
        let listeners = LazyCell::new(|| self.listeners());
        let is_listened_on = |port: u16| listeners.iter().any(|it| it.port == port);
        let client = |&(pid, program)| only_client(&look_up(pid).ok()?, program, is_listened_on);
        processes.iter().map(client).collect()
    }
}

/// For two tools that each end some connections. While one works, the next network is worth a try.
pub fn both(first: Outcome, second: Outcome) -> Outcome {
    match (first, second) {
        (Err(refusal), Ok(())) | (Ok(()), Err(refusal)) => {
            Err(Refusal { is_general: refusal.timed_out(), ..refusal })
        }
        (first, second) => first.and(second),
    }
}

/// A listening TCP socket.
pub struct Listener {
    /// An address, or `*`.
    pub host: String,
    pub port: u16,
    /// For each family that it takes, whether that is IPv6.
    pub families: &'static [bool],
    /// It is sshd's own. One of sshd's that is not root's is a user's forwarded port.
    pub is_sshds: bool,
}

impl Listener {
    /// Reads a row of sockstat or of ss.
    pub fn parse(row: &str) -> Option<Self> {
        let (local, protocol, is_sshds) = match Vec::from_iter(row.split_whitespace())[..] {
            ["LISTEN", _, _, local, ..] => {
                let protocol = match local.as_bytes().first() {
                    Some(b'*') => "tcp46",
                    Some(b'[') => "tcp6",
                    _ => "tcp4",
                };
                (local, protocol, row.contains("(\"sshd\",") && !row.contains(" uid:"))
            }
            [user, name, _, _, protocol, local, ..] => {
                (local, protocol, (user, name) == ("root", "sshd"))
            }
            _ => return None,
        };
        let families: &[bool] = match protocol {
            "tcp" | "tcp4" => &[false],
            "tcp6" => &[true],
            "tcp46" => &[false, true],
            _ => return None,
        };
        let (host, port) = local.rsplit_once(':')?;
        Some(Self { host: host.to_owned(), port: port.parse().ok()?, families, is_sshds })
    }
}

/// The addresses are as the system lists them, and so as it takes them back.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Endpoints {
    pub peer: SocketAddr,
    pub local: SocketAddr,
    /// The interface that follows a link-local address, after a `%`.
    pub zone: Option<String>,
}

impl Endpoints {
    pub fn parse(local: &str, peer: &str) -> Option<Self> {
        let zone = peer.split_once('%').and_then(|(_, rest)| rest.rsplit_once([':', '.']));
        let zone = zone.map(|(name, _)| name.to_owned()).filter(|name| is_valid_name(name));
        Some(Self { local: parse_endpoint(local)?, peer: parse_endpoint(peer)?, zone })
    }

    /// The peer as a log names it.
    fn client(&self) -> SocketAddr {
        without_zone(self.peer)
    }

    fn is(&self, other: &Self) -> bool {
        (self.client(), without_zone(self.local)) == (other.client(), without_zone(other.local))
    }
}

fn without_zone(end: SocketAddr) -> SocketAddr {
    SocketAddr::new(sys::without_embedded_zone(end.ip()), end.port())
}

#[derive(Default)]
pub struct Process {
    pub name: String,
    pub sockets: Vec<Endpoints>,
}

/// The port follows a colon or a dot. Brackets and a zone are dropped, and a mapped address is
/// unwrapped.
fn parse_endpoint(text: &str) -> Option<SocketAddr> {
    let (address, port) = text.rsplit_once([':', '.'])?;
    let address = address.split('%').next()?.trim_matches(['[', ']']);
    Some(SocketAddr::new(parse_address(address.as_bytes())?, port.parse().ok()?))
}

/// Gives the one connection that each cut means, and the first refusal of `held_by`, which does not
/// stop the search. A log does not name the local port, and a client may use one port of its own
/// for several. If the pid does not tell such connections apart, or the process holds several, all are
/// spared, since one of them may have logged in.
fn choose(
    cuts: &[Cut],
    open: &[Endpoints],
    held_by: impl Fn(u32) -> Outcome<Vec<Endpoints>>,
) -> (BTreeSet<Endpoints>, Outcome) {
    let (by_client, mut chosen, mut outcome) = (by_client(open), BTreeSet::new(), Ok(()));
    for Cut { connection, .. } in cuts {
        let port = connection.socket.port();
        let end = |any: u16| SocketAddr::new(connection.address, port.unwrap_or(any));
        let mut candidates: Vec<&Endpoints> =
            by_client.range(end(0)..=end(u16::MAX)).flat_map(|it| it.1).copied().collect();
        if port.is_none() || candidates.len() > 1 {
            let held = connection.socket.pid().map_or(Ok(Vec::new()), &held_by);
            // procstat leaves out a link-local address's zone, which tcpdrop needs.
            candidates.retain(|it| held.iter().flatten().any(|held| held.is(it)));
            outcome = outcome.and(held.map(drop));
        }
        if let [only] = candidates[..] {
            chosen.insert(only.clone());
        }
    }
    (chosen, outcome)
}

fn by_client(open: &[Endpoints]) -> BTreeMap<SocketAddr, BTreeSet<&Endpoints>> {
    let mut by_client: BTreeMap<SocketAddr, BTreeSet<&Endpoints>> = BTreeMap::new();
    for connection in open {
        by_client.entry(connection.client()).or_default().insert(connection);
    }
    by_client
}

/// The pid may be another program's by now, and a connection that the process has opened itself
/// leads to a server, such as LDAP's. Neither may be taken for the client.
fn only_client(
    process: &Process,
    program: &str,
    is_listened_on: impl Fn(u16) -> bool,
) -> Option<SocketAddr> {
    let is_accepted = |socket: &&Endpoints| {
        socket.local.port() < LOWEST_OUTGOING_PORT || is_listened_on(socket.local.port())
    };
    let sockets = process.sockets.iter().filter(|_| process.name.starts_with(program));
    let clients: BTreeSet<SocketAddr> =
        sockets.filter(is_accepted).map(Endpoints::client).collect();
    clients.first().copied().filter(|_| clients.len() == 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::network::{Connection, Socket};

    #[test]
    fn chooses_only_what_is_surely_meant() {
        let open = ["192.0.2.7:1", "[::ffff:192.0.2.7]:2", "192.0.2.70:1"]
            .map(|peer| Endpoints::parse("192.0.2.1%eth0:22", peer).unwrap());
        let twins = ["192.0.2.1:22", "192.0.2.1:993"]
            .map(|local| Endpoints::parse(local, "192.0.2.7:4").unwrap());
        let ([first, mapped, stranger], [ssh, imap]) = (&open, &twins);
        let open = [&open[..], &twins].concat();
        for (socket, held, expected) in [
            (Socket::Port(1), vec![], vec![first]),
            (Socket::Port(2), vec![], vec![mapped]),
            (Socket::Port(3), vec![], vec![]),
            (Socket::Process(9), vec![first, first, stranger], vec![first]),
            (Socket::Process(9), vec![first, mapped], vec![]),
            (Socket::Process(9), vec![stranger], vec![]),
            (Socket::Port(4), vec![ssh], vec![]),
            (Socket::PortOf(4, 9), vec![ssh], vec![ssh]),
            (Socket::PortOf(4, 9), vec![ssh, imap], vec![]),
            (Socket::PortOf(4, 9), vec![first], vec![]),
            (Socket::PortOf(1, 9), vec![], vec![first]),
        ] {
            let connection = Connection { address: first.peer.ip(), socket };
            let held_by = |_| Ok(held.iter().copied().cloned().collect());
            let found = choose(&[Cut { connection, seconds: 1 }], &open, held_by);
            assert_eq!(
                found,
                (expected.into_iter().cloned().collect(), Ok(())),
                "{socket:?} {held:?}"
            );
        }
    }

    #[test]
    fn a_link_local_client_is_found_however_its_zone_is_written() {
        for (local, peer, zone) in [
            ("fe80:3::1.22", "fe80:3::7.9", None),
            ("fe80::1%em0.22", "fe80::7%em0.9", Some("em0")),
        ] {
            let open = [Endpoints::parse(local, peer).unwrap()];
            assert_eq!(open[0].zone.as_deref(), zone);
            for socket in [Socket::Port(9), Socket::Process(1)] {
                let connection = Connection { address: "fe80::7".parse().unwrap(), socket };
                let found = choose(&[Cut { connection, seconds: 1 }], &open, |_| {
                    Ok(Vec::from_iter(Endpoints::parse("fe80::1.22", "fe80::7.9")))
                });
                assert_eq!(found.0, open.clone().into(), "{peer} {socket:?}");
            }
        }
    }

    #[test]
    fn only_the_one_accepted_connection_of_the_right_program_gives_a_client() {
        let client = ("192.0.2.1:22", "203.0.113.7:40001");
        let to_ldap = ("192.0.2.1:50000", "192.0.2.9:389");
        for (name, sockets, expected) in [
            ("sshd-session", vec![client, client, to_ldap], Some(client.1)),
            ("sshd", vec![("192.0.2.1:2222", "203.0.113.7:20")], Some("203.0.113.7:20")),
            ("sshd", vec![("fe80:3::1.22", "fe80:3::7.40001")], Some("[fe80::7]:40001")),
            ("sshd", vec![to_ldap], None),
            ("sshd", vec![client, ("192.0.2.1:22", "203.0.113.8:40001")], None),
            ("nginx", vec![client], None),
        ] {
            let sockets = sockets.iter().map(|it| Endpoints::parse(it.0, it.1).unwrap()).collect();
            let process = Process { name: name.to_owned(), sockets };
            let listing = "root sshd 7 3 tcp4 *:2222 *:*\nroot ntpd 8 3 udp4 *:50000 *:*\n";
            let found = only_client(&process, "sshd", |port| {
                listing.lines().filter_map(Listener::parse).any(|it| it.port == port)
            });
            assert_eq!(found.map(|it| it.to_string()).as_deref(), expected, "{name}");
        }
    }
}
