//! `-status`: gathers what the state file and the running filters know.

use crate::error::{Error, Status as Exit};
use crate::hash::Key;
use crate::ledger::Ledger;
use crate::report::export;
use crate::report::status::Status;
use crate::report::tally::Tally;
use crate::settings::{Form, Settings};
use crate::state::control::{self, Request};
use crate::state::store::Store;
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
    let clock = Clock::start();
    let mut known = Vec::new();
    for stream in control::ask(&state, None, Request::Tell) {
        let silent = |cause| {
            Error::new(
                Exit::Unavailable,
                format!("{}: cannot ask the running filter: {cause}", state.display()),
            )
        };
        known.push(control::read_state(stream, clock).map_err(silent)?);
    }
    let running = known.len();
    if running == 0 {
        let mut store = Store::new(state.clone(), clock);
        known.extend(
            store
                .read_if_changed()
                .map_err(|fault| Error::new(Exit::BadInput, store.explain(&fault)))?,
        );
    }
    let (mut ledger, mut totals, now) =
        (Ledger::new(settings.policy, Key::random()), Tally::default(), clock.now());
    ledger.policy.own_addresses = sys::own_addresses().unwrap_or_default();
    for saved in known {
        totals = saved.totals;
        ledger.merge_without_judging(saved.memory, now);
    }
    totals.keep_last_day(now);
    Ok(Status { state, running, listing: ledger.listing(now), totals, now })
}
