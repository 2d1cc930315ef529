//! Puts each event's failures into its address's window, or takes them out again.

use super::blocks::Phase;
use super::connections::Verdict;
use super::sentencing::Offence;
use super::window::{Hit, Standing};
use super::{Change, Charge, Ledger};
use crate::network::words;
use crate::rules::{Event, Meaning};
use crate::time::Millis;
use std::net::IpAddr;

impl Ledger {
    /// Call `advance` with the same time first.
    #[inline]
    pub fn record(&mut self, event: &Event, now: Millis) -> Charge {
        if let Meaning::Decree(decree) = event.kind.meaning {
            self.obey(decree, event, now);
            return Charge { address: event.address, failures: 0, is_first: false };
        }
        let mut verdict = self.connections.observe(event, now);
        self.echoes.discount(event, &mut verdict, now);
        let nothing = Charge { address: verdict.address, failures: 0, is_first: false };
        match verdict.address {
            Some(address) if event.kind.meaning == Meaning::Login => Charge {
                failures: -i64::from(self.forgive(address, verdict.account, now)),
                ..nothing
            },
            Some(address) if verdict.failures > 0 || verdict.amends.is_some() => {
                self.charge(address, &verdict, event, now)
            }
            _ => nothing,
        }
    }

    fn fingerprint(&self, address: IpAddr, account: Option<u64>) -> u32 {
        let (high, low) = words(address);
        // The lowest bit keeps a failure with no user from ever being taken for one that has a user.
        let hash = self.key.pair(self.key.pair(account.unwrap_or(0), high), low);
        (hash >> 32) as u32 & !1 | u32::from(account.is_some())
    }

    fn forgive(&mut self, address: IpAddr, account: Option<u64>, now: Millis) -> u32 {
        let fingerprint = self.fingerprint(address, account);
        let offender =
            self.offenders.peek_mut(&self.policy.network_of(address)).filter(|_| account.is_some());
        let since = now - self.horizon;
        let forgiven =
            offender.map_or(0, |it| it.window.forgive(|hit| hit.fingerprint == fingerprint, since));
        self.is_unsaved |= forgiven > 0;
        forgiven
    }

    #[inline]
    fn charge(&mut self, address: IpAddr, verdict: &Verdict, event: &Event, now: Millis) -> Charge {
        let kind = &event.kind;
        let network = self.policy.network_of(address);
        let previous = self.blocks.get(&network).copied();
        let ban = previous.filter(|block| block.phase == Phase::Banned);
        let standing = match ban {
            _ if verdict.tentative => Standing::Tentative,
            Some(_) => Standing::Spent,
            None => Standing::Counted,
        };
        let hit = Hit {
            at: now,
            id: 0,
            fingerprint: self.fingerprint(address, verdict.account),
            group: kind.group,
            standing,
        };
        // A line that sums up several tries names only the last one's user.
        let earlier = if event.count > 1 {
            Hit { fingerprint: self.fingerprint(address, None), ..hit }
        } else {
            hit
        };
        let amended =
            verdict.amends.map(|it| (self.fingerprint(address, it.old_account), it.was_tentative));
        let room = self.policy.room(kind.group);

        let offender = self.offenders.entry(network);
        let window = &mut offender.window;
        if window.last_seen().is_some_and(|seen| (now - seen).abs() >= self.idle_limit) {
            window.hits.clear();
        }
        let mut failures = verdict.failures;
        if let Some((old_fingerprint, was_tentative)) = amended {
            match window.take(old_fingerprint, was_tentative) {
                Some(old) => window
                    .add(Hit { id: old.id, standing: standing.max(old.standing), ..hit }, room),
                // A login on another connection forgave it, but this one has failed since.
                None => failures += u32::from(was_tentative),
            }
        }
        for remaining in (0..failures.min(room.into())).rev() {
            self.next_hit_id = self.next_hit_id.wrapping_add(1);
            window.add(
                Hit { id: self.next_hit_id, ..if remaining > 0 { earlier } else { hit } },
                room,
            );
        }
        let is_first = window.hits.len() == 1;
        offender.rule = kind.name;
        self.is_unsaved = true;
        let is_settled = ban.is_some()
            || (previous.is_some_and(|it| it.is_fresh(now)) && !self.policy.has_ban_times());
        let reached = if is_settled {
            None
        } else {
            self.policy.reached_limit(window, kind.group, kind.threshold, now)
        };

        if self.policy.narrate && failures > 0 && !self.policy.protects(&network) {
            let pending = if ban.is_some() { 0 } else { window.pending(self.horizon, now).max(1) };
            self.changes.push(Change::Counted { network, rule: kind.name, failures, pending });
        }
        match (ban, reached) {
            (Some(ban), _) if failures > 0 && !verdict.tentative => {
                self.restart(network, ban, failures, now)
            }
            (None, Some(limit)) => self.block(
                &Offence { network, client: Some(address), rule: kind.name, limit },
                previous,
                now,
            ),
            _ => {}
        }
        Charge { address: Some(address), failures: failures.into(), is_first }
    }
}
