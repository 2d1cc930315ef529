//! Finds what must never be blocked: this host's addresses, its gateways, and ignored names.
//!
//! Strangers write DNS answers, and on a shared link routes too. So a child without privileges
//! reads both. It is asked in one line, and answers in one: `+` and addresses, or `-` and a cause.

use crate::base::network::{is_internal, parse_address, Network};
use crate::base::text::printable;
use crate::base::threads;
use crate::base::time::{duration, Millis, SECOND};
use crate::firewall::tool::Tool;
use crate::ledger::exempt::Exempt;
use crate::ledger::policy::Policy;
use crate::sys::{self, Interest, OwnChild, User};
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, ToSocketAddrs};
use std::os::fd::{AsFd, OwnedFd};

/// The most addresses that a name, or the gateways, can make exempt.
const ADDRESS_LIMIT: usize = 64;
/// A resolver takes 30 seconds to give up on three silent servers.
const ANSWER_TIME: Millis = 40 * SECOND;
/// Room for the addresses of a host that has some tens of thousands.
const ANSWER_LIMIT: usize = 1 << 20;
const BAD_ANSWER: &str = "the lookup sent a bad answer";

type Addresses = Result<Vec<IpAddr>, String>;

/// Resolves each name into sorted addresses. An error is a warning that is ready to log.
pub fn addresses_of(names: &[String], user: User) -> Vec<Addresses> {
    let mut resolver = Resolver::new(user);
    names.iter().map(|name| resolver.addresses_of(name)).collect()
}

/// The default gateways, sorted. The error is a warning that is ready to log.
pub fn default_gateways(user: User) -> Addresses {
    Resolver::new(user).default_gateways()
}

/// Looks up who is never blocked, with a warning for each answer that is missing. This is for a
/// short command, since an owner refreshes its own list.
pub fn exempt(policy: &Policy, user: User) -> (Exempt, Vec<String>) {
    Resolver::new(user).exempt(policy)
}

/// Asks the child. It starts one at the first question, and again after one has failed.
pub struct Resolver {
    user: User,
    child: Option<(File, OwnChild)>,
}

impl Resolver {
    pub fn new(user: User) -> Self {
        Self { user, child: None }
    }

    pub fn exempt(&mut self, policy: &Policy) -> (Exempt, Vec<String>) {
        let mut warnings = Vec::new();
        let mut or_warn = |it: Addresses| it.map_err(|it| warnings.push(it)).unwrap_or_default();
        let named = policy.ignored_names.iter().flat_map(|name| or_warn(self.addresses_of(name)));
        let ignored = policy.ignored.iter().copied().chain(named.map(Network::host)).collect();
        let gateways = or_warn(self.default_gateways());
        (Exempt { ignored, own_addresses: own_addresses().unwrap_or_default(), gateways }, warnings)
    }

    pub fn own_addresses(&mut self) -> Addresses {
        self.ask("own")
    }

    fn addresses_of(&mut self, name: &str) -> Addresses {
        let answer = self.ask(&format!("name {name}"));
        answer.map(sorted).map_err(|cause| format!("IGNORE: cannot resolve {name}: {cause}"))
    }

    fn default_gateways(&mut self) -> Addresses {
        let answer = self.ask("gateways");
        answer.map(sorted).map_err(|cause| format!("cannot find the default gateways: {cause}"))
    }

    fn ask(&mut self, question: &str) -> Addresses {
        let start = || {
            let User { uid, gid } = self.user;
            let (child, socket) = OwnChild::start("lookup", &[uid, gid], None, Some(0))
                .map_err(|cause| format!("cannot start a lookup: {cause}"))?;
            // As a file it is written by write(2), which a sandbox allows.
            Ok::<_, String>((File::from(OwnedFd::from(socket)), child))
        };
        let (mut socket, mut child) = self.child.take().map_or_else(start, Ok)?;
        let Some(line) = exchange(&mut socket, question)? else {
            let ending = child.end().unwrap_or_else(|| "it closed its socket".to_owned());
            return Err(format!("the lookup has ended ({ending})"));
        };
        self.child = Some((socket, child));
        parse_answer(&line)
    }
}

