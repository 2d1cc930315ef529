//! The back end for ipset, which fills two sets: `NAME` for IPv4 and `NAME6` for IPv6.

use super::refusal::{optional, tolerate, Outcome, Refusal};
use super::target::TableName;
use super::tool::Tool;
use super::{Backend, Contents, Entry, Table, Timeout};
use crate::base::network::{Network, BLOCK_LIMIT};
use crate::base::time::SECOND;

const NO_SET: [&str; 1] = ["does not exist"];
pub const WHEN_FULL: &str = "create the set with a larger maxelem, or shorten the blocks";
const LONGEST_TIMEOUT: i64 = 2_147_483;

/// The options of a set. They may differ from ours if the administrator made the set.
#[derive(Clone, Copy)]
struct SetOptions {
    /// The default timeout, which is 0 for none. None if the set supports no timeouts.
    timeout: Option<i64>,
    /// The `netmask` of a `hash:ip` set, which masks each address itself.
    netmask: Option<u8>,
}

const OUR_OPTIONS: SetOptions = SetOptions { timeout: Some(86_400), netmask: None };

pub struct Ipset {
    tool: Tool,
    /// The name and options of the set for IPv4, and then of that for IPv6.
    sets: [(String, SetOptions); 2],
}

impl Ipset {
    pub fn new(tool: Tool, name: &TableName) -> Self {
        let sets = ["", "6"].map(|suffix| (format!("{}{suffix}", name.as_str()), OUR_OPTIONS));
        Self { tool, sets }
    }

    /// Each batch gets a new process, because ipset holds entries back while its input is open.
    fn restore(&self, script: &str) -> Outcome {
        self.tool.run(&["-exist", "restore"], script).map(drop)
    }

    fn ask_of_each(&self, command: &[&str]) -> Outcome<Vec<String>> {
        self.sets.iter().map(|(name, _)| self.tool.list(&[command, &[name]].concat())).collect()
    }

    fn line(&self, command: &str, network: Network, timeout: Timeout) -> String {
        let (name, options) = &self.sets[usize::from(network.is_ipv6())];
        let element = if options.netmask == Some(network.length()) {
            Network::host(network.address())
        } else {
            network
        };
        let default = options.timeout.filter(|&it| it > 0);
        match timeout.seconds(default).filter(|_| options.timeout.is_some()) {
            Some(..=0) => String::new(),
            Some(i64::MAX) => format!("{command} {name} {element} timeout 0\n"),
            Some(seconds) => {
                format!("{command} {name} {element} timeout {}\n", seconds.min(LONGEST_TIMEOUT))
            }
            None => format!("{command} {name} {element}\n"),
        }
    }
}

/// The set's header, or None if there is no such set.
pub fn header(ipset: &Tool, name: &str) -> Outcome<Option<String>> {
    optional(ipset.run(&["list", "-t", name], ""), &NO_SET)
}

pub fn option<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let options = header.lines().find_map(|line| line.strip_prefix("Header:"))?;
    options.split(' ').skip_while(|word| *word != name).nth(1)
}

fn options_of(header: &str) -> SetOptions {
    SetOptions {
        timeout: option(header, "timeout").and_then(|seconds| seconds.parse().ok()),
        netmask: option(header, "netmask").and_then(|bits| bits.parse().ok()),
    }
}

/// Makes `Table::id` from the sets' `initval`, which the kernel picks at random for each new set.
/// Before Linux 5.11 it is not shown.
fn id_of(headers: &[String]) -> String {
    headers.iter().map(|header| option(header, "initval").unwrap_or("-")).collect()
}

pub fn creation(name: &str, is_ipv6: bool) -> String {
    let family = if is_ipv6 { "inet6" } else { "inet" };
    format!("create {name} hash:net family {family} maxelem {BLOCK_LIMIT} timeout 86400")
}

impl Backend for Ipset {
    fn prepare(&mut self) -> Outcome<Table> {
        let (mut headers, mut was_lost) = (Vec::new(), false);
        for (index, is_ipv6) in [false, true].into_iter().enumerate() {
            let name = &self.sets[index].0;
            let mut found = header(&self.tool, name)?;
            if found.is_none() {
                self.restore(&(creation(name, is_ipv6) + "\n"))?;
                (found, was_lost) = (header(&self.tool, name)?, true);
            }
            self.sets[index].1 = found.as_deref().map_or(OUR_OPTIONS, options_of);
            headers.extend(found);
        }
        Ok(Table { was_lost, id: Some(id_of(&headers)) })
    }

    fn list(&self) -> Outcome<Contents> {
        let listings = self.ask_of_each(&["list"])?;
        let entries = listings.iter().flat_map(|it| Contents::from_lines(it).entries).collect();
        Ok(Contents { entries, id: Some(id_of(&listings)), ..Contents::default() })
    }

    /// ipset cannot tell a host's own entry from a wider one that holds it. Either keeps it out.
    fn list_among(&self, networks: &[Network]) -> Outcome<Contents> {
        let headers = self.ask_of_each(&["list", "-t"])?;
        let test = |network: &Network| {
            let family = usize::from(network.is_ipv6());
            let takes_networks = headers[family].contains("Type: hash:net");
            let element = if takes_networks { *network } else { Network::host(network.address()) };
            format!("test {} {element}\n", self.sets[family].0)
        };
        // `restore` would stop at the first element that is not in its set.
        let said = self.tool.ask(&["-"], &networks.iter().map(test).collect::<String>())?.stderr;
        let held = |line: &str| line.split_once(" is in set ")?.0.rsplit(' ').next()?.parse().ok();
        let held: Vec<Network> = said.lines().filter_map(held).collect();
        if held.len() + said.matches(" is NOT in set ").count() != networks.len() {
            return self.list();
        }
        let (entries, id) = (held.into_iter().collect(), Some(id_of(&headers)));
        Ok(Contents { entries, id, is_partial: true, ..Contents::default() })
    }

    fn list_for_status(&self) -> Outcome<Contents> {
        let mut contents = Contents::default();
        for (name, _) in &self.sets {
            let listing = optional(self.tool.list(&["list", name]), &NO_SET)?.unwrap_or_default();
            for mut words in listing.lines().map(str::split_whitespace) {
                let Some(network) = words.next().and_then(|it| it.parse().ok()) else { continue };
                contents.entries.insert(network);
                let timeout = words.skip_while(|word| *word != "timeout").nth(1);
                // A timeout of 0 is none.
                if let Some(seconds @ 1..) = timeout.and_then(|it| it.parse::<u32>().ok()) {
                    contents.time_left.insert(network, i64::from(seconds) * SECOND);
                }
            }
        }
        Ok(contents)
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        let line = |entry: &Entry| self.line("add", entry.network, entry.timeout);
        self.restore(&entries.iter().map(line).collect::<String>())
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        let script: String =
            networks.iter().map(|&network| self.line("del", network, Timeout::Default)).collect();
        tolerate(self.restore(&script), &NO_SET)
    }

    fn takes_only_hosts(&self, refusal: &Refusal) -> bool {
        refusal.mentions(&["plain ip address"])
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[
            ("is full", WHEN_FULL),
            ("plain ip address", "create the set as hash:net, or give -prefix6 128"),
            ("resolv", "the set NAME must be of family inet, and NAME6 of inet6"),
            ("cannot open session", "load the ip_set module"),
        ]
    }
}
