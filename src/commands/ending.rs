//! `-unblock` and `-expire`: ending blocks from a terminal or from cron.

use crate::error::{Error, Status};
use crate::firewall::courier::Courier;
use crate::firewall::target::Target;
use crate::guard::Guard;
use crate::ledger::ON_REQUEST;
use crate::network::Network;
use crate::settings::Settings;
use crate::sys;

pub fn unblock(network: Network, settings: &Settings) -> Result<(), Error> {
    let firewall = settings.firewall()?.without_flush();
    if matches!(&firewall.target, Target::IpfwRule(_)) {
        return Err(Error::usage("-unblock cannot work with -ipfw RULE, since ipfw deletes all rules of a number together"));
    }
    let guard = Guard::open(settings)?;
    guard.hear_from_others();
    // First, so that no filter puts it back after we take it out.
    let told = guard.release_elsewhere(network);
    guard.with_books(|books, now| {
        let ledger = &mut books.ledger;
        ledger.policy.own_addresses = sys::own_addresses().unwrap_or_default();
        let mut freed = ledger.release(network, ON_REQUEST, now);
        if freed.is_empty() {
            let counted_as = if network.is_host() {
                ledger.policy.network_of(network.address())
            } else {
                network
            };
            ledger.release_unrecorded(counted_as, true, now);
            freed.push(counted_as);
        }
        // A table that takes no networks was given the address itself. A helper never was, and
        // might refuse an address that it does not hold.
        let is_helper = matches!(firewall.target, Target::Helpers(_));
        if network.is_host() && !freed.contains(&network) && !is_helper {
            ledger.release_unrecorded(network, false, now);
        }
    });
    guard.close(guard.start_worker(&firewall, |courier| {
        courier.prepare();
    })?)?;
    told.map_err(|cause| {
        Error::new(
            Status::Unavailable,
            format!("a running filter does not answer, and may block it again: {cause}"),
        )
    })
}

pub fn expire(settings: &Settings) -> Result<(), Error> {
    let firewall = settings.firewall()?.without_flush();
    if settings.state.is_none() {
        return Err(Error::usage("-expire needs the state file, which holds the bans"));
    }
    let guard = Guard::open(settings)?;
    // A running filter ends its bans itself.
    if guard.hear_from_others() == 0 {
        guard.with_books(|books, now| books.ledger.catch_up(now));
    }
    guard.close(guard.start_worker(&firewall, Courier::prepare_and_restore)?)
}
