//! Looks at what the firewall really holds, and has what is missing put back.
//!
//! An audit first has the worker see to the table and its rules, which is quick. It then lists the
//! entries on a thread of its own, since that can take seconds and no new block may wait for it.

use super::core::{Core, StartReason, OWN};
use super::rounds::Rounds;
use crate::base::background::Background;
use crate::base::hash::Key;
use crate::base::network::{Network, BLOCK_LIMIT};
use crate::base::text::counted;
use crate::base::time::{wall_clock, Millis, HOUR, MINUTE, SECOND};
use crate::firewall::inspection::{Grade, Inspection};
use crate::firewall::queue::Lane;
use crate::firewall::target::{Firewall, Target};
use crate::firewall::{explain, Contents};
use crate::ledger::blocks::{Block, BlockState, Delivery};
use crate::ledger::FIRST_LINE_DELAY;
use crate::report::tally::increase;
use std::collections::HashMap;
use std::io;

/// Leaves time to list the table and repair it within a minute.
const PERIOD: Millis = 45 * SECOND;
/// The pause after an audit grows with its length, and leaves time to repair within five seconds.
const PAUSES: (Millis, Millis) = (SECOND, 3 * SECOND);
/// So many new connections from a blocked address are no accident.
const CONNECTION_LIMIT: u64 = 3;
const SUSPECT_LIMIT: usize = 1024;
/// pf's table is listed after so many changes, to warn of its size in time.
const CHANGES_BETWEEN_LISTINGS: usize = 4096;
const WARNING_GAP: Millis = HOUR;

struct Job {
    inspects: bool,
    lists: bool,
}

struct Found {
    /// The inspection's, as they are logged.
    faults: Vec<String>,
    /// An error is its cause and fix.
    contents: Option<Result<Contents, String>>,
}

/// A blocked network that has opened connections.
#[derive(Default)]
struct Suspect {
    connections: u64,
    /// How many of those came before the latest listing began.
    before_listing: u64,
    /// Adding it again would hide whether its entry was missing, so that waits for the listing.
    is_held_back: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Idle,
    Preparing,
    Listing,
}

pub struct Audit {
    thread: Background<Job, Found>,
    lists: bool,
    prefixes: (u8, u8),
    stage: Stage,
    /// When the next is wanted for a reason, when it is due without one, and the soonest it may be.
    wanted_at: Option<Millis>,
    periodic_at: Option<Millis>,
    not_before: Millis,
    started: Millis,
    /// Blocked networks that have reached a limit again since their entries were looked for, and when.
    reached_again: HashMap<Network, Millis, Key>,
    owner_started: Millis,
    inspects: bool,
    looks_for_ignored: bool,
    suspects: HashMap<Network, Suspect, Key>,
    /// Since the latest listing. None if the size of the table does not matter.
    changes: Option<usize>,
    /// When a warning may next be logged: of the table's size, and of a failed listing.
    next_warnings: [Millis; 2],
}

impl Audit {
    pub fn start(firewall: &Firewall, reason: StartReason, now: Millis) -> io::Result<Self> {
        // Trying whether connections can be ended is left to -check.
        let backend = Firewall { cuts: false, ..firewall.clone() }.backend();
        let lists = backend.abilities().lists;
        let look = move |job: Job| {
            let Inspection { findings, side_faults: mut faults, .. } =
                if job.inspects { Inspection::of(&*backend) } else { Inspection::default() };
            for finding in findings {
                if finding.grade == Grade::Failure && !faults.contains(&finding.text) {
                    faults.push(format!("not protecting: {}", finding.text));
                }
            }
            let list = || backend.list().map_err(|it| explain(&*backend, &it, "run -check"));
            Found { faults, contents: job.lists.then(list) }
        };
        Ok(Self {
            thread: Background::start(Box::new(look))?,
            lists,
            prefixes: firewall.prefixes,
            // The worker prepares the table before anything else.
            stage: if reason == StartReason::Request { Stage::Idle } else { Stage::Preparing },
            wanted_at: None,
            periodic_at: None,
            not_before: now,
            started: now,
            reached_again: HashMap::default(),
            owner_started: now,
            inspects: reason == StartReason::FilterStart,
            looks_for_ignored: true,
            suspects: HashMap::default(),
            changes: matches!(firewall.target, Target::Pf(_)).then_some(0),
            next_warnings: [now; 2],
        })
    }

    pub fn next_due(&self) -> Option<Millis> {
        self.wanted_at
            .into_iter()
            .chain(self.periodic_at)
            .min()
            .filter(|_| self.stage == Stage::Idle)
    }

    pub fn is_due(&self, now: Millis) -> bool {
        self.next_due().is_some_and(|due| due <= now)
    }

    pub fn is_idle(&self) -> bool {
        self.stage == Stage::Idle && self.wanted_at.is_none()
    }

    /// Before an exit.
    pub fn hurry(&mut self, now: Millis) {
        self.wanted_at = self.wanted_at.and(Some(now));
    }

