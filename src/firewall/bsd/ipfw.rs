//! The two back ends for ipfw: a table, or one rule for each address. FreeBSD and DragonFly read a
//! list of addresses differently, so each call has only one.

use super::first_match;
use super::ipfw_rules::rules_for;
use crate::base::network::Network;
use crate::firewall::coverage::NewConnection;
use crate::firewall::inspection::{Expiry, Finding, Inspection};
use crate::firewall::refusal::{tolerate, Outcome, Refusal};
use crate::firewall::target::TableName;
use crate::firewall::tool::Tool;
use crate::firewall::{Abilities, Backend, Contents, Entry};
use crate::sys::IS_DRAGONFLY;

const NOT_LOADED: (&str, &str) =
    ("protocol not available", "load ipfw, with rules that let you in: kldload ipfw");
const ONLY_IPV4: (&str, &str) = ("only ipv4", "use -pf");

/// The rule number to advise. FreeBSD's stock rules use 50 for NAT, and then the hundreds.
const FREE_RULE: u16 = 40;

/// Gives None if sysctl cannot read the switch.
fn is_switched_on(switch: &str) -> Option<bool> {
    Tool::named("sysctl").run(&["-n", switch], "").ok().map(|value| value.trim() != "0")
}

/// Checks that ipfw is on, and gives its rules. It can be loaded and list them while switched off.
fn inspect_firewall(tool: &Tool, inspection: &mut Inspection) -> Outcome<String> {
    let rules = tool.run(&["list"], "")?;
    inspection.tool_works(tool);
    if let Some(is_on) = is_switched_on("net.inet.ip.fw.enable") {
        inspection.require(is_on, "ipfw is on", "ipfw is off; run sysctl net.inet.ip.fw.enable=1");
    }
    Ok(rules)
}

fn inspect_rules(
    listing: &str,
    table: &str,
    claim: &str,
    fix: &dyn Fn(NewConnection) -> String,
    inspection: &mut Inspection,
) {
    let ipv6_fault = if IS_DRAGONFLY {
        Some("DragonFly's ipfw filters only IPv4: use -pf")
    } else {
        (is_switched_on("net.inet6.ip6.fw.enable") == Some(false))
            .then_some("ipfw is off for IPv6: run sysctl net.inet6.ip6.fw.enable=1")
    };
    let fault = |connection: NewConnection| ipv6_fault.filter(|_| connection.is_ipv6);
    let rules = |connection: NewConnection| {
        fault(connection).map_or_else(|| rules_for(listing, table, connection), |_| Vec::new())
    };
    let fix = |connection: NewConnection| {
        fault(connection).map_or_else(|| fix(connection), str::to_owned)
    };
    first_match::inspect(&rules, claim, &fix, inspection);
}

fn number_of(rule: &str) -> Option<u16> {
    rule.split_whitespace().next()?.parse().ok()
}

/// A number that comes before every listed rule, if there is one.
fn first_number(rules: &str) -> u16 {
    let lowest = rules.lines().find_map(number_of);
    lowest.map_or(FREE_RULE, |it| it.saturating_sub(1).clamp(1, FREE_RULE))
}

/// The tool, which is given no IPv6 address if it takes none: it would look that up as a name.
pub struct Ipfw {
    tool: Tool,
    takes_only_ipv4: bool,
}

impl Ipfw {
    pub fn new(tool: Tool) -> Self {
        Self { tool, takes_only_ipv4: IS_DRAGONFLY }
    }

    /// Runs a command that names this network.
    fn change(&mut self, command: &str, network: Network) -> Outcome {
        if !(network.is_ipv6() && self.takes_only_ipv4) {
            let outcome = self.tool.run(&Vec::from_iter(command.split(' ')), "").map(drop);
            let is_unknown = |it: &Refusal| it.mentions(&["invalid address", "hostname ``"]);
            if !(network.is_ipv6() && outcome.as_ref().is_err_and(is_unknown)) {
                return outcome;
            }
        }
        self.takes_only_ipv4 = true;
        Err(Refusal { is_final: true, ..Refusal::new("ipfw: it filters only IPv4") })
    }
}

pub struct IpfwTable {
    pub ipfw: Ipfw,
    pub table: TableName,
}

impl IpfwTable {
    /// `-q` makes FreeBSD accept an entry that is already there.
    fn change(&mut self, command: &str, network: Network) -> Outcome {
        self.ipfw.change(&format!("-q table {} {command} {network}", self.table.as_str()), network)
    }
}

impl Backend for IpfwTable {
    fn abilities(&self) -> Abilities {
        Abilities::ONE_AT_A_TIME
    }

    fn list(&self) -> Outcome<Contents> {
        let show = |command, missing| {
            let listing = self.ipfw.tool.list(&["table", self.table.as_str(), command]);
            Contents::from_listing(listing, &[missing])
        };
        let listed = show("list", "table info: no such process")?;
        if listed.is_missing || !listed.entries.is_empty() {
            return Ok(listed);
        }
        // DragonFly's `list` gives only the numbers of all tables. FreeBSD has no `print`.
        match show("print", "(ip_fw_tbl_get): no such file") {
            Err(refusal) if refusal.mentions(&["table command"]) => Ok(listed),
            printed => printed,
        }
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        entries.iter().try_for_each(|entry| self.change("add", entry.network))
    }

