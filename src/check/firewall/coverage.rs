//! Whether a firewall's rules apply to a new TCP connection to one port, in one address family.

use super::arrivals::Arrival;
use crate::base::network::{is_internal, Network};

/// Whether a rule applies. The values are ordered so that `min` joins the conditions of one rule,
/// and `max` joins several rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Match {
    No,
    Unknown,
    Yes,
}

impl Match {
    pub fn from(holds: bool) -> Self {
        if holds {
            Self::Yes
        } else {
            Self::No
        }
    }

    pub fn negated_if(self, is_negated: bool) -> Self {
        match self {
            Self::No | Self::Yes if is_negated => Self::from(self == Self::No),
            same => same,
        }
    }
}

/// A connection that a block must keep out.
#[derive(Clone, Copy)]
pub struct NewConnection<'a> {
    /// None for a service whose port is not known: a rule for any port will do.
    pub port: Option<u16>,
    pub is_ipv6: bool,
    /// None if it is not known, as on a host without a default route.
    pub arrival: Option<Arrival<'a>>,
}

impl NewConnection<'_> {
    pub fn new(port: Option<u16>, is_ipv6: bool) -> Self {
        Self { port, is_ipv6, arrival: None }
    }

    /// Whether it comes in on one of the interfaces in `list`.
    pub fn is_on(self, list: &str) -> Match {
        let is_on = |name: &str| match self.arrival {
            _ if name == "all" => Match::Yes,
            _ if is_internal(name) => Match::No,
            Some(arrival) if !name.starts_with('@') => arrival.is_on(name),
            _ => Match::Unknown,
        };
        items(list).map(|name| is_on(name.trim_matches('"'))).max().unwrap_or(Match::Unknown)
    }

    /// Whether it is made to one of the addresses or networks in `list`.
    pub fn is_to(self, list: &str) -> Match {
        let is_to = |network: Network| match self.arrival {
            _ if network.is_ipv6() != self.is_ipv6 => Match::No,
            _ if network.length() == 0 => Match::Yes,
            _ if network.address().is_loopback() || network.address().is_multicast() => Match::No,
            Some(arrival) => arrival.is_to(network),
            None => Match::Unknown,
        };
        let answers = items(list).filter(|&item| item != "or").map(|item| item.parse().map(is_to));
        answers.map(|it| it.unwrap_or(Match::Unknown)).max().unwrap_or(Match::Unknown)
    }

    pub fn family(self) -> &'static str {
        if self.is_ipv6 {
            "IPv6"
        } else {
            "IPv4"
        }
    }

    /// Gives `before` and the port for use in a message, or nothing if there is no port.
    pub fn port_after(self, before: &str) -> String {
        self.port.map_or(String::new(), |port| format!("{before}{port}"))
    }

    /// Whether the port is in `list`, which has numbers, names and ranges: `{ ssh, 2000-2222 }`.
    pub fn has_port(self, list: &str, is_negated: bool) -> Match {
        let Some(port) = self.port else {
            return Match::Yes;
        };
        let item = |item: &str| {
            let ends = item.split_once(['-', ':']);
            let range = port_number(item)
                .map(|it| (it, it))
                .or_else(|| Some((port_number(ends?.0)?, port_number(ends?.1)?)));
            range.map_or(Match::Unknown, |(low, high)| Match::from((low..=high).contains(&port)))
        };
        items(list).map(item).max().unwrap_or(Match::Unknown).negated_if(is_negated)
    }

    pub fn has_protocol(self, list: &str) -> Match {
        Match::from(self.port.is_none() || has_item(list, &["tcp", "6"]))
    }
}

/// pfctl prints a port by its name, where it has one.
fn port_number(word: &str) -> Option<u16> {
    word.parse().ok().or((word == "ssh").then_some(22)).or_else(|| {
        let services = std::fs::read_to_string("/etc/services").ok()?;
        services.lines().find_map(|line| {
            let mut fields = line.split_whitespace();
            fields.next().filter(|name| *name == word)?;
            fields.next()?.strip_suffix("/tcp")?.parse().ok()
        })
    })
}

fn items(list: &str) -> impl Iterator<Item = &str> {
    list.split(['{', '}', ',', ' ']).filter(|item| !item.is_empty())
}

pub fn has_item(list: &str, wanted: &[&str]) -> bool {
    items(list).any(|item| wanted.contains(&item))
}

/// A rule's words up to its comment. What is in quotes, braces or brackets is one word.
pub fn words(rule: &str) -> Vec<&str> {
    let (mut depth, mut is_quoted) = (0u32, false);
    let is_gap = |character: char| {
        match character {
            '"' => is_quoted = !is_quoted,
            '{' | '(' if !is_quoted => depth += 1,
            '}' | ')' if !is_quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
        character.is_whitespace() && depth == 0 && !is_quoted
    };
    let words = rule.split(is_gap).filter(|word| !word.is_empty());
    words.take_while(|word| !["#", "//"].contains(word)).collect()
}

/// Whether all of a rule's conditions hold. `evaluate` is given each keyword and the words after
/// it, and takes those words that belong to the keyword.
pub fn all_conditions<'a>(
    mut words: &[&'a str],
    evaluate: &mut dyn FnMut(&'a str, &mut &[&'a str]) -> Match,
) -> Match {
    let mut least = Match::Yes;
    while !words.is_empty() {
        least = least.min(evaluate(take(&mut words), &mut words));
    }
    least
}

/// Takes the next word, which is empty at the end of the rule.
pub fn take<'a>(words: &mut &[&'a str]) -> &'a str {
    let (first, rest) = words.split_first().unwrap_or((&"", &[]));
    *words = rest;
    first
}

/// Takes the next word only if it is this one.
pub fn take_if(words: &mut &[&str], wanted: &str) -> bool {
    words.first() == Some(&wanted) && !take(words).is_empty()
}

/// Takes a keyword's value, which does not bear on the match.
pub fn skip(words: &mut &[&str]) -> Match {
    take(words);
    Match::Yes
}

/// For port 22 and port 2222 over IPv4, and then port 22 over IPv6: `Y`, `N` or `U` for each.
#[cfg(test)]
pub fn answers(covers: impl Fn(NewConnection) -> Match) -> String {
    [(22, false), (2222, false), (22, true)]
        .map(|(port, is_ipv6)| {
            format!("{:?}", covers(NewConnection::new(Some(port), is_ipv6))).remove(0)
        })
        .iter()
        .collect()
}
