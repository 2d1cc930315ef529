//! Ends single connections on Linux, with `ss -K`. It reaches only this network namespace.

use super::refusal::{Outcome, Refusal};
use super::sockets::{choose, Ends};
use super::tool::Tool;
use super::Cut;
use crate::base::sorting::tree_of;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, TcpListener, TcpStream};

/// The kernel takes a filter of at most 64 KiB.
const CONDITIONS_IN_A_CALL: usize = 512;

/// The open sockets that meet any of the conditions, by their inodes. With no condition ss would
/// take every socket, so it is not run.
fn run(flags: &str, conditions: &[String]) -> Outcome<BTreeMap<Ends, Option<u64>>> {
    let mut found = BTreeMap::new();
    for some in conditions.chunks(CONDITIONS_IN_A_CALL) {
        let filter = format!("( {} )", some.join(" or "));
        let arguments = [flags, "state", "established", "state", "close-wait", &filter];
        found.extend(Tool::named("ss").run(&arguments, "")?.lines().filter_map(row));
    }
    Ok(found)
}

fn row(line: &str) -> Option<(Ends, Option<u64>)> {
    let mut words = line.split_whitespace().skip(3);
    let ends = Ends::parse(words.next()?, words.next()?)?;
    Some((ends, words.find_map(|word| word.strip_prefix("ino:")?.parse().ok())))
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

/// ss prints what it has ended. It exits with 0 even if the kernel would end nothing.
fn end(chosen: &BTreeSet<Ends>) -> Outcome {
    let condition = |it: &Ends| format!("( src {} and dst {} )", it.local, it.peer);
    let ended = run("-Knt", &Vec::from_iter(chosen.iter().map(condition)))?;
    let others = chosen.iter().filter(|it| !ended.contains_key(it));
    if run("-nt", &Vec::from_iter(others.map(condition)))?.is_empty() {
        return Ok(());
    }
    Err(Refusal { words: "ss -K leaves sockets open".to_owned(), is_general: true })
}

pub fn cut(cuts: &[Cut]) -> Outcome {
    let addresses: BTreeSet<IpAddr> = tree_of(cuts.iter().map(|cut| cut.connection.address));
    let condition = |address: &IpAddr| match address {
        IpAddr::V4(_) => format!("dst {address}"),
        IpAddr::V6(_) => format!("dst [{address}]"),
    };
    let open = run("-ent", &Vec::from_iter(addresses.iter().map(condition)))?;
    let by_inode: BTreeMap<u64, Ends> =
        tree_of(open.iter().filter_map(|(&ends, &inode)| Some((inode?, ends))));
    let held_by = |pid: u32| match socket_inodes(pid) {
        Ok(inodes) => Ok(inodes.iter().filter_map(|it| by_inode.get(it).copied()).collect()),
        Err(cause) if cause.kind() == ErrorKind::PermissionDenied => Err(Refusal {
            words: format!("cannot see the sockets of process {pid}"),
            is_general: true,
        }),
        // The process has ended.
        Err(_) => Ok(Vec::new()),
    };
    let (chosen, outcome) = choose(cuts, &Vec::from_iter(open.into_keys()), held_by);
    end(&chosen).and(outcome)
}

/// Says how connections will be ended. Only trying tells whether the kernel can, so this ends a
/// connection of its own.
pub fn probe() -> Outcome<&'static str> {
    let connect = || {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let stream = TcpStream::connect(listener.local_addr()?)?;
        let ends = Ends { local: stream.local_addr()?, peer: stream.peer_addr()? };
        io::Result::Ok((ends, listener, stream))
    };
    let (ends, _listener, _stream) = connect().map_err(|cause| Refusal {
        words: format!("cannot try ss -K on the loopback interface: {cause}"),
        is_general: true,
    })?;
    end(&[ends].into()).map(|()| "ss -K, outside containers")
}