    fn remove(&mut self, networks: &[Network]) -> Outcome {
        // Neither FreeBSD nor DragonFly minds a missing entry. These are their words for a missing
        // table.
        let freebsd = format!("table {} does not exist", self.table.as_str()).to_ascii_lowercase();
        let gone = [&freebsd, "(ip_fw_tbl_del): no such file", "record not found", ONLY_IPV4.0];
        networks.iter().try_for_each(|&network| tolerate(self.change("delete", network), &gone))
    }

    fn takes_only_ipv4(&self) -> bool {
        self.ipfw.takes_only_ipv4
    }

    fn inspect(&self, inspection: &mut Inspection) -> Outcome {
        let table = self.table.as_str();
        inspection.expiry = Expiry::cron(table, format!("ipfw -fq table {table} flush"));
        let rules = inspect_firewall(&self.ipfw.tool, inspection)?;
        inspection.require(
            !self.list()?.is_missing,
            format!("the table {table} exists"),
            format!("there is no table {table}; run ipfw table {table} create"),
        );
        let source = if IS_DRAGONFLY { format!("<{table}>") } else { format!("table({table})") };
        let fix = |connection: NewConnection| {
            let (number, port) = (first_number(&rules), connection.port_after(" "));
            format!("run ipfw add {number} deny tcp from '{source}' to me{port} setup")
        };
        inspect_rules(&rules, table, &format!("denies the table {table}"), &fix, inspection);
        Ok(())
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[
            NOT_LOADED,
            ONLY_IPV4,
            ("table is locked", "run ipfw table NAME unlock"),
            ("limit hit", "the table is full: flush it, or raise its limit"),
            ("record failed", "the table must be of type addr, with the algorithm addr:radix"),
            ("", "on DragonFly the table is a number, and must exist (ipfw table N create)"),
        ]
    }
}

pub struct IpfwRule {
    pub ipfw: Ipfw,
    pub number: u16,
}

/// The numbers of the listed rules that are not of the form that `IpfwRule` adds.
fn numbers_of_others(rules: &str) -> Vec<u16> {
    let number_of_other = |rule: &str| {
        let words: Vec<&str> = rule.split_whitespace().filter(|&it| it != "dst-port").collect();
        let is_ours = matches!(words[..], [_, "deny", "tcp", "from", source, "to", "me", "22"]
            if source.parse::<Network>().is_ok());
        number_of(rule).filter(|_| !is_ours)
    };
    rules.lines().filter_map(number_of_other).collect()
}

impl Backend for IpfwRule {
    fn abilities(&self) -> Abilities {
        Abilities { batch_size: 1, lists: false, removes: false, repeats: false }
    }

    fn add(&mut self, entries: &[Entry]) -> Outcome {
        entries.iter().try_for_each(|entry| {
            let rule = format!("add {} deny tcp from {} to me 22", self.number, entry.network);
            self.ipfw.change(&rule, entry.network)
        })
    }

    fn remove(&mut self, _networks: &[Network]) -> Outcome {
        Err(Refusal::general("ipfw deletes all rules of a number together"))
    }

    fn takes_only_ipv4(&self) -> bool {
        self.ipfw.takes_only_ipv4
    }

    fn inspect(&self, inspection: &mut Inspection) -> Outcome {
        // The cron job deletes every rule of its number, so it is advised only for a number that is
        // free.
        let rules = inspect_firewall(&self.ipfw.tool, inspection)?;
        let (number, taken) = (self.number, numbers_of_others(&rules));
        let free = [number].into_iter().chain(FREE_RULE..u16::MAX).find(|it| !taken.contains(it));
        if let Some(free) = free {
            inspection.expiry = Expiry::cron(&free.to_string(), format!("ipfw -q delete {free}"));
        }
        if free != Some(number) {
            let advice = free.map_or("-ipfwtbl".to_owned(), |free| format!("-ipfw {free}"));
            inspection.side_fault(Finding::failure(format!(
                "ipfw has another rule {number}, which `ipfw delete {number}` would take out with \
                 the blocks; give {advice}"
            )));
        }
        // One made-up rule for a table stands in for all the rules that `add` would make.
        let ours = format!("{number} deny tcp from <blocked> to me 22");
        let mut listing: Vec<&str> = rules.lines().collect();
        listing.insert(listing.partition_point(|it| number_of(it) <= Some(number)), &ours);
        let fix = |connection: NewConnection| match connection.port {
            None | Some(22) => format!("give -ipfw {}", first_number(&rules)),
            Some(_) => "-ipfw shuts only port 22: use -ipfwtbl".to_owned(),
        };
        let claim = format!("numbered {number} would deny a guesser");
        inspect_rules(&listing.join("\n"), "blocked", &claim, &fix, inspection);
        Ok(())
    }

    fn fixes(&self) -> &'static [(&'static str, &'static str)] {
        &[NOT_LOADED, ONLY_IPV4, ("together", "use -ipfwtbl")]
    }
}
