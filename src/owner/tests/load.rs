//! Slow tools and large tables: nothing starves, and routine work does not grow with the table.

use super::world::{banning, network, numbered, World, CLIENT};
use crate::base::time::{Millis, DAY, HOUR, MINUTE, SECOND};
use std::collections::HashMap;

const BAN: Millis = 20 * SECOND;

/// Two minutes at four blocks a second, in which an `-unblock` must take under five seconds. The tool
/// takes `delay` as `Firewall` has it. Gives the longest time that a ban outlasted its end.
fn four_blocks_a_second(world: &mut World, delay: (Millis, Millis), batch_size: usize) -> Millis {
    world.firewall.abilities.batch_size = batch_size;
    world.start(banning(&[BAN]));
    world.start(banning(&[DAY]));
    world.attack(1, [CLIENT]);
    world.settle();
    world.firewall.delay = delay;
    let (mut ends, mut unblock, mut longest) = (HashMap::new(), None, 0);
    for number in 0..480 {
        ends.insert(network(&numbered(number)), world.now + BAN);
        world.attack(0, [numbered(number)]);
        world.pass(250);
        match number {
            300 => unblock = Some(world.begin_unblock(CLIENT)),
            319 => assert!(world.has_finished(unblock.unwrap()), "{delay:?} {batch_size}"),
            _ => {}
        }
        let ends_in_table = world.firewall.table.iter().filter_map(|it| ends.get(it));
        longest = ends_in_table.fold(longest, |longest, end| longest.max(world.now - end));
    }
    assert!(!world.table().contains(&CLIENT.to_owned()));
    longest
}

#[test]
fn on_a_slow_tool_an_unblock_and_the_end_of_a_ban_take_under_five_seconds() {
    for (delay, batch_size) in
        [((300, 0), 8192), ((1000, 0), 8192), ((1200, 0), 8192), ((120, 0), 1), ((10, 100), 100)]
    {
        let mut world = World::new();
        let longest = four_blocks_a_second(&mut world, delay, batch_size);
        assert!(longest < 5 * SECOND, "{delay:?} {batch_size}: {longest}");
        assert!(world.messages("blocked").len() > 460, "{delay:?} {batch_size}");
    }
}

#[test]
fn a_tool_that_cannot_keep_up_gives_blocks_and_ends_half_of_its_time_each() {
    for (delay, batch_size) in [((300, 0), 1), ((1000, 0), 1), ((10, 300), 100)] {
        let mut world = World::new();
        four_blocks_a_second(&mut world, delay, batch_size);
        let third = (120 * SECOND / (delay.0 + delay.1) / 3) as usize;
        let [blocks, ends] = ["blocked", "unblocked"].map(|it| world.messages(it).len());
        assert!(blocks > third && ends > third, "{delay:?} {batch_size}: {blocks} {ends}");
    }
}

#[test]
fn a_new_block_waits_for_one_call_of_a_long_repair() {
    let mut world = World::with([banning(&[DAY])]);
    world.attack(0, (0..500).map(numbered));
    world.end(0).unwrap();
    world.firewall.table.clear();
    (world.firewall.delay, world.firewall.abilities.batch_size) = ((100, 0), 1);
    world.start(banning(&[DAY]));
    world.pass(5 * SECOND);
    world.attack(0, [CLIENT]);
    assert!(world.wait_until(|it| it.firewall.table.contains(&network(CLIENT))) <= 210);
    world.wait_until(|it| it.firewall.table.len() == 501);
}

#[test]
fn a_refused_block_is_tried_again_while_new_ones_keep_the_tool_busy() {
    let mut world = World::with([banning(&[DAY])]);
    (world.firewall.delay, world.firewall.capacity) = ((300, 0), 0);
    world.attack(0, [CLIENT]);
    world.pass(SECOND);
    world.firewall.capacity = usize::MAX;
    for number in 0..40 {
        world.attack(0, [numbered(number)]);
        world.pass(250);
    }
    assert!(world.firewall.table.contains(&network(CLIENT)));
}

const MANY: usize = 20_000;

fn with_many_bans() -> World {
    let mut world = World::with([banning(&[DAY])]);
    world.attack(0, (0..MANY).map(numbered));
    world.pass(MINUTE);
    assert_eq!(world.firewall.table.len(), MANY);
    world.firewall.entries_read = 0;
    world
}

#[test]
fn an_hour_of_audits_reads_less_than_a_large_table_holds() {
    let mut world = with_many_bans();
    world.pass(HOUR);
    assert!((1..MANY).contains(&world.firewall.entries_read));
}

#[test]
fn no_audit_under_attack_lists_a_large_table() {
    let mut world = with_many_bans();
    for second in 0..30 {
        world.attack(0, (second * 500..second * 500 + 500).map(numbered));
        world.attack(0, [numbered(MANY + second)]);
        world.pass(SECOND);
    }
    assert!((1..MANY / 2).contains(&world.firewall.entries_read));
}

#[test]
fn a_large_table_that_is_emptied_is_full_again_within_a_minute() {
    let mut world = with_many_bans();
    world.firewall.table.clear();
    assert!(world.wait_until(|it| it.firewall.table.len() == MANY) < MINUTE);
}

#[test]
fn one_ban_that_a_large_table_has_lost_comes_back_with_or_without_a_failure() {
    let mut world = with_many_bans();
    let (quiet, failing) = (numbered(MANY - 1), numbered(MANY / 2));
    world.firewall.table.remove(&network(&quiet));
    world.pass(5 * HOUR);
    assert_eq!(world.firewall.table.len(), MANY);
    world.firewall.table.remove(&network(&failing));
    world.fail(0, &failing, 1);
    assert!(world.wait_until(|it| it.firewall.table.len() == MANY) < 5 * SECOND);
}

#[test]
fn an_idle_owner_without_bans_never_wakes() {
    let mut world = World::with([banning(&[MINUTE])]);
    world.attack(0, [CLIENT]);
    world.pass(2 * HOUR);
    assert_eq!(world.owner.unwrap().next_due(), None);
}

#[test]
fn a_large_table_that_keeps_nothing_is_not_filled_again_without_a_pause() {
    let mut world = World::new();
    world.firewall.keeps_nothing = true;
    world.start(banning(&[DAY]));
    world.attack(0, (0..5000).map(numbered));
    world.pass(30 * SECOND);
    assert!(world.firewall.added.len() < 4 * 5000);
    assert_eq!(world.end(0), Ok(()));
}
