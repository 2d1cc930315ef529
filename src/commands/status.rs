//! `-status`: asks the owner of the state file, or reads the file if there is none.

use crate::error::{Error, Status as Exit};
use crate::hash::Key;
use crate::ledger::exempt::Exempt;
use crate::ledger::policy::Policy;
use crate::network::Network;
use crate::owner::client;
use crate::report::export;
use crate::report::status::Status;
use crate::settings::{Form, Settings};
use crate::state::format::{self, State};
use crate::state::journal;
use crate::sys;
use crate::time::Clock;
use std::io::IsTerminal;
use std::path::PathBuf;

const ROWS_ON_A_TERMINAL: usize = 20;

pub fn run(form: Form, settings: Settings) -> Result<(), Error> {
    let status = gather(settings)?;
    super::print(&match form {
        Form::Text => status.text(if std::io::stdout().is_terminal() {
            ROWS_ON_A_TERMINAL
        } else {
            usize::MAX
        }),
        Form::Json => export::json(&status),
        Form::Prometheus => export::prometheus(&status),
    })
}

/// With no flag to go by, the only state file there is must be the one meant.
fn only_state_file() -> Option<PathBuf> {
    let paths = std::fs::read_dir(sys::STATE_DIRECTORY).ok()?.flatten().map(|entry| entry.path());
    let mut states =
        paths.filter(|path| path.extension().is_some_and(|extension| extension == "state"));
    states.next().filter(|_| states.next().is_none())
}

fn gather(settings: Settings) -> Result<Status, Error> {
    let state =
        settings.state.or_else(|| only_state_file().filter(|_| settings.firewall.is_none()));
    let state = state.ok_or_else(|| Error::usage("-status needs the state file: give the filter's own flags, such as -pf TABLE or -c FILE"))?;
    let policy = &settings.policy;
    let (running, known) = match client::ask_for_status(&state)? {
        Some((filters, text)) => (filters.len(), format::read(&text[..], policy).map(Some)),
        None => (0, journal::read(&state, policy)),
    };
    let known =
        known.map_err(|fault| Error::new(Exit::BadInput, journal::explain(&state, &fault)))?;
    Ok(describe(state, running, known.unwrap_or_else(|| State::new(policy, Key::random())), policy))
}

pub fn describe(path: PathBuf, running: usize, state: State, policy: &Policy) -> Status {
    let State { mut ledger, summary, saved, .. } = state;
    let clock = Clock::resume(saved.as_ref());
    let (now, drift, mut totals) = (clock.now(), clock.drift(), summary.totals);
    let named = policy.ignored_names.iter().filter_map(|name| summary.names.get(name)).flatten();
    let ignored = policy.ignored.iter().copied().chain(named.copied().map(Network::host)).collect();
    let own_addresses = sys::own_addresses().unwrap_or_default();
    ledger.assume_exempt(Exempt { ignored, own_addresses, gateways: Vec::new() });
    totals.keep_last_day(now + drift);
    Status { state: path, running, listing: ledger.listing(now, drift), totals, now: now + drift }
}
