//! Open connections on Linux: ss lists this network namespace's, and `ss -K` ends them. conntrack
//! knows those that go on to a container.

use super::{both, by_client, choose, Endpoints, Process};
use crate::base::network::Network;
use crate::base::time::{Millis, MINUTE};
use crate::firewall::refusal::{tolerate, Outcome, Refusal};
use crate::firewall::tool::Tool;
use crate::firewall::Cut;
use crate::sys;
use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirEntry};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};

/// The kernel takes a filter of at most 64 KiB.
const CONDITIONS_IN_A_CALL: usize = 512;
/// An older process is a session, and does not wait for a password.
const LONGEST_LOGIN: Millis = 10 * MINUTE;
/// The unit of the times in /proc.
const TICK: Millis = 10;

/// Runs ss on the open sockets that meet any of the conditions, and gives each with its inode. With
/// no condition ss would take every socket, so it is not run.
fn run(flags: &str, conditions: &[String]) -> Outcome<BTreeMap<Endpoints, Option<u64>>> {
    let mut found = BTreeMap::new();
    for some in conditions.chunks(CONDITIONS_IN_A_CALL) {
        let filter = format!("( {} )", some.join(" or "));
        let arguments = [flags, "state", "established", "state", "close-wait", &filter];
        found.extend(Tool::named("ss").run(&arguments, "")?.lines().filter_map(row));
    }
    Ok(found)
}

fn row(line: &str) -> Option<(Endpoints, Option<u64>)> {
    let mut words = line.split_whitespace().skip(3);
    let endpoints = Endpoints::parse(words.next()?, words.next()?)?;
    Some((endpoints, words.find_map(|word| word.strip_prefix("ino:")?.parse().ok())))
}

fn socket_inodes(pid: u32) -> io::Result<BTreeSet<u64>> {
    let mut inodes = BTreeSet::new();
    for file in fs::read_dir(format!("/proc/{pid}/fd"))? {
        let target = match file?.path().read_link() {
            Err(cause) if cause.kind() == ErrorKind::NotFound => continue,
            target => target?,
        };
        let number = target.to_str().and_then(|it| it.strip_prefix("socket:[")?.strip_suffix(']'));
        inodes.extend(number.and_then(|it| it.parse::<u64>().ok()));
    }
    Ok(inodes)
}

/// ss exits with 0 even if the kernel closes nothing, so the sockets that it did not print are
/// looked for again.
pub fn close_sockets(chosen: &BTreeSet<Endpoints>) -> Outcome {
    let condition = |it: &Endpoints| format!("( src {} and dst {} )", it.local, it.peer);
    let ended = run("-Knt", &Vec::from_iter(chosen.iter().map(condition)))?;
    let others = chosen.iter().filter(|it| !ended.contains_key(it));
    if run("-nt", &Vec::from_iter(others.map(condition)))?.is_empty() {
        return Ok(());
    }
    Err(Refusal::general("ss -K leaves sockets open"))
}

/// Also gives the clients' ends that nothing else may cut: those whose connection it has closed, and
/// those that several connections share.
pub fn cut(cuts: &[Cut]) -> (Outcome, BTreeSet<SocketAddr>) {
    let addresses: BTreeSet<IpAddr> = cuts.iter().map(|cut| cut.connection.address).collect();
    let condition = |address: &IpAddr| match address {
        IpAddr::V4(_) => format!("dst {address}"),
        IpAddr::V6(_) => format!("dst [{address}]"),
    };
    let listing = run("-ent", &Vec::from_iter(addresses.iter().map(condition)));
    let sockets = listing.clone().unwrap_or_default();
    let open: Vec<Endpoints> = sockets.keys().cloned().chain(translated(&addresses)).collect();
    let by_inode = by_inode(&sockets);
    let (mut chosen, outcome) = choose(cuts, &open, |pid| held_by(pid, &by_inode));
    chosen.retain(|it| sockets.contains_key(it));
    let closed = close_sockets(&chosen);
    let shared = by_client(&open).into_iter().filter(|it| it.1.len() > 1).map(|it| it.0);
    let ended = chosen.iter().filter(|_| closed.is_ok()).map(Endpoints::client);
    let settled = shared.chain(ended).collect();
    (listing.and(closed).and(outcome), settled)
}

