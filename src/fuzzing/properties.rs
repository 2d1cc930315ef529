//! Seeded property tests across modules.

use super::{every_set, moment, state_text};
use crate::base::event::{Event, Kind, Meaning, GENERAL};
use crate::base::hash::Key;
use crate::base::time::{Millis, SECOND};
use crate::fuzzing;
use crate::input::lines::Lines;
use crate::ledger::block::{BlockState, Delivery};
use crate::ledger::change::Change;
use crate::ledger::policy::{Limit, Policy};
use crate::ledger::Ledger;
use crate::report::totals::Totals;
use crate::rules::builtin;
use crate::rules::scanner::Scanner;
use crate::rules::selection::Selection;
use crate::rules::set::RuleSet;
use crate::state::format::{self, Summary};
use random::Random;
use std::collections::HashMap;
use std::io::Read;
use std::net::IpAddr;

#[path = "../../tests/common/random.rs"]
pub mod random;

const CLIENTS: [&str; 4] = ["203.0.113.1", "203.0.113.2", "2001:db8:1::1", "2001:db8:2::1"];

fn random_event(random: &mut Random) -> Event {
    let meaning = if random.below(6) == 0 { Meaning::Login } else { Meaning::Failure };
    let event = Event::bare(Kind::new("test.rule", meaning), random.pick(&CLIENTS).parse().ok());
    Event {
        account: Some(random.below(3) as u64),
        copies: 1 + u32::from(random.below(8) == 0) * 2,
        ..event
    }
}

fn random_policy(random: &mut Random) -> Policy {
    let limit = |_| Limit {
        count: 1 + random.below(9) as u8,
        window: (1 + random.below(90) as Millis) * SECOND,
        ban: None,
    };
    Policy {
        limits: vec![(GENERAL, (0..2).map(limit).collect())],
        ladder: vec![5 * SECOND, 20 * SECOND],
        prefix6: 128,
        ..Policy::default()
    }
}

#[derive(Default)]
struct NaiveClient {
    /// Every failure since the last ban, with its user.
    failures: Vec<(Millis, Option<u64>)>,
    banned_until: Millis,
    ban: Millis,
}

impl NaiveClient {
    fn observe(&mut self, event: &Event, policy: &Policy, now: Millis) -> Option<Millis> {
        if event.kind.meaning == Meaning::Login {
            self.failures.retain(|&(_, user)| user != event.account);
        } else if now < self.banned_until {
            self.banned_until = now + self.ban;
        } else {
            self.failures.extend((0..event.copies).map(|_| (now, event.account)));
            let within = |limit: &Limit| {
                self.failures.iter().filter(|(at, _)| now - at < limit.window).count()
            };
            if policy.limits[0].1.iter().any(|limit| within(limit) >= limit.count.into()) {
                self.ban = policy.ladder[usize::from(self.ban > 0)];
                (self.banned_until, self.failures) = (now + self.ban, Vec::new());
                return Some(self.ban);
            }
        }
        None
    }
}

#[test]
fn the_ledger_agrees_with_a_naive_model() {
    let mut bans = 0;
    for seed in 0..300 {
        let random = &mut Random::new(seed);
        let policy = random_policy(random);
        let mut ledger = Ledger::for_dry_run(&policy, Key(random.next_u64(), random.next_u64()));
        let mut model: HashMap<Option<IpAddr>, NaiveClient> = HashMap::new();
        let mut now = moment().now;
        for step in 0..300 {
            now += random.below(8) as Millis * 500;
            let event = random_event(random);
            ledger.advance(now);
            ledger.record(&event, &policy, now);
            let decided = ledger.take_changes().into_iter().find_map(|change| match change {
                Change::Block { block, .. }
                    if (block.state, block.delivery) == (BlockState::Banned, Delivery::New) =>
                {
                    Some(block.length)
                }
                _ => None,
            });
            let expected = model.entry(event.address).or_default().observe(&event, &policy, now);
            assert_eq!(decided, expected, "seed {seed}, step {step}");
            bans += usize::from(decided.is_some());
        }
    }
    assert!(bans > 1000);
}

