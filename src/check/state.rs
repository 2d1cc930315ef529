//! Whether the state file can be read, and counts and bans can be saved in it.

use super::Finding;
use crate::base::network::BLOCK_LIMIT;
use crate::base::paths::directory_of;
use crate::base::time::Clock;
use crate::ledger::block::BlockState;
use crate::state::format::{State, Unreadable};
use crate::state::journal;
use crate::sys;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

/// What `journal::read` gives.
pub type Saved = Result<Option<State>, Unreadable>;

/// The state's directory, or else the one in which that would be made.
fn nearest_directory(state: &Path) -> &Path {
    directory_of(state).ancestors().find(|path| path.exists()).unwrap_or(Path::new("."))
}

/// The directory that this user would have to write in, and cannot.
pub fn unwritable_directory(state: &Path) -> Option<&Path> {
    Some(nearest_directory(state)).filter(|it| !(it.is_dir() && sys::can_write(it)))
}

/// Permissions say nothing of a full disk or a spent quota. The file loses its name before it is
/// written, so that nothing is left behind.
fn try_writing(directory: &Path) -> io::Result<()> {
    let path = directory.join(format!(".rlockout-check.{}", std::process::id()));
    let mut file = File::create_new(&path)?;
    fs::remove_file(&path)?;
    file.write_all(&[b'\n'; 4096])
}

pub fn finding(state: &Path, saved: &Saved) -> Finding {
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
        return Finding::failure(format!("the state directory {shown} is not writable; {fix}"))
            .of_kind("state");
    }
    if let Err(cause) = try_writing(nearest_directory(state)) {
        let fix = "make room on its disk, or give another -state";
        return Finding::failure(format!("cannot write in {shown}: {cause}; {fix}"))
            .of_kind("state");
    }
    let damage = saved.iter().flatten().find_map(|it| it.damaged_line);
    let damage = damage.map(|line| Unreadable::Damaged { line });
    let Some(fault) = saved.as_ref().err().or(damage.as_ref()) else {
        return Finding::ok(format!("the state directory {shown} is writable"));
    };
    let cause = journal::explain(state, fault);
    match fault {
        Unreadable::Damaged { .. } => {
            Finding::warning(format!("{cause}; the filter will set it aside"))
        }
        _ => Finding::failure(format!("{cause}; move it away, or give another -state"))
            .of_kind("state"),
    }
}

/// A ban never makes room for another, so a ledger that is full of them refuses every new block.
pub fn full_ledger(state: &State) -> Option<Finding> {
    let now = Clock::resume(state.saved.as_ref()).now();
    let live =
        state.ledger.blocks().filter(|(_, it)| it.state == BlockState::Banned && it.until > now);
    (live.count() >= BLOCK_LIMIT).then(|| {
        let cause = format!(
            "{BLOCK_LIMIT} bans are live, which is the limit, so nobody else can be blocked"
        );
        Finding::failure(format!("{cause}; shorten them, or block by network")).of_kind("full")
    })
}
