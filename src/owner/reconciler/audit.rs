//! Compares the firewall's table with the ledger, and queues what is missing.
//!
//! An audit first has the table and its rules made if they are missing, and then asks what the
//! table holds. A large table is listed whole only at start, after a loss, or for a newly ignored
//! address. Otherwise it is asked about the networks that have just failed, and about a sample.

use super::queue::Lane;
use super::Reconciler;
use crate::base::fault::Fault;
use crate::base::hash::Key;
use crate::base::network::{Network, BLOCK_LIMIT};
use crate::base::text::counted;
use crate::base::time::{Millis, HOUR, MINUTE, SECOND};
use crate::firewall::Contents;
use crate::ledger::block::{Block, BlockState, Delivery};
use crate::ledger::{Bookmark, FIRST_LINE_DELAY};
use crate::owner::context::Context;
use crate::owner::jobs::Job;
use crate::owner::{StartReason, OWN, RECENT};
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
/// The kinds of fault that an inspection finds. All but the last keep blocks from working.
const INSPECTED: [&str; 3] = ["rules", "table", "size"];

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

enum Stage {
    Idle,
    Preparing,
    /// False if that has failed.
    Prepared(bool),
    Listing(Listing),
}

struct Listing {
    /// None if it is of the whole table.
    asked: Option<Vec<Network>>,
    /// The networks that have been sent meanwhile, about which it proves nothing.
    sent: HashSet<Network, Key>,
}

