//! Which firewall and table were chosen, as checked values.

use super::helpers::Helpers;
use super::tool::Tool;
use crate::base::event::is_valid_name;
use crate::base::text::shown;

/// A name that is safe on a command line, in a tool's script and as part of a file name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableName(String);

impl TableName {
    fn new(name: &str, longest: usize) -> Result<Self, String> {
        if !is_valid_name(name) || name.len() > longest || name.starts_with(['-', '.']) {
            return Err(format!(
                "{} is not a table name: use up to {longest} letters, digits, _ and -",
                shown(name)
            ));
        }
        Ok(Self(name.to_owned()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Pf(TableName),
    IpfwRule(u16),
    IpfwTable(TableName),
    Npf(TableName),
    Ipset(TableName),
    Nft(TableName),
    Recent(TableName),
    Helpers(Helpers),
    /// No firewall, which only a collector may have.
    Absent,
}

/// All that is needed to drive a firewall.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Firewall {
    pub target: Target,
    pub tool: Option<Tool>,
    /// With `cuts` a block ends the connections on which a login has failed, and with `kills` all the
    /// network's others too.
    pub kills: bool,
    pub cuts: bool,
    /// The prefix lengths by which IPv4 and IPv6 addresses are blocked.
    pub prefixes: (u8, u8),
}

fn rule_number(text: &str) -> Result<u16, &'static str> {
    match text.parse() {
        Ok(u16::MAX) => {
            Err("65535 is ipfw's default rule, and takes no other: give a rule number such as 40")
        }
        Ok(number @ 1..) => Ok(number),
        _ => Err("it takes a rule number from 1 to 65534, such as 40; for a table use -ipfwtbl"),
    }
}

impl Target {
    pub fn parse(flag: &str, value: &str) -> Result<Self, String> {
        Ok(match flag {
            "pf" => Self::Pf(TableName::new(value, 31)?),
            "ipfw" => Self::IpfwRule(rule_number(value)?),
            "ipfwtbl" if value == "all" => return Err("to ipfw, all means every table".to_owned()),
            "ipfwtbl" => Self::IpfwTable(TableName::new(value, 63)?),
            "npf" => Self::Npf(TableName::new(value, 31)?),
            // ipset allows 31 bytes, and the IPv6 set's name adds a 6.
            "ipset" => Self::Ipset(TableName::new(value, 30)?),
            "nft" if value.starts_with(|first: char| first.is_ascii_digit()) => {
                return Err("the name of an nft table cannot start with a digit".to_owned());
            }
            "nft" => Self::Nft(TableName::new(value, 64)?),
            "recent" => Self::Recent(TableName::new(value, 64)?),
            _ => return Err(format!("-{flag} is not a firewall")),
        })
    }

    pub fn can_kill(&self) -> bool {
        match self {
            Self::IpfwRule(_) | Self::IpfwTable(_) | Self::Npf(_) | Self::Absent => false,
            Self::Helpers(_) => crate::sys::IS_LINUX,
            Self::Pf(_) | Self::Ipset(_) | Self::Nft(_) | Self::Recent(_) => true,
        }
    }

    /// The flag and the value from which `parse` makes this. Helpers have no flag.
    pub fn flag(&self) -> Option<(&'static str, String)> {
        let (flag, name) = match self {
            Self::Helpers(_) | Self::Absent => return None,
            Self::IpfwRule(number) => return Some(("ipfw", number.to_string())),
            Self::Pf(table) => ("pf", table),
            Self::IpfwTable(table) => ("ipfwtbl", table),
            Self::Npf(table) => ("npf", table),
            Self::Ipset(set) => ("ipset", set),
            Self::Nft(table) => ("nft", table),
            Self::Recent(list) => ("recent", list),
        };
        Some((flag, name.0.clone()))
    }

    /// A name such as `lockout.pf`, after which the default state file is named.
    pub fn name(&self) -> String {
        if let Self::Helpers(helpers) = self {
            let program = helpers.block.program.file_stem().unwrap_or_default();
            return format!("{}.helper", program.to_string_lossy());
        }
        self.flag().map_or("collector".to_owned(), |(flag, value)| format!("{value}.{flag}"))
    }
}
