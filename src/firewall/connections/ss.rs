//! Open connections on Linux: ss lists them, and `ss -K` ends them. It reaches only this network namespace.

use super::sockets::{choose, Endpoints, Process};
use crate::base::time::{Millis, MINUTE};
use crate::firewall::refusal::{Outcome, Refusal};
use crate::firewall::tool::Tool;
use crate::firewall::Cut;
use crate::sys;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, TcpListener, TcpStream};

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
    for file in std::fs::read_dir(format!("/proc/{pid}/fd"))? {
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
fn close_sockets(chosen: &BTreeSet<Endpoints>) -> Outcome {
    let condition = |it: &Endpoints| format!("( src {} and dst {} )", it.local, it.peer);
    let ended = run("-Knt", &Vec::from_iter(chosen.iter().map(condition)))?;
    let others = chosen.iter().filter(|it| !ended.contains_key(it));
    if run("-nt", &Vec::from_iter(others.map(condition)))?.is_empty() {
        return Ok(());
    }
    Err(Refusal::general("ss -K leaves sockets open"))
}

pub fn cut(cuts: &[Cut]) -> Outcome {
    let addresses: BTreeSet<IpAddr> = cuts.iter().map(|cut| cut.connection.address).collect();
    let condition = |address: &IpAddr| match address {
        IpAddr::V4(_) => format!("dst {address}"),
        IpAddr::V6(_) => format!("dst [{address}]"),
    };
    let open = run("-ent", &Vec::from_iter(addresses.iter().map(condition)))?;
    let by_inode = by_inode(&open);
    let (chosen, outcome) =
        choose(cuts, &Vec::from_iter(open.keys().cloned()), |pid| held_by(pid, &by_inode));
    close_sockets(&chosen).and(outcome)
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

/// An old process is taken to hold nothing. A container numbers its processes by itself, so the pid
/// in one of its lines may be that of someone's session on this host.
pub fn young_process(pid: u32) -> Outcome<Process> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let name_if_young = || {
        let (name, fields) = status.split_once('(')?.1.rsplit_once(')')?;
        let started: Millis = fields.split_whitespace().nth(19)?.parse().ok()?;
        (sys::uptime() - started.saturating_mul(TICK) < LONGEST_LOGIN).then(|| name.to_owned())
    };
    let Some(name) = name_if_young() else { return Ok(Process::default()) };
    let open = run("-ent", &["sport > :0".to_owned()])?;
    Ok(Process { name, sockets: held_by(pid, &by_inode(&open))? })
}

pub fn sees_processes() -> bool {
    Tool::named("ss").path().is_some() && sys::may_trace(std::process::id())
}

/// Names the method of cutting, if it works. Only a trial tells whether the kernel can close
/// sockets, so this closes a connection of its own.
pub fn test() -> Outcome<&'static str> {
    let connect = || {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let stream = TcpStream::connect(listener.local_addr()?)?;
        let endpoints =
            Endpoints { local: stream.local_addr()?, peer: stream.peer_addr()?, zone: None };
        io::Result::Ok((endpoints, listener, stream))
    };
    let (endpoints, _listener, _stream) = connect().map_err(|cause| {
        Refusal::general(format!("cannot try ss -K on the loopback interface: {cause}"))
    })?;
    close_sockets(&[endpoints].into()).map(|()| "ss -K, outside containers")
}
