//! Whether the state file can be read, and counts and bans can be saved in it.

use crate::base::paths::directory_of;
use crate::firewall::inspection::Finding;
use crate::ledger::policy::Policy;
use crate::state::format::{State, Unreadable};
use crate::state::journal;
use crate::sys;
use std::path::Path;

/// The directory that this user would have to write in, and cannot.
pub fn unwritable_directory(state: &Path) -> Option<&Path> {
    let mut ancestors = directory_of(state).ancestors();
    let existing = ancestors.find(|path| path.exists()).unwrap_or(Path::new("."));
    (!(existing.is_dir() && sys::can_write(existing))).then_some(existing)
}

pub fn finding(state: Option<&Path>, policy: &Policy) -> Finding {
    let Some(state) = state else {
        return Finding::warning("with -state none, a restart forgets counts and bans");
    };
    let shown = directory_of(state).display();
    if let Some(unwritable) = unwritable_directory(state) {
        // OpenBSD's syslogd runs the filter as a user of its own, with doas.
        let fix = match sys::user_id() {
            user @ 1.. if unwritable.is_dir() => format!(
                "run -check as root; \
                 only if the filter itself runs as this user: install -d -o {user} {shown}"
            ),
            _ => "give another -state".to_owned(),
        };
        return Finding::failure(format!("the state directory {shown} is not writable; {fix}"));
    }
    let damage = |state: State| state.damaged_line.map(|line| Unreadable::Damaged { line });
    let fault = journal::read(state, policy).map_or_else(Some, |read| read.and_then(damage));
    let Some(fault) = fault else {
        return Finding::ok(format!("the state directory {shown} is writable"));
    };
    let cause = journal::explain(state, &fault);
    match fault {
        Unreadable::Damaged { .. } => {
            Finding::warning(format!("{cause}; the filter will set it aside"))
        }
        _ => Finding::failure(format!("{cause}; move it away, or give another -state")),
    }
}
