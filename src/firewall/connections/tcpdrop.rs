//! Open connections on the BSDs: tcpdrop lists and ends them, and procstat or sockstat tells which
//! a process holds.

use super::{choose, Endpoints, Process};
use crate::base::network::Network;
use crate::firewall::refusal::{optional, tolerate, Outcome, Refusal};
use crate::firewall::tool::Tool;
use crate::firewall::Cut;
use std::cell::LazyCell;

const GONE: [&str; 1] = ["no such process"];

fn rows<T>(listing: &str, parse: impl Fn(&[&str]) -> Option<T>) -> Vec<T> {
    listing.lines().filter_map(|line| parse(&Vec::from_iter(line.split_whitespace()))).collect()
}

fn tcpdrop_row(words: &[&str]) -> Option<Endpoints> {
    let ["tcpdrop", local, local_port, peer, peer_port] = words else { return None };
    Endpoints::parse(&format!("{local}:{local_port}"), &format!("{peer}:{peer_port}"))
}

fn netstat_row(words: &[&str]) -> Option<Endpoints> {
    let ["tcp" | "tcp6", _, _, local, peer, _] = words else { return None };
    Endpoints::parse(local, peer)
}

/// Reads the output of `procstat -f` or of `sockstat`.
fn process_in(listing: &str, pid: u32) -> Process {
    let pid = pid.to_string();
    let row = |words: &[&str]| match *words {
        [holder, name, .., "TCP", _, _, local, peer]
        | [_, name, holder, _, "tcp" | "tcp4" | "tcp6" | "tcp46", local, peer]
            if holder == pid =>
        {
            Some((name.to_owned(), Endpoints::parse(local, peer)?))
        }
        _ => None,
    };
    let (mut names, sockets): (Vec<String>, _) = rows(listing, row).into_iter().unzip();
    Process { name: names.pop().unwrap_or_default(), sockets }
}

#[derive(Clone)]
pub struct Tcpdrop {
    /// The doas or sudo through which a filter without root runs the firewall's tool.
    pub wrapper: Option<Tool>,
}

impl Tcpdrop {
    fn run_as_root(&self, name: &str, arguments: &[&str]) -> Outcome<String> {
        let program = Tool::named(name);
        let Some(wrapper) = &self.wrapper else { return program.run(arguments, "") };
        let with_name = |it: Refusal| match it.words.contains(name) {
            true => it,
            false => Refusal { words: format!("{name}: {}", it.words), ..it },
        };
        wrapper.before(&program)?.run(arguments, "").map_err(with_name)
    }

    pub fn list(&self, needs_ipv6: bool) -> Outcome<Vec<Endpoints>> {
        match self.run_as_root("tcpdrop", &["-l", "-a"]) {
            // The tcpdrop of OpenBSD and NetBSD cannot list. Without -v netstat shortens addresses.
            Err(refusal) if refusal.mentions(&["usage"]) => {
                let list = |family| Tool::named("netstat").list(&["-n", "-v", "-f", family]);
                // A kernel may have no IPv6.
                let ipv6 =
                    if needs_ipv6 { list("inet6")? } else { list("inet6").unwrap_or_default() };
                Ok(rows(&(list("inet")? + &ipv6), netstat_row))
            }
            listing => Ok(rows(&listing?, tcpdrop_row)),
        }
    }