pub(super) struct Audit {
    stage: Stage,
    /// When the next audit is due because something asked for it, and when it is due regardless.
    wanted_at: Option<Millis>,
    periodic_at: Option<Millis>,
    not_before: Millis,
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
            stage: if reason == StartReason::Request { Stage::Idle } else { Stage::Preparing },
            wanted_at: None,
            periodic_at: None,
            not_before: now,
            started: now,
            owner_started: now,
            repaired_at: 0,
            wants_whole_table: true,
            looks_for_ignored: true,
            table_size: 0,
            bookmark: Bookmark::default(),
            failed: BTreeSet::new(),
            reached_again: BTreeMap::new(),
            leaks: HashMap::default(),
            // An owner that takes over must find again what the last one knew to be wrong.
            inspection_at: reason.is_filter().then_some(now),
            is_inspecting: false,
            additions: 0,
        }
    }

    pub fn next_due(&self) -> Option<Millis> {
        let earliest = self.wanted_at.into_iter().chain(self.periodic_at).min();
        earliest.filter(|_| matches!(self.stage, Stage::Idle))
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.stage, Stage::Idle) && self.wanted_at.is_none() && !self.is_inspecting
    }

    fn want(&mut self, now: Millis) {
        self.wanted_at.get_or_insert(now.max(self.not_before));
    }

    fn repeat_by(&mut self, moment: Millis) {
        self.periodic_at = Some(self.periodic_at.map_or(moment, |at| at.min(moment)));
    }

    pub fn recheck(&mut self, context: &Context) {
        if context.has_fault(&INSPECTED) {
            self.inspection_at = Some(context.now());
        }
        if context.has_fault(&INSPECTED) || context.has_fault(&["firewall", "listing"]) {
            self.wanted_at = Some(context.now());
        }
    }

    pub fn note_prepared(&mut self, has_worked: bool) {
        if matches!(self.stage, Stage::Preparing) {
            self.stage = Stage::Prepared(has_worked);
        }
    }

    /// The administrator's own rules may have been lost together with the table.
    pub fn note_lost_table(&mut self, now: Millis) {
        (self.repaired_at, self.inspection_at, self.table_size) = (now, Some(now), 0);
        if !matches!(self.stage, Stage::Preparing) {
            self.want(now);
        }
    }

    pub fn note_sent(&mut self, networks: impl Iterator<Item = Network>) {
        if let Stage::Listing(listing) = &mut self.stage {
            listing.sent.extend(networks);
        }
    }

    /// True if the audit will queue this network's repeated addition itself, after its listing.
    pub fn holds_back(&mut self, network: Network) -> bool {
        let will_compare = !matches!(self.stage, Stage::Idle) || self.wanted_at.is_some();
        let Some(leak) = self.leaks.get_mut(&network).filter(|_| will_compare) else {
            return false;
        };
        leak.is_held_back = true;
        true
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
    /// Makes an audit that has been asked for due at once, so that an exit does not wait.
    pub fn skip_pause(&mut self, now: Millis) {
        self.audit.wanted_at = self.audit.wanted_at.and(Some(now));
    }

    /// Has ignored addresses taken out of the table, which may hold some that the ledger forgot.
    pub fn look_for_ignored(&mut self, now: Millis) {
        let audit = &mut self.audit;
        audit.looks_for_ignored = true;
        let will_list = matches!(audit.stage, Stage::Preparing | Stage::Prepared(_));
        if self.table.abilities.lists && !will_list && now > audit.owner_started {
            audit.want(now);
        }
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
        if may_leak && has_room && now > audit.repaired_at + FIRST_LINE_DELAY {
            audit.leaks.entry(network).or_default().connections += 1;
            audit.want(now);
        }
        if self.table.abilities.lists && audit.failed.len() < SUSPECT_LIMIT {
            audit.failed.insert(network);
            audit.want(now);
        }
    }

    pub fn note_reached_again(&mut self, network: Network, now: Millis) {
        if self.table.abilities.lists && self.audit.reached_again.len() < BLOCK_LIMIT {
            self.audit.reached_again.insert(network, now);
            self.audit.want(now);
        }
    }

    pub(super) fn note_added(&mut self, is_repair: bool, context: &Context) {
        let now = context.now();
        self.schedule_audit(now, context);
        let audit = &mut self.audit;
        if is_repair {
            audit.repaired_at = now;
        }
        audit.additions += usize::from(self.table.has_size_limit);
        if audit.additions >= ADDITIONS_BETWEEN_INSPECTIONS {
            (audit.additions, audit.inspection_at) = (0, Some(now));
            audit.want(now);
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
        if context.has_fault(&["firewall", "listing"]) || context.has_fault(&INSPECTED) {
            self.audit.repeat_by(from + FAULT_PERIOD);
        }
    }
}

/// The audit itself.
impl Reconciler {
    pub(super) fn step_audit(&mut self, context: &mut Context) {
        let (audit, now) = (&mut self.audit, context.now());
        if audit.next_due().is_some_and(|due| due <= now) {
            (audit.stage, audit.started, audit.wanted_at) = (Stage::Preparing, now, None);
            self.calls.wants_prepare = true;
        }
        let Stage::Prepared(has_worked) = audit.stage else { return };
        let may_inspect = has_worked && !audit.is_inspecting;
        if may_inspect && audit.inspection_at.take_if(|at| *at <= now).is_some() {
            audit.is_inspecting = true;
            context.start(Job::Inspect);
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
        let sent = self.calls.being_sent().collect();
        audit.stage = Stage::Listing(Listing { asked: asked.clone(), sent });
        if self.table.abilities.lists && (has_ignored || has_records) {
            context.start(Job::List(asked));
        } else {
            self.note_listed(None, context);
        }
    }

    pub fn note_inspected(&mut self, faults: Vec<Fault>, context: &mut Context) {
        context.set_faults(&INSPECTED, faults);
        let (audit, now) = (&mut self.audit, context.now());
        audit.is_inspecting = false;
        if audit.inspection_at.is_some() {
            audit.want(now);
        } else if context.has_fault(&INSPECTED) {
            // To learn its size, an inspection must list a table that is large already.
            let pause = if context.has_fault(&INSPECTED[..2]) { 0 } else { HOUR };
            audit.inspection_at = Some(now + pause);
            audit.repeat_by(now + FAULT_PERIOD);
        }
    }

    /// Ends an audit: acts on the listing, if there is one, and schedules the next.
    pub fn note_listed(&mut self, listed: Option<Result<Contents, String>>, context: &mut Context) {
        let Stage::Listing(listing) = std::mem::replace(&mut self.audit.stage, Stage::Idle) else {
            return;
        };
        let (audit, now) = (&mut self.audit, context.now());
        audit.not_before = now + (4 * (now - audit.started)).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        (audit.wanted_at, audit.periodic_at) = (audit.wanted_at.and(Some(audit.not_before)), None);
        // If the table could not be set up, that fault says it all.
        let cause = listed.as_ref().and_then(|it| it.as_ref().err());
        let cause = cause.filter(|_| !context.has_fault(&["firewall"]));
        context.set_fault("listing", cause.map(|cause| format!("cannot list the table: {cause}")));

        let is_whole = matches!(&listed, Some(Ok(contents)) if !contents.is_partial);
        let asked = listing.asked.filter(|_| !is_whole);
        let records = self.settled_records(asked.as_deref(), &listing.sent, context);
        let table = context.summary.table.as_ref().map(|(_, id)| id);
        let mut in_table: Vec<Network> = Vec::new();
        match listed {
            // The table was replaced in the middle of the audit.
            Some(Ok(contents)) if contents.id.as_ref() != table => self.audit.want(now),
            Some(Ok(contents)) => in_table = self.repair(&records, &contents, context),
            // The listing failed, so nothing is forgotten, and what must be there is added again.
            Some(Err(_)) => {
                for &(network, state, _) in &records {
                    if state == BlockState::Banned
                        || self.audit.reached_again.contains_key(&network)
                    {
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
        if !(audit.failed.is_empty() && audit.reached_again.is_empty()) {
            audit.want(now);
        }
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
            (self.audit.wants_whole_table, self.audit.wanted_at) = (true, Some(now));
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
                let fault = Fault::new("leak", &messages::leak(network));
                context.raise(fault, Some(context.now() + RECENT));
            }
            leak.connections > 0
        });
    }
}
