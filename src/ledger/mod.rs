//! Events into wanted blocks: counts failures and decides who is blocked. It touches nothing, and
//! time is an argument.

pub mod block;
mod block_table;
pub mod change;
mod connections;
pub mod exempt;
mod failed_connections;
pub mod offenders;
pub mod policy;
pub mod records;
pub mod trusted;

use crate::base::event::{Event, Link, Meaning, RemoteDecision, RuleName};
use crate::base::hash::Key;
use crate::base::lru_map::LruMap;
use crate::base::network::{Connection, Network};
use crate::base::time::{Millis, MINUTE};
use block::{Block, BlockState, Delivery, UNTIMED_LENGTH};
use block_table::BlockTable;
use change::{Change, Effect};
use connections::{ConnectionUpdate, Connections, Echoes};
use exempt::Exempt;
use failed_connections::FailedConnections;
use offenders::{fingerprint, Failure, FailureState, NewFailures, Offenders, Replacement};
use policy::{FilterId, Policy, SHORTEST_PREFIX4, SHORTEST_PREFIX6};
use std::net::IpAddr;
use trusted::{Trust, Trusted};

pub use block_table::Bookmark;
pub use connections::{FIRST_LINE_DELAY, LOGIN_TIME};

/// Where lines do not tell their connection, one that was open at a block may go on logging this long.
const UNTRACKED_DELAY: Millis = 2 * MINUTE;
/// A few may be sshd's, whose connection's last line gives the address after all.
const MANY_HOST_NAMES: u32 = 10;
const DECIDED_LIMIT: usize = 14_000;

pub struct Ledger {
    key: Key,
    /// In a dry run nothing is saved, and no firewall confirms a change.
    is_dry_run: bool,
    exempt: Exempt,
    offenders: Offenders,
    blocks: BlockTable,
    trusted: Trusted,
    connections: Connections,
    failed: FailedConnections,
    echoes: Echoes,
    /// When a collector issued its latest decision about each network.
    decided: LruMap<Network, Millis>,
    failures_without_address: u32,
    /// Those that `blocks` does not make.
    changes: Vec<Change>,
}

/// Setting up, and asking.
impl Ledger {
    pub fn new(policy: &Policy, key: Key) -> Self {
        Self::empty(policy, key, false)
    }

    pub fn for_dry_run(policy: &Policy, key: Key) -> Self {
        Self::empty(policy, key, true)
    }

    fn empty(policy: &Policy, key: Key, is_dry_run: bool) -> Self {
        let mut offenders = Offenders::new(is_dry_run);
        offenders.make_room_for(policy);
        Self {
            key,
            is_dry_run,
            exempt: Exempt { ignored: policy.ignored.iter().collect(), ..Exempt::default() },
            offenders,
            blocks: BlockTable::new(is_dry_run),
            trusted: Trusted::new(is_dry_run),
            connections: Connections::new(),
            failed: FailedConnections::default(),
            echoes: Echoes::new(),
            decided: LruMap::new(DECIDED_LIMIT),
            failures_without_address: 0,
            changes: Vec::new(),
        }
    }

    /// From now on, keeps as many failures for as long as this policy's limits need too.
    pub fn make_room_for(&mut self, policy: &Policy) {
        self.offenders.make_room_for(policy);
    }

    /// From now on, keeps no more than these policies need. What this drops is not listed as
    /// unsaved, so the whole ledger must be saved next.
    pub fn keep_only_for(&mut self, policies: &[&Policy], now: Millis) {
        self.offenders.keep_only_for(policies);
        self.trusted.shorten(self.offenders.retention.trust, now);
    }

    /// Drops no count before then: a filter with longer windows may be about to connect.
    pub fn keep_counts_until(&mut self, moment: Millis) {
        self.offenders.keep_until(moment);
    }

    pub fn key(&self) -> Key {
        self.key
    }

    pub fn exempt(&self) -> &Exempt {
        &self.exempt
    }

    /// For a ledger that no firewall follows.
    pub fn assume_exempt(&mut self, exempt: Exempt) {
        self.exempt = exempt;
    }

