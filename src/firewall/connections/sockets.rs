//! Open TCP sockets as the system's tools list them, and which of them a cut means.

use crate::base::network::{parse_address, Socket};
use crate::firewall::refusal::Outcome;
use crate::firewall::Cut;
use std::collections::BTreeSet;
use std::net::SocketAddr;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Endpoints {
    pub peer: SocketAddr,
    pub local: SocketAddr,
}

impl Endpoints {
    pub fn parse(local: &str, peer: &str) -> Option<Self> {
        Some(Self { local: parse_endpoint(local)?, peer: parse_endpoint(peer)? })
    }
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
                    let matching: BTreeSet<Endpoints> =
                        held.into_iter().filter(|it| it.peer.ip() == connection.address).collect();
                    chosen.extend(matching.first().filter(|_| matching.len() == 1));
                }
                Err(refusal) => outcome = outcome.and(Err(refusal)),
            },
        }
    }
    chosen.extend(open.iter().filter(|it| peers.contains(&it.peer)));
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
        let [first, mapped, stranger] = open;
        for (socket, held, expected) in [
            (Socket::Port(1), vec![], vec![first]),
            (Socket::Port(2), vec![], vec![mapped]),
            (Socket::Port(3), vec![], vec![]),
            (Socket::Process(9), vec![first, first, stranger], vec![first]),
            (Socket::Process(9), vec![first, mapped], vec![]),
            (Socket::Process(9), vec![stranger], vec![]),
        ] {
            let connection = Connection { address: first.peer.ip(), socket };
            let found = choose(&[Cut { connection, seconds: 1 }], &open, |_| Ok(held.clone()));
            assert_eq!(found, (expected.into_iter().collect(), Ok(())), "{socket:?} {held:?}");
        }
    }
}