#[test]
fn a_snapshot_and_a_journal_each_give_back_the_ledger() {
    // A journal may give back failures that the ledger had no more room for, which change no count.
    let known = |ledger: &Ledger, policy: &Policy| {
        let room = policy.limits[0].1.iter().map(|limit| limit.count).max().unwrap();
        let listing = ledger.listing(moment().now, 0);
        let mut blocks: Vec<String> = ledger.blocks().map(|it| format!("{it:?}")).collect();
        blocks.sort();
        (
            blocks,
            listing
                .pending
                .iter()
                .map(|it| (it.network, it.failures.min(room.into()), it.last_seen))
                .collect::<std::collections::BTreeSet<_>>(),
        )
    };
    for seed in 0..100 {
        let random = &mut Random::new(seed);
        let mut policy = Policy { pending_max: Some(1000 * SECOND), ..random_policy(random) };
        policy.ladder.truncate(random.below(3));
        let (mut ledger, mut totals) =
            (Ledger::new(&policy, Key(random.next_u64(), random.next_u64())), Totals::default());
        let (mut journal, mut written) =
            (state_text(&ledger, &totals).into_bytes(), Summary::default());
        for ago in (0..random.below(60) as Millis).rev() {
            let (event, now) = (random_event(random), moment().now - ago * SECOND);
            ledger.advance(now);
            totals.count(event.kind.name, ledger.record(&event, &policy, now).failures, now);
            if ago == 0 || random.below(3) > 0 {
                let summary = Summary { totals: totals.clone(), ..Summary::default() };
                let records = ledger.take_unsaved().unwrap().into_iter();
                format::append(&mut journal, &moment(), (&written, &summary), records).unwrap();
                written = summary;
            }
        }
        for text in [state_text(&ledger, &totals).into_bytes(), journal] {
            let state = format::read(&text[..], &policy).unwrap();
            assert_eq!(
                (state.ledger.key(), &state.summary.totals),
                (ledger.key(), &totals),
                "seed {seed}"
            );
            assert_eq!(known(&state.ledger, &policy), known(&ledger, &policy), "seed {seed}");
        }
    }
}

fn files(folder: &str, extension: &str) -> Vec<Vec<u8>> {
    let entries = std::fs::read_dir(format!("{}/{folder}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|it| it == extension));
    paths.sort();
    assert!(!paths.is_empty());
    paths.iter().map(|path| std::fs::read(path).unwrap()).collect()
}

/// What the scanner finds when the input arrives in pieces of these sizes.
fn scanned(
    sets: &[RuleSet],
    mut log: &[u8],
    sizes: impl IntoIterator<Item = usize>,
) -> Vec<String> {
    let mut scanner =
        Scanner::new(Selection { sets: sets.to_vec(), ..Selection::default() }, Key(1, 2));
    let (mut lines, mut found) = (Lines::default(), Vec::new());
    for size in sizes.into_iter().chain(std::iter::repeat(usize::MAX)) {
        let Some(block) = lines.read(&mut (&mut log).take(size as u64)).unwrap() else {
            break;
        };
        scanner.scan(block, false, |it| found.push(format!("{} {:?}", it.line_number, it.event)));
    }
    found
}

#[test]
fn splitting_the_input_at_any_byte_changes_nothing() {
    let (all, sshd) = (every_set(), [builtin::find("sshd").unwrap().load().unwrap()]);
    let sample =
        std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/dry_run/cases/field.cases"))
            .unwrap();
    let around_repeats = memchr::memmem::find(&sample, b"## rsyslog folds repeats").unwrap();
    let sample = &sample[around_repeats..around_repeats + 1100];
    let whole = scanned(&sshd, sample, []);
    assert!(whole.len() >= 7);
    for at in 1..sample.len() {
        assert_eq!(scanned(&sshd, sample, [at]), whole, "split at {at}");
    }
    for (seed, log) in (0..).zip(files("tests/dry_run/cases", "cases")) {
        let mut random = Random::new(seed);
        assert_eq!(
            scanned(&all, &log, std::iter::repeat_with(|| 1 + random.below(200))),
            scanned(&all, &log, [])
        );
    }
}

#[test]
fn the_fuzzers_invariants_hold_on_mangled_samples() {
    let example = include_str!("../../examples/own-rules.conf");
    let own_rules = format!("{example}TAG wiki\n%%\n{}", example.replace("#> wiki ", ""));
    let targets = [
        (fuzzing::headers as fn(&[u8]), files("tests/dry_run/cases", "cases")),
        (fuzzing::rules, files("tests/dry_run/cases", "cases")),
        (fuzzing::wrappers, files("tests/dry_run/cases", "cases")),
        (fuzzing::messages, vec![b"ppid 1\nservice sshd\n".to_vec(), vec![1; 128]]),
        (fuzzing::firewalls, files("examples/bsd/netbsd", "conf")),
        (fuzzing::json, vec![br#"{"log":"a\u00e9\n","MESSAGE":[104,105],"n":-1.5e3}"#.to_vec()]),
        (
            fuzzing::configuration,
            files("src/rules/sets", "rules")
                .iter()
                .map(|set| [b"RULESET x\n", &set[..]].concat())
                .collect(),
        ),
        (fuzzing::configuration, vec![own_rules.into_bytes()]),
        (fuzzing::state, files("tests/compatibility/state-files", "state")),
    ];
    for (target, samples) in targets {
        let mut random = Random::new(1);
        for _ in 0..400 {
            let mut data = random.pick(&samples).clone();
            data.truncate(6000);
            for _ in 0..random.below(4) {
                let (from, to) = (random.below(data.len()), random.below(data.len()));
                data[to] = data[from];
            }
            target(&data);
        }
    }
}
