//! The clock of a replay. Where the stamps jump, it holds lines back until those that follow show
//! whether time really moved, or some stray lines bear a wrong time.

use super::stamp::Stamp;
use super::timeline::{read_stamp, Timeline, DISORDER};
use crate::base::bytes::are_equal;
use crate::base::time::{Millis, MINUTE};
use std::collections::VecDeque;

/// A shorter step forward is believed at once. A program in the wrong zone is further off.
const JUMP: Millis = 25 * MINUTE;
/// This many lines are taken to have a wrong time whatever their stamps, if the log then goes on where it was. More
/// must also fit into the time between their neighbours, or they are a log of their own.
const FEW: usize = 10;
const HELD_LIMIT: usize = 512;

/// Lines at the front of the queue that count at the time of their neighbours.
#[derive(Default)]
struct Strays {
    count: usize,
    /// How far their stamps are from the true time.
    error: Millis,
    /// The moment of the line after them.
    end: Millis,
}

/// `T` is what the caller keeps of a line.
pub struct ReplayClock<T> {
    pub timeline: Timeline,
    /// The text of the latest stamp, unless its line was held back.
    latest_stamp: Vec<u8>,
    held: VecDeque<(Option<Stamp>, T)>,
    /// How many lines behind the first that is held have been looked at, without deciding whether the jump is real.
    examined: usize,
    strays: Strays,
    /// The earliest and latest moments that the clock has shown.
    pub span: Option<(Millis, Millis)>,
    /// Set when the clock is put back: from when to when.
    pub step_back: Option<(Millis, Millis)>,
}

impl<T> ReplayClock<T> {
    pub fn new(wall_clock: Millis) -> Self {
        Self {
            timeline: Timeline::new(wall_clock),
            latest_stamp: Vec::new(),
            held: VecDeque::new(),
            examined: 0,
            strays: Strays::default(),
            span: None,
            step_back: None,
        }
    }

    pub fn start_file(&mut self, written: Millis) {
        self.latest_stamp.clear();
        self.timeline.start_file(written);
    }

    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    /// Whether a line with this stamp simply shares the moment of the line before.
    pub fn stands_at(&self, text: &[u8]) -> bool {
        are_equal(text, &self.latest_stamp) && self.held.is_empty()
    }

    /// The moment of a line, or None if it must be given to `hold`. One without a readable stamp
    /// shares that of the line before.
    pub fn advance(&mut self, text: &[u8]) -> Option<Millis> {
        if self.is_holding() {
            return None;
        }
        if let Some(stamp) = read_stamp(text) {
            let moment = self.timeline.moment(&stamp);
            if self.is_jump(moment) {
                return None;
            }
            self.move_to(moment);
        }
        text.clone_into(&mut self.latest_stamp);
        Some(self.timeline.now())
    }

    pub fn hold(&mut self, text: &[u8], line: T) {
        self.latest_stamp.clear();
        self.held.push_back((read_stamp(text), line));
    }

    /// The next held line whose moment is known. Unless `can_wait`, that is every one.
    pub fn release(&mut self, can_wait: bool) -> Option<(Millis, T)> {
        let moment = self.held.front()?.0.map(|stamp| self.timeline.moment(&stamp));
        if let Some(first) = moment.filter(|&it| self.strays.count == 0 && self.is_jump(it)) {
            self.strays = self.find_strays(first).or_else(|| (!can_wait).then(Strays::default))?;
            self.examined = 0;
        }
        let (now, Strays { count, error, end }) = (self.timeline.now(), &self.strays);
        let moment = moment.map(|it| if *count > 0 { (it - error).min(*end).max(now) } else { it });
        self.strays.count = count.saturating_sub(1);
        moment.into_iter().for_each(|moment| self.move_to(moment));
        self.held.pop_front().map(|(_, line)| (self.timeline.now(), line))
    }

    fn is_jump(&self, moment: Millis) -> bool {
        self.timeline.latest().is_some_and(|now| !(-DISORDER..=JUMP).contains(&(moment - now)))
    }

    /// None if only further lines can tell; a count of 0 if the jump to `first` is real.
    fn find_strays(&mut self, first: Millis) -> Option<Strays> {
        let now = self.timeline.now();
        let error = first - now;
        // After a real step forward the next line is later still, so only one close by is a return.
        let longest_gap = if error > 0 { (error / 10).max(JUMP).min(error / 2) } else { i64::MAX };
        while let Some(&(stamp, _)) = self.held.get(self.examined + 1) {
            self.examined += 1;
            let count = self.examined;
            if let Some(end) = stamp.map(|stamp| self.timeline.moment(&stamp)) {
                if (-DISORDER..=longest_gap).contains(&(end - now)) {
                    let last = self.held.range(..count).rev().find_map(|(stamp, _)| *stamp);
                    let length = last.map_or(0, |stamp| self.timeline.moment(&stamp) - first);
                    let fits = count <= FEW || length <= end - now + DISORDER;
                    return Some(Strays { count: if fits { count } else { 0 }, error, end });
                }
                if count > FEW && !(-DISORDER..=longest_gap).contains(&(end - first)) {
                    return Some(Strays::default());
                }
            }
            if count >= HELD_LIMIT {
                return Some(Strays::default());
            }
        }
        None
    }

    fn move_to(&mut self, moment: Millis) {
        let before = self.timeline.latest();
        self.timeline.move_to(moment);
        let now = self.timeline.now();
        if let Some(before) = before.filter(|&before| before > now) {
            self.step_back = Some((before, now));
        }
        let (first, last) = self.span.unwrap_or((now, now));
        self.span = Some((first.min(now), last.max(now)));
    }
}