    /// Also ends the blocks of those who are exempt from now on.
    pub fn set_exempt(&mut self, exempt: Exempt, now: Millis) {
        self.blocks.end_exempt(&exempt, now);
        self.exempt = exempt;
    }

    pub fn block(&self, network: &Network) -> Option<&Block> {
        self.blocks.get(network)
    }

    pub fn blocks(&self) -> impl Iterator<Item = (Network, &Block)> {
        self.blocks.iter()
    }

    pub fn block_table(&self) -> &BlockTable {
        &self.blocks
    }

    /// For noting what the firewall holds. No block can be added this way.
    pub fn blocks_mut(&mut self) -> &mut BlockTable {
        &mut self.blocks
    }

    pub fn has_failed_connections(&self, network: Network) -> bool {
        self.failed.has_any(network)
    }

    /// The network's open connections on which a login has failed and none has succeeded.
    pub fn take_failed_connections(&mut self, network: Network, now: Millis) -> Vec<Connection> {
        self.failed.take(network, now)
    }

    pub fn has_changes(&self) -> bool {
        !self.changes.is_empty() || !self.blocks.changes.is_empty()
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        self.changes.drain(..).chain(self.blocks.changes.drain(..)).collect()
    }

    /// How many addresses have lost their counts for lack of room since the last call.
    pub fn take_evictions(&mut self) -> u64 {
        self.offenders.table.take_evictions()
    }

    /// When `advance` next has something to tell.
    pub fn next_due(&self) -> Option<Millis> {
        let of_blocks = self.blocks.first_due().map(|(due, _)| due);
        of_blocks.into_iter().chain(self.offenders.next_due()).min()
    }

    /// Does all that has fallen due by `now`: bans end or are renewed, and counts lapse.
    pub fn advance(&mut self, now: Millis) {
        self.blocks.advance(now);
        if self.offenders.sweep(now, &self.exempt, &mut self.changes) {
            self.trusted.expire(now);
        }
    }
}

/// Counting.
impl Ledger {
    /// Call `advance` with the same time first.
    pub fn record(&mut self, event: &Event, policy: &Policy, now: Millis) -> Effect {
        if let Meaning::Remote(decision) = event.kind.meaning {
            self.follow(decision, event, policy, now);
            return Effect { address: event.address, failures: 0, is_first: false };
        }
        let update = self.observe(event, policy, now);
        let mut effect = Effect { address: update.address, failures: 0, is_first: false };
        let Some(address) = update.address else {
            if !event.has_local_process() {
                self.note_missing_address(event);
            }
            return effect;
        };
        if update.failures > 0 || update.amends.is_some() {
            effect = self.add_failures(address, &update, event, policy, now);
        }
        if event.kind.meaning == Meaning::Login {
            let forgiven = self.note_login(address, update.account, policy, now);
            (effect.failures, effect.is_first) = (-i64::from(forgiven), false);
        }
        effect
    }

    /// For an event that an earlier owner of the ledger has counted: notes only what it means for
    /// the lines to come.
    pub fn recall(&mut self, event: &Event, policy: &Policy, now: Millis) {
        match event.kind.meaning {
            Meaning::Remote(_) => drop(self.accept_decision(event)),
            _ => drop(self.observe(event, policy, now)),
        }
    }

    /// What the line adds to the earlier lines of its connection, and to PAM's.
    #[inline(always)]
    fn observe(&mut self, event: &Event, policy: &Policy, now: Millis) -> ConnectionUpdate {
        let mut update = self.connections.observe(event, now);
        if policy.cuts {
            self.failed.observe(event, &update, now);
        }
        let failures = update.failures;
        self.echoes.discount(event, &mut update, policy.filter, now);
        if update.tentative && update.failures < failures {
            self.connections.confirm(event);
        }
        update
    }

    /// Whether the connection of an event that came at `moment` still has failures without an address.
    pub fn awaits_address(&self, event: &Event, moment: Millis) -> bool {
        self.connections.awaits_address(event, moment)
    }