    /// Gives a way to look processes up that runs sockstat, which lists every socket, at most once.
    /// A process that has ended holds nothing.
    pub fn processes(&self) -> impl Fn(u32) -> Outcome<Process> + '_ {
        let is_installed = |name: &str| Tool::named(name).path().is_some();
        let uses_sockstat = !is_installed("procstat") && is_installed("sockstat");
        let all = LazyCell::new(|| self.run_as_root("sockstat", &["-c"]));
        move |pid| {
            let listing = match uses_sockstat {
                true => all.clone(),
                false => self.run_as_root("procstat", &["-f", &pid.to_string()]),
            };
            Ok(process_in(&optional(listing, &GONE)?.unwrap_or_default(), pid))
        }
    }

    pub fn drop_all(&self, sockets: impl IntoIterator<Item = Endpoints>) -> Outcome {
        let mut outcome = Ok(());
        for Endpoints { local, peer, zone } in sockets {
            let zone = zone.map(|name| format!("%{name}")).unwrap_or_default();
            let words =
                [local, peer].map(|it| [format!("{}{zone}", it.ip()), it.port().to_string()]);
            let arguments: Vec<&str> = words.iter().flatten().map(String::as_str).collect();
            match tolerate(self.run_as_root("tcpdrop", &arguments), &GONE) {
                Err(refusal) if refusal.is_general => return Err(refusal),
                dropped => outcome = outcome.and(dropped),
            }
        }
        outcome
    }

    pub fn cut(&self, cuts: &[Cut]) -> Outcome {
        let open = self.list(cuts.iter().any(|cut| cut.connection.address.is_ipv6()))?;
        let look_up = self.processes();
        let (chosen, outcome) = choose(cuts, &open, |pid| Ok(look_up(pid)?.sockets));
        self.drop_all(chosen).and(outcome)
    }

    pub fn kill(&self, network: Network) -> Outcome {
        let open = self.list(network.is_ipv6())?;
        self.drop_all(open.into_iter().filter(|it| network.contains(it.client().ip())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(found: Vec<Endpoints>) -> Vec<String> {
        found.iter().map(|it| format!("{} {}", it.local, it.peer)).collect()
    }

    #[test]
    fn reads_each_tools_listing() {
        let expected = ["192.0.2.1:22 192.0.2.7:40001", "[2001:db8::1]:2222 [2001:db8:7::7]:40002"];
        let tcpdrop = "tcpdrop 192.0.2.1 22 192.0.2.7 40001\n\
            tcpdrop 2001:db8::1 2222 2001:db8:7::7 40002\n";
        assert_eq!(shown(rows(tcpdrop, tcpdrop_row)), expected);
        let procstat = "  PID COMM                FD T V FLAGS    REF  OFFSET PRO NAME        \n\
            100 sshd-session      text v r r-------   -       - -   /usr/libexec/sshd-session\n\
            100 sshd-session         6 s - rw------   2       0 UDS 0 0 -\n\
            100 sshd-session         7 s - rw---n--   3       0 TCP 0 0 192.0.2.1:22 192.0.2.7:40001\n\
            100 sshd-session         8 s - rw---n--   3       0 UDP 0 0 192.0.2.1:53 192.0.2.7:53\n\
            100 sshd-session         9 s - rw---n--   3       0 TCP 0 0 2001:db8::1.2222 2001:db8:7::7.40002\n";
        let sockstat = "USER     COMMAND       PID    FD PROTO  LOCAL ADDRESS  FOREIGN ADDRESS\n\
            root     sshd-sessi    100     4 tcp4   192.0.2.1:22   192.0.2.7:40001\n\
            root     sshd-sessi    101     4 tcp4   192.0.2.1:22   192.0.2.8:40001\n\
            root     sshd-sessi    100     5 tcp6   2001:db8::1:2222 2001:db8:7::7:40002\n";
        for listing in [procstat, sockstat] {
            let Process { name, sockets } = process_in(listing, 100);
            assert!(name.starts_with("sshd-sessi"), "{name}");
            assert_eq!(shown(sockets), expected);
        }
        let netstat = "Proto Recv-Q Send-Q  Local Address  Foreign Address  State\n\
            tcp   0  0  192.0.2.1.22  192.0.2.7.40001  ESTABLISHED\n\
            tcp   0  0  *.22  *.*  LISTEN\n\
            udp   0  0  192.0.2.1.123  192.0.2.7.123\n\
            tcp6  0  0  2001:db8::1.2222  2001:db8:7::7.40002  ESTABLISHED\n";
        assert_eq!(shown(rows(netstat, netstat_row)), expected);
    }
}
