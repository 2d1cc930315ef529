//! Compares the firewall's table with the ledger, and has what is missing put back.
//!
//! An audit first has the firewall worker create the table and its rules if they are missing, which
//! is quick. It then lists the entries on a thread of its own, since that can take seconds and no
//! new block may wait for it.

use super::dispatcher::Dispatcher;
use super::setup::StartReason;
use super::shared::{Shared, OWN};
use crate::base::background::Background;
use crate::base::hash::Key;
use crate::base::network::{Network, BLOCK_LIMIT};
use crate::base::text::counted;
use crate::base::time::{wall_clock, Millis, HOUR, MINUTE, SECOND};
use crate::firewall::target::{Firewall, Target};
use crate::firewall::{explain, Contents};
use crate::ledger::block::{Block, BlockState, Delivery};
use crate::ledger::FIRST_LINE_DELAY;
use crate::owner::dispatcher::queue::Priority;
use crate::report::messages;
use crate::report::totals::increase;
use std::collections::HashMap;
use std::io;
use std::mem::take;

/// The time between periodic audits. It leaves time to repair a loss within a minute.
const PERIOD: Millis = 45 * SECOND;
/// The pause after an audit is four times its length, within these bounds. The longer leaves time
/// to repair a loss within five seconds.
const SHORTEST_PAUSE: Millis = SECOND;
const LONGEST_PAUSE: Millis = 3 * SECOND;
/// So many new connections from a network that is in the table show that the table has no effect.
const CONNECTION_LIMIT: u64 = 3;
const LEAK_LIMIT: usize = 1024;
/// pf's table is listed after so many changes, to warn of its size in time.
const CHANGES_BETWEEN_LISTINGS: usize = 4096;
const WARNING_GAP: Millis = HOUR;

struct Job {
    inspects: bool,
    lists: bool,
}

struct Done {
    /// What the inspection found wrong, worded for the log.
    faults: Vec<String>,
    /// None if no listing was asked for. An error gives its cause and the likely fix.
    contents: Option<Result<Contents, String>>,
}

/// The connections that a network has opened although it is blocked.
#[derive(Default)]
struct Leak {
    connections: u64,
    /// How many of those came before the latest listing began.
    before_listing: u64,
    /// The network is due to be added again. That waits for the listing, because it would hide
    /// whether the entry was missing.
    is_held_back: bool,
}

/// As much of a block's record as the comparison needs.
type Record = (Network, BlockState, Delivery);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Idle,
    Preparing,
    Listing,
}

pub struct Audit {
    thread: Background<Job, Done>,
    can_list: bool,
    prefixes: (u8, u8),
    stage: Stage,
    /// When the next audit is due because something asked for it, and when it is due regardless.
    wanted_at: Option<Millis>,
    periodic_at: Option<Millis>,
    not_before: Millis,
    /// When the latest audit began.
    started: Millis,
    owner_started: Millis,
    /// Blocked networks that have reached a limit again since the last listing, and when they did.
    reached_again: HashMap<Network, Millis, Key>,
    wants_inspection: bool,
    looks_for_ignored: bool,
    leaks: HashMap<Network, Leak, Key>,
    /// The changes since the latest listing. None if the size of the table does not matter.
    changes: Option<usize>,
    next_size_warning: Millis,
    next_listing_warning: Millis,
}

