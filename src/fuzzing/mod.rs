//! What the fuzzers in `tests/fuzz` run: each parser on arbitrary bytes, with what must then hold.

mod firewalls;
mod messages;
#[cfg(test)]
pub mod properties;

use crate::base::calendar;
use crate::base::hash::Key;
use crate::base::time::{Millis, Moment, DAY, HOUR};
use crate::input::lines::Lines;
use crate::input::replay_clock::{ReplayClock, Timeline};
use crate::input::{header, json, stamp};
use crate::ledger::policy::Policy;
use crate::ledger::Ledger;
use crate::report::totals::Totals;
use crate::rules::builtin::SETS;
use crate::rules::scanner::Scanner;
use crate::rules::selection::Selection;
use crate::rules::set::RuleSet;
use crate::settings;
use crate::state::format::{self, State, Summary};
use std::cell::RefCell;
use std::sync::LazyLock;

pub use firewalls::firewalls;
pub use messages::messages;

const NOW: Millis = 20_000 * DAY;

pub(crate) fn every_set() -> Vec<RuleSet> {
    static LOADED: LazyLock<Vec<RuleSet>> = LazyLock::new(|| {
        let mut sets: Vec<RuleSet> =
            SETS.iter().map(|set| set.load().expect("a built-in set")).collect();
        sets.sort_by_key(RuleSet::precedence);
        sets
    });
    LOADED.clone()
}

pub(crate) fn moment() -> Moment {
    Moment { now: NOW, wall: NOW, uptime: HOUR, boot: None }
}

pub(crate) fn state_text(ledger: &Ledger, totals: &Totals) -> String {
    let (mut text, summary) =
        (Vec::new(), Summary { totals: totals.clone(), ..Summary::default() });
    format::begin(&mut text, ledger.key())
        .and_then(|()| {
            format::append(&mut text, &moment(), (&Summary::default(), &summary), ledger.records())
        })
        .expect("writing to memory");
    String::from_utf8(text).expect("text")
}

/// Runs a log through scanner and ledger as `-replay` does.
fn replay(scanner: &mut Scanner, policy: Policy, mut log: &[u8]) {
    let (mut lines, mut timeline, mut ledger) =
        (Lines::default(), Timeline::new(NOW), Ledger::for_dry_run(&policy, Key(1, 2)));
    while let Ok(Some(block)) = lines.read(&mut log) {
        scanner.scan(block, false, |found| {
            let now = timeline.advance(found.stamp);
            ledger.advance(now);
            let effect = ledger.record(found.event, &policy, now);
            assert!(
                effect.address.is_some() || effect.failures == 0,
                "a failure without an address"
            );
        });
    }
    for (network, _) in ledger.blocks() {
        assert!(!ledger.exempt().protects(&network), "{network} is protected");
    }
}

pub fn headers(data: &[u8]) {
    let mut timeline = Timeline::new(NOW);
    for text in data.split(|&byte| byte == b'\n') {
        if let Some(line) = header::parse(text) {
            assert!(
                text.ends_with(line.message)
                    && !line.tag.contains(&b' ')
                    && !line.host.contains(&b' ')
            );
            calendar::iso(timeline.advance(line.stamp));
        }
        if let Some((_, length)) = stamp::parse(text) {
            calendar::iso(timeline.advance(&text[..length]));
        }
    }
}

/// A document that is cut is refused, and any bytes come back from a string as they went in.
pub fn json(data: &[u8]) {
    if let Some(values) = json::pick(data, ["log", "MESSAGE", "request.headers.User-Agent.0"]) {
        let whole = data.trim_ascii_end();
        assert_eq!(json::pick(&whole[..whole.len() - 1], []), None);
        for value in values {
            let mut text = Vec::new();
            assert!(value.append_bytes(&mut text) || text.is_empty());
            assert!(text.len() < data.len());
        }
    }
    let mut document = br#"{"a":""#.to_vec();
    for &byte in data {
        document.extend(b"\"\\".contains(&byte).then_some(b'\\').into_iter().chain([byte]));
    }
    document.extend(br#"","b":1}"#);
    let ([a, b], mut text) = (json::pick(&document, ["a", "b"]).expect("a document"), Vec::new());
    assert!(a.append_text(&mut text) && text == data && b == json::Value::Scalar(b"1"));
}

/// Every built-in set on a log. A first line that starts with `!` gives `-tag`.
pub fn rules(data: &[u8]) {
    let first = data.split(|&byte| byte == b'\n').next().and_then(|line| line.strip_prefix(b"!"));
    let tag = first
        .and_then(|tag| SETS.iter().find(|set| set.name.as_bytes() == tag))
        .map(|set| set.name);
    thread_local! {
        static SCANNERS: RefCell<std::collections::BTreeMap<Option<&'static str>, Scanner>> = Default::default();
    }
    SCANNERS.with_borrow_mut(|scanners| {
        let selection =
            || Selection { sets: every_set(), tag: tag.map(str::to_owned), ..Selection::default() };
        let scanner = scanners.entry(tag).or_insert_with(|| Scanner::new(selection(), Key(1, 2)));
        replay(
            scanner,
            Policy { ladder: vec![HOUR, DAY], max_tracked: 4, ..Policy::default() },
            data,
        );
    });
}

/// A log in any wrapper, read as a `FOLLOW` source's is, on a replay's clock.
/// Each event comes from a later line than the last, and the clock gives back every line that it holds.
pub fn wrappers(mut data: &[u8]) {
    thread_local! {
        static SCANNER: RefCell<Scanner> = {
            let (sets, usual) = (every_set(), Selection::default());
            let selection = Selection { sets, reads_bare_lines: true, reads_any_tag: true, ..usual };
            RefCell::new(Scanner::new(selection, Key(1, 2)))
        };
    }
    SCANNER.with_borrow_mut(|scanner| {
        let (mut lines, mut clock) = (Lines::default().for_json(true), ReplayClock::new(NOW));
        let (mut latest, mut held) = (scanner.lines, 0);
        while let Ok(Some(block)) = lines.read(&mut data) {
            scanner.scan(block, false, |found| {
                assert!(std::mem::replace(&mut latest, found.line_number) < found.line_number);
                if clock.advance(found.stamp).is_none() {
                    clock.hold(found.stamp, ());
                    held += 1;
                    held -= std::iter::from_fn(|| clock.release(true)).count();
                }
            });
        }
        assert_eq!(std::iter::from_fn(|| clock.release(false)).count(), held);
    });
}

/// A configuration file, then after a line of `%%` a log for its rules.
pub fn configuration(data: &[u8]) {
    let (file, log) = data.split_at(memchr::memmem::find(data, b"\n%%\n").unwrap_or(data.len()));
    match settings::from_bytes(file) {
        Ok(settings) => {
            replay(&mut Scanner::new(settings.selection, Key(1, 2)), settings.policy, log)
        }
        Err(message) => assert!(!message.contains('\n'), "an error is one line"),
    }
}

/// Whatever opens can be worked on, and what is then written opens too.
pub fn state(data: &[u8]) {
    let policy = Policy::default();
    let Ok(mut state) = format::read(data, &policy) else {
        return;
    };
    let State { ledger, summary, saved, .. } = &mut state;
    ledger.advance(saved.as_ref().map_or(NOW, |saved| saved.now + HOUR));
    let again = format::read(state_text(ledger, &summary.totals).as_bytes(), &policy)
        .expect("our own text");
    assert_eq!((again.damaged_line, again.ledger.size()), (None, ledger.size()));
    crate::commands::status::describe("state".into(), 0, state, &policy).text(20);
}
