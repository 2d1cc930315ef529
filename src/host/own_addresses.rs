//! Keeps the list of this machine's addresses fresh: DHCP and SLAAC change them.

use crate::base::time::{Millis, SECOND};
use crate::sys;
use std::net::IpAddr;

const REFRESH_INTERVAL: Millis = SECOND;

#[derive(Default)]
pub struct OwnAddresses {
    pub addresses: Vec<IpAddr>,
    refreshed_at: Option<Millis>,
    has_failed: bool,
}

impl OwnAddresses {
    /// True if they have changed. The first time that they cannot be read, it gives a warning.
    pub fn refresh(&mut self, now: Millis) -> Result<bool, String> {
        if self.refreshed_at.is_some_and(|refreshed_at| now - refreshed_at < REFRESH_INTERVAL) {
            return Ok(false);
        }
        self.refreshed_at = Some(now);
        match sys::own_addresses() {
            Ok(addresses) => {
                Ok(std::mem::replace(&mut self.addresses, addresses) != self.addresses)
            }
            Err(_) if std::mem::replace(&mut self.has_failed, true) => Ok(false),
            Err(cause) => Err(format!(
                "cannot list this host's own addresses: {cause}; name them with -ignore"
            )),
        }
    }
}
