//! Ends single connections on the BSDs, with tcpdrop.

use super::sockets::{choose, Endpoints};
use crate::firewall::refusal::{optional, tolerate, Outcome};
use crate::firewall::tool::Tool;
use crate::firewall::Cut;

const GONE: [&str; 1] = ["no such process"];

fn rows(listing: &str, parse: impl Fn(&[&str]) -> Option<Endpoints>) -> Vec<Endpoints> {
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

fn procstat_row(words: &[&str]) -> Option<Endpoints> {
    let [.., local, peer] = words else { return None };
    Endpoints::parse(local, peer).filter(|_| words.contains(&"TCP"))
}

fn list(needs_ipv6: bool) -> Outcome<Vec<Endpoints>> {
    match Tool::named("tcpdrop").list(&["-l", "-a"]) {
        // The tcpdrop of OpenBSD and NetBSD cannot list. Without -v netstat shortens addresses.
        Err(refusal) if refusal.mentions(&["usage"]) => {
            let list = |family| Tool::named("netstat").list(&["-n", "-v", "-f", family]);
            // A kernel may have no IPv6.
            let ipv6 = if needs_ipv6 { list("inet6")? } else { list("inet6").unwrap_or_default() };
            Ok(rows(&(list("inet")? + &ipv6), netstat_row))
        }
        listing => Ok(rows(&listing?, tcpdrop_row)),
    }
}

fn held_by(pid: u32) -> Outcome<Vec<Endpoints>> {
    let listing = optional(Tool::named("procstat").run(&["-f", &pid.to_string()], ""), &GONE)?;
    Ok(rows(&listing.unwrap_or_default(), procstat_row))
}

pub fn cut(cuts: &[Cut]) -> Outcome {
    let open = list(cuts.iter().any(|cut| cut.connection.address.is_ipv6()))?;
    let (chosen, mut outcome) = choose(cuts, &open, held_by);
    for Endpoints { local, peer } in chosen {
        let words = [local, peer].map(|end| [end.ip().to_string(), end.port().to_string()]);
        let arguments: Vec<&str> = words.iter().flatten().map(String::as_str).collect();
        match tolerate(Tool::named("tcpdrop").run(&arguments, ""), &GONE) {
            Err(refusal) if refusal.is_general => return Err(refusal),
            dropped => outcome = outcome.and(dropped),
        }
    }
    outcome
}

/// Names the method of cutting, if the sockets can be listed.
pub fn test() -> Outcome<&'static str> {
    list(false)?;
    Ok(match Tool::named("procstat").path() {
        Some(_) => "tcpdrop",
        None => "tcpdrop, where the log gives their port",
    })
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
        assert_eq!(shown(rows(procstat, procstat_row)), expected);
        let netstat = "Proto Recv-Q Send-Q  Local Address  Foreign Address  State\n\
            tcp   0  0  192.0.2.1.22  192.0.2.7.40001  ESTABLISHED\n\
            tcp   0  0  *.22  *.*  LISTEN\n\
            udp   0  0  192.0.2.1.123  192.0.2.7.123\n\
            tcp6  0  0  2001:db8::1.2222  2001:db8:7::7.40002  ESTABLISHED\n";
        assert_eq!(shown(rows(netstat, netstat_row)), expected);
    }
}