    fn want(&mut self, now: Millis) {
        self.wanted_at.get_or_insert(now.max(self.not_before));
    }

    /// The firewall may hold blocks that are older than the ledger's memory.
    pub fn look_for_ignored(&mut self, now: Millis) {
        self.looks_for_ignored = true;
        if self.lists && self.stage != Stage::Preparing && now > self.owner_started {
            self.want(now);
        }
    }

    /// Keeps audits coming while there is a block that could be put back.
    pub fn note_block(&mut self, block: &Block, restores_untimed: bool, now: Millis) {
        if self.lists
            && (block.state == BlockState::Banned
                || (block.state == BlockState::Untimed && restores_untimed))
        {
            self.periodic_at.get_or_insert(now + PERIOD);
        }
    }

    /// The firewall has taken a change. Blocks without a ban time lead to no periodic audit.
    pub fn note_change(&mut self, now: Millis) {
        self.changes = self.changes.map(|changes| changes.saturating_add(1));
        if self.changes >= Some(CHANGES_BETWEEN_LISTINGS) {
            self.want(now);
        }
    }

    /// A failure from a blocked network: either its entry is gone, or it keeps nobody out, or the
    /// connection is older than the block.
    pub fn note_failure(
        &mut self,
        network: Network,
        is_new_connection: bool,
        rounds: &Rounds,
        now: Millis,
    ) {
        let has_room = self.suspects.len() < SUSPECT_LIMIT || self.suspects.contains_key(&network);
        let is_suspect =
            is_new_connection && has_room && now > rounds.repaired_at + FIRST_LINE_DELAY;
        if is_suspect {
            self.suspects.entry(network).or_default().connections += 1;
        }
        if self.lists || is_suspect {
            self.want(now);
        }
    }

    pub fn note_reached_again(&mut self, network: Network, now: Millis) {
        if self.lists && self.reached_again.len() < BLOCK_LIMIT {
            self.reached_again.insert(network, now);
            self.want(now);
        }
    }

    /// True if the audit will queue this network's repeated addition itself.
    pub fn holds_back(&mut self, network: Network) -> bool {
        let is_pending = self.lists && !self.is_idle();
        self.suspects
            .get_mut(&network)
            .filter(|_| is_pending)
            .map(|it| it.is_held_back = true)
            .is_some()
    }

    pub(super) fn step(&mut self, core: &mut Core, rounds: &mut Rounds, now: Millis) {
        if let Some(found) = self.thread.take_result() {
            self.report(&found, core, rounds, now);
            self.conclude(found.contents, core, rounds, now);
        }
        if self.is_due(now) {
            (self.stage, self.started, self.wanted_at) = (Stage::Preparing, now, None);
            rounds.prepare();
        }
        if let (Stage::Preparing, Some(is_prepared)) = (self.stage, rounds.is_prepared) {
            // Rules that are the administrator's may have gone with a lost table.
            let inspects = (std::mem::take(&mut self.inspects) || rounds.lost_at >= self.started)
                && is_prepared;
            let has_ignored = self.looks_for_ignored && !core.ledger.exempt().ignored.is_empty();
            let has_records = core
                .ledger
                .blocks()
                .any(|(_, it)| it.state != BlockState::Over || self.may_linger(it));
            let lists = self.lists && (has_ignored || has_records);
            self.suspects.values_mut().for_each(|it| it.before_listing = it.connections);
            (self.stage, self.changes) = (Stage::Listing, self.changes.and(Some(0)));
            rounds.watch();
            self.thread.submit(Job { inspects, lists });
        }
    }

    fn report(&mut self, found: &Found, core: &Core, rounds: &Rounds, now: Millis) {
        found.faults.iter().for_each(|fault| core.log.warning(fault.clone()));
        let (next, warning) = match &found.contents {
            Some(Ok(Contents { warning: Some(warning), .. })) => {
                (&mut self.next_warnings[0], warning.clone())
            }
            // A table that could not be set up has been reported.
            Some(Err(cause)) if rounds.is_prepared == Some(true) => {
                (&mut self.next_warnings[1], format!("cannot list the table: {cause}"))
            }
            _ => return,
        };
        if now >= *next {
            *next = now + WARNING_GAP;
            // An inspection lists the table too.
            if !found.faults.contains(&warning) {
                core.log.warning(warning);
            }
        }
    }

    /// A killed owner's tool may have added this after its successor took it out.
    fn may_linger(&self, ended: &Block) -> bool {
        ended.state == BlockState::Over
            && (ended.changed - self.owner_started).abs() < MINUTE
            && self.started - self.owner_started < 2 * MINUTE
    }

