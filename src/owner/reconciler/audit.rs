//! Compares the firewall's table with the ledger, and queues what is missing.
//!
//! An audit first has the table and its rules made if they are missing, and then asks what the
//! table holds. A large table is listed whole only at start, after a loss, or for a newly ignored
//! address. Otherwise it is asked about the networks that have just failed, and about a sample.

use super::queue::Lane;
use super::Reconciler;
use crate::base::fault::{Fault, INSPECTED};
use crate::base::hash::Key;
use crate::base::network::{Network, BLOCK_LIMIT};
use crate::base::text::counted;
use crate::base::time::{Millis, HOUR, MINUTE, SECOND};
use crate::firewall::Contents;
use crate::ledger::block::{Block, BlockState, Delivery};
use crate::ledger::{Bookmark, FIRST_LINE_DELAY};
use crate::owner::context::Context;
use crate::owner::jobs::Job;
use crate::owner::{StartReason, OWN};
use crate::report::messages;
use crate::report::totals::increase;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::mem::take;

/// The time between periodic audits. It leaves time to repair a loss within a minute.
const PERIOD: Millis = 45 * SECOND;
/// The time between audits while one of them may clear a fault.
const FAULT_PERIOD: Millis = 30 * SECOND;
/// The pause after an audit is four times its length, within these bounds. The longer leaves time
/// to repair a loss within five seconds.
const SHORTEST_PAUSE: Millis = SECOND;
const LONGEST_PAUSE: Millis = 3 * SECOND;
/// A table with more entries than this is large.
const SMALL_TABLE: usize = 4096;
/// A sample has at most so many of each: bans, other records, and the two kinds of suspects.
const SAMPLE_PART: usize = 64;
/// So many new connections from a network that is in the table show that the table has no effect.
const CONNECTION_LIMIT: u64 = 3;
const SUSPECT_LIMIT: usize = 1024;
const ADDITIONS_BETWEEN_INSPECTIONS: usize = 4096;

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

pub(super) struct Listing {
    /// None if it is of the whole table.
    asked: Option<Vec<Network>>,
    /// The networks that have been sent meanwhile, about which it proves nothing.
    pub sent: HashSet<Network, Key>,
}

#[derive(Default)]
pub(super) struct Audit {
    /// An audit is running while it waits for one of these two.
    is_preparing: bool,
    pub listing: Option<Listing>,
    /// Whether something has asked for an audit, which is then due once the pause has ended.
    is_wanted: bool,
    pause_end: Millis,
    /// When the next audit is due regardless.
    periodic_at: Option<Millis>,
    /// When the latest audit began.
    started: Millis,
    owner_started: Millis,
    /// When a lost or refused block last got into the table.
    repaired_at: Millis,
    wants_whole_table: bool,
    looks_for_ignored: bool,
    /// How many entries the latest whole listing had.
    table_size: usize,
    bookmark: Bookmark,
    /// Blocked networks that have failed since they were last asked about.
    failed: BTreeSet<Network>,
    /// Blocked networks that have reached a limit again since then, and when they did.
    reached_again: BTreeMap<Network, Millis>,
    leaks: HashMap<Network, Leak, Key>,
    /// The first audit from this time on has the firewall's rules inspected.
    inspection_at: Option<Millis>,
    is_inspecting: bool,
    additions: usize,
}

impl Audit {
    pub fn new(reason: StartReason, now: Millis) -> Self {
        Self {
            // An owner's first call is always to prepare the table.
            is_preparing: reason != StartReason::Request,
            started: now,
            owner_started: now,
            wants_whole_table: true,
            looks_for_ignored: true,
            // An owner that takes over must find again what the last one knew to be wrong.
            inspection_at: reason.is_filter().then_some(now),
            ..Self::default()
        }
    }

    fn is_running(&self) -> bool {
        self.is_preparing || self.listing.is_some()
    }

    pub fn next_due(&self) -> Option<Millis> {
        let wanted = self.is_wanted.then_some(self.pause_end);
        wanted.into_iter().chain(self.periodic_at).min().filter(|_| !self.is_running())
    }

    /// True if an audit begins now, for which the table must be prepared.
    pub fn starts(&mut self, now: Millis) -> bool {
        let is_due = self.next_due().is_some_and(|due| due <= now);
        if is_due {
            (self.is_preparing, self.started, self.is_wanted) = (true, now, false);
        }
        is_due
    }

    pub fn is_idle(&self) -> bool {
        !(self.is_running() || self.is_wanted || self.is_inspecting)
    }

    fn repeat_by(&mut self, moment: Millis) {
        self.periodic_at = Some(self.periodic_at.map_or(moment, |at| at.min(moment)));
    }

