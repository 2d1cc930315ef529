//! Open TCP sockets as the system's tools list them, and which of them a cut means.

use crate::base::event::is_valid_name;
use crate::base::network::{parse_address, Socket};
use crate::firewall::refusal::Outcome;
use crate::firewall::Cut;
use crate::sys;
use std::collections::BTreeSet;
use std::net::SocketAddr;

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
    pub fn client(&self) -> SocketAddr {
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

/// Gives the sockets that the cuts name, and the first refusal of `held_by`, which does not stop
/// the search. A process with several connections from the address is left alone, since one of them
/// may have logged in.
pub fn choose(
    cuts: &[Cut],
    open: &[Endpoints],
    held_by: impl Fn(u32) -> Outcome<Vec<Endpoints>>,
) -> (BTreeSet<Endpoints>, Outcome) {
    let (mut chosen, mut peers, mut outcome) = (BTreeSet::new(), BTreeSet::new(), Ok(()));
    for Cut { connection, .. } in cuts {
        match connection.socket {
            Socket::Port(port) => drop(peers.insert(SocketAddr::new(connection.address, port))),
            Socket::Process(pid) => match held_by(pid) {
                Ok(held) => {
                    let is_to_client = |it: &&Endpoints| it.client().ip() == connection.address;
                    let matching: BTreeSet<&Endpoints> = held.iter().filter(is_to_client).collect();
                    let only = matching.first().filter(|_| matching.len() == 1);
                    // procstat leaves out a link-local address's zone, which tcpdrop needs.
                    chosen.extend(
                        open.iter().filter(|it| only.is_some_and(|only| it.is(only))).cloned(),
                    );
                }
                Err(refusal) => outcome = outcome.and(Err(refusal)),
            },
        }
    }
    chosen.extend(open.iter().filter(|it| peers.contains(&it.client())).cloned());
    (chosen, outcome)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::network::Connection;

    #[test]
    fn chooses_only_what_is_surely_meant() {
        let open = ["192.0.2.7:1", "[::ffff:192.0.2.7]:2", "192.0.2.70:1"]
            .map(|peer| Endpoints::parse("192.0.2.1%eth0:22", peer).unwrap());
        let [first, mapped, stranger] = &open;
        for (socket, held, expected) in [
            (Socket::Port(1), vec![], vec![first]),
            (Socket::Port(2), vec![], vec![mapped]),
            (Socket::Port(3), vec![], vec![]),
            (Socket::Process(9), vec![first, first, stranger], vec![first]),
            (Socket::Process(9), vec![first, mapped], vec![]),
            (Socket::Process(9), vec![stranger], vec![]),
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
}
