//! Keeps the default gateways and the addresses of ignored names fresh, off the main thread.

use super::core::Core;
use crate::base::background::Background;
use crate::base::time::{Millis, MINUTE, SECOND};
use crate::host::lookup;
use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

const PERIOD: Millis = 3 * MINUTE;
/// A failure asks again after this long, so that the answer is there by the time of a block. So does
/// a name that did not resolve.
const FAILURE_GAP: Millis = 30 * SECOND;
const BLOCK_GAP: Millis = SECOND;
/// How long the firewall waits for an answer before a block, and for the first about a name.
const BRIEF_WAIT: Millis = 50;
const FIRST_WAIT: Millis = 1500;

type Answers = Vec<(String, Result<Vec<IpAddr>, String>)>;

/// One question that is asked again and again.
struct Question<Job, Answer> {
    thread: Background<Job, Answer>,
    asked: Millis,
    took: Millis,
    wait_until: Millis,
}

impl<Job: Send + 'static, Answer: Send + 'static> Question<Job, Answer> {
    fn start(answer: impl FnMut(Job) -> Answer + Send + 'static) -> io::Result<Self> {
        Ok(Self {
            thread: Background::start(Box::new(answer))?,
            asked: Millis::MIN / 2,
            took: 0,
            wait_until: 0,
        })
    }

    fn ask(&mut self, job: impl FnOnce() -> Job, gap: Millis, wait: Millis, now: Millis) {
        if !self.thread.is_busy() && now - self.asked >= gap {
            self.thread.submit(job());
            self.asked = now;
        }
        // An answer that was slow last time is not worth waiting for.
        if self.thread.is_busy() && self.took <= wait {
            self.wait_until = self.wait_until.max(self.asked + wait);
        }
    }

    fn answer(&mut self, now: Millis) -> Option<Answer> {
        self.thread.take_result().inspect(|_| (self.took, self.wait_until) = (now - self.asked, 0))
    }
}

pub struct Lookups {
    routes: Question<(), Vec<IpAddr>>,
    resolver: Question<Vec<String>, Answers>,
    pub gateways: Vec<IpAddr>,
    /// Those that the running filters ignore.
    names: BTreeSet<String>,
    has_new_name: bool,
    unresolved: BTreeSet<String>,
}

impl Lookups {
    pub fn start(now: Millis) -> io::Result<Self> {
        let resolve = |names: Vec<String>| {
            names.into_iter().map(|it| (it.clone(), lookup::addresses_of(&it))).collect()
        };
        let mut routes = Question::start(|()| lookup::default_gateways())?;
        routes.ask(|| (), 0, FIRST_WAIT, now);
        let (names, unresolved) = Default::default();
        Ok(Self {
            routes,
            resolver: Question::start(resolve)?,
            gateways: Vec::new(),
            names,
            has_new_name: false,
            unresolved,
        })
    }

    pub fn set_names(&mut self, names: BTreeSet<String>, now: Millis) {
        if !names.is_subset(&self.names) {
            (self.has_new_name, self.resolver.wait_until) = (true, now + FIRST_WAIT);
        }
        self.names = names;
    }

    fn ask(&mut self, gap: Millis, wait: Millis, now: Millis) {
        self.routes.ask(|| (), gap, wait, now);
        if !self.names.is_empty() {
            self.resolver.ask(|| self.names.iter().cloned().collect(), gap, wait, now);
        }
    }

    pub fn note_failure(&mut self, now: Millis) {
        self.ask(FAILURE_GAP, 0, now);
    }

    pub fn note_block(&mut self, now: Millis) {
        self.ask(BLOCK_GAP, BRIEF_WAIT, now);
    }

    /// Until when the firewall should wait for an answer.
    pub fn wait_until(&self) -> Millis {
        self.routes.wait_until.max(self.resolver.wait_until)
    }

    pub fn next_due(&self) -> Option<Millis> {
        let gap = if self.has_new_name {
            0
        } else if self.unresolved.is_empty() {
            PERIOD
        } else {
            FAILURE_GAP
        };
        (!self.names.is_empty() && !self.resolver.thread.is_busy())
            .then_some(self.resolver.asked + gap)
    }

    /// True if an answer differs from the last. A name that does not resolve keeps its addresses.
    pub(super) fn step(&mut self, core: &mut Core, now: Millis) -> bool {
        let gateways = self.routes.answer(now);
        let mut has_changed =
            gateways.is_some_and(|it| std::mem::replace(&mut self.gateways, it) != self.gateways);
        let wait_until = self.resolver.wait_until;
        for (name, answer) in self.resolver.answer(now).unwrap_or_default() {
            let known = &mut core.summary.names;
            match answer {
                Ok(addresses) if !addresses.is_empty() => {
                    self.unresolved.remove(&name);
                    has_changed |= known.insert(name, addresses.clone()) != Some(addresses);
                }
                Ok(_) => {}
                Err(_) if self.unresolved.contains(&name) => {}
                Err(warning) => {
                    let effect = if known.contains_key(&name) {
                        "its last addresses stay ignored"
                    } else {
                        "it can be blocked until it resolves"
                    };
                    core.log.warning(format!("{warning}; {effect}"));
                    self.unresolved.insert(name);
                }
            }
        }
        self.unresolved.retain(|name| self.names.contains(name));
        if self.has_new_name {
            self.resolver.wait_until = wait_until;
        }
        if self.next_due().is_some_and(|due| due <= now) {
            self.has_new_name = false;
            self.resolver.ask(|| self.names.iter().cloned().collect(), 0, 0, now);
        }
        has_changed
    }
}
