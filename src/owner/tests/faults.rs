//! Each fault is listed with its fix while it lasts, is logged in the same words, and clears itself.

use super::world::{banning, event, network, numbered, with_limit, World, CLIENT, OTHER};
use crate::base::event::{Event, Kind, Meaning};
use crate::base::fault::Fault;
use crate::base::network::BLOCK_LIMIT;
use crate::base::time::{HOUR, MINUTE, SECOND};
use crate::ledger::policy::Policy;
use crate::owner::lookups::note_addresses;
use crate::owner::protocol::Request;

/// Gives the fault, which must be the only one.
#[track_caller]
fn listed(world: &mut World, kind: &str) -> Fault {
    let (faults, _) = world.status(false);
    assert_eq!(Vec::from_iter(faults.iter().map(|it| it.kind.as_str())), [kind]);
    assert!(!faults[0].fix.is_empty() && !world.messages(&faults[0].to_string()).is_empty());
    faults[0].clone()
}

type Change = fn(&mut World);

/// Each kind, with what causes and what mends it.
const MENDABLE: [(&str, Change, Change); 6] = [
    ("state", |it| it.disk.is_full = true, |it| it.disk.is_full = false),
    ("refused", |it| it.firewall.capacity = 0, |it| it.firewall.capacity = 9),
    (
        "rules",
        |it| it.firewall.rule_faults.push(Fault::new("rules", "no rule blocks; add one")),
        |it| it.firewall.rule_faults.clear(),
    ),
    (
        "listing",
        |it| {
            it.command(Request::Block(network(CLIENT), Some(HOUR))).unwrap();
            it.firewall.is_unlistable = true;
        },
        |it| it.firewall.is_unlistable = false,
    ),
    ("firewall", |it| it.firewall.is_unfit = true, |it| it.firewall.is_unfit = false),
    ("routes", |it| it.gateways = Err("no routes".into()), |it| it.gateways = Ok(Vec::new())),
];

fn broken(kind: &str, cause: Change) -> World {
    let mut world = World::new();
    cause(&mut world);
    world.start(banning(&[HOUR]));
    world.attack(0, [OTHER]);
    world.pass(10 * MINUTE);
    listed(&mut world, kind);
    world
}

#[test]
fn a_mended_fault_clears_within_a_minute_with_no_input() {
    for (kind, cause, mend) in MENDABLE {
        let mut world = broken(kind, cause);
        mend(&mut world);
        world.pass(MINUTE);
        assert_eq!(world.messages(&format!("the fault \"{kind}\" has cleared")).len(), 1, "{kind}");
        assert_eq!(world.faults(), [""; 0]);
    }
}

#[test]
fn a_check_finds_a_fault_while_it_lasts_and_no_longer() {
    for (kind, cause, mend) in MENDABLE {
        let mut world = broken(kind, cause);
        assert_eq!(world.status(true).0.len(), 1, "{kind}");
        mend(&mut world);
        assert_eq!(world.status(true).0, [], "{kind}");
    }
}

#[test]
fn a_lasting_fault_of_the_disk_or_the_rules_is_logged_once() {
    for (kind, cause, _) in [MENDABLE[0], MENDABLE[2], MENDABLE[3]] {
        let mut world = broken(kind, cause);
        let fault = listed(&mut world, kind);
        assert_eq!(world.messages(&fault.cause).len(), 1, "{kind}");
    }
}

#[test]
fn the_next_owner_finds_the_faults_of_the_last() {
    for (kind, cause, _) in &MENDABLE[1..] {
        let mut world = broken(kind, *cause);
        world.start(Policy::default());
        world.kill(0);
        world.pass(SECOND);
        listed(&mut world, kind);
    }
}

#[test]
fn a_disk_that_hangs_is_a_fault_and_holds_up_no_block() {
    let mut world = World::with([banning(&[HOUR])]);
    world.disk.delay = MINUTE;
    world.attack(0, [CLIENT]);
    assert!(world.wait_until(|it| it.table() == [CLIENT]) < 2 * SECOND);
    world.pass(10 * SECOND);
    listed(&mut world, "disk");
    world.disk.delay = 1;
    world.pass(MINUTE);
    assert_eq!(world.faults(), [""; 0]);
}

#[test]
fn a_full_ledger_is_a_fault_and_refuses_a_block_by_hand() {
    let mut world = World::with([with_limit(1, banning(&[HOUR]))]);
    let failure = |number| event(Meaning::Failure, &numbered(number), 0);
    world.read(0, (0..BLOCK_LIMIT).map(failure));
    world.settle();
    let refusal = world.command(Request::Block(network(CLIENT), None)).unwrap_err();
    assert!(refusal.starts_with("cannot block 203.0.113.5: 200000 bans are live"), "{refusal}");
    assert_eq!(listed(&mut world, "full").to_string(), refusal);
    world.unblock(&numbered(0)).unwrap();
    assert!(!world.owner.as_ref().unwrap().context.has_fault(&["full"]));
    assert_eq!(world.command(Request::Block(network(CLIENT), None)), Ok(()));
}

