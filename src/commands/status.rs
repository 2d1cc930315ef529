//! `-status`: asks the owner of the state file, or reads the file if there is none, and then asks
//! the firewall.

use crate::base::error::{Error, Status as Exit};
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::time::Clock;
use crate::check::installations;
use crate::firewall::target::Target;
use crate::firewall::{self, Contents};
use crate::ledger::block::BlockState;
use crate::ledger::exempt::Exempt;
use crate::ledger::policy::Policy;
use crate::owner::client::{self, OwnerStatus};
use crate::owner::filter_info::FilterInfo;
use crate::report::export;
use crate::report::status::Status;
use crate::settings::{Form, Settings};
use crate::state::format::{self, State};
use crate::state::journal;
use crate::sys;
use std::io::IsTerminal;
use std::path::PathBuf;

const ROWS_ON_A_TERMINAL: usize = 20;

pub fn run(form: Form, settings: Settings) -> Result<(), Error> {
    let mut status = ask_the_ledger(&settings)?;
    status.firewall = ask_the_firewall(&settings);
    status.needs_cron = match settings.firewall.map(|it| it.target) {
        Some(Target::Pf(_) | Target::Npf(_) | Target::IpfwRule(_) | Target::IpfwTable(_)) => true,
        Some(Target::Nft(_) | Target::Ipset(_)) => status.firewall.is_ok(),
        _ => false,
    };
    if let Ok(contents) = &status.firewall {
        // The kernel ends a ban even while no filter runs to record that.
        status.listing.blocked.retain(|(network, block)| {
            block.state != BlockState::Banned
                || block.until > status.now
                || block.is_for_ever()
                || contents.holds(network)
        });
    }
    let rows = if std::io::stdout().is_terminal() { ROWS_ON_A_TERMINAL } else { usize::MAX };
    super::print(&match form {
        Form::Text => status.text(rows),
        Form::Json => export::json(&status),
        Form::Prometheus => export::prometheus(&status),
    })
}

/// `-status` reads its configuration file without checking its permissions. They are checked here,
/// before a program that the file may name is run.
fn ask_the_firewall(settings: &Settings) -> Result<Contents, String> {
    let backend = settings.firewall.as_ref().ok_or("none is named")?.backend();
    if let Some(path) = settings.configuration.as_ref().map(|it| &it.path) {
        let metadata = path.metadata().map_err(|cause| format!("{}: {cause}", path.display()))?;
        sys::check_configuration(path, &metadata)?;
    }
    if !backend.abilities().lists {
        return Err("it has no way to list its entries".to_owned());
    }
    backend.list_for_status().map_err(|it| firewall::explain(&*backend, &it, "try -check"))
}

fn ask_the_ledger(settings: &Settings) -> Result<Status, Error> {
    let advice =
        "-status needs the state file: give the filter's own flags, such as -pf TABLE or -c FILE";
    let state = settings.state.clone().ok_or_else(|| Error::usage(advice))?;
    installations::check_readable(&state)?;
    let (filters, faults, text) = match client::ask_the_owner(&state, false)? {
        Some(OwnerStatus { filters, faults, state }) => (filters, faults, Some(state)),
        None => Default::default(),
    };
    let policy = &joint_policy(&filters).unwrap_or_else(|| settings.policy.clone());
    let known = match text {
        Some(text) => format::read(&text[..], policy).map(Some),
        None => journal::read(&state, policy),
    };
    let known =
        known.map_err(|fault| Error::new(Exit::BadInput, journal::explain(&state, &fault)))?;
    let known = known.unwrap_or_else(|| State::new(policy, Key::random()));
    Ok(Status { faults, ..describe(state, filters.len(), known, policy) })
}

/// Makes one policy that keeps every failure that any filter may count, and ignores whom any
/// ignores.
fn joint_policy(filters: &[FilterInfo]) -> Option<Policy> {
    let (first, others) = filters.split_first()?;
    let mut joint = first.policy.clone();
    for FilterInfo { policy, .. } in others {
        joint.pending_max = Some(joint.idle_limit().max(policy.idle_limit()));
        for (group, limits) in &policy.limits {
            match joint.limits.iter_mut().find(|(known, _)| known == group) {
                Some((_, known)) => known.extend(limits),
                None => joint.limits.push((*group, limits.clone())),
            }
        }
        joint.thresholds.extend(&policy.thresholds);
        joint.ignored.extend(&policy.ignored);
        joint.ignored_names.extend_from_slice(&policy.ignored_names);
        joint.max_tracked = joint.max_tracked.max(policy.max_tracked);
        joint.trust = joint.trust.max(policy.trust);
    }
    Some(joint)
}

/// The status as the ledger alone gives it. The caller adds what the firewall holds.
pub fn describe(path: PathBuf, running: usize, state: State, policy: &Policy) -> Status {
    let State { mut ledger, summary, saved, .. } = state;
    let clock = Clock::resume(saved.as_ref());
    let (now, drift, mut totals) = (clock.now(), clock.drift(), summary.totals);
    let named = policy.ignored_names.iter().filter_map(|name| summary.names.get(name)).flatten();
    let ignored = policy.ignored.iter().copied().chain(named.copied().map(Network::host)).collect();
    let own_addresses = sys::own_addresses().unwrap_or_default();
    ledger.assume_exempt(Exempt { ignored, own_addresses, gateways: Vec::new() });
    totals.keep_last_day(now + drift);
    Status {
        state: path,
        running,
        faults: Vec::new(),
        listing: ledger.listing(now, drift),
        firewall: Err(String::new()),
        needs_cron: false,
        totals,
        now: now + drift,
    }
}
