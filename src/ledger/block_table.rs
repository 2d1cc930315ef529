//! Who is blocked and who was, what falls due next, and how far the firewall agrees.

use super::block::{is_remote, Block, BlockState, Delivery};
use super::change::Change;
use super::exempt::Exempt;
use super::policy::{FilterId, Policy};
use super::records::Unsaved;
use crate::base::event::{Event, RuleName};
use crate::base::hash::Key;
use crate::base::network::{Network, BLOCK_LIMIT};
use crate::base::time::{Millis, HOUR, LONGEST, SECOND};
use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::ops::Bound::{Excluded, Unbounded};

/// How long an ended block is kept at least, so that an entry which outlives it can be recognised.
const ENDED_MEMORY: Millis = HOUR;

/// Where a walk through the records has got to: among the bans, and among the others.
#[derive(Default)]
pub struct Bookmark([Option<(Millis, Network)>; 2]);

pub struct BlockTable {
    records: HashMap<Network, Block, Key>,
    /// Every record by the time it falls due: those that must be kept, and those that may make room.
    kept: BTreeSet<(Millis, Network)>,
    others: BTreeSet<(Millis, Network)>,
    /// How many of `others` are blocks without a ban time.
    untimed: usize,
    overlaps: Overlaps,
    pub(super) unsaved: Unsaved<()>,
    pub(super) changes: Vec<Change>,
    /// In a dry run no firewall confirms a change.
    is_dry_run: bool,
}

impl BlockTable {
    pub(super) fn new(is_dry_run: bool) -> Self {
        Self {
            records: HashMap::default(),
            kept: BTreeSet::new(),
            others: BTreeSet::new(),
            untimed: 0,
            overlaps: Overlaps::default(),
            unsaved: Unsaved::new(is_dry_run),
            changes: Vec::new(),
            is_dry_run,
        }
    }

    #[inline]
    pub(super) fn get(&self, network: &Network) -> Option<&Block> {
        self.records.get(network)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Network, &Block)> {
        self.records.iter().map(|(&network, block)| (network, block))
    }

    pub(super) fn len(&self) -> usize {
        self.records.len()
    }

    /// How many bans there are, with the ends that the firewall has yet to take.
    pub fn bans(&self) -> usize {
        self.kept.len()
    }

    pub fn untimed(&self) -> usize {
        self.untimed
    }

    /// Whether a new block would find no room.
    pub fn is_full(&self) -> bool {
        self.kept.len() >= BLOCK_LIMIT
    }

    /// The next `count` bans and as many other records, starting again after the last of each.
    pub fn sample(&self, bookmark: &mut Bookmark, count: usize) -> Vec<Network> {
        let mut sample = Vec::new();
        for (schedule, place) in [&self.kept, &self.others].into_iter().zip(&mut bookmark.0) {
            let later = schedule.range((place.map_or(Unbounded, Excluded), Unbounded));
            for &(due, network) in later.chain(schedule).take(count.min(schedule.len())) {
                *place = Some((due, network));
                sample.push(network);
            }
        }
        sample
    }

    fn schedule_of(&mut self, block: &Block) -> &mut BTreeSet<(Millis, Network)> {
        if block.must_be_kept() {
            &mut self.kept
        } else {
            &mut self.others
        }
    }

    /// Sets a record that is saved already. It fails only when the table is full of live bans, none
    /// of which ever makes room.
    pub(super) fn load(&mut self, network: Network, block: Block) -> bool {
        if self.records.len() >= BLOCK_LIMIT && !self.records.contains_key(&network) {
            let Some(&(_, oldest)) = self.others.first() else {
                return false;
            };
            self.unload(oldest);
        }
        self.untimed += usize::from(block.state == BlockState::Untimed);
        if let Some(old) = self.records.insert(network, block) {
            self.untimed -= usize::from(old.state == BlockState::Untimed);
            if (old.must_be_kept(), old.due()) == (block.must_be_kept(), block.due()) {
                return true;
            }
            self.schedule_of(&old).remove(&(old.due(), network));
        }
        self.schedule_of(&block).insert((block.due(), network));
        true
    }

    pub(super) fn unload(&mut self, network: Network) {
        if let Some(old) = self.records.remove(&network) {
            self.untimed -= usize::from(old.state == BlockState::Untimed);
            self.schedule_of(&old).remove(&(old.due(), network));
        }
    }

    /// Sets a record and has it saved. False if there is no room.
    fn store(&mut self, network: Network, block: Block, is_urgent: bool) -> bool {
        self.overlaps.add(network, self.records.len());
        self.unsaved.note(network, (), is_urgent);
        self.load(network, block)
    }

    fn remove(&mut self, network: Network, is_urgent: bool) {
        self.unsaved.note(network, (), is_urgent);
        self.unload(network);
    }

    /// Sets a record of which the firewall must be told. False if there is no room.
    pub(super) fn change(
        &mut self,
        network: Network,
        client: Option<IpAddr>,
        block: Block,
    ) -> bool {
        let delivery = if self.is_dry_run { Delivery::Done } else { block.delivery };
        let is_first = self.get(&network).is_none_or(Block::is_out_of_the_table);
        let has_room = self.store(network, Block { delivery, ..block }, true);
        self.changes.push(match has_room {
            true => Change::Block { network, client, block, is_first },
            false => Change::NoRoom(network),
        });
        has_room
    }