    /// The administrator's own rules may have been lost together with the table.
    pub fn note_lost_table(&mut self, now: Millis) {
        (self.repaired_at, self.inspection_at, self.table_size) = (now, Some(now), 0);
        self.is_wanted |= !self.is_preparing;
    }

    /// True if the audit will queue this network's repeated addition itself, after its listing.
    pub fn holds_back(&mut self, network: Network) -> bool {
        let will_compare = self.is_running() || self.is_wanted;
        let leak = self.leaks.get_mut(&network).filter(|_| will_compare);
        leak.map(|leak| leak.is_held_back = true).is_some()
    }

    /// True also for a block that ended around this owner's start: the tool of a killed owner may
    /// have added it after we took it out.
    fn may_have_entry(&self, block: &Block) -> bool {
        block.state != BlockState::Over
            || ((block.changed - self.owner_started).abs() < MINUTE
                && self.started - self.owner_started < 2 * MINUTE)
    }
}

/// What asks for an audit.
impl Reconciler {
    /// Makes an audit that is asked for due at once, so that an exit does not wait.
    pub fn skip_pause(&mut self) {
        self.audit.pause_end = 0;
    }

    /// Tries at once what would clear a fault, in place of waiting for its turn.
    pub fn recheck(&mut self, context: &Context) {
        self.calls.retry_by(context.now());
        if context.has_fault(&INSPECTED) {
            self.audit.inspection_at = Some(context.now());
        }
        if has_audited_fault(context) {
            (self.audit.is_wanted, self.audit.pause_end) = (true, 0);
        }
    }

    /// Has ignored addresses taken out of the table, which may hold some that the ledger forgot.
    pub fn look_for_ignored(&mut self) {
        self.audit.looks_for_ignored = true;
        self.audit.is_wanted |= self.table.abilities.lists && !self.audit.is_preparing;
    }

    /// Notes a failure from a blocked network. Either its entry is gone, or the table keeps nobody
    /// out, or the connection is older than the block, in which case `may_leak` is false.
    pub fn note_failure(&mut self, network: Network, may_leak: bool, context: &Context) {
        let now = context.now();
        // Cron may have removed an older block that has no ban time. The audit finds out, and cuts
        // if the entry is still there.
        let is_sure = |it: &Block| it.state == BlockState::Banned || it.is_fresh(now);
        if context.ledger.block(&network).is_some_and(is_sure) {
            self.cut(network, context);
        }
        let audit = &mut self.audit;
        let has_room = audit.leaks.len() < SUSPECT_LIMIT || audit.leaks.contains_key(&network);
        let is_leak = may_leak && has_room && now > audit.repaired_at + FIRST_LINE_DELAY;
        if is_leak {
            audit.leaks.entry(network).or_default().connections += 1;
        }
        if (is_leak || self.table.abilities.lists) && audit.failed.len() < SUSPECT_LIMIT {
            audit.failed.insert(network);
            audit.is_wanted = true;
        }
    }

    pub fn note_reached_again(&mut self, network: Network, context: &Context) {
        if self.table.abilities.lists && self.audit.reached_again.len() < BLOCK_LIMIT {
            self.audit.reached_again.insert(network, context.now());
            self.audit.is_wanted = true;
        }
    }

    pub(super) fn note_added(&mut self, is_repair: bool, context: &Context) {
        let now = context.now();
        self.schedule_audit(now, context);
        let audit = &mut self.audit;
        if is_repair {
            audit.repaired_at = now;
        }
        // Repairs do not count, or a table that keeps nothing would be filled again without end.
        audit.additions += usize::from(self.table.has_size_limit && !is_repair);
        if audit.additions >= ADDITIONS_BETWEEN_INSPECTIONS {
            (audit.additions, audit.inspection_at, audit.is_wanted) = (0, Some(now), true);
        }
    }

    /// Periodic audits go on only while there is a block that one could put back, or a fault that
    /// one could clear.
    fn schedule_audit(&mut self, from: Millis, context: &Context) {
        let blocks = context.ledger.block_table();
        let untimed_return = blocks.untimed() > 0 && context.summary.table.is_some();
        if self.table.abilities.lists && (blocks.bans() > 0 || untimed_return) {
            self.audit.repeat_by(from + PERIOD);
        }
        if has_audited_fault(context) {
            self.audit.repeat_by(from + FAULT_PERIOD);
        }
    }
}

fn has_audited_fault(context: &Context) -> bool {
    context.has_fault(&["firewall", "listing"]) || context.has_fault(&INSPECTED)
}

