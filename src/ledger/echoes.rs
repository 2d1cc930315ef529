//! Counts once a failure that both a daemon and PAM log. Either line may come first, or alone.

use super::connections::{Amendment, Verdict, LOGIN_TIME};
use super::generations::Generations;
use super::policy::FilterId;
use crate::hash::Key;
use crate::network::words;
use crate::rules::{Event, Meaning, Witness};
use crate::time::Millis;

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

#[derive(Default)]
pub struct Echoes {
    table: Generations<Unmatched>,
    key: Key,
}

impl Echoes {
    /// Takes out of the verdict what the other side has been charged for. Each filter numbers its
    /// rule sets in its own way, so both sides must come through the same one.
    #[inline]
    pub fn discount(
        &mut self,
        event: &Event,
        verdict: &mut Verdict,
        filter: FilterId,
        now: Millis,
    ) {
        let (is_echo, sets) = match event.witness {
            Witness::Sole => return,
            Witness::Daemon(set) => (false, set),
            Witness::Echo(sets) => (true, sets),
        };
        let is_login = event.kind.meaning == Meaning::Login;
        let Some(address) = verdict.address.filter(|_| verdict.failures > 0 || is_login) else {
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
            let matched = known.failures.min(verdict.failures);
            known.failures -= matched;
            verdict.failures -= matched;
            // The daemon's spelling of the user is the one that its login will have.
            if matched > 0
                && !is_echo
                && verdict.account.is_some()
                && verdict.account != known.account
            {
                verdict.amends.get_or_insert(Amendment {
                    old_account: known.account,
                    new_account: verdict.account,
                    was_tentative: false,
                });
            }
        }
        if verdict.failures > 0 {
            let failures = known.failures.saturating_add(verdict.failures);
            *known = Unmatched {
                failures,
                are_echoes: is_echo,
                sets,
                account: verdict.account,
                seen: now,
            };
        }
    }
}
