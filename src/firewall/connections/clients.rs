//! Finds a client that a daemon has logged only by name, from the socket of the daemon's process.
//! The name itself is never resolved, since its owner chooses the answer.

use super::sockets::{Endpoints, Process};
use super::{ss, Cutter};
use crate::firewall::refusal::Outcome;
use crate::firewall::tool::Tool;
use std::collections::BTreeSet;
use std::net::SocketAddr;

/// No system picks a port below this one for a connection that it opens itself.
const LOWEST_OUTGOING_PORT: u16 = 512;

impl Cutter {
    fn process(&self, pid: u32) -> Outcome<Process> {
        match self {
            Self::Ss => ss::young_process(pid),
            Self::Tcpdrop(tcpdrop) => tcpdrop.process(pid),
        }
    }

    /// Whether this user may see the sockets of root's processes.
    pub fn sees_processes(&self) -> bool {
        match self {
            Self::Ss => ss::sees_processes(),
            Self::Tcpdrop(tcpdrop) => tcpdrop.process(1).is_ok(),
        }
    }

    /// The client of a process whose name starts with `program`.
    pub fn client_of(&self, pid: u32, program: &str) -> Option<SocketAddr> {
        let is_listened_on = |port: u16| {
            let listing = match self {
                Self::Ss => Tool::named("ss").run(&["-l", "-t", "-n"], ""),
                Self::Tcpdrop(_) => Tool::named("sockstat").run(&["-l"], ""),
            };
            listing.is_ok_and(|it| has_listener(&it, port))
        };
        only_client(&self.process(pid).ok()?, program, is_listened_on)
    }
}

fn has_listener(listing: &str, port: u16) -> bool {
    let mut rows = listing.lines().filter(|row| row.starts_with("LISTEN") || row.contains(" tcp"));
    rows.any(|row| row.contains(&format!(":{port} ")))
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
            let found = only_client(&process, "sshd", |port| has_listener(listing, port));
            assert_eq!(found.map(|it| it.to_string()).as_deref(), expected, "{name}");
        }
    }
}
