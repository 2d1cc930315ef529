//! How sshd is set up: where it listens, and whether it logs clients by their names. Also the caller's
//! own ssh session, and whether its address can be blocked.

use super::filters::Filters;
use super::{read_text, Finding};
use crate::base::network::{parse_address, Network};
use crate::firewall::connections::{Cutter, Listener};
use crate::firewall::target::Firewall;
use crate::firewall::tool::Tool;
use crate::host::Resolver;
use crate::ledger::exempt::Exempt;
use crate::owner::filter_info::FilterInfo;
use crate::sys;
use std::fs;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

const DIRECTORY: &str = "/etc/ssh";
const INCLUDE_LIMIT: u8 = 4;
const ANCESTOR_LIMIT: usize = 32;

/// sshd's configuration, with the files that it includes.
pub fn configuration() -> io::Result<String> {
    read(&Path::new(DIRECTORY).join("sshd_config"), INCLUDE_LIMIT)
}

/// Warns if sshd logs PAM's failures by the client's name, and a filter cannot find the address.
pub fn names_finding(text: &str, firewall: &Firewall, running: &[FilterInfo]) -> Option<Finding> {
    let uses_dns = values(text, "UseDNS").first().map(|it| it.eq_ignore_ascii_case("yes"));
    let finds_clients = || {
        firewall.cutter().is_some_and(sees_processes)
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
pub fn listeners(text: &io::Result<String>, findings: &mut Vec<Finding>) -> Vec<SocketAddr> {
    let listening = from_sockets(Cutter::of_this_system().listeners());
    match text {
        Ok(text) if listening.is_empty() => return from_configuration(text),
        Err(cause) if listening.is_empty() => findings.push(Finding::warning(format!(
            "cannot tell which ports sshd listens on: its configuration: {cause}; run -check as root"
        ))),
        _ => {}
    }
    listening
}

/// Whether this user may see the sockets of root's processes.
fn sees_processes(cutter: Cutter) -> bool {
    match cutter {
        Cutter::Ss => Tool::named("ss").path().is_some() && sys::may_trace(std::process::id()),
        Cutter::Tcpdrop(tcpdrop) => tcpdrop.processes()(1).is_ok(),
    }
}

pub fn any_address(is_ipv6: bool, port: u16) -> SocketAddr {
    let address: IpAddr =
        if is_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
    SocketAddr::new(address, port)
}

/// Keeps the listeners of one port and family together. A host that is no address stands for all.
fn add(listeners: &mut Vec<SocketAddr>, host: &str, port: u16, families: &[bool]) {
    let address = parse_address(host.trim_matches(['[', ']']).as_bytes());
    let is_local = host == "localhost" || address.is_some_and(|it| it.is_loopback());
    for &is_ipv6 in families.iter().filter(|_| !is_local) {
        let listener = address.map_or(any_address(is_ipv6, port), |it| SocketAddr::new(it, port));
        let is_alike = |it: &SocketAddr| (it.port(), it.is_ipv6()) == (port, is_ipv6);
        if !listeners.contains(&listener) {
            listeners
                .insert(listeners.iter().position(is_alike).unwrap_or(listeners.len()), listener);
        }
    }
}

fn from_sockets(all: Vec<Listener>) -> Vec<SocketAddr> {
    let mut listeners = Vec::new();
    for Listener { host, port, families, .. } in all.into_iter().filter(|it| it.is_sshds) {
        add(&mut listeners, &host, port, families);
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
    let own = match read_text(path) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => String::new(),
        text => text?,
    };
    let mut included = String::new();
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
        for port in ports.iter().filter_map(|port| port.parse().ok()) {
            add(&mut listeners, host, port, families);
        }
    }
    listeners
}

/// The ssh connection by which the caller has logged in.
#[derive(Clone, Copy)]
pub struct Session {
    pub client: IpAddr,
    pub server: Option<IpAddr>,
}

pub fn session() -> Option<Session> {
    let connection = std::env::var("SSH_CONNECTION").ok().or_else(connection_of_an_ancestor)?;
    let address = |field: usize| parse_address(connection.split(' ').nth(field)?.as_bytes());
    Some(Session { client: address(0)?, server: address(2) })
}

/// If filters are running, what they ignore decides, even if their files have changed since. If none
/// is, any of those that could be started may be the only one, so each must ignore the address.
pub fn own_address_finding(
    address: IpAddr,
    mut exempt: Exempt,
    filters: &Filters,
    resolver: &mut Resolver,
) -> Finding {
    let own = Network::host(address);
    let settings_ignore_it = exempt.protects(&own);
    let is_ignored = Finding::ok(format!("your own address, {address}, is ignored"));
    if filters.running.is_empty() && !filters.invocations.is_empty() {
        let blocking =
            filters.invoked().find(|(_, it)| !resolver.exempt(&it.policy).0.protects(&own));
        return blocking.map_or(is_ignored, |(invocation, _)| {
            Finding::warning(format!(
                "your own address can be blocked, since the filter of {} \
                 does not ignore {address}; add -ignore {address} to its flags",
                invocation.path.display()
            ))
        });
    }
    if let (Some(summary), [_, ..]) = (&filters.summary, &filters.running[..]) {
        exempt.ignored.clear();
        for policy in filters.running.iter().map(|filter| &filter.policy) {
            let named = policy.ignored_names.iter().filter_map(|name| summary.names.get(name));
            exempt.ignored.extend(&policy.ignored);
            exempt.ignored.extend(named.flatten().copied().map(Network::host));
        }
    }
    match (exempt.protects(&own), settings_ignore_it) {
        (true, _) => is_ignored,
        (false, true) => Finding::warning(format!(
            "your own address can be blocked, since the running filter \
             does not ignore {address} yet; reload or restart it"
        )),
        (false, false) => {
            Finding::warning(format!("your own address can be blocked; add -ignore {address}"))
        }
    }
}

/// sudo, doas and su take `SSH_CONNECTION` out of the environment, but the login shell still has it.
fn connection_of_an_ancestor() -> Option<String> {
    let mut pid = std::os::unix::process::parent_id();
    for _ in 0..ANCESTOR_LIMIT {
        let (parent, environment) = parent_and_environment(Some(pid).filter(|&pid| pid > 1)?)?;
        if let Some((_, value)) = environment.split_once("SSH_CONNECTION=") {
            return value.split('\0').next().map(str::to_owned);
        }
        pid = parent;
    }
    None
}

/// A process's parent, and its environment if this user may read that.
fn parent_and_environment(pid: u32) -> Option<(u32, String)> {
    if sys::IS_LINUX {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        let parent = status.lines().find_map(|line| line.strip_prefix("PPid:"))?;
        let environment = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
        let environment = String::from_utf8_lossy(&environment).into_owned();
        return Some((parent.trim().parse().ok()?, environment));
    }
    let arguments = ["-eww", "-o", "ppid=", "-o", "command=", "-p", &pid.to_string()];
    let line = Tool::named("ps").run(&arguments, "").ok()?;
    Some((line.split_whitespace().next()?.parse().ok()?, line))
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
        assert_eq!(
            shown(from_sockets(listing.lines().filter_map(Listener::parse).collect())),
            "[::]:2222 0.0.0.0:22 "
        );
    }
}