impl Audit {
    pub fn start(firewall: &Firewall, reason: StartReason, now: Millis) -> io::Result<Self> {
        // Only -check tests whether connections can be cut.
        let backend = Firewall { cuts: false, ..firewall.clone() }.backend();
        let can_list = backend.abilities().lists;
        let inspected = firewall.clone();
        let work = move |job: Job| {
            let faults = if job.inspects { inspected.inspect() } else { Vec::new() };
            let list = || backend.list().map_err(|it| explain(&*backend, &it, "run -check"));
            let faults = faults.iter().map(ToString::to_string).collect();
            Done { faults, contents: job.lists.then(list) }
        };
        Ok(Self {
            thread: Background::start(Box::new(work))?,
            can_list,
            prefixes: firewall.prefixes,
            // The worker's first job is always to prepare the table.
            stage: if reason == StartReason::Request { Stage::Idle } else { Stage::Preparing },
            wanted_at: None,
            periodic_at: None,
            not_before: now,
            started: now,
            owner_started: now,
            reached_again: HashMap::default(),
            wants_inspection: reason == StartReason::FilterStart,
            looks_for_ignored: true,
            leaks: HashMap::default(),
            changes: matches!(firewall.target, Target::Pf(_)).then_some(0),
            next_size_warning: now,
            next_listing_warning: now,
        })
    }

    pub fn next_due(&self) -> Option<Millis> {
        let earliest = self.wanted_at.into_iter().chain(self.periodic_at).min();
        earliest.filter(|_| self.stage == Stage::Idle)
    }

    pub fn is_due(&self, now: Millis) -> bool {
        self.next_due().is_some_and(|due| due <= now)
    }

    pub fn is_idle(&self) -> bool {
        self.stage == Stage::Idle && self.wanted_at.is_none()
    }

    /// Makes an audit that has been asked for due at once, so that an exit does not wait.
    pub fn skip_pause(&mut self, now: Millis) {
        self.wanted_at = self.wanted_at.and(Some(now));
    }

    fn want(&mut self, now: Millis) {
        self.wanted_at.get_or_insert(now.max(self.not_before));
    }

    /// Has ignored addresses taken out of the table, which may hold some that the ledger forgot.
    pub fn look_for_ignored(&mut self, now: Millis) {
        self.looks_for_ignored = true;
        if self.can_list && self.stage != Stage::Preparing && now > self.owner_started {
            self.want(now);
        }
    }

    /// Periodic audits go on only while there is a block that one could put back.
    fn schedule_for(&mut self, block: &Block, shared: &Shared, from: Millis) {
        let comes_back = block.state == BlockState::Banned
            || (block.state == BlockState::Untimed && shared.summary.table.is_some());
        if self.can_list && comes_back {
            self.periodic_at.get_or_insert(from + PERIOD);
        }
    }

    /// Notes that the firewall has taken a change.
    pub fn note_confirmed(&mut self, block: &Block, is_news: bool, shared: &Shared) {
        self.schedule_for(block, shared, shared.now);
        // Bans that are put back do not count, or a table that keeps none would be audited and
        // refilled without end. While there are bans, periodic audits check its size anyway.
        let counts = is_news || block.state != BlockState::Banned;
        self.changes = self.changes.map(|changes| changes.saturating_add(counts.into()));
        if self.changes >= Some(CHANGES_BETWEEN_LISTINGS) {
            self.want(shared.now);
        }
    }

    /// Notes a failure from a blocked network. Either its entry is gone, or the table keeps nobody
    /// out, or the connection is older than the block, in which case `may_leak` is false.
    pub fn note_failure(
        &mut self,
        network: Network,
        may_leak: bool,
        dispatcher: &Dispatcher,
        now: Millis,
    ) {
        let has_room = self.leaks.len() < LEAK_LIMIT || self.leaks.contains_key(&network);
        let is_leak =
            may_leak && has_room && now > dispatcher.health().repaired_at + FIRST_LINE_DELAY;
        if is_leak {
            self.leaks.entry(network).or_default().connections += 1;
        }
        if self.can_list || is_leak {
            self.want(now);
        }
    }

    pub fn note_reached_again(&mut self, network: Network, now: Millis) {
        if self.can_list && self.reached_again.len() < BLOCK_LIMIT {
            self.reached_again.insert(network, now);
            self.want(now);
        }
    }

    /// True if the audit will queue this network's repeated addition itself, after its listing.
    pub fn holds_back(&mut self, network: Network) -> bool {
        let will_list = self.can_list && !self.is_idle();
        let Some(leak) = self.leaks.get_mut(&network).filter(|_| will_list) else { return false };
        leak.is_held_back = true;
        true
    }

