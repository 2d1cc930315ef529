//! Which firewall and table were chosen, as checked values.

use super::cutting::Method;
use super::helpers::Helpers;
use super::tool::Tool;
use crate::base::text::shown;

/// A name that is safe on a command line, in a tool's script and as part of a file name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableName(String);

impl TableName {
    fn new(name: &str, longest: usize) -> Result<Self, String> {
        if !crate::base::event::is_valid_name(name)
            || name.len() > longest
            || name.starts_with(['-', '.'])
        {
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
    /// A collector needs none.
    Absent,
}

/// The flags that each choose a firewall.
pub const FLAGS: [&str; 7] = ["pf", "ipfw", "ipfwtbl", "npf", "ipset", "nft", "recent"];

/// All that is needed to drive a firewall.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Firewall {
    pub target: Target,
    pub tool: Option<Tool>,
    /// A block ends all of the network's connections, or those on which a login has failed.
    pub kills: bool,
    pub cuts: bool,
    /// For IPv4 and for IPv6.
    pub prefixes: (u8, u8),
}

impl Target {
    pub fn parse(flag: &str, value: &str) -> Result<Self, String> {
        Ok(match flag {
            "pf" => Self::Pf(TableName::new(value, 31)?),
            "ipfw" => Self::IpfwRule(match value.parse() {
                Ok(u16::MAX) => return Err(
                    "65535 is ipfw's default rule, and takes no other: give a rule number such as 40"
                        .to_owned(),
                ),
                Ok(number @ 1..) => number,
                _ => return Err(
                    "it takes a rule number from 1 to 65534, such as 40; for a table use -ipfwtbl"
                        .to_owned(),
                ),
            }),
            "ipfwtbl" if value == "all" => return Err("to ipfw, all means every table".to_owned()),
            "ipfwtbl" => Self::IpfwTable(TableName::new(value, 63)?),
            "npf" => Self::Npf(TableName::new(value, 31)?),
            // One less than ipset allows, for the 6 of the IPv6 set.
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

    /// None if the firewall needs no help to end single connections.
    pub fn cut_method(&self) -> Option<Method> {
        match self {
            Self::Nft(_) | Self::Absent => None,
            Self::Ipset(_) | Self::Recent(_) => Some(Method::Ss),
            Self::Helpers(_) if crate::sys::IS_LINUX => Some(Method::Ss),
            Self::Pf(_)
            | Self::IpfwRule(_)
            | Self::IpfwTable(_)
            | Self::Npf(_)
            | Self::Helpers(_) => Some(Method::Tcpdrop),
        }
    }

    /// Such as `lockout.pf`. Its state file is named after it, unless another is given.
    pub fn name(&self) -> String {
        let (kind, name) = match self {
            Self::Absent => return "collector".to_owned(),
            Self::Pf(table) => ("pf", table.0.clone()),
            Self::IpfwRule(number) => ("ipfw", number.to_string()),
            Self::IpfwTable(table) => ("ipfwtbl", table.0.clone()),
            Self::Npf(table) => ("npf", table.0.clone()),
            Self::Ipset(set) => ("ipset", set.0.clone()),
            Self::Nft(table) => ("nft", table.0.clone()),
            Self::Recent(list) => ("recent", list.0.clone()),
            Self::Helpers(helpers) => (
                "helper",
                helpers
                    .block
                    .program
                    .file_stem()
                    .unwrap_or_default()
                    .to_string_lossy()
                    .into_owned(),
            ),
        };
        format!("{name}.{kind}")
    }
}