    pub fn note_missing_address(&mut self, event: &Event) {
        if event.kind.meaning == Meaning::Failure {
            self.failures_without_address += event.copies.min(MANY_HOST_NAMES);
            if self.failures_without_address >= MANY_HOST_NAMES {
                self.failures_without_address = 0;
                self.changes.push(Change::HostNames(event.kind.name));
            }
        }
    }

    /// Gives how many failures it forgives. Any filter's login serves those that have `-trust`.
    fn note_login(
        &mut self,
        client: IpAddr,
        account: Option<u64>,
        policy: &Policy,
        now: Millis,
    ) -> u32 {
        let network = policy.network_of(client, &self.exempt);
        if let length @ 1.. = self.offenders.retention.trust {
            self.trusted.add(network, Trust { login: now, until: now + length });
        }
        account.map_or(0, |_| {
            self.offenders.forgive(network, fingerprint(self.key, client, account), now)
        })
    }

    #[inline(never)]
    fn add_failures(
        &mut self,
        client: IpAddr,
        update: &ConnectionUpdate,
        event: &Event,
        policy: &Policy,
        now: Millis,
    ) -> Effect {
        let (network, rule) = (policy.network_of(client, &self.exempt), event.kind.name);
        let previous = self.blocks.get(&network).copied();
        let ban = previous.filter(|block| block.state == BlockState::Banned);
        let state = match ban {
            _ if update.tentative => FailureState::Tentative,
            Some(_) => FailureState::Spent,
            None => FailureState::Counted,
        };
        let key = self.key;
        let of_account = |account| fingerprint(key, client, account);
        let fingerprint = of_account(update.account);
        let new = NewFailures {
            count: update.failures,
            last: Failure { at: now, fingerprint, group: event.kind.group, state },
            // A line that sums up several tries names only the last one's user.
            earlier: if event.count > 1 { of_account(None) } else { fingerprint },
            replaces: update.amends.map(|it| Replacement {
                old_fingerprint: of_account(it.old_account),
                new_fingerprint: of_account(it.new_account),
                was_tentative: it.was_tentative,
            }),
            rule,
        };
        let factor = self.trusted.factor(&network, policy, now);
        let horizon = self.offenders.retention.horizon;
        let (window, failures) = self.offenders.add(network, &new);
        let is_first = window.failures.len() == 1;
        let effect = Effect { address: Some(client), failures: failures.into(), is_first };
        if policy.verbose && failures > 0 && !self.exempt.protects(&network) {
            let pending = if ban.is_some() { 0 } else { window.pending(horizon, now).max(1) };
            let filter = policy.filter;
            self.changes.push(Change::Counted { filter, network, rule, failures, pending });
        }
        let in_the_table = previous.filter(|it| it.state != BlockState::Over && it.is_delivered());
        if let Some(block) = in_the_table.filter(|_| failures > 0 && !self.is_dry_run) {
            let delay = if event.link == Link::None { UNTRACKED_DELAY } else { FIRST_LINE_DELAY };
            let is_new_connection = update.opened.is_some_and(|at| at > block.since + delay);
            self.changes.push(Change::FailedWhileBlocked { network, is_new_connection });
        }

        // A replay has no firewall, so under attack most failures are of a block that was just made.
        let is_just_blocked = || previous.is_some_and(|it| it.is_fresh(now));
        if self.is_dry_run && is_just_blocked() && !policy.has_ban_times() {
            return effect;
        }
        if let Some(ban) = ban {
            if failures > 0 && !update.tentative {
                let restarted = Block { failures: ban.failures.saturating_add(failures), ..ban };
                self.blocks.extend(network, restarted, now + ban.length, now);
            }
        } else if let Some(limit) = window.reached_limit(policy, &event.kind, factor, now) {
            match block::at_limit(previous, limit, rule, policy, self.untimed_length(), now) {
                Some(block) => self.add_block(network, Some(client), block),
                None if self.is_dry_run => {}
                None => {
                    self.offenders.spend(network, FailureState::Blocked, now);
                    self.changes.push(Change::ReachedAgain(network));
                }
            }
        }
        effect
    }
}

