//! Addresses and networks: the only values from a log line that may reach a command line.

use super::text::shown;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

/// An address with a prefix length. Its host bits are zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Network {
    address: IpAddr,
    length: u8,
}

/// A TCP connection from a client, as far as its log lines tell it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Connection {
    pub address: IpAddr,
    pub socket: Socket,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Socket {
    /// The client's.
    Port(u16),
    /// The pid of the process that serves this connection and no other.
    Process(u32),
    /// The client's port and such a pid.
    PortOf(u16, u32),
}

impl Socket {
    pub fn port(self) -> Option<u16> {
        match self {
            Self::Port(port) | Self::PortOf(port, _) => Some(port),
            Self::Process(_) => None,
        }
    }

    pub fn pid(self) -> Option<u32> {
        match self {
            Self::Process(pid) | Self::PortOf(_, pid) => Some(pid),
            Self::Port(_) => None,
        }
    }
}

fn width(address: IpAddr) -> u8 {
    if address.is_ipv4() {
        32
    } else {
        128
    }
}

/// The address as two words, for hashing.
pub fn words(address: IpAddr) -> (u64, u64) {
    match address {
        IpAddr::V4(address) => (0, u64::from(address.to_bits())),
        IpAddr::V6(address) => ((address.to_bits() >> 64) as u64, address.to_bits() as u64),
    }
}

impl Network {
    pub fn new(address: IpAddr, length: u8) -> Self {
        let length = length.min(width(address));
        let host_bits = u32::from(width(address) - length);
        let address = match address {
            IpAddr::V4(a) => {
                Ipv4Addr::from_bits(a.to_bits() & u32::MAX.checked_shl(host_bits).unwrap_or(0))
                    .into()
            }
            IpAddr::V6(a) => {
                Ipv6Addr::from_bits(a.to_bits() & u128::MAX.checked_shl(host_bits).unwrap_or(0))
                    .into()
            }
        };
        Self { address, length }
    }

    pub fn host(address: IpAddr) -> Self {
        Self { address, length: width(address) }
    }

    pub fn address(&self) -> IpAddr {
        self.address
    }

    pub fn length(&self) -> u8 {
        self.length
    }

    pub fn is_host(&self) -> bool {
        self.length == width(self.address)
    }

    pub fn is_ipv6(&self) -> bool {
        self.address.is_ipv6()
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        Self::new(address, self.length) == *self
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.contains(other.address) || other.contains(self.address)
    }
}

impl Hash for Network {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let (high, low) = words(self.address);
        if self.is_ipv6() {
            hasher.write_u64(high);
        }
        hasher.write_u64(low);
    }
}

impl fmt::Display for Network {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.is_host(), out.width()) {
            (true, _) => self.address.fmt(out),
            (false, None) => write!(out, "{}/{}", self.address, self.length),
            (false, Some(_)) => out.pad(&format!("{}/{}", self.address, self.length)),
        }
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (address, length) = text.split_once('/').map_or((text, None), |(a, l)| (a, Some(l)));
        let without_zone = address.split('%').next().unwrap_or(address);
        let written: IpAddr = without_zone
            .parse()
            .map_err(|_| format!("{} is not an address or network", shown(text)))?;
        let length = match length.map(str::parse::<u8>) {
            None => width(written),
            Some(Ok(length)) if length <= width(written) => length,
            Some(_) => {
                return Err(format!(
                    "{}: the prefix length must be 0 to {}",
                    shown(text),
                    width(written)
                ))
            }
        };
        Ok(match written.to_canonical() {
            mapped if mapped != written && length >= 96 => Self::new(mapped, length - 96),
            _ => Self::new(written, length),
        })
    }
}

/// A leading zero means octal to some programs and decimal to others, so it is not read.
fn split_octet(text: &[u8]) -> Option<(u8, &[u8])> {
    let value = |digit: &u8| u16::from(digit & 15);
    let (octet, rest) = match text {
        [a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', rest @ ..] => {
            (value(a) * 100 + value(b) * 10 + value(c), rest)
        }
        [a @ b'1'..=b'9', b @ b'0'..=b'9', rest @ ..] => (value(a) * 10 + value(b), rest),
        [a @ b'0'..=b'9', rest @ ..] => (value(a), rest),
        _ => return None,
    };
    Some((u8::try_from(octet).ok()?, rest))
}

/// Reads a dotted quad at the start of `text`; gives it with its length.
pub fn leading_ipv4(text: &[u8]) -> Option<(IpAddr, usize)> {
    let (a, rest) = split_octet(text)?;
    let (b, rest) = split_octet(rest.strip_prefix(b".")?)?;
    let (c, rest) = split_octet(rest.strip_prefix(b".")?)?;
    let (d, rest) = split_octet(rest.strip_prefix(b".")?)?;
    let is_whole = !rest.first().is_some_and(u8::is_ascii_digit);
    is_whole.then_some((Ipv4Addr::new(a, b, c, d).into(), text.len() - rest.len()))
}

/// Reads all of `text` as one address. A zone is dropped and an IPv4-mapped address unwrapped.
pub fn parse_address(text: &[u8]) -> Option<IpAddr> {
    if let Some((address, length)) = leading_ipv4(text) {
        return (length == text.len()).then_some(address);
    }
    let without_zone = text.split(|&byte| byte == b'%').next()?;
    let address: Ipv6Addr = std::str::from_utf8(without_zone).ok()?.parse().ok()?;
    Some(address.to_canonical())
}

/// Whether this name for an interface means one on which no stranger's packet comes in.
pub fn is_internal(name: &str) -> bool {
    let driver = name.trim_end_matches(|sign: char| sign.is_ascii_digit() || sign == '*');
    ["lo", "pflog", "pfsync"].contains(&driver)
}

/// As many as pf holds by default.
pub const BLOCK_LIMIT: usize = 200_000;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn networks_print_masked() {
        for (text, printed) in [
            ("192.0.2.77/24", "192.0.2.0/24"),
            ("192.0.2.77/32", "192.0.2.77"),
            ("192.0.2.77/0", "0.0.0.0/0"),
            ("2001:DB8::1/64", "2001:db8::/64"),
            ("::ffff:192.0.2.9/120", "192.0.2.0/24"),
            ("fe80::1%eth0", "fe80::1"),
        ] {
            assert_eq!(text.parse::<Network>().unwrap().to_string(), printed);
        }
        for text in ["", "192.0.2", "192.0.2.1/33", "192.0.2.1/", "example.org", "!192.0.2.1"] {
            assert!(text.parse::<Network>().is_err(), "{text}");
        }
    }

    #[test]
    fn families_do_not_mix() {
        let everything: Network = "0.0.0.0/0".parse().unwrap();
        assert!(everything.contains("192.0.2.1".parse().unwrap()));
        assert!(!everything.contains("::".parse().unwrap()));
    }

    #[test]
    fn only_whole_addresses_are_read() {
        assert_eq!(parse_address(b"::ffff:192.0.2.9"), "192.0.2.9".parse().ok());
        for text in
            ["192.0.2.256", "192.0.2.01", "192.0.2.1000", "192.0.2.1.example", "192.0.2", "1:2"]
        {
            assert_eq!(parse_address(text.as_bytes()), None, "{text}");
        }
    }
}