    /// Moves a ban's end to `until`, if that is later. `advance` tells the firewall in its turn.
    pub(super) fn extend(&mut self, network: Network, ban: Block, until: Millis, now: Millis) {
        let (until, changed) = (ban.until.max(until), now.max(ban.sent + 1));
        self.store(network, Block { until, changed, ..ban }, true);
    }

    pub(super) fn end(&mut self, network: Network, block: Block, at: Millis) {
        // The end of a block that was never announced is no news, but the firewall may have it.
        let is_unannounced = block.state != BlockState::Over && block.delivery == Delivery::New;
        let is_untimed = block.state == BlockState::Untimed;
        let memory = if is_untimed { block.rung_end() - at } else { block.forget };
        let over = Block {
            state: BlockState::Over,
            until: at + ENDED_MEMORY.max(if block.rung > 0 { memory } else { 0 }),
            changed: at,
            sent: at,
            delivery: if is_unannounced { Delivery::Missing } else { Delivery::New },
            ..block
        };
        self.change(network, None, over);
    }

    /// Follows a collector's decision to block, as far as the network's present block can. Otherwise
    /// gives the block that must be added.
    pub(super) fn follow_block(
        &mut self,
        network: Network,
        event: &Event,
        policy: &Policy,
        untimed_length: Millis,
        now: Millis,
    ) -> Option<Block> {
        let (previous, rule) = (self.get(&network).copied(), event.kind.name);
        let length = event.seconds.map(|it| (Millis::from(it) * SECOND).clamp(SECOND, LONGEST));
        match previous {
            Some(ban) if ban.state == BlockState::Banned => {
                let length = length.filter(|length| ban.until < now + length)?;
                let longer = Block { rule, length: length.max(ban.length), ..ban };
                self.extend(network, longer, now + length, now);
                return None;
            }
            Some(block) if block.state == BlockState::Untimed && stays(&block, length, now) => {
                if block.is_delivered() {
                    self.change(network, None, Block { delivery: Delivery::Stale, ..block });
                }
                return None;
            }
            _ => {}
        }
        let (new, forget) =
            (Block::after(previous, rule, policy.filter, now), policy.rung_memory());
        Some(match length {
            Some(length) => {
                Block { state: BlockState::Banned, until: now + length, length, forget, ..new }
            }
            None => Block { until: now + untimed_length.max(HOUR), ..new },
        })
    }

    /// Follows the end of a collector's block. One that this host decided on runs its own time.
    pub(super) fn follow_end(&mut self, network: Network, now: Millis) {
        let is_followed = |block: &&Block| block.state != BlockState::Over && is_remote(block.rule);
        if let Some(&block) = self.get(&network).filter(is_followed) {
            self.end(network, block, now);
        }
    }

    pub(super) fn end_exempt(&mut self, exempt: &Exempt, now: Millis) {
        let live = self.iter().filter(|(_, block)| block.state != BlockState::Over);
        let wrong = live.filter(|(network, _)| exempt.protects(network));
        for (network, block) in Vec::from_iter(wrong.map(|(network, &block)| (network, block))) {
            if exempt.is_gateway(&network) {
                self.changes.push(Change::Gateway(network));
            }
            self.end(network, Block { rung: 0, ..block }, now);
        }
    }

    /// Ends the blocks that overlap `wanted`, forgets their rungs, and gives their networks.
    pub(super) fn release(
        &mut self,
        wanted: Network,
        rule: RuleName,
        filter: FilterId,
        now: Millis,
    ) -> Vec<Network> {
        let mut freed = Vec::new();
        for network in self.overlaps.candidates(wanted, self.records.keys().copied()) {
            match self.get(&network).copied() {
                Some(block) if block.is_out_of_the_table() => {
                    self.store(network, Block { rung: 0, ..block }, true);
                }
                Some(block) => {
                    self.end(network, Block { rung: 0, rule, filter, ..block }, now);
                    freed.push(network);
                }
                None => {}
            }
        }
        freed
    }

    /// Takes out an entry that the firewall may hold, though there is no live block for it.
    /// `template` says who asks, and whether to announce it.
    pub fn release_unrecorded(&mut self, network: Network, template: Block) {
        let known = self.get(&network);
        if known.is_none_or(Block::is_out_of_the_table) {
            let (until, rung) = known.map_or((0, 0), |block| (block.until, block.rung));
            let until = until.max(template.changed + ENDED_MEMORY);
            self.change(network, None, Block { state: BlockState::Over, until, rung, ..template });
        }
    }