/// The connections from these addresses whose destination is translated, as to a container's
/// published port. Each has the local end that answers it. Without conntrack none is seen.
fn translated(addresses: &BTreeSet<IpAddr>) -> Vec<Endpoints> {
    let families: BTreeSet<&str> = addresses.iter().copied().map(family).collect();
    let list = |family: &str| {
        let arguments = ["-L", "-f", family, "-p", "tcp", "--state", "ESTABLISHED", "--dst-nat"];
        Tool::named("conntrack").run(&arguments, "").unwrap_or_default()
    };
    let listing: String = families.into_iter().filter(|it| may_forward(it)).map(list).collect();
    listing.lines().filter_map(flow).filter(|it| addresses.contains(&it.peer.ip())).collect()
}

/// A host that forwards nothing is spared the listing, for which the kernel walks its whole table:
/// that can hold a core for 15 ms, however few connections there are.
fn may_forward(family: &str) -> bool {
    let is_off = |it: DirEntry| fs::read(it.path().join("forwarding")).is_ok_and(|it| it == b"0\n");
    let interfaces = fs::read_dir(format!("/proc/sys/net/{family}/conf"));
    !interfaces.is_ok_and(|mut all| all.all(|it| it.is_ok_and(is_off)))
}

/// conntrack prints the client's direction, and then the reply's.
fn flow(row: &str) -> Option<Endpoints> {
    let value = |key, nth| row.split(' ').filter_map(|word| word.strip_prefix(key)).nth(nth);
    let source = |nth: usize| Some(format!("{}:{}", value("src=", nth)?, value("sport=", nth)?));
    Endpoints::parse(&source(1)?, &source(0)?)
}

fn family(address: IpAddr) -> &'static str {
    if address.is_ipv6() {
        "ipv6"
    } else {
        "ipv4"
    }
}

/// Deleting the conntrack entry makes the rules apply to the connection's next packet, but a rule
/// that drops only SYNs would let that pass. So the local socket is closed too.
pub fn kill(network: Network) -> Outcome {
    let (source, family) = (network.to_string(), family(network.address()));
    let peer = if network.is_ipv6() { format!("[{source}]") } else { source.clone() };
    let forgotten = Tool::named("conntrack").run(&["-D", "-f", family, "-s", &source], "");
    let closed = Tool::named("ss").run(&["-K", "-n", "-t", "dst", &peer], "");
    both(tolerate(forgotten, &[" 0 flow entries"]), closed.map(drop))
}

fn held_by(pid: u32, by_inode: &BTreeMap<u64, &Endpoints>) -> Outcome<Vec<Endpoints>> {
    match socket_inodes(pid) {
        Ok(inodes) => {
            Ok(inodes.iter().filter_map(|it| by_inode.get(it).copied()).cloned().collect())
        }
        Err(cause) if cause.kind() == ErrorKind::PermissionDenied => {
            Err(Refusal::general(format!("cannot see the sockets of process {pid}")))
        }
        // The process has ended.
        Err(_) => Ok(Vec::new()),
    }
}

fn by_inode(open: &BTreeMap<Endpoints, Option<u64>>) -> BTreeMap<u64, &Endpoints> {
    open.iter().filter_map(|(endpoints, &inode)| Some((inode?, endpoints))).collect()
}

/// Gives a way to look processes up that runs ss at most once. An old process is taken to hold
/// nothing: a container numbers its processes by itself, so the pid in one of its lines may be that
/// of someone's session on this host.
pub fn young_processes() -> impl Fn(u32) -> Outcome<Process> {
    let open = LazyCell::new(|| run("-ent", &["sport > :0".to_owned()]));
    move |pid| {
        let Some(name) = name_if_young(pid) else { return Ok(Process::default()) };
        let open = open.as_ref().map_err(Refusal::clone)?;
        Ok(Process { name, sockets: held_by(pid, &by_inode(open))? })
    }
}

fn name_if_young(pid: u32) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let (name, fields) = status.split_once('(')?.1.rsplit_once(')')?;
    let started: Millis = fields.split_whitespace().nth(19)?.parse().ok()?;
    (sys::uptime() - started.saturating_mul(TICK) < LONGEST_LOGIN).then(|| name.to_owned())
}