/// Blocking and unblocking.
impl Ledger {
    /// How long a block without a ban time is remembered at least.
    fn untimed_length(&self) -> Millis {
        UNTIMED_LENGTH * Millis::from(!self.is_dry_run)
    }

    /// The one way in for a new block, and so the one place that asks who is exempt.
    fn add_block(&mut self, network: Network, client: Option<IpAddr>, block: Block) {
        if self.exempt.is_gateway(&network) {
            self.changes.push(Change::Gateway(network));
        } else if !self.exempt.protects(&network) && self.blocks.change(network, client, block) {
            let is_ban = block.state == BlockState::Banned;
            let state = if is_ban { FailureState::Spent } else { FailureState::Blocked };
            self.offenders.spend(network, state, block.sent);
        }
    }

    /// If a ban outlasts the block that is asked for, gives that ban and changes nothing.
    pub fn block_by_hand(
        &mut self,
        network: Network,
        length: Option<Millis>,
        filter: FilterId,
        now: Millis,
    ) -> Option<Block> {
        let previous = self.blocks.get(&network).copied();
        let Some(block) = block::by_hand(previous, length, filter, now) else {
            return previous;
        };
        self.add_block(network, None, block);
        None
    }

    /// For a network that reached a limit while its entry was wrongly taken to be there.
    pub fn block_again(&mut self, network: Network, now: Millis) {
        if let Some(&old) = self.blocks.get(&network) {
            let new = Block::after(Some(old), old.rule, old.filter, now);
            let until = now + old.until - old.sent;
            self.add_block(network, None, Block { until, failures: old.failures, ..new });
        }
    }

    /// For a table that takes no networks: blocks the network's latest client instead.
    pub fn narrow(&mut self, network: Network, client: IpAddr) {
        let is_untimed = |block: &Block| block.state == BlockState::Untimed;
        let Some(block) = self.blocks.get(&network).copied().filter(is_untimed) else {
            return;
        };
        self.blocks.forget(network);
        let host = Network::host(client);
        match self.blocks.get(&host).copied().filter(|known| known.state != BlockState::Over) {
            None => self.add_block(host, None, block),
            Some(known) if known.is_delivered() && is_untimed(&known) => {
                self.add_block(host, None, Block { delivery: Delivery::Stale, ..known })
            }
            Some(_) => {}
        }
    }

    /// The network that a decision is about, unless it is too wide or a later decision came first.
    fn accept_decision(&mut self, event: &Event) -> Option<Network> {
        let network = Network::new(event.address?, event.prefix.unwrap_or(u8::MAX));
        if network.length() < if network.is_ipv6() { SHORTEST_PREFIX6 } else { SHORTEST_PREFIX4 } {
            return None;
        }
        // A syslog daemon's queue can deliver a block after its own end.
        if let Some(issued) = event.issued {
            let latest = self.decided.entry(network);
            if issued < *latest {
                return None;
            }
            *latest = issued;
        }
        Some(network)
    }

    #[cold]
    fn follow(&mut self, decision: RemoteDecision, event: &Event, policy: &Policy, now: Millis) {
        let Some(network) = self.accept_decision(event) else { return };
        match decision {
            RemoteDecision::Block => {
                let length = self.untimed_length();
                let new = self.blocks.follow_block(network, event, policy, length, now);
                new.into_iter().for_each(|block| self.add_block(network, None, block));
            }
            RemoteDecision::EndBlock => self.blocks.follow_end(network, now),
            RemoteDecision::Unblock => {
                self.release(network, event.kind.name, policy.filter, now);
            }
        }
    }

    /// Frees whatever overlaps `wanted`, and forgets its failures and its rung. Gives the networks
    /// that were known to be blocked.
    pub fn release(
        &mut self,
        wanted: Network,
        rule: RuleName,
        filter: FilterId,
        now: Millis,
    ) -> Vec<Network> {
        self.offenders.forget_overlapping(wanted);
        self.blocks.release(wanted, rule, filter, now)
    }
}