/// Sends a question and gives the answer's line, or None if the child has ended.
fn exchange(socket: &mut File, question: &str) -> Result<Option<Vec<u8>>, String> {
    let (mut line, deadline) = (Vec::new(), sys::uptime() + ANSWER_TIME);
    if socket.write_all(format!("{question}\n").as_bytes()).is_err() {
        return Ok(None);
    }
    while !line.ends_with(b"\n") {
        let (left, mut buffer) = (deadline - sys::uptime(), [0; 4096]);
        if line.len() > ANSWER_LIMIT {
            return Err(BAD_ANSWER.to_owned());
        } else if left <= 0 {
            return Err(format!("no answer in {} seconds", ANSWER_TIME / SECOND));
        } else if sys::wait_for([Interest::Read(socket.as_fd())], Some(duration(left))) == [true] {
            let Ok(length @ 1..) = socket.read(&mut buffer) else { return Ok(None) };
            line.extend(&buffer[..length]);
        }
    }
    Ok(Some(line))
}

fn parse_answer(line: &[u8]) -> Addresses {
    let addresses = match line {
        [b'-', cause @ ..] => return Err(printable(cause, 200)),
        [b'+', list @ ..] => {
            let words = list.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
            words.map(parse_address).collect()
        }
        _ => None,
    };
    addresses.ok_or_else(|| BAD_ANSWER.to_owned())
}

fn sorted(mut addresses: Vec<IpAddr>) -> Vec<IpAddr> {
    addresses.retain(|it| !it.is_unspecified());
    addresses.sort();
    addresses.dedup();
    addresses.truncate(ADDRESS_LIMIT);
    addresses
}

/// The child's side of a `Resolver`.
pub fn run_lookups(arguments: &[OsString]) -> io::Result<()> {
    let [uid, gid] = sys::child_numbers(arguments)?;
    // Of a step that is refused, the reader or the dry run gives the warning.
    sys::give_up_privileges(User { uid, gid });
    let socket = sys::parent_socket()?;
    for question in BufReader::new(&socket).lines() {
        let (question, mut socket) = (question?, socket.try_clone()?);
        // Another thread answers, so that this one sees the parent's end while a lookup hangs.
        threads::spawn(Box::new(move || {
            let words = |all: Vec<IpAddr>| Vec::from_iter(all.iter().map(IpAddr::to_string));
            let line = match look_up(&question) {
                Ok(addresses) => format!("+{}\n", words(addresses).join(" ")),
                Err(cause) => format!("-{}\n", printable(cause.as_bytes(), 200)),
            };
            let _ = socket.write_all(line.as_bytes());
        }))?;
    }
    Ok(())
}

fn look_up(question: &str) -> Addresses {
    match question.strip_prefix("name ") {
        Some(name) => {
            let found = (name, 0).to_socket_addrs().map_err(|cause| cause.to_string())?;
            Ok(found.map(|socket| socket.ip()).collect())
        }
        None if question == "own" => own_addresses(),
        None => Ok(read_default_routes()?.iter().filter_map(|route| route.gateway).collect()),
    }
}

fn own_addresses() -> Addresses {
    sys::own_addresses().map_err(|cause| cause.to_string())
}

#[derive(Debug, PartialEq, Eq)]
pub struct DefaultRoute {
    pub interface: String,
    pub is_ipv6: bool,
    /// A point-to-point link needs none.
    pub gateway: Option<IpAddr>,
}

/// None are found where the routes cannot be read.
pub fn default_routes() -> Vec<DefaultRoute> {
    read_default_routes().unwrap_or_default()
}

/// A route that only rejects is left out.
fn read_default_routes() -> Result<Vec<DefaultRoute>, String> {
    let mut routes = Vec::new();
    if sys::IS_LINUX {
        let lines = |file: File| BufReader::new(file).lines().map_while(Result::ok);
        let ipv4 = File::open("/proc/net/route").map_err(|it| format!("/proc/net/route: {it}"))?;
        let ipv6 = File::open("/proc/net/ipv6_route").into_iter().flat_map(lines);
        // The IPv4 routes are sorted, so the default ones come first. A router may have a million.
        routes.extend(lines(ipv4).take(1024).chain(ipv6).filter_map(|line| linux_route(&line)));
    } else {
        for is_ipv6 in [false, true] {
            routes.extend(bsd_route(&ask_route(is_ipv6, "default")?, is_ipv6));
        }
    }
    routes.retain(|it| !is_internal(&it.interface) && it.interface != "*");
    Ok(routes)
}

pub fn interface_towards(address: IpAddr) -> Option<String> {
    let text = address.to_string();
    let (route, keyword) = match sys::IS_LINUX {
        true => (Tool::named("ip").run(&["route", "get", &text], "").ok()?, "dev"),
        false => (ask_route(address.is_ipv6(), &text).ok()?, "interface:"),
    };
    word_after(&route, keyword).map(str::to_owned)
}

