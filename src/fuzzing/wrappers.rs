//! A log in any wrapper, read as a `FOLLOW` source's is, on a replay's clock.

use super::{every_set, NOW};
use crate::base::hash::Key;
use crate::input::lines::Lines;
use crate::input::replay_clock::ReplayClock;
use crate::rules::scanner::{Scanner, Selection};
use std::cell::RefCell;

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