/// The audit itself.
impl Reconciler {
    /// Goes on with an audit that was waiting for the table to be prepared.
    pub(super) fn start_listing(&mut self, context: &mut Context) {
        let (audit, now) = (&mut self.audit, context.now());
        if !take(&mut audit.is_preparing) {
            return;
        }
        let may_inspect = !audit.is_inspecting && !context.has_fault(&["firewall"]);
        if may_inspect && audit.inspection_at.take_if(|at| *at <= now).is_some() {
            audit.is_inspecting = true;
            context.jobs.push(Job::Inspect);
        }
        audit.leaks.values_mut().for_each(|it| it.before_listing = it.connections);

        let (ledger, blocks) = (&context.ledger, context.ledger.block_table());
        let live = blocks.bans() + blocks.untimed();
        let has_ignored = audit.looks_for_ignored && !ledger.exempt().ignored.is_empty();
        let has_records = live > 0 || ledger.blocks().any(|(_, it)| audit.may_have_entry(it));
        let is_whole = take(&mut audit.wants_whole_table)
            || has_ignored
            || live.max(audit.table_size) <= SMALL_TABLE;
        let asked = (!is_whole).then(|| {
            let mut asked = BTreeSet::from_iter(blocks.sample(&mut audit.bookmark, SAMPLE_PART));
            asked.extend(std::iter::from_fn(|| audit.failed.pop_first()).take(SAMPLE_PART));
            asked.extend(audit.reached_again.keys().take(SAMPLE_PART));
            Vec::from_iter(asked)
        });
        if is_whole {
            audit.failed.clear();
        }
        audit.listing = Some(Listing { asked: asked.clone(), sent: HashSet::default() });
        if self.table.abilities.lists && (has_ignored || has_records) {
            context.jobs.push(Job::List(asked));
        } else {
            self.note_listed(None, context);
        }
    }

    pub fn note_inspected(&mut self, faults: Vec<Fault>, context: &mut Context) {
        for kind in INSPECTED {
            context.set_faults(kind, faults.iter().filter(|it| it.kind == kind).cloned().collect());
        }
        let (audit, now) = (&mut self.audit, context.now());
        audit.is_inspecting = false;
        if audit.inspection_at.is_some() {
            audit.is_wanted = true;
        } else if context.has_fault(&INSPECTED) {
            // To learn its size, an inspection must list a table that is large already.
            let pause = if context.has_fault(&INSPECTED[..2]) { 0 } else { HOUR };
            audit.inspection_at = Some(now + pause);
            audit.repeat_by(now + FAULT_PERIOD);
        }
    }

    /// Ends an audit: acts on the listing, if there is one, and schedules the next.
    pub fn note_listed(&mut self, listed: Option<Result<Contents, String>>, context: &mut Context) {
        let (audit, now) = (&mut self.audit, context.now());
        let Some(Listing { asked, sent }) = audit.listing.take() else { return };
        audit.pause_end = now + (4 * (now - audit.started)).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        audit.periodic_at = None;
        // If the table could not be set up, that fault says it all.
        let is_prepared = !context.has_fault(&["firewall"]);
        let cause = listed.as_ref().and_then(|it| it.as_ref().err()).filter(|_| is_prepared);
        context.set_fault("listing", cause.map(|cause| format!("cannot list the table: {cause}")));

        let is_whole = matches!(&listed, Some(Ok(contents)) if !contents.is_partial);
        let asked = asked.filter(|_| !is_whole);
        let records = self.settled_records(asked.as_deref(), &sent, context);
        let table = context.summary.table.as_ref().map(|(_, id)| id);
        let mut in_table: Vec<Network> = Vec::new();
        match listed {
            // The table was replaced in the middle of the audit. If it cannot be prepared, another
            // audit would find the same, and an exit would wait for one after the other.
            Some(Ok(contents)) if contents.id.as_ref() != table => {
                self.audit.is_wanted |= is_prepared
            }
            Some(Ok(contents)) => in_table = self.repair(&records, &contents, context),
            // The listing failed, so nothing is forgotten, and what must be there is added again.
            Some(Err(_)) => {
                for &(network, state, _) in &records {
                    let has_reached_again = self.audit.reached_again.contains_key(&network);
                    if state == BlockState::Banned || has_reached_again {
                        self.queue.restore(network);
                    }
                }
            }
            // Without a listing, only a ban is sure to be in the table.
            None => {
                let bans = records.iter().filter(|(_, state, _)| *state == BlockState::Banned);
                in_table.extend(bans.map(|&(network, ..)| network));
            }
        }

        let audit = &mut self.audit;
        let was_asked =
            |it: &Network| asked.as_ref().is_none_or(|all| all.binary_search(it).is_ok());
        audit.reached_again.retain(|network, at| *at > audit.started || !was_asked(network));
        audit.is_wanted |= !(audit.failed.is_empty() && audit.reached_again.is_empty());
        self.report_leaks(&in_table, was_asked, context);
        self.schedule_audit(self.audit.started, context);
    }

