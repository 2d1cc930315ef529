//! What block a network gets when it reaches a limit, or is blocked by hand.

use super::block::{Block, BlockState, Delivery, READD_GAP, UNTIMED_LENGTH};
use super::change::BY_HAND;
use super::policy::{FilterId, Limit, Policy};
use crate::base::event::RuleName;
use crate::base::time::Millis;

/// None if the `previous` block has no ban time, and is too young to be added again. A block without
/// a ban time is remembered for at least `untimed_length`.
pub fn at_limit(
    previous: Option<Block>,
    limit: Limit,
    rule: RuleName,
    policy: &Policy,
    untimed_length: Millis,
    now: Millis,
) -> Option<Block> {
    let untimed = previous.filter(|block| block.state == BlockState::Untimed);
    let window = limit.window.min(policy.idle_limit());
    let mut block = Block {
        until: now + window.max(READD_GAP).max(untimed_length),
        failures: limit.count.into(),
        ..Block::after(previous, rule, policy.filter, now)
    };
    if let Some(rung) = policy.ban_after(block.rung, limit.ban) {
        let (length, forget) = (rung + policy.random_jitter(), policy.rung_memory());
        // A ban must not end the block that it replaces before that block's time.
        let until = untimed.map_or(0, |it| it.sent + untimed_length).max(now + length);
        return Some(Block { state: BlockState::Banned, until, length, rung, forget, ..block });
    }
    if let Some(previous) = untimed {
        if previous.is_fresh(now) {
            return None;
        }
        block.until = block.until.max(previous.until);
        // Within one window it is the same block, which is not announced again.
        if (now - previous.since).abs() < window {
            block.since = previous.since;
            if previous.delivery != Delivery::New {
                block.delivery = Delivery::Stale;
            }
        }
    }
    Some(block)
}

/// None if the `previous` block is a ban that outlasts it. The network keeps its rung.
pub fn by_hand(
    previous: Option<Block>,
    length: Option<Millis>,
    filter: FilterId,
    now: Millis,
) -> Option<Block> {
    let ban = previous.filter(|it| it.state == BlockState::Banned);
    if ban.is_some_and(|ban| ban.is_for_ever() || length.is_none_or(|it| ban.until >= now + it)) {
        return None;
    }
    let forget = previous.map_or(0, |it| it.forget);
    let block = Block { forget, ..Block::after(previous, BY_HAND, filter, now) };
    let Some(length) = length else {
        return Some(Block { until: now + UNTIMED_LENGTH, ..block });
    };
    let untimed = previous.filter(|it| it.state == BlockState::Untimed);
    let until = untimed.map_or(0, |it| it.sent + UNTIMED_LENGTH).max(now + length);
    Some(Block { state: BlockState::Banned, until, length, ..block })
}
