//! What a rule of any form has read from a line.

use super::matcher::Captures;
use std::net::IpAddr;

#[derive(Clone, Copy, Debug, Default)]
pub struct Details<'a> {
    pub address: Option<IpAddr>,
    pub port: Option<u16>,
    pub count: Option<u32>,
    pub prefix: Option<u32>,
    pub seconds: Option<u32>,
    pub user: Option<&'a [u8]>,
    pub id: Option<&'a [u8]>,
    pub service: Option<&'a [u8]>,
}

impl<'a> Details<'a> {
    /// `text` is what the pattern matched.
    #[inline(always)]
    pub fn new(captures: &Captures, text: &'a [u8]) -> Self {
        Self {
            address: captures.address,
            port: captures.port,
            count: captures.count.number(text),
            prefix: captures.prefix.number(text),
            seconds: captures.seconds.number(text),
            user: captures.user.of(text),
            id: captures.id.of(text),
            service: captures.service.of(text),
        }
    }

    /// Fills in what is missing from `other`.
    pub fn or(self, other: Self) -> Self {
        Self {
            address: self.address.or(other.address),
            port: self.port.or(other.port),
            count: self.count.or(other.count),
            prefix: self.prefix.or(other.prefix),
            seconds: self.seconds.or(other.seconds),
            user: self.user.or(other.user),
            id: self.id.or(other.id),
            service: self.service.or(other.service),
        }
    }
}
