//! Inspects the firewall: whether its table exists and has room, and whether its rules would keep
//! out what is in it. Nothing is changed.
//!
//! `-check` makes the full inspection. A filter has a child make a short one, which leaves out the
//! ports that the rules cover and whether connections can be cut.

pub mod arrivals;
mod chains;
pub mod coverage;
pub mod first_match;
pub mod ipfw;
pub mod iptables;
pub mod nft;
mod pf;
pub mod pf_rules;
#[cfg(test)]
mod recorded_tests;

use super::expiry::Expiry;
use super::{Finding, Grade};
use crate::base::error::Error;
use crate::base::fault::Fault;
use crate::base::network::Network;
use crate::firewall::backends::serve_parent;
use crate::firewall::connections::{ss, Cutter, Endpoints};
use crate::firewall::explain;
use crate::firewall::refusal::{Outcome, Refusal};
use crate::firewall::target::{Firewall, Target};
use crate::firewall::tool::Tool;
use crate::report::messages;
use coverage::{Match, NewConnection};
use std::io;
use std::net::{IpAddr, Ipv4Addr, TcpListener, TcpStream};

const RUN_BY_HAND: &str = "run the tool by hand to see why";
/// A table is asked whether it would take one of these, for IPv4 and for IPv6. They are reserved, and
/// so are in no table already.
const TRIAL_ADDRESSES: [&str; 2] = ["240.0.0.1", "100::1"];

/// The work of the child that `Firewall::inspect` starts.
pub fn serve() -> Result<(), Error> {
    let line = |finding: &Finding| {
        let (kind, start) = match (finding.kind, finding.grade) {
            (Some(kind), _) => (kind, ""),
            (None, Grade::Failure) => ("rules", NOT_PROTECTING),
            (None, _) => return None,
        };
        Some(Fault::new(kind, &format!("{start}{}", finding.text)).to_line() + "\n")
    };
    serve_parent(|firewall| {
        Ok(Inspection::of(firewall, Vec::new()).findings.iter().filter_map(line).collect())
    })
}

/// What a filter says before a failure of the firewall's rules.
pub const NOT_PROTECTING: &str = "not protecting: ";

#[derive(Default)]
pub struct Inspection<'a> {
    pub findings: Vec<Finding>,
    pub expiry: Expiry,
    /// The tool has answered, so this user may drive the firewall.
    pub has_privilege: bool,
    /// The entries that pf lists after a `!`.
    pub negated: Vec<Network>,
    /// The connections that the rules must cover, those of one port and family together. With none,
    /// this is the short inspection.
    connections: Vec<NewConnection<'a>>,
}

impl<'a> Inspection<'a> {
    /// The inspection stops at the first question that the tool refuses to answer.
    pub fn of(firewall: &Firewall, connections: Vec<NewConnection<'a>>) -> Self {
        let mut inspection = Self { connections, ..Self::default() };
        if let Err(refusal) = inspection.ask(firewall) {
            let cause = explain(&*firewall.backend(), &refusal, RUN_BY_HAND);
            inspection.add(Finding::failure(format!("cannot ask the firewall: {cause}")));
        }
        inspection
    }

    fn ask(&mut self, firewall: &Firewall) -> Outcome {
        let mut nft_resets = false;
        match &firewall.target {
            Target::Pf(table) => pf::inspect(firewall, table.as_str(), self)?,
            Target::Npf(table) => pf::inspect_npf(firewall, table.as_str(), self)?,
            Target::IpfwTable(table) => ipfw::inspect_table(firewall, table.as_str(), self)?,
            Target::IpfwRule(number) => ipfw::inspect_number(&firewall.tool(), *number, self)?,
            Target::Ipset(name) => iptables::inspect_ipset(&firewall.tool(), name.as_str(), self)?,
            Target::Recent(list) => iptables::inspect_recent(list, self),
            Target::Nft(table) => nft_resets = nft::inspect(firewall, table.as_str(), self)?,
            // The settings have already checked that the helpers exist and are executable.
            Target::Helpers(helpers) => self.add(Finding::warning(format!(
                "cannot tell what {} does to the firewall; try it by hand",
                helpers.block.program.display()
            ))),
            Target::Absent => {}
        }
        if firewall.cuts && !self.is_short() {
            self.findings.extend(try_cuts(firewall, nft_resets));
        }
        Ok(())
    }

