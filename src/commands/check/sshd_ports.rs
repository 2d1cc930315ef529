//! The ports and address families in which sshd takes connections.

use crate::firewall::coverage::NewConnection;
use crate::firewall::inspection::Finding;
use crate::firewall::tool::Tool;
use crate::sys;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

const DIRECTORY: &str = "/etc/ssh";
const INCLUDE_LIMIT: u8 = 4;

/// Finds sshd's ports from its listening sockets, or from its configuration if none is seen.
pub fn connections(findings: &mut Vec<Finding>) -> Vec<NewConnection> {
    let listing = match sys::IS_LINUX {
        true => Tool::named("ss").run(&["-H", "-l", "-t", "-n", "-p", "-e"], ""),
        false => Tool::named("sockstat").run(&["-l"], ""),
    };
    let listening = from_sockets(&listing.unwrap_or_default());
    if !listening.is_empty() {
        return listening;
    }
    match read(&Path::new(DIRECTORY).join("sshd_config"), INCLUDE_LIMIT) {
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

fn add(connections: &mut Vec<NewConnection>, host: &str, port: &str, families: &[bool]) {
    let is_local = host.starts_with("127.") || ["::1", "[::1]", "localhost"].contains(&host);
    for &is_ipv6 in families {
        let connection = NewConnection { port: port.parse().ok(), is_ipv6 };
        if !is_local && connection.port.is_some() && !connections.contains(&connection) {
            connections.push(connection);
        }
    }
}

/// Reads the output of ss or sockstat. A socket that is not root's is a user's forwarded port.
fn from_sockets(listing: &str) -> Vec<NewConnection> {
    let mut connections = Vec::new();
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
            add(&mut connections, host, port, families);
        }
    }
    connections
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

fn from_configuration(text: &str) -> Vec<NewConnection> {
    let or_default = |keyword: &str, default: &'static str| {
        Some(values(text, keyword)).filter(|it| !it.is_empty()).unwrap_or(vec![default])
    };
    let (ports, mut connections) = (or_default("Port", "22"), Vec::new());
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
        ports.iter().for_each(|port| add(&mut connections, host, port, families));
    }
    connections
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(connections: Vec<NewConnection>) -> String {
        connections.iter().map(|it| it.family().to_owned() + &it.port_after(":") + " ").collect()
    }

    #[test]
    fn the_configuration_gives_ports_and_families() {
        for (text, expected) in [
            ("#Port 99\n", "IPv4:22 IPv6:22 "),
            ("port=2222\nPort 22\nAddressFamily inet\n", "IPv4:2222 IPv4:22 "),
            (
                "Port 7\nListenAddress ::\nListenAddress 0.0.0.0:8\nListenAddress [::1]:9",
                "IPv6:7 IPv4:8 ",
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
        assert_eq!(shown(from_sockets(listing)), "IPv6:2222 IPv4:22 ");
    }
}