#[test]
fn a_leak_and_a_gateway_are_faults_for_five_minutes() {
    for (kind, address) in [("leak", CLIENT), ("gateway", OTHER)] {
        let mut world = World::new();
        world.gateways = Ok(vec![OTHER.parse().unwrap()]);
        world.start(banning(&[HOUR]));
        world.attack(0, [CLIENT]);
        world.pass(10 * MINUTE);
        world.attack(0, [address]);
        world.pass(4 * MINUTE);
        listed(&mut world, kind);
        world.pass(MINUTE + 5 * SECOND);
        assert_eq!(world.faults(), [""; 0]);
    }
}

#[test]
fn a_name_that_does_not_resolve_is_a_warning_until_it_is_no_longer_ignored() {
    let policy = Policy { ignored_names: vec!["home.example".into()], ..Policy::default() };
    let mut world = World::with([policy]);
    assert!(listed(&mut world, "names").is_warning());
    world.reload(0, Policy::default());
    assert_eq!(world.faults(), [""; 0]);
}

#[test]
fn a_suspended_follower_is_a_fault_until_it_is_resumed() {
    let mut world = World::with([Policy::default(), Policy::default()]);
    let before = world.now;
    assert_eq!(world.faults(), [""; 0]);
    assert!(world.now - before < 100, "a follower that answers holds up no status");
    world.stall(1, true);
    assert!(listed(&mut world, "filter").cause.ends_with("does not answer"));
    world.pass(HOUR);
    assert_eq!(world.owner.as_ref().unwrap().next_due(), None);
    world.stall(1, false);
    assert_eq!(world.faults(), [""; 0]);
}

#[test]
fn a_follower_of_the_earlier_release_is_not_expected_to_answer_a_ping() {
    let mut world = World::with([Policy::default()]);
    world.turn(|owner| {
        owner.handle(99, Request::FilterInfo(Box::default()));
        owner.handle(99, Request::decode(b'j', &[1; 16]).unwrap());
    });
    world.faults();
    world.pass(MINUTE);
    assert_eq!(world.faults(), [""; 0]);
}

#[test]
fn failures_without_an_address_are_a_warning_for_five_minutes() {
    let mut world = World::with([Policy::default()]);
    world.read(0, [Event::bare(Kind::new("dovecot.password", Meaning::Failure), None); 10]);
    assert!(listed(&mut world, "clients").is_warning());
    world.pass(5 * MINUTE);
    assert_eq!(world.faults(), [""; 0]);
}

#[test]
fn own_addresses_that_cannot_be_listed_are_a_warning_and_the_last_ones_stay_exempt() {
    let mut world = World::with([Policy::default()]);
    let look = |world: &mut World, answer| {
        world.turn(|it| {
            note_addresses("addresses", answer, |it| &mut it.own_addresses, &mut it.context)
        })
    };
    look(&mut world, Ok(vec![CLIENT.parse().unwrap()]));
    look(&mut world, Err("cannot list them".into()));
    world.attack(0, [CLIENT, OTHER]);
    world.pass(HOUR);
    assert_eq!(world.table(), [OTHER]);
    assert!(listed(&mut world, "addresses").is_warning());
    assert!(world.owner.as_ref().unwrap().next_due() <= Some(world.now + MINUTE));
    look(&mut world, Ok(Vec::new()));
    assert_eq!(world.faults(), [""; 0]);
}

#[test]
fn a_full_disk_is_no_fault_once_there_is_no_state_file() {
    let mut world = broken("state", MENDABLE[0].1);
    world.turn(|owner| {
        owner.saver.path = None;
        owner.saver.rewrite();
    });
    assert_eq!(world.faults(), [""; 0]);
}

#[test]
fn an_exit_does_not_wait_for_ever_for_a_new_table_that_cannot_be_prepared() {
    let mut world = World::new();
    world.firewall.id = Some("old".into());
    world.start(banning(&[HOUR]));
    world.attack(0, [CLIENT]);
    world.settle();
    (world.firewall.id, world.firewall.is_unfit) = (Some("new".into()), true);
    world.pass(MINUTE);
    listed(&mut world, "firewall");
    assert_eq!(world.end(0), Ok(()));
}

#[test]
fn a_leak_is_found_among_many_bans_in_a_firewall_that_cannot_list() {
    let mut world = World::new();
    world.firewall.abilities.lists = false;
    world.start(banning(&[HOUR]));
    world.attack(0, (0..5000).map(numbered));
    world.pass(10 * MINUTE);
    world.attack(0, [numbered(4000)]);
    world.pass(5 * SECOND);
    listed(&mut world, "leak");
}