    fn is_short(&self) -> bool {
        self.connections.is_empty()
    }

    fn add(&mut self, finding: Finding) {
        self.findings.push(finding);
    }

    /// Adds `good` as ok if the condition holds, and otherwise `bad` as a failure.
    fn require(&mut self, holds: bool, good: impl Into<String>, bad: impl Into<String>) {
        self.add(if holds { Finding::ok(good) } else { Finding::failure(bad) });
    }

    fn tool_works(&mut self, tool: &Tool) {
        self.has_privilege = true;
        self.add(Finding::ok(format!("{} runs, with enough privilege", tool.program.display())));
    }

    /// Adds findings on which connections the rules cover. `covers` gives None for a connection whose fault
    /// has been reported already.
    fn coverage(
        &mut self,
        covers: &dyn Fn(NewConnection) -> Option<Match>,
        fix: &dyn Fn(NewConnection) -> String,
    ) {
        let mut covered = Vec::new();
        let is_same_service =
            |a: &NewConnection, b: &NewConnection| (a.port, a.is_ipv6) == (b.port, b.is_ipv6);
        for ways in self.connections.chunk_by(is_same_service) {
            let answers = || ways.iter().filter_map(|&it| Some((covers(it)?, it)));
            let Some((worst, connection)) = answers().min_by_key(|it| it.0) else { continue };
            let mut what =
                format!("{}{}", connection.family(), connection.port_after(" to sshd's port "));
            let (grade, fault) = match worst {
                Match::Yes => {
                    covered.push(what);
                    continue;
                }
                Match::Unknown => (Grade::Warning, "cannot tell whether a rule covers"),
                Match::No => (grade_of_gap(connection.is_ipv6), "no rule covers"),
            };
            if let Some(arrival) = connection.arrival.filter(|_| answers().any(|it| it.0 > worst)) {
                what += &format!(" on {}", arrival.interface);
                what.extend(arrival.destination.map(|address| format!(" at {address}")));
            }
            self.findings.push(Finding::new(grade, format!("{fault} {what}; {}", fix(connection))));
        }
        if !covered.is_empty() {
            self.add(Finding::ok(format!("rules cover {}", covered.join(", "))));
        }
    }
}

/// A gap in the rules for IPv6 is only a warning on a host that has no public IPv6 address.
fn grade_of_gap(is_ipv6: bool) -> Grade {
    let is_public = |it: &IpAddr| matches!(it, IpAddr::V6(it) if it.segments()[0] >> 13 == 1);
    if !is_ipv6 || crate::sys::own_addresses().is_ok_and(|own| own.iter().any(is_public)) {
        Grade::Failure
    } else {
        Grade::Warning
    }
}

/// Reports how a block cuts, or why it cannot. Blocks work without cuts, so that is only a warning.
fn try_cuts(firewall: &Firewall, nft_resets: bool) -> Option<Finding> {
    Some(match (try_cutter(&firewall.cutter()?), nft_resets) {
        (Ok(_), true) => cuts_with("nftables"),
        (Err(_), true) => cuts_with("nftables, where the log gives their port"),
        (Ok(method), false) => cuts_with(method),
        (Err(refusal), false) => {
            let cause = explain(&*firewall.backend(), &refusal, RUN_BY_HAND);
            Finding::warning(messages::cannot_cut(&cause)).of_kind("cuts")
        }
    })
}

fn cuts_with(method: &str) -> Finding {
    Finding::ok(format!("a block ends failed connections with {method}"))
}

/// Names the method of cutting, if it works.
fn try_cutter(cutter: &Cutter) -> Outcome<&'static str> {
    let Cutter::Tcpdrop(tcpdrop) = cutter else {
        return try_ss().map(|()| "ss -K, outside containers");
    };
    // Anyone may list connections. Dropping one that cannot exist takes the privilege of any drop.
    tcpdrop.list(false)?;
    tcpdrop.drop_all(Endpoints::parse("127.0.0.1:1", "127.0.0.1:1"))?;
    Ok(match tcpdrop.processes()(1) {
        Ok(_) => "tcpdrop",
        Err(_) => "tcpdrop, where the log gives their port",
    })
}

/// Only a trial tells whether the kernel can close sockets, so this closes a connection of its own.
fn try_ss() -> Outcome {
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
    ss::close_sockets(&[endpoints].into())
}