/// Gives no text if there is no such route. Every user may ask.
fn ask_route(is_ipv6: bool, destination: &str) -> Result<String, String> {
    let family = if is_ipv6 { "-inet6" } else { "-inet" };
    match Tool::named("route").run(&["-n", "get", family, destination], "") {
        Err(refusal) if refusal.is_general => Err(refusal.words),
        outcome => Ok(outcome.unwrap_or_default()),
    }
}

fn word_after<'a>(text: &'a str, keyword: &str) -> Option<&'a str> {
    text.split_whitespace().skip_while(|word| *word != keyword).nth(1)
}

fn linux_route(route: &str) -> Option<DefaultRoute> {
    let (interface, gateway): (&str, IpAddr) = match Vec::from_iter(route.split_whitespace())[..] {
        [interface, "00000000", gateway, _, _, _, _, "00000000", ..] => {
            (interface, Ipv4Addr::from(u32::from_str_radix(gateway, 16).ok()?.to_ne_bytes()).into())
        }
        [_, "00", _, _, gateway, .., interface] if gateway.len() == 32 => {
            (interface, Ipv6Addr::from_bits(u128::from_str_radix(gateway, 16).ok()?).into())
        }
        _ => return None,
    };
    Some(DefaultRoute {
        interface: interface.to_owned(),
        is_ipv6: gateway.is_ipv6(),
        gateway: Some(gateway).filter(|it| !it.is_unspecified()),
    })
}

fn bsd_route(route: &str, is_ipv6: bool) -> Option<DefaultRoute> {
    let gateway = word_after(route, "gateway:").and_then(|it| parse_address(it.as_bytes()));
    Some(DefaultRoute { interface: word_after(route, "interface:")?.to_owned(), is_ipv6, gateway })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn by(interface: &str, gateway: &str) -> Option<DefaultRoute> {
        let (interface, is_ipv6) = (interface.to_owned(), gateway.contains(':'));
        Some(DefaultRoute { interface, is_ipv6, gateway: gateway.parse().ok() })
    }

    #[test]
    fn only_whole_addresses_and_printable_causes_are_taken_from_the_child() {
        let addresses = ["203.0.113.5", "2001:db8::5"].map(|it| it.parse().unwrap()).to_vec();
        assert_eq!(parse_answer(b"+::ffff:203.0.113.5 2001:db8::5 \n"), Ok(addresses));
        assert_eq!(parse_answer(b"+\n"), Ok(Vec::new()));
        assert_eq!(parse_answer(b"-no\x1b[0m\nname\n"), Err("no?[0m name".to_owned()));
        for bad in [&b"\n"[..], b"203.0.113.5\n", b"+203.0.113.5 0.0.0.0/0\n", b"+\xff\n"] {
            assert_eq!(parse_answer(bad), Err(BAD_ANSWER.to_owned()));
        }
    }

    /// A binary of unit tests cannot run itself as the child.
    #[test]
    fn a_child_that_cannot_run_is_an_error_and_not_an_empty_list() {
        let user = User { uid: 65534, gid: 65534 };
        assert!(default_gateways(user).unwrap_err().contains("cannot start a lookup"));
        let answers = addresses_of(&["a.test".to_owned(), "b.test".to_owned()], user);
        assert!(answers[1].as_ref().unwrap_err().starts_with("IGNORE: cannot resolve b.test: "));
    }

    #[test]
    fn only_default_routes_are_read() {
        let hex = format!("{:08X}", u32::from_ne_bytes([198, 51, 100, 1]));
        let (none, router) = ("0".repeat(32), format!("fe80{:028x}", 1));
        for (route, expected) in [
            (
                format!("eth0\t00000000\t{hex}\t0003\t0\t0\t0\t00000000\t0\t0\t0"),
                by("eth0", "198.51.100.1"),
            ),
            ("ppp0\t00000000\t00000000\t0001\t0\t0\t0\t00000000\t0\t0\t0".into(), by("ppp0", "")),
            (format!("eth0\t00000000\t{hex}\t0003\t0\t0\t0\t00000080\t0\t0\t0"), None),
            (
                format!("{none} 00 {none} 00 {router} 00000400 00000001 00000000 00000003 eth0"),
                by("eth0", "fe80::1"),
            ),
            (
                format!("{router} 40 {none} 00 {router} 00000400 00000001 00000000 00000003 eth0"),
                None,
            ),
        ] {
            assert_eq!(linux_route(&route), expected, "{route}");
        }
        let route =
            "destination: ::\n       mask: ::\n    gateway: fe80::1%em0\n  interface: em0\n";
        assert_eq!(bsd_route(route, true), by("em0", "fe80::1"));
    }
}
