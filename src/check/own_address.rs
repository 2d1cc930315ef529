//! Whether the administrator's own ssh connection comes from an address that can be blocked.

use super::filters::Filters;
use crate::base::network::{parse_address, Network};
use crate::firewall::inspection::Finding;
use crate::firewall::tool::Tool;
use crate::ledger::exempt::Exempt;
use crate::sys;
use std::fs;
use std::net::IpAddr;

const ANCESTOR_LIMIT: usize = 32;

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
pub fn finding(address: IpAddr, mut exempt: Exempt, filters: &Filters) -> Finding {
    let own = Network::host(address);
    let settings_ignore_it = exempt.protects(&own);
    let is_ignored = Finding::ok(format!("your own address, {address}, is ignored"));
    if filters.running.is_empty() && !filters.invocations.is_empty() {
        let mut invoked = filters.invocations.iter().zip(&filters.invoked_settings);
        let blocking = invoked.find(|(_, it)| !it.exempt().0.protects(&own));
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
