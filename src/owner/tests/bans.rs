//! Bans begin and end at the right millisecond, whichever filter reads the lines or is the owner.

use super::world::{banning, event, network, numbered, World, CLIENT, OTHER};
use crate::base::event::{Event, Meaning, RemoteDecision};
use crate::base::time::{Millis, DAY, HOUR, MINUTE, SECOND};
use crate::ledger::policy::Policy;

/// The ways in which an owner ends.
const ENDINGS: [fn(&mut World); 2] = [|it| it.end(0).unwrap(), |it| it.kill(0)];

/// The address is in the table until `length` after `since`, and out of it a moment later.
#[track_caller]
fn assert_ban_ends(world: &mut World, address: &str, since: Millis, length: Millis) {
    world.pass(since + length - 1 - world.now);
    assert!(world.table().contains(&address.to_owned()), "the ban ended early");
    world.pass(100);
    assert!(!world.table().contains(&address.to_owned()), "the ban did not end");
}

#[test]
fn a_ban_ends_with_no_input() {
    let mut world = World::with([banning(&[SECOND])]);
    let since = world.now;
    world.attack(0, [CLIENT]);
    assert_ban_ends(&mut world, CLIENT, since, SECOND);
    let log = Vec::from_iter(world.log.iter().map(|it| it.1.as_str()));
    assert_eq!(
        log,
        ["blocked 203.0.113.5 for 1 seconds by sshd.password", "unblocked 203.0.113.5"]
    );
}

#[test]
fn a_relayed_ban_ends_by_itself() {
    let mut world = World::with([Policy::default()]);
    let (since, decision) = (world.now, event(Meaning::Remote(RemoteDecision::Block), CLIENT, 0));
    world.read(0, [Event { seconds: Some(1), ..decision }]);
    assert_ban_ends(&mut world, CLIENT, since, SECOND);
}

#[test]
fn the_second_filter_does_not_shorten_a_weeks_ban_to_the_first_rung() {
    let mut world = World::with([(); 2].map(|()| banning(&[SECOND, 7 * DAY])));
    world.attack(0, [CLIENT]);
    world.pass(2 * SECOND);
    let since = world.now;
    world.attack(0, [CLIENT]);
    world.attack(1, [CLIENT]);
    assert_ban_ends(&mut world, CLIENT, since, 7 * DAY);
}

#[test]
fn the_second_filter_does_not_end_a_restarted_ban_at_its_old_time() {
    let mut world = World::with([banning(&[3 * SECOND])]);
    let since = world.now;
    world.attack(0, [CLIENT, OTHER]);
    world.start(banning(&[3 * SECOND]));
    world.pass(2 * SECOND);
    world.fail(0, CLIENT, 1);
    assert_ban_ends(&mut world, OTHER, since, 3 * SECOND);
    assert_ban_ends(&mut world, CLIENT, since, 5 * SECOND);
}

#[test]
fn an_owner_without_a_ban_time_ends_the_second_filters_bans() {
    let mut world = World::with([Policy::default(), banning(&[SECOND])]);
    let since = world.now;
    world.attack(1, [CLIENT]);
    world.end(1).unwrap();
    assert_ban_ends(&mut world, CLIENT, since, SECOND);
}

#[test]
fn the_second_filter_does_not_bring_spent_failures_back() {
    let policy = || banning(&[SECOND, 7 * DAY]);
    let mut world = World::with([policy()]);
    world.fail(0, CLIENT, 4);
    world.end(0).unwrap();
    world.start(policy());
    world.start(policy());
    world.fail(0, CLIENT, 1);
    world.pass(2 * SECOND);
    world.fail(1, CLIENT, 1);
    world.settle();
    assert_eq!((world.messages("blocked").len(), world.table().len()), (1, 0));
}

#[test]
fn the_end_of_a_ban_is_counted_and_announced_once() {
    let mut world = World::with([banning(&[2 * SECOND])]);
    world.attack(0, [CLIENT]);
    world.end(0).unwrap();
    world.start(Policy::default());
    world.start(Policy::default());
    world.pass(MINUTE);
    assert_eq!(world.messages("unblocked").len(), 1);
    assert_eq!(world.status(false).1.summary.totals.unblocks, 1);
}