    pub fn step(&mut self, shared: &mut Shared, dispatcher: &mut Dispatcher) {
        if let Some(done) = self.thread.take_result() {
            self.report(&done, shared, dispatcher);
            self.compare(done.contents, shared, dispatcher);
        }
        if self.is_due(shared.now) {
            (self.stage, self.started, self.wanted_at) = (Stage::Preparing, shared.now, None);
            dispatcher.prepare();
        }
        if let (Stage::Preparing, Some(is_prepared)) = (self.stage, dispatcher.health().is_prepared)
        {
            // The administrator's own rules may have been lost together with the table.
            let was_lost = dispatcher.health().lost_at >= self.started;
            let inspects = (take(&mut self.wants_inspection) || was_lost) && is_prepared;
            let has_ignored = self.looks_for_ignored && !shared.ledger.exempt().ignored.is_empty();
            let has_records = shared.ledger.blocks().any(|(_, it)| self.may_have_entry(it));
            let lists = self.can_list && (has_ignored || has_records);
            self.leaks.values_mut().for_each(|it| it.before_listing = it.connections);
            (self.stage, self.changes) = (Stage::Listing, self.changes.and(Some(0)));
            dispatcher.begin_listing();
            self.thread.submit(Job { inspects, lists });
        }
    }

    fn report(&mut self, done: &Done, shared: &Shared, dispatcher: &Dispatcher) {
        done.faults.iter().for_each(|fault| shared.log.warning(fault.clone()));
        let (next, warning) = match &done.contents {
            Some(Ok(Contents { warning: Some(warning), .. })) => {
                (&mut self.next_size_warning, warning.clone())
            }
            // If the table could not be set up, the dispatcher has said so already.
            Some(Err(cause)) if dispatcher.health().is_prepared == Some(true) => {
                (&mut self.next_listing_warning, format!("cannot list the table: {cause}"))
            }
            _ => return,
        };
        if shared.now >= *next {
            *next = shared.now + WARNING_GAP;
            // An inspection lists the table too, and may have given the same warning.
            if !done.faults.contains(&warning) {
                shared.log.warning(warning);
            }
        }
    }

    /// True also for a block that ended around this owner's start: the tool of a killed owner may
    /// have added it after we took it out.
    fn may_have_entry(&self, block: &Block) -> bool {
        block.state != BlockState::Over
            || ((block.changed - self.owner_started).abs() < MINUTE
                && self.started - self.owner_started < 2 * MINUTE)
    }

    /// Ends an audit: acts on the listing, and schedules the next.
    fn compare(
        &mut self,
        contents: Option<Result<Contents, String>>,
        shared: &mut Shared,
        dispatcher: &mut Dispatcher,
    ) {
        // The listing proves nothing about a network that is queued, or was sent while it was made.
        let (sent, now) = (dispatcher.end_listing(), shared.now);
        let records: Vec<Record> = (shared.ledger.blocks())
            .filter(|(_, block)| self.may_have_entry(block) && block.is_delivered())
            .filter(|(network, _)| !sent.contains(network) && !dispatcher.is_queued(network))
            .map(|(network, block)| (network, block.state, block.delivery))
            .collect();
        let table = shared.summary.table.as_ref().map(|(_, id)| id);
        (self.stage, self.periodic_at) = (Stage::Idle, None);
        self.not_before = now + (4 * (now - self.started)).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        self.wanted_at = self.wanted_at.and(Some(self.not_before));
        let mut in_table: Vec<Network> = Vec::new();
        match contents {
            // The table was replaced in the middle of the audit.
            Some(Ok(contents)) if contents.id.as_ref() != table => self.want(now),
            Some(Ok(contents)) => {
                in_table = self.repair(&records, &contents, shared, dispatcher);
                self.unblock_ignored(&contents, shared);
            }
            // The listing failed, so nothing is forgotten, and what must be there is added again.
            Some(Err(_)) => {
                for &(network, state, _) in &records {
                    if state == BlockState::Banned || self.reached_again.contains_key(&network) {
                        dispatcher.restore(network);
                    }
                }
            }
            // Without a listing, only a ban is sure to be in the table.
            None => {
                let bans = records.iter().filter(|(_, state, _)| *state == BlockState::Banned);
                in_table.extend(bans.map(|&(network, ..)| network));
            }
        }
        self.reached_again.retain(|_, at| *at > self.started);
        self.report_leaks(&in_table, shared, dispatcher);
        shared.ledger.blocks().for_each(|(_, it)| self.schedule_for(it, shared, self.started));
    }

