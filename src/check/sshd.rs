//! How sshd is set up: where it listens, and whether it logs clients by their names.

use crate::base::network::parse_address;
use crate::firewall::inspection::Finding;
use crate::firewall::target::Firewall;
use crate::firewall::tool::Tool;
use crate::owner::filter_info::FilterInfo;
use crate::sys;
use std::fs;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

const DIRECTORY: &str = "/etc/ssh";
const INCLUDE_LIMIT: u8 = 4;

fn configuration() -> io::Result<String> {
    read(&Path::new(DIRECTORY).join("sshd_config"), INCLUDE_LIMIT)
}

/// Warns if sshd logs PAM's failures by the client's name, and a filter cannot find the address.
pub fn names_finding(firewall: &Firewall, running: &[FilterInfo]) -> Option<Finding> {
    let text = configuration().ok()?;
    let uses_dns = values(&text, "UseDNS").first().map(|it| it.eq_ignore_ascii_case("yes"));
    let finds_clients = || {
        firewall.cutter().is_some_and(|it| it.sees_processes())
            && running.iter().all(|filter| sys::may_trace(filter.pid))
    };
    (uses_dns.unwrap_or(sys::SSHD_USES_DNS) && !finds_clients()).then(|| {
        Finding::warning(
            "sshd logs some failures by the client's name, and the filter cannot see its sockets, \
             so those count only when the connection closes; write in sshd_config: UseDNS no",
        )
    })
}

/// Finds sshd's addresses and ports from its listening sockets, or from its configuration if none is
/// seen.
pub fn listeners(findings: &mut Vec<Finding>) -> Vec<SocketAddr> {
    let listing = match sys::IS_LINUX {
        true => Tool::named("ss").run(&["-H", "-l", "-t", "-n", "-p", "-e"], ""),
        false => Tool::named("sockstat").run(&["-l"], ""),
    };
    let listening = from_sockets(&listing.unwrap_or_default());
    if !listening.is_empty() {
        return listening;
    }
    match configuration() {
        Ok(text) => from_configuration(&text),
        Err(cause) => {
            findings.push(Finding::warning(format!(
                "cannot tell which ports sshd listens on: its configuration: {cause}; \
                 run -check as root"
            )));
            Vec::new()
        }
    }
}

pub fn any_address(is_ipv6: bool, port: u16) -> SocketAddr {
    let address: IpAddr =
        if is_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
    SocketAddr::new(address, port)
}

/// Keeps the listeners of one port and family together. A host that is no address stands for all.
fn add(listeners: &mut Vec<SocketAddr>, host: &str, port: &str, families: &[bool]) {
    let address = parse_address(host.trim_matches(['[', ']']).as_bytes());
    let is_local = host == "localhost" || address.is_some_and(|it| it.is_loopback());
    let Some(port) = port.parse().ok().filter(|_| !is_local) else { return };
    for &is_ipv6 in families {
        let listener = address.map_or(any_address(is_ipv6, port), |it| SocketAddr::new(it, port));
        let is_alike = |it: &SocketAddr| (it.port(), it.is_ipv6()) == (port, is_ipv6);
        if !listeners.contains(&listener) {
            listeners
                .insert(listeners.iter().position(is_alike).unwrap_or(listeners.len()), listener);
        }
    }
}

/// Reads the output of ss or sockstat. A socket that is not root's is a user's forwarded port.
fn from_sockets(listing: &str) -> Vec<SocketAddr> {
    let mut listeners = Vec::new();
    for line in listing.lines() {
        let words: Vec<&str> = line.split_whitespace().collect();
        let (local, families): (&str, &[bool]) = match words[..] {
            ["root", "sshd", _, _, "tcp" | "tcp4", local, ..] => (local, &[false]),
            ["root", "sshd", _, _, "tcp6", local, ..] => (local, &[true]),
            ["root", "sshd", _, _, "tcp46", local, ..] => (local, &[false, true]),
            ["LISTEN", _, _, local, ..]
                if line.contains("(\"sshd\",") && !line.contains(" uid:") =>
            {
                match local.as_bytes().first() {
                    Some(b'*') => (local, &[false, true]),
                    Some(b'[') => (local, &[true]),
                    _ => (local, &[false]),
                }
            }
            _ => continue,
        };
        if let Some((host, port)) = local.rsplit_once(':') {
            add(&mut listeners, host, port, families);
        }
    }
    listeners
}

