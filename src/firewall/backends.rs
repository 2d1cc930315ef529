//! Makes the back end for the firewall that is named, and has its rules read by a child process.
//!
//! The child is this program again. It gets the firewall on its stdin, and prints one word for how
//! its job went, and then the result or the refusal.

use super::connections::Cutter;
use super::ipfw::{IpfwRule, IpfwTable};
use super::ipset::Ipset;
use super::nft::Nft;
use super::npf::Npf;
use super::pf::Pf;
use super::recent::Recent;
use super::refusal::{Outcome, Refusal};
use super::target::{Firewall, Target};
use super::tool::{self, Tool};
use super::{Abilities, Backend, Entry};
use crate::base::error::Error;
use crate::base::fault::{Fault, INSPECTED};
use crate::base::network::Network;
use crate::base::text::printable;
use std::io::{self, Read, Write};

/// How much of a child's report is believed: so many faults, and so many bytes of each text.
const FAULT_LIMIT: usize = 16;
const TEXT_LIMIT: usize = 800;
const DESCRIPTION_LIMIT: u64 = 1 << 16;

impl Firewall {
    /// The same firewall without its `FLUSH` helper, which only a starting filter may run.
    pub fn without_flush(&self) -> Self {
        let mut firewall = self.clone();
        if let Target::Helpers(helpers) = &mut firewall.target {
            helpers.flush = None;
        }
        firewall
    }

    /// The tool that is given, as this user runs it, or else the firewall's usual one.
    pub fn tool(&self) -> Tool {
        let usual = match self.target {
            Target::Pf(_) => "pfctl",
            Target::IpfwRule(_) | Target::IpfwTable(_) => "ipfw",
            Target::Npf(_) => "npfctl",
            Target::Ipset(_) => "ipset",
            Target::Nft(_) => "nft",
            Target::Recent(_) | Target::Helpers(_) | Target::Absent => "",
        };
        self.tool.as_ref().map_or_else(|| Tool::named(usual), Tool::as_needed)
    }

    pub fn backend(&self) -> Box<dyn Backend> {
        let tool = self.tool();
        match self.target.clone() {
            Target::Pf(table) => Box::new(Pf { tool, table }),
            Target::IpfwRule(number) => Box::new(IpfwRule { tool, number }),
            Target::IpfwTable(table) => Box::new(IpfwTable { tool, table }),
            Target::Npf(table) => Box::new(Npf { tool, table }),
            Target::Ipset(name) => Box::new(Ipset::new(tool, &name)),
            Target::Nft(table) => Box::new(Nft::new(self, table)),
            Target::Recent(list) => Box::new(Recent::new(&list)),
            Target::Helpers(helpers) => Box::new(helpers),
            Target::Absent => Box::new(Absent),
        }
    }

    pub fn cutter(&self) -> Option<Cutter> {
        self.backend().cutter()
    }

    /// What keeps a block from working, by the short inspection of the firewall's rules.
    pub fn inspect(&self) -> Vec<Fault> {
        // Neither helpers nor a collector have rules that could be read.
        if self.target.flag().is_none() {
            return Vec::new();
        }
        let faults = self.ask_child("check", &[]).and_then(|report| {
            faults_in(&report).ok_or_else(|| Refusal::general("its report cannot be read"))
        });
        faults.unwrap_or_else(|Refusal { words, .. }| {
            let fix = "run -check, and restart rlockout if that finds nothing";
            vec![Fault::new("rules", &format!("cannot inspect the firewall: {words}; {fix}"))]
        })
    }

    /// Gives the result of the job that a child in this role passes to `serve_parent`.
    pub(super) fn ask_child(&self, role: &str, arguments: &[String]) -> Outcome<String> {
        let answer = tool::run_own_program(role, arguments, &self.describe())?;
        let (verdict, rest) = answer.split_once('\n').unwrap_or_default();
        let words = || printable(rest.as_bytes(), TEXT_LIMIT);
        match verdict {
            "done" => Ok(rest.to_owned()),
            "refused" => Err(Refusal::new(words())),
            "failed" => Err(Refusal::general(words())),
            _ => Err(Refusal::general("rlockout: the answer of its child cannot be read")),
        }
    }

    /// The fields are parted by NULs, which no path holds.
    fn describe(&self) -> String {
        let (flag, value) = self.target.flag().unwrap_or_default();
        let Self { kills, cuts, prefixes: (ipv4, ipv6), .. } = self;
        let tool = self.tool();
        let tool = [&[tool.program.display().to_string()], tool.arguments()].concat().join("\0");
        format!("{flag}\0{value}\0{kills}\0{cuts}\0{ipv4}\0{ipv6}\0{tool}")
    }

    fn from_description(text: &str) -> Option<Self> {
        let fields: Vec<&str> = text.split('\0').collect();
        let [flag, value, kills, cuts, ipv4, ipv6, program, ref arguments @ ..] = fields[..] else {
            return None;
        };
        Some(Self {
            target: Target::parse(flag, value).ok()?,
            tool: Some(Tool::new(program, arguments)),
            kills: kills.parse().ok()?,
            cuts: cuts.parse().ok()?,
            prefixes: (ipv4.parse().ok()?, ipv6.parse().ok()?),
        })
    }
}