#[test]
fn the_survivor_ends_the_old_owners_bans() {
    for end in ENDINGS {
        let mut world = World::with([banning(&[2 * SECOND]), Policy::default()]);
        let since = world.now;
        world.attack(0, [CLIENT]);
        world.settle();
        end(&mut world);
        assert_ban_ends(&mut world, CLIENT, since, 2 * SECOND);
    }
}

#[test]
fn a_log_file_tells_when_a_ban_or_a_count_has_run_out() {
    let policy = Policy { pending_max: Some(2 * SECOND), verbose: true, ..banning(&[3 * SECOND]) };
    let mut world = World::with([policy]);
    world.fail(0, OTHER, 1);
    world.attack(0, [CLIENT]);
    world.pass(MINUTE);
    assert_eq!(
        Vec::from_iter(world.messages("Expired").iter().map(|it| it.1.as_str())),
        [
            "Expired 203.0.113.6 from pending after 00 00:00:02",
            "Expired 203.0.113.5 from blocked after 00 00:00:03"
        ]
    );
}

#[test]
fn what_a_stalled_follower_ignores_is_not_blocked_by_the_next_owner() {
    for end in ENDINGS {
        let ignoring = Policy { ignored: vec![network(CLIENT)], ..Policy::default() };
        let mut world = World::with([Policy::default(), Policy::default(), ignoring]);
        world.stall(2, true);
        end(&mut world);
        for _ in 0..3 {
            world.attack(0, [CLIENT, OTHER]);
            world.pass(100);
            assert_eq!(world.table(), [OTHER]);
            world.pass(10 * MINUTE);
        }
        assert!(!world.firewall.added.contains(&network(CLIENT)));
        assert!(world.faults().contains(&"filter".to_owned()));

        world.kill(1);
        world.attack(0, [CLIENT]);
        world.settle();
        assert_eq!(world.table(), [CLIENT, OTHER]);
        assert!(!world.faults().contains(&"filter".to_owned()));
    }
}

#[test]
fn the_lines_of_a_follower_that_stalls_for_long_count_once() {
    let mut world = World::with([(); 3].map(|()| Policy::default()));
    world.fail(2, CLIENT, 3);
    world.stall(2, true);
    world.end(0).unwrap();
    world.pass(HOUR / 2);
    world.stall(1, false);
    assert_eq!(world.status(false).1.summary.totals.failures(), 3);
}

#[test]
fn a_reload_lowers_max_and_ends_trust() {
    let mut world = World::with([Policy { trust: DAY, ..Policy::default() }]);
    world.read(0, [event(Meaning::Login, CLIENT, 0)]);
    (0..50).for_each(|number| world.fail(0, &numbered(number), 1));
    let sizes = |world: &mut World| {
        let listing = world.owner.as_ref().unwrap().context.ledger.listing(world.now, 0);
        (listing.pending.len(), listing.trusted.len())
    };
    assert_eq!(sizes(&mut world), (50, 1));
    world.reload(0, Policy { max_tracked: 10, ..Policy::default() });
    world.read(0, [event(Meaning::Login, OTHER, 0)]);
    world.fail(0, OTHER, 1);
    assert_eq!(sizes(&mut world), (10, 0));

    world.end(0).unwrap();
    world.start(Policy { trust: DAY, ..Policy::default() });
    assert_eq!(sizes(&mut world), (10, 0), "the file has forgotten them too");
}

#[test]
fn a_gateway_is_not_blocked_while_a_busy_machine_looks_it_up() {
    let mut world = World::new();
    (world.gateways, world.gateway_delay) = (Ok(vec![OTHER.parse().unwrap()]), 8 * SECOND);
    world.start(Policy::default());
    world.attack(0, [CLIENT, OTHER]);
    world.settle();
    assert_eq!(world.firewall.added, [network(CLIENT)]);
}