fn values<'a>(text: &'a str, keyword: &str) -> Vec<&'a str> {
    let mut values = Vec::new();
    for line in text.lines().filter_map(|line| line.split('#').next()) {
        let mut words = line.split([' ', '\t', '=', '"']).filter(|word| !word.is_empty());
        if words.next().is_some_and(|word| word.eq_ignore_ascii_case(keyword)) {
            values.extend(words.take_while(|word| *word != "rdomain"));
        }
    }
    values
}

/// Reads sshd's configuration and the files that it includes. A missing file is read as empty.
fn read(path: &Path, depth: u8) -> io::Result<String> {
    let own = match fs::read(path) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Vec::new(),
        bytes => bytes?,
    };
    let (own, mut included) = (String::from_utf8_lossy(&own), String::new());
    for pattern in values(&own, "Include").iter().filter(|_| depth > 0) {
        let pattern = Path::new(DIRECTORY).join(pattern);
        let name = pattern.file_name().unwrap_or_default().to_string_lossy();
        let (Some((start, end)), Some(directory)) = (name.split_once('*'), pattern.parent()) else {
            included += &read(&pattern, depth - 1)?;
            continue;
        };
        if directory.exists() {
            for entry in fs::read_dir(directory)?.flatten() {
                let name = entry.file_name().to_string_lossy().into_owned();
                if name.starts_with(start) && name.ends_with(end) {
                    included += &read(&entry.path(), depth - 1)?;
                }
            }
        }
    }
    Ok(format!("{included}{own}\n"))
}

fn from_configuration(text: &str) -> Vec<SocketAddr> {
    let or_default = |keyword: &str, default: &'static str| {
        Some(values(text, keyword)).filter(|it| !it.is_empty()).unwrap_or(vec![default])
    };
    let (ports, mut listeners) = (or_default("Port", "22"), Vec::new());
    for address in or_default("ListenAddress", "*") {
        let with_port =
            address.rsplit_once(':').filter(|(host, _)| host.ends_with(']') || !host.contains(':'));
        let (host, ports) =
            with_port.map_or((address, ports.clone()), |(host, port)| (host, vec![port]));
        let families: &[bool] = match values(text, "AddressFamily").first() {
            _ if host.contains(':') => &[true],
            _ if host.starts_with(|first: char| first.is_ascii_digit()) => &[false],
            Some(&"inet") => &[false],
            Some(&"inet6") => &[true],
            _ => &[false, true],
        };
        ports.iter().for_each(|port| add(&mut listeners, host, port, families));
    }
    listeners
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(listeners: Vec<SocketAddr>) -> String {
        listeners.iter().map(|it| format!("{it} ")).collect()
    }

    #[test]
    fn the_configuration_gives_ports_and_families() {
        for (text, expected) in [
            ("#Port 99\n", "0.0.0.0:22 [::]:22 "),
            ("port=2222\nPort 22\nAddressFamily inet\n", "0.0.0.0:2222 0.0.0.0:22 "),
            (
                "Port 7\nListenAddress ::\nListenAddress 192.0.2.1:8\nListenAddress [::1]:9",
                "[::]:7 192.0.2.1:8 ",
            ),
        ] {
            assert_eq!(shown(from_configuration(text)), expected, "{text}");
        }
    }

    #[test]
    fn forwarded_ports_and_other_daemons_are_not_sshds() {
        let listing = "root sshd 7 3 tcp6 *:2222 *:*\nroot sshd 8 4 tcp4 127.0.0.1:6010 *:*\n\
            ann sshd 9 4 tcp4 *:8080 *:*\nroot inetd 5 4 tcp4 *:21 *:*\n\
            LISTEN 0 128 0.0.0.0:22 0.0.0.0:* users:((\"sshd\",pid=7,fd=3)) ino:1\n\
            LISTEN 0 128 *:8081 *:* users:((\"sshd\",pid=9,fd=3)) uid:1000 ino:2\n";
        assert_eq!(shown(from_sockets(listing)), "[::]:2222 0.0.0.0:22 ");
    }
}
