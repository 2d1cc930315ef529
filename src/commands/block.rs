//! `-block`, `-unblock` and `-expire`: changing blocks from a terminal or from cron.

use super::start_log;
use crate::base::error::{Error, Status};
use crate::base::network::Network;
use crate::base::time::Millis;
use crate::firewall::explain;
use crate::firewall::target::Target;
use crate::host;
use crate::ledger::policy::{SHORTEST_PREFIX4, SHORTEST_PREFIX6};
use crate::owner::client;
use crate::owner::protocol::Request;
use crate::report::log::Log;
use crate::report::messages;
use crate::settings::Settings;

pub fn block(network: Network, length: Option<Millis>, settings: Settings) -> Result<(), Error> {
    let firewall = settings.firewall()?;
    let shortest = if network.is_ipv6() { SHORTEST_PREFIX6 } else { SHORTEST_PREFIX4 };
    let refuse = |cause: &str| Err(Error::usage(format!("cannot block {network}: {cause}")));
    if network.length() < shortest {
        return refuse(&format!("no network wider than /{shortest} is blocked"));
    }
    if matches!(firewall.target, Target::Recent(_)) && !network.is_host() {
        return refuse("an xt_recent list holds only single addresses");
    }
    if length.is_some() && !firewall.backend().abilities().removes {
        return Err(Error::usage(
            "-for cannot work with -ipfw RULE or without an UNBLOCK helper, \
             where rlockout ends no block",
        ));
    }
    if host::exempt(&settings.policy, settings.reader_user()).0.protects(&network) {
        return Err(Error::new(Status::Unavailable, messages::exempt(network)));
    }
    ask_the_owner(&settings, start_log(&settings)?, Some(Request::Block(network, length)))
}

pub fn unblock(network: Network, settings: &Settings) -> Result<(), Error> {
    let firewall = settings.firewall()?;
    let backend = firewall.backend();
    if matches!(firewall.target, Target::IpfwRule(_)) {
        let cause = "since ipfw deletes all rules of a number together";
        return Err(Error::usage(format!("-unblock cannot work with -ipfw RULE, {cause}")));
    }
    if !backend.abilities().removes {
        let cause = format!("cannot unblock {network}: there is no UNBLOCK helper");
        return Err(Error::new(Status::Unavailable, cause));
    }
    let log = start_log(settings)?;
    // The firewall may hold a block that the ledger no longer remembers, or never made.
    let contents = match backend.abilities().lists.then(|| backend.list_for_status()) {
        Some(Err(refusal)) => {
            let cause = explain(&*backend, &refusal, "try -check");
            log.to_stderr(format!(
                "cannot list the table, so entries with no record here may stay: {cause}"
            ));
            None
        }
        listed => listed.and_then(Result::ok),
    };
    let held = contents
        .map(|it| it.entries.into_iter().filter(|entry| entry.overlaps(&network)).collect());
    ask_the_owner(settings, log, Some(Request::Unblock(network, held)))
}

/// Any owner ends the bans that are over, so it is enough that there is one for a moment.
pub fn expire(settings: &Settings) -> Result<(), Error> {
    settings.firewall()?;
    if settings.state.is_none() {
        return Err(Error::usage("-expire needs the state file, which holds the bans"));
    }
    ask_the_owner(settings, start_log(settings)?, None)
}

fn ask_the_owner(settings: &Settings, log: Log, request: Option<Request>) -> Result<(), Error> {
    let setup = super::setup(settings, log)?;
    let outcome = client::carry_out(&setup, request);
    setup.log.flush();
    outcome
}