    /// Makes the table and the records agree. Gives the leaking networks that are in the table.
    fn repair(
        &mut self,
        records: &[Record],
        contents: &Contents,
        Shared { ledger, log, now, .. }: &mut Shared,
        dispatcher: &mut Dispatcher,
    ) -> Vec<Network> {
        let (mut in_table, mut lost_bans) = (Vec::new(), 0);
        for &(network, state, delivery) in records {
            match state {
                BlockState::Over if contents.entries.contains(&network) => {
                    dispatcher.restore(network)
                }
                BlockState::Over => {}
                _ if contents.holds(&network) => {
                    dispatcher.cut(network, ledger);
                    in_table.extend(self.leaks.contains_key(&network).then_some(network))
                }
                // A stale block has reached its limit again, and was waiting to be added anyway.
                _ if state == BlockState::Banned || delivery == Delivery::Stale => {
                    lost_bans += usize::from(state == BlockState::Banned);
                    self.leaks.remove(&network);
                    dispatcher.restore(network);
                }
                _ if self.reached_again.remove(&network).is_some() => {
                    ledger.block_again(network, *now)
                }
                // A block without a ban time stays out once cron or a person has removed it.
                _ => ledger.blocks_mut().forget(network),
            }
        }
        if lost_bans > 0 && self.started > self.owner_started {
            let bans = counted(lost_bans, "ban");
            log.fault("lost bans", format!("putting back {bans} that the firewall has lost"));
        }
        in_table
    }

    /// Only entries of the sizes that we add are removed: any other is the administrator's own.
    fn unblock_ignored(&mut self, contents: &Contents, Shared { ledger, now, .. }: &mut Shared) {
        if !take(&mut self.looks_for_ignored) {
            return;
        }
        for &entry in &contents.entries {
            let prefix = if entry.is_ipv6() { self.prefixes.1 } else { self.prefixes.0 };
            let is_ours = entry.is_host() || entry.length() == prefix;
            let is_recent = ledger.block(&entry).is_some_and(|it| it.changed >= self.started);
            if is_ours && !is_recent && ledger.exempt().ignores(&entry) {
                ledger
                    .blocks_mut()
                    .release_unrecorded(entry, Block::after(None, "-ignore", OWN, *now));
            }
        }
    }

    /// Warns of networks that keep connecting although their entries are in the table.
    fn report_leaks(
        &mut self,
        in_table: &[Network],
        shared: &mut Shared,
        dispatcher: &mut Dispatcher,
    ) {
        let was_repaired = dispatcher.health().repaired_at >= self.started;
        self.leaks.retain(|&network, leak| {
            if take(&mut leak.is_held_back) {
                dispatcher.push(Priority::Changed, network);
            }
            if was_repaired || !shared.is_blocked(&network) {
                return false;
            }
            if leak.before_listing >= CONNECTION_LIMIT && in_table.contains(&network) {
                increase(&mut shared.summary.totals.not_protecting, leak.before_listing);
                shared.summary.last_leak = Some(wall_clock());
                leak.connections -= leak.before_listing;
                shared.log.fault("leak", messages::leak(network));
            }
            leak.connections > 0
        });
    }
}
