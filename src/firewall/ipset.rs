//! Two ipsets, `NAME` and `NAME6`.

use super::target::TableName;
use super::tool::Tool;
use super::{tolerate, Backend, Entry, Outcome, Refusal};
use crate::ledger::blocks::BLOCK_LIMIT;
use crate::network::Network;

const LONGEST_TIMEOUT: i64 = 2_147_483;

/// What a set can hold. It may be the administrator's own.
#[derive(Clone, Copy)]
struct Shape {
    has_timeouts: bool,
    /// The `netmask` of a `hash:ip` set, which masks each address itself.
    masks_to: Option<u8>,
}

const OUR_SHAPE: Shape = Shape { has_timeouts: true, masks_to: None };

pub struct Ipset {
    tool: Tool,
    /// IPv4, then IPv6.
    sets: [(String, Shape); 2],
}

impl Ipset {
    pub fn new(tool: Tool, name: &TableName) -> Self {
        Self {
            tool,
            sets: ["", "6"].map(|suffix| (format!("{}{suffix}", name.as_str()), OUR_SHAPE)),
        }
    }

    /// One process for each batch: on an open pipe ipset would hold entries back.
    fn restore(&self, script: &str) -> Outcome {
        self.tool.run(&["-exist", "restore"], script).map(drop)
    }

    /// The set's header, or None if there is no such set.
    fn header(&self, name: &str) -> Outcome<Option<String>> {
        match self.tool.run(&["list", "-t", name], "") {
            Err(refusal) if refusal.mentions(&["does not exist"]) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn line(&self, command: &str, network: Network, seconds: Option<i64>) -> String {
        let (name, shape) = &self.sets[usize::from(network.is_ipv6())];
        let element = if shape.masks_to == Some(network.length()) {
            Network::host(network.address())
        } else {
            network
        };
        match seconds.filter(|_| shape.has_timeouts) {
            Some(seconds) => {
                format!("{command} {name} {element} timeout {}\n", seconds.min(LONGEST_TIMEOUT))
            }
            None => format!("{command} {name} {element}\n"),
        }
    }
}

fn shape_of(header: &str) -> Shape {
    let options = header.lines().find_map(|line| line.strip_prefix("Header:")).unwrap_or_default();
    let value = |option: &str| options.split(' ').skip_while(|word| *word != option).nth(1);
    Shape {
        has_timeouts: value("timeout").is_some(),
        masks_to: value("netmask").and_then(|bits| bits.parse().ok()),
    }
}

impl Backend for Ipset {
    fn prepare(&mut self) -> Outcome<bool> {
        let mut script = String::new();
        for (index, family) in ["inet", "inet6"].into_iter().enumerate() {
            let name = &self.sets[index].0;
            let header = self.header(name)?;
            if header.is_none() {
                script += &format!(
                    "create {name} hash:net family {family} maxelem {BLOCK_LIMIT} timeout 86400\n"
                );
            }
            self.sets[index].1 = header.map_or(OUR_SHAPE, |header| shape_of(&header));
        }
        if script.is_empty() {
            return Ok(false);
        }
        self.restore(&script).map(|()| true)
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        self.restore(
            &entries
                .iter()
                .map(|entry| self.line("add", entry.network, entry.seconds))
                .collect::<String>(),
        )
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        let script: String =
            networks.iter().map(|&network| self.line("del", network, None)).collect();
        tolerate(self.restore(&script), &["does not exist"])
    }

    fn takes_only_hosts(&self, refusal: &Refusal) -> bool {
        refusal.mentions(&["plain ip address"])
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[
            ("is full", "create the set with a larger maxelem, or shorten the blocks"),
            ("plain ip address", "create the set as hash:net, or give -prefix6 128"),
            ("resolv", "the set NAME must be of family inet, and NAME6 of inet6"),
            ("cannot open session", "load the ip_set module"),
        ]
    }
}