/// The child's side of `Firewall::ask_child`.
pub fn serve_parent(job: impl FnOnce(&Firewall) -> Outcome<String>) -> Result<(), Error> {
    let text = io::read_to_string(io::stdin().take(DESCRIPTION_LIMIT)).unwrap_or_default();
    let firewall = Firewall::from_description(&text)
        .ok_or_else(|| Error::usage("this child needs a firewall on its standard input"))?;
    let answer = match job(&firewall) {
        Ok(result) => format!("done\n{result}"),
        Err(refusal) if refusal.is_general => format!("failed\n{}", refusal.words),
        Err(refusal) => format!("refused\n{}", refusal.words),
    };
    io::stdout().write_all(answer.as_bytes()).and(io::stdout().flush()).map_err(Error::system)
}

/// Reads an inspection's report, which has a fault on each line.
fn faults_in(report: &str) -> Option<Vec<Fault>> {
    let fault = |line: &str| {
        let Fault { kind, cause, fix } = Fault::from_line(line)?;
        let [cause, fix] = [cause, fix].map(|text| printable(text.as_bytes(), TEXT_LIMIT));
        INSPECTED.contains(&&*kind).then_some(Fault { kind, cause, fix })
    };
    report.lines().take(FAULT_LIMIT).map(fault).collect()
}

/// No firewall at all, for a collector whose decisions are carried out on other hosts.
struct Absent;

impl Backend for Absent {
    fn abilities(&self) -> Abilities {
        Abilities { lists: false, ..Abilities::ALL }
    }

    fn add(&mut self, _entries: &[Entry]) -> Outcome {
        Ok(())
    }

    fn remove(&mut self, _networks: &[Network]) -> Outcome {
        Ok(())
    }

    fn cutter(&self) -> Option<Cutter> {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn firewall(flag: &str) -> Firewall {
        Firewall {
            target: Target::parse(flag, if flag == "ipfw" { "40" } else { "lockout" }).unwrap(),
            tool: Some(Tool::new("/opt/my tools/run", &["-n", "x"])),
            kills: true,
            cuts: false,
            prefixes: (24, 48),
        }
    }

    #[test]
    fn a_child_gets_the_same_firewall() {
        for firewall in ["pf", "ipfw", "ipfwtbl", "npf", "ipset", "nft", "recent"].map(firewall) {
            assert_eq!(Firewall::from_description(&firewall.describe()), Some(firewall));
        }
        assert_eq!(
            Firewall::from_description("pf\0lock;out\0true\0true\u{0}32\u{0}64\0pfctl"),
            None
        );
    }

    #[test]
    fn a_childs_report_is_read_as_a_strangers() {
        let line = format!("rules\ta\x1b[2J\rb\t{}\n", "x".repeat(100_000));
        let faults = faults_in(&line.repeat(100)).unwrap();
        assert_eq!((faults.len(), &*faults[0].cause), (FAULT_LIMIT, "a?[2J b"));
        assert!(faults[0].fix.len() <= TEXT_LIMIT + "...".len());
        for report in ["reader\ta\tb", "rules\ta", "\n"] {
            assert_eq!(faults_in(report), None, "{report}");
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn a_few_networks_are_told_as_the_whole_listing_tells_them() {
        use std::process::{Command, Stdio};
        let script = "nft 'add table inet lockout
                add set inet lockout host4 { type ipv4_addr; elements = { 192.0.2.1, 192.0.2.9 }; }
                add set inet lockout net6_64 { type ipv6_addr; elements = { 2001:db8:1:: }; }'
            ipset create lockout hash:net; ipset add lockout 192.0.2.1; ipset add lockout 192.0.2.9
            ipset create lockout6 hash:net family inet6; ipset add lockout6 2001:db8:1::/64
            echo; exec cat";
        let mut unshare = Command::new("unshare");
        unshare.args(["--net", "sh", "-ec", script]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut holder = unshare.spawn().unwrap();
        holder.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();

        let held = ["192.0.2.1", "2001:db8:1::/64"].map(|it| it.parse::<Network>().unwrap());
        let others = (0..250).map(|it| format!("203.0.113.{it}"));
        let others = others.chain(["192.0.2.0/24", "2001:db8:2::/64"].map(str::to_owned));
        let asked: Vec<Network> =
            others.map(|it| it.parse().unwrap()).chain(held).chain(held).collect();
        for flag in ["nft", "ipset"] {
            let tool = Tool::new("nsenter", &["--net", "--target", &holder.id().to_string(), flag]);
            let backend = Firewall { tool: Some(tool), ..firewall(flag) }.backend();
            let (some, all) = (backend.list_among(&asked).unwrap(), backend.list().unwrap());
            assert!(some.is_partial && !all.is_partial && all.entries.len() == 3, "{flag}");
            assert_eq!((some.entries, &some.id), (held.into(), &all.id), "{flag}");
            assert_eq!(backend.list_among(&[]).unwrap().id, all.id, "{flag}");
        }
        drop(holder.stdin.take());
        holder.wait().unwrap();
    }

    /// A binary of unit tests has no program to run as a child.
    #[test]
    fn a_child_that_cannot_run_is_a_fault() {
        let faults = firewall("pf").inspect();
        assert!(faults.len() == 1 && faults[0].cause.starts_with("cannot inspect"), "{faults:?}");
    }
}
