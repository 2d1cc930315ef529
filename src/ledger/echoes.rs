//! Counts once a failure that both a daemon and PAM log. PAM's line is called the echo, after the
//! directive `ECHOED`, though either may come first, or alone.

use super::connections::{Amendment, ConnectionUpdate, LOGIN_TIME};
use super::policy::FilterId;
use crate::base::event::{Event, LoggedBy, Meaning};
use crate::base::hash::Key;
use crate::base::lru_map::LruMap;
use crate::base::network::words;
use crate::base::time::Millis;

const ADDRESS_LIMIT: usize = 14_000;

/// Failures of one address that only one side has told of so far.
#[derive(Clone, Copy, Default)]
struct Unmatched {
    failures: u32,
    are_echoes: bool,
    /// The rule sets of the daemons that they may belong to, one to a bit.
    sets: u64,
    account: Option<u64>,
    seen: Millis,
}

pub struct Echoes {
    /// By a hash of address and filter.
    table: LruMap<u64, Unmatched>,
    key: Key,
}

impl Echoes {
    pub fn new() -> Self {
        Self { table: LruMap::new(ADDRESS_LIMIT), key: Key::random() }
    }

    /// Takes out of the update what the other side has been counted for. Each filter numbers its
    /// rule sets in its own way, so both sides must come through the same one.
    pub fn discount(
        &mut self,
        event: &Event,
        update: &mut ConnectionUpdate,
        filter: FilterId,
        now: Millis,
    ) {
        let (is_echo, sets) = match event.logged_by {
            LoggedBy::OneProgram => return,
            LoggedBy::Daemon(set) => (false, set),
            LoggedBy::Echo(sets) => (true, sets),
        };
        let is_login = event.kind.meaning == Meaning::Login;
        let Some(address) = update.address.filter(|_| update.failures > 0 || is_login) else {
            return;
        };
        let (high, low) = words(address);
        let known = self.table.entry(self.key.pair(self.key.pair(high, low), filter.into()));
        if known.sets & sets == 0
            || (now - known.seen).abs() > LOGIN_TIME
            || (is_login && known.are_echoes)
        {
            known.failures = 0;
        }
        if known.are_echoes != is_echo {
            let matched = known.failures.min(update.failures);
            known.failures -= matched;
            update.failures -= matched;
            // The daemon's spelling of the user is the one that its login will have.
            if matched > 0
                && !is_echo
                && update.account.is_some()
                && update.account != known.account
            {
                update.amends.get_or_insert(Amendment {
                    old_account: known.account,
                    new_account: update.account,
                    was_tentative: false,
                });
            }
        }
        if update.failures > 0 {
            let failures = known.failures.saturating_add(update.failures);
            *known = Unmatched {
                failures,
                are_echoes: is_echo,
                sets,
                account: update.account,
                seen: now,
            };
        }
    }
}
