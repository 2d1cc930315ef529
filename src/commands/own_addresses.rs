//! Keeps the policy's list of this machine's addresses fresh: DHCP and SLAAC change them.

use crate::ledger::policy::Policy;
use crate::sys;
use crate::time::{Millis, SECOND};

const SHELF_LIFE: Millis = SECOND;

#[derive(Default)]
pub struct OwnAddresses {
    asked: Option<Millis>,
    has_failed: bool,
}

impl OwnAddresses {
    /// Gives a warning the first time that they cannot be read.
    pub fn refresh(&mut self, policy: &mut Policy, now: Millis) -> Option<String> {
        if self.asked.is_some_and(|asked| now - asked < SHELF_LIFE) {
            return None;
        }
        self.asked = Some(now);
        let cause = sys::own_addresses().map(|addresses| policy.own_addresses = addresses).err()?;
        let is_news = !std::mem::replace(&mut self.has_failed, true);
        is_news.then(|| {
            format!("cannot list this host's own addresses: {cause}; name them with -ignore")
        })
    }
}
