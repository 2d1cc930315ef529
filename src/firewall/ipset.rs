//! Two ipsets, `NAME` and `NAME6`.

use super::coverage::Probe;
use super::inspection::{Expiry, Finding, Grade, Inspection};
use super::refusal::{tolerate, Outcome, Refusal};
use super::target::TableName;
use super::tool::Tool;
use super::{netfilter, Backend, Contents, Entry, Table, Timeout};
use crate::base::network::{Network, BLOCK_LIMIT};
use crate::base::time::SECOND;

const LONGEST_TIMEOUT: i64 = 2_147_483;

/// What a set can hold. It may be the administrator's own.
#[derive(Clone, Copy)]
struct Shape {
    /// The default, which is 0 for none. None if no entry can have one.
    timeout: Option<i64>,
    /// The `netmask` of a `hash:ip` set, which masks each address itself.
    masks_to: Option<u8>,
}

const OUR_SHAPE: Shape = Shape { timeout: Some(86_400), masks_to: None };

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

    fn line(&self, command: &str, network: Network, timeout: Timeout) -> String {
        let (name, shape) = &self.sets[usize::from(network.is_ipv6())];
        let element = if shape.masks_to == Some(network.length()) {
            Network::host(network.address())
        } else {
            network
        };
        match timeout
            .seconds(shape.timeout.filter(|&it| it > 0))
            .filter(|_| shape.timeout.is_some())
        {
            Some(..=0) => String::new(),
            Some(i64::MAX) => format!("{command} {name} {element} timeout 0\n"),
            Some(seconds) => {
                format!("{command} {name} {element} timeout {}\n", seconds.min(LONGEST_TIMEOUT))
            }
            None => format!("{command} {name} {element}\n"),
        }
    }
}

fn option<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    header
        .lines()
        .find_map(|line| line.strip_prefix("Header:"))?
        .split(' ')
        .skip_while(|word| *word != name)
        .nth(1)
}

fn shape_of(header: &str) -> Shape {
    Shape {
        timeout: option(header, "timeout").and_then(|seconds| seconds.parse().ok()),
        masks_to: option(header, "netmask").and_then(|bits| bits.parse().ok()),
    }
}

/// The kernel draws a set's `initval` when it creates it. Before Linux 5.11 it is not shown.
fn id_of(headers: &[String]) -> String {
    headers.iter().map(|header| option(header, "initval").unwrap_or("-")).collect()
}

fn creation(name: &str, family: &str) -> String {
    format!("create {name} hash:net family {family} maxelem {BLOCK_LIMIT} timeout 86400")
}

impl Backend for Ipset {
    fn prepare(&mut self) -> Outcome<Table> {
        let (mut headers, mut was_lost) = (Vec::new(), false);
        for (index, family) in ["inet", "inet6"].into_iter().enumerate() {
            let name = &self.sets[index].0;
            let mut header = self.header(name)?;
            if header.is_none() {
                self.restore(&(creation(name, family) + "\n"))?;
                (header, was_lost) = (self.header(name)?, true);
            }
            self.sets[index].1 = header.as_deref().map_or(OUR_SHAPE, shape_of);
            headers.extend(header);
        }
        Ok(Table { was_lost, id: Some(id_of(&headers)) })
    }

    fn list(&self) -> Outcome<Contents> {
        let list = |(name, _): &(String, Shape)| self.tool.list(&["list", name]);
        let listings = self.sets.iter().map(list).collect::<Outcome<Vec<String>>>()?;
        let entries = listings.iter().flat_map(|listing| Contents::from_lines(listing).entries);
        Ok(Contents {
            entries: entries.collect(),
            id: Some(id_of(&listings)),
            ..Contents::default()
        })
    }

    fn list_for_status(&self) -> Outcome<Contents> {
        let mut contents = Contents::default();
        for (name, _) in &self.sets {
            let listing = match self.tool.list(&["list", name]) {
                Err(refusal) if !refusal.is_general && refusal.mentions(&["does not exist"]) => {
                    continue
                }
                listing => listing?,
            };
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
        self.restore(
            &entries
                .iter()
                .map(|entry| self.line("add", entry.network, entry.timeout))
                .collect::<String>(),
        )
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        let script: String =
            networks.iter().map(|&network| self.line("del", network, Timeout::Default)).collect();
        tolerate(self.restore(&script), &["does not exist"])
    }

    fn takes_only_hosts(&self, refusal: &Refusal) -> bool {
        refusal.mentions(&["plain ip address"])
    }

    fn inspect(&self, found: &mut Inspection) -> Outcome {
        let headers = [self.header(&self.sets[0].0)?, self.header(&self.sets[1].0)?];
        found.tool_works(&self.tool);
        found.expiry = Expiry::Kernel("the sets' timeout");
        let mut used = Vec::new();
        for (((name, _), header), (family, iptables)) in
            self.sets.iter().zip(headers).zip([("inet", "iptables"), ("inet6", "ip6tables")])
        {
            let fault = if family == "inet" || netfilter::has_public_ipv6() {
                Grade::Failure
            } else {
                Grade::Warning
            };
            let rule =
                format!("{iptables} -I INPUT -p tcp --syn -m set --match-set {name} src -j DROP");
            let Some(header) = header else {
                found.findings.push(Finding::new(
                    fault,
                    format!("there is no set {name}; run ipset {}; {rule}", creation(name, family)),
                ));
                continue;
            };
            found.findings.push(Finding::new(Grade::Ok, format!("the set {name} exists")));
            let is_used = !header.contains("References: 0\n")
                && netfilter::may_drop(iptables, &format!("--match-set {name} src"));
            used.extend(is_used.then_some(name));
            found.findings.push(match is_used {
                true => Finding::new(Grade::Ok, format!("a rule uses the set {name}")),
                false => Finding::new(fault, format!("no rule drops the set {name}; run {rule}")),
            });
            if option(&header, "timeout").is_none_or(|seconds| seconds == "0") {
                found.expiry =
                    Expiry::Cron { word: name.clone(), command: format!("ipset flush {name}") };
            }
        }
        let set = |probe: Probe| &self.sets[usize::from(probe.is_ipv6)].0;
        let text = |probe: Probe| format!("--match-set {} src", set(probe));
        found.coverage(
            &|probe| used.contains(&set(probe)).then(|| netfilter::covers(&text(probe), probe)),
            &|probe| netfilter::insertion(&format!("set {}", text(probe)), probe),
        );
        Ok(())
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