    fn conclude(
        &mut self,
        contents: Option<Result<Contents, String>>,
        core: &mut Core,
        rounds: &mut Rounds,
        now: Millis,
    ) {
        let sent_lately = rounds.sent_lately.take().unwrap_or_default();
        let is_settled = |network: &Network, rounds: &Rounds| {
            !sent_lately.contains(network) && !rounds.is_queued(network)
        };
        let settled: Vec<(Network, BlockState, Delivery)> = core
            .ledger
            .blocks()
            .filter(|(_, block)| block.state != BlockState::Over || self.may_linger(block))
            .filter(|(network, block)| block.is_delivered() && is_settled(network, rounds))
            .map(|(network, block)| (network, block.state, block.delivery))
            .collect();
        let table = core.summary.table.as_ref().map(|(_, id)| id);
        (self.stage, self.periodic_at) = (Stage::Idle, None);
        self.not_before = now + (4 * (now - self.started)).clamp(PAUSES.0, PAUSES.1);
        self.wanted_at = self.wanted_at.and(Some(self.not_before));
        let mut is_there: Vec<Network> = Vec::new();
        match contents {
            // The table was replaced in the middle of the audit.
            Some(Ok(contents)) if contents.id.as_ref() != table => self.want(now),
            Some(Ok(contents)) => {
                is_there = self.repair(&settled, &contents, core, rounds, now);
                self.free_ignored(&contents, core, now);
            }
            // Nothing is forgotten, and whatever must be there is added again.
            Some(Err(_)) => {
                for &(network, phase, _) in &settled {
                    if phase == BlockState::Banned || self.reached_again.contains_key(&network) {
                        rounds.restore(network);
                    }
                }
            }
            // Where nothing can be listed, only a ban is sure to be there.
            None => is_there
                .extend(settled.iter().filter(|it| it.1 == BlockState::Banned).map(|it| it.0)),
        }
        self.reached_again.retain(|_, at| *at > self.started);
        self.judge_suspects(&is_there, core, rounds);
        let restores_untimed = core.summary.table.is_some();
        core.ledger
            .blocks()
            .for_each(|(_, block)| self.note_block(block, restores_untimed, self.started));
    }

    /// Gives the suspects whose entries are there.
    fn repair(
        &mut self,
        settled: &[(Network, BlockState, Delivery)],
        contents: &Contents,
        core: &mut Core,
        rounds: &mut Rounds,
        now: Millis,
    ) -> Vec<Network> {
        let (mut is_there, mut lost_bans) = (Vec::new(), 0);
        for &(network, phase, delivery) in settled {
            match phase {
                BlockState::Over if contents.entries.contains(&network) => rounds.restore(network),
                BlockState::Over => {}
                _ if contents.holds(&network) => {
                    rounds.cut(network, &core.ledger);
                    is_there.extend(self.suspects.get(&network).and(Some(network)))
                }
                BlockState::Banned => {
                    lost_bans += 1;
                    self.suspects.remove(&network);
                    rounds.restore(network);
                }
                // It has reached its limit again, and waits to be added.
                BlockState::Untimed if delivery == Delivery::Stale => {
                    self.suspects.remove(&network);
                    rounds.restore(network);
                }
                BlockState::Untimed if self.reached_again.remove(&network).is_some() => {
                    core.ledger.block_again(network, now)
                }
                BlockState::Untimed => core.ledger.forget(network),
            }
        }
        if lost_bans > 0 && self.started > self.owner_started {
            core.log.fault(
                "lost bans",
                format!("putting back {} that the firewall has lost", counted(lost_bans, "ban")),
            );
        }
        is_there
    }

    /// Only entries of the sizes that we add: any other is the administrator's own.
    fn free_ignored(&mut self, contents: &Contents, core: &mut Core, now: Millis) {
        if std::mem::take(&mut self.looks_for_ignored) {
            for &entry in &contents.entries {
                let usual = if entry.is_ipv6() { self.prefixes.1 } else { self.prefixes.0 };
                let is_recent =
                    core.ledger.block(&entry).is_some_and(|it| it.changed >= self.started);
                if (entry.is_host() || entry.length() == usual)
                    && !is_recent
                    && core.ledger.exempt().ignores(&entry)
                {
                    core.ledger.release_unrecorded(entry, Block::after(None, "-ignore", OWN, now));
                }
            }
        }
    }

    fn judge_suspects(&mut self, is_there: &[Network], core: &mut Core, rounds: &mut Rounds) {
        let was_repaired = rounds.repaired_at >= self.started;
        self.suspects.retain(|&network, suspect| {
            if std::mem::take(&mut suspect.is_held_back) {
                rounds.push(Lane::Changed, network);
            }
            if was_repaired || core.ledger.block(&network).is_none_or(|it| it.state == BlockState::Over) {
                return false;
            }
            if suspect.before_listing >= CONNECTION_LIMIT && is_there.contains(&network) {
                increase(&mut core.summary.totals.not_protecting, suspect.before_listing);
                core.summary.last_leak = Some(wall_clock());
                suspect.connections -= suspect.before_listing;
                core.log.fault("leak", format!(
                    "not protecting: {network} is blocked, but goes on opening connections; likely no rule uses the table, \
                     an earlier rule lets it in, the rule is for another port or family, or it comes through a proxy or a forwarded port; run -check"
                ));
            }
            suspect.connections > 0
        });
    }
}