    /// The records that the table should agree with by now, of the `asked` networks or of all.
    fn settled_records(
        &self,
        asked: Option<&[Network]>,
        sent: &HashSet<Network, Key>,
        Context { ledger, .. }: &Context,
    ) -> Vec<(Network, BlockState, Delivery)> {
        let settled = |(network, block): (Network, &Block)| {
            let is_settled = self.audit.may_have_entry(block)
                && block.is_delivered()
                && !(sent.contains(&network) || self.queue.has_entry(network));
            is_settled.then_some((network, block.state, block.delivery))
        };
        match asked {
            Some(asked) => {
                asked.iter().filter_map(|it| settled((*it, ledger.block(it)?))).collect()
            }
            None => ledger.blocks().filter_map(settled).collect(),
        }
    }

    /// Makes the table and the records agree. Gives the leaking networks that are in the table.
    fn repair(
        &mut self,
        records: &[(Network, BlockState, Delivery)],
        contents: &Contents,
        context: &mut Context,
    ) -> Vec<Network> {
        let (mut in_table, mut lost_bans, now) = (Vec::new(), 0, context.now());
        for &(network, state, delivery) in records {
            match state {
                BlockState::Over if contents.entries.contains(&network) => {
                    self.queue.restore(network)
                }
                BlockState::Over => {}
                _ if contents.holds(&network) => {
                    self.cut(network, context);
                    in_table.extend(self.audit.leaks.contains_key(&network).then_some(network))
                }
                // A stale block has reached its limit again, and was waiting to be added anyway.
                _ if state == BlockState::Banned || delivery == Delivery::Stale => {
                    lost_bans += usize::from(state == BlockState::Banned);
                    self.audit.leaks.remove(&network);
                    self.queue.restore(network);
                }
                _ if self.audit.reached_again.remove(&network).is_some() => {
                    context.ledger.block_again(network, now)
                }
                // A block without a ban time stays out once cron or a person has removed it.
                _ => context.ledger.blocks_mut().forget(network),
            }
        }
        if !contents.is_partial {
            self.audit.table_size = contents.entries.len();
            self.unblock_ignored(contents, context);
        }
        if lost_bans > 0 && contents.is_partial {
            // Whatever took these may have taken others.
            let audit = &mut self.audit;
            (audit.wants_whole_table, audit.is_wanted, audit.pause_end) = (true, true, 0);
        }
        if lost_bans > 0 && self.audit.started > self.audit.owner_started {
            let bans = counted(lost_bans, "ban");
            context.complain(format!("putting back {bans} that the firewall has lost"));
        }
        in_table
    }

    /// Only entries of the sizes that we add are removed: any other is the administrator's own.
    fn unblock_ignored(&mut self, contents: &Contents, context: &mut Context) {
        if !take(&mut self.audit.looks_for_ignored) {
            return;
        }
        let template = Block::after(None, "-ignore", OWN, context.now());
        let (ledger, (prefix4, prefix6)) = (&mut context.ledger, self.table.prefixes);
        for &entry in &contents.entries {
            let prefix = if entry.is_ipv6() { prefix6 } else { prefix4 };
            let is_ours = entry.is_host() || entry.length() == prefix;
            let is_recent = ledger.block(&entry).is_some_and(|it| it.changed >= self.audit.started);
            if is_ours && !is_recent && ledger.exempt().ignores(&entry) {
                ledger.blocks_mut().release_unrecorded(entry, template);
            }
        }
    }

    /// Raises a fault for networks that keep connecting although their entries are in the table.
    fn report_leaks(
        &mut self,
        in_table: &[Network],
        was_asked: impl Fn(&Network) -> bool,
        context: &mut Context,
    ) {
        let was_repaired = self.audit.repaired_at >= self.audit.started;
        self.audit.leaks.retain(|&network, leak| {
            let was_held_back = take(&mut leak.is_held_back);
            if was_held_back {
                self.queue.push(Lane::Renewed, network);
            }
            // An entry that is added again unseen may have been missing until then.
            let is_unseen = was_held_back && !was_asked(&network);
            if was_repaired || is_unseen || !context.is_blocked(&network) {
                return false;
            }
            if leak.before_listing >= CONNECTION_LIMIT && in_table.contains(&network) {
                increase(&mut context.summary.totals.not_protecting, leak.before_listing);
                context.summary.last_leak = Some(context.moment.wall);
                leak.connections -= leak.before_listing;
                context.raise("leak", &messages::leak(network));
            }
            leak.connections > 0
        });
    }
}