    /// Notes that the firewall has taken the record `sent`. True if that is news to announce.
    pub fn confirm(&mut self, network: Network, sent: &Block) -> bool {
        let Some(&block) = self.get(&network) else { return false };
        if (block.state, block.since) != (sent.state, sent.since) {
            // The record has changed during the call. If `sent` is announced, so must its end be.
            let is_news = sent.delivery == Delivery::New;
            if is_news && (block.state, block.delivery) == (BlockState::Over, Delivery::Missing) {
                self.store(network, Block { delivery: Delivery::New, ..block }, true);
            }
            return is_news;
        }
        let delivery = if block.sent == sent.sent { Delivery::Done } else { Delivery::Stale };
        if delivery != block.delivery {
            self.store(network, Block { delivery, ..block }, block.delivery != Delivery::Stale);
        }
        block.delivery == Delivery::New
    }

    /// Notes that the firewall does not hold what it once took.
    pub fn mark_missing(&mut self, network: Network) {
        if let Some(&block) = self.get(&network).filter(|block| block.is_delivered()) {
            self.store(network, Block { delivery: Delivery::Missing, ..block }, true);
        }
    }

    /// Drops a block that the firewall need not or cannot be told about, and keeps its rung.
    pub fn forget(&mut self, network: Network) {
        match self.get(&network).copied() {
            Some(block) if block.rung > 0 => {
                let until = block.until.max(block.rung_end());
                let over =
                    Block { state: BlockState::Over, delivery: Delivery::Done, until, ..block };
                self.store(network, over, true);
            }
            _ => self.remove(network, true),
        }
    }

    pub(super) fn first_due(&self) -> Option<(Millis, Network)> {
        self.kept.first().into_iter().chain(self.others.first()).min().copied()
    }

    /// Ends or renews the bans that are due by `now`, and drops the other records that are.
    pub(super) fn advance(&mut self, now: Millis) {
        while let Some((due, network)) = self.first_due().filter(|&(due, _)| due <= now) {
            let Some(&block) = self.get(&network) else { break };
            match block.state {
                BlockState::Banned if block.until <= now => self.end(network, block, block.until),
                BlockState::Banned => {
                    let delivery =
                        if block.is_delivered() { Delivery::Stale } else { block.delivery };
                    let until = if block.is_for_ever() { now + block.length } else { block.until };
                    let renewed = Block { sent: now.max(due), until, delivery, ..block };
                    self.change(network, None, renewed);
                }
                BlockState::Untimed | BlockState::Over => {
                    if block.delivery == Delivery::New && block.state == BlockState::Untimed {
                        self.changes.push(Change::Abandoned(network));
                    }
                    if block.rung > 0 && block.rung_end() > now {
                        self.forget(network);
                    } else {
                        self.remove(network, false);
                    }
                }
            }
        }
    }
}

/// Whether a block without a ban time stays as it is when the collector decides on one of `length`.
fn stays(block: &Block, length: Option<Millis>, now: Millis) -> bool {
    match length {
        None => now - block.since < HOUR,
        // The collector sees the same failures, and must not shorten what this host decided on.
        Some(length) => !is_remote(block.rule) && now + length <= block.until,
    }
}

/// Finds the networks of a hash table that overlap a given one, without reading all of them. It has
/// the table's networks in order, and some that have left it. It is built by the first search inside
/// a network, which most ledgers never see.
#[derive(Default)]
pub(super) struct Overlaps(Option<BTreeSet<Network>>);

impl Overlaps {
    pub fn add(&mut self, network: Network, table_size: usize) {
        if let Some(sorted) = &mut self.0 {
            sorted.insert(network);
            if sorted.len() > 2 * table_size + 1024 {
                self.0 = None;
            }
        }
    }

    /// Every network of `table` that holds `wanted` or lies in it, among others that are not in it.
    pub fn candidates(
        &mut self,
        wanted: Network,
        table: impl Iterator<Item = Network>,
    ) -> Vec<Network> {
        let around = (0..=wanted.length()).map(|length| Network::new(wanted.address(), length));
        let mut found: Vec<Network> = around.collect();
        if !wanted.is_host() {
            let sorted = self.0.get_or_insert_with(|| table.collect());
            let inside = sorted.range(wanted..).take_while(|it| wanted.contains(it.address()));
            found.extend(inside.filter(|&&it| it != wanted));
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use crate::base::event::{Event, Kind, Meaning};
    use crate::base::hash::Key;
    use crate::base::network::Network;
    use crate::base::time::{DAY, HOUR};
    use crate::ledger::{policy::Policy, Ledger};

    #[test]
    fn a_block_without_a_ban_time_neither_shortens_nor_lengthens_the_memory_of_a_rung() {
        let (banning, plain) =
            (Policy { ladder: vec![HOUR, DAY], ..Policy::default() }, Policy::default());
        let client = [203, 0, 113, 1].into();
        let guesses =
            Event { copies: 5, ..Event::bare(Kind::new("a.b", Meaning::Failure), Some(client)) };
        for (untimed_at, again_at, ban) in [(2, 89, DAY), (2, 91, HOUR), (89, 91, HOUR)] {
            let mut ledger = Ledger::new(&banning, Key(1, 2));
            for (day, policy) in [(0, &banning), (untimed_at, &plain), (again_at, &banning)] {
                ledger.advance(day * DAY);
                ledger.record(&guesses, policy, day * DAY);
            }
            assert_eq!(ledger.block(&Network::host(client)).unwrap().length, ban, "day {again_at}");
        }
    }
}
