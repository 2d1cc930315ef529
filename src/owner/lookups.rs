//! Keeps the default gateways and the addresses of ignored names fresh, off the main thread.

use super::shared::Shared;
use crate::base::background::Background;
use crate::base::time::{Millis, MINUTE, SECOND};
use crate::host::lookup;
use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

/// How often names are resolved when nothing else asks for it.
const PERIOD: Millis = 3 * MINUTE;
/// A failed login renews answers of this age, so that they are fresh by the time of a block. A name
/// that did not resolve is tried again after the same time.
const FAILURE_GAP: Millis = 30 * SECOND;
/// A block renews answers of this age, and waits `BLOCK_WAIT` for them.
const BLOCK_GAP: Millis = SECOND;
const BLOCK_WAIT: Millis = 50;
/// How long blocks wait for the first answer about the gateways, or about a new name.
const FIRST_WAIT: Millis = 1500;

type Answers = Vec<(String, Result<Vec<IpAddr>, String>)>;

/// One lookup that is repeated, on a thread of its own.
struct Lookup<Job, Answer> {
    thread: Background<Job, Answer>,
    asked: Millis,
    took: Millis,
    wait_until: Millis,
}

impl<Job: Send + 'static, Answer: Send + 'static> Lookup<Job, Answer> {
    fn start(answer: impl FnMut(Job) -> Answer + Send + 'static) -> io::Result<Self> {
        Ok(Self {
            thread: Background::start(Box::new(answer))?,
            asked: Millis::MIN / 2,
            took: 0,
            wait_until: 0,
        })
    }

    /// Starts the lookup if the last began `gap` ago or more. Blocks then `wait` so long for it.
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
    routes: Lookup<(), Vec<IpAddr>>,
    resolver: Lookup<Vec<String>, Answers>,
    gateways: Vec<IpAddr>,
    /// The host names that the running filters ignore.
    names: BTreeSet<String>,
    has_new_name: bool,
    unresolved: BTreeSet<String>,
}

impl Lookups {
    pub fn start(now: Millis) -> io::Result<Self> {
        let resolve = |names: Vec<String>| {
            names.into_iter().map(|it| (it.clone(), lookup::addresses_of(&it))).collect()
        };
        let mut routes = Lookup::start(|()| lookup::default_gateways())?;
        routes.ask(|| (), 0, FIRST_WAIT, now);
        let (names, unresolved) = Default::default();
        Ok(Self {
            routes,
            resolver: Lookup::start(resolve)?,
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
        self.ask(BLOCK_GAP, BLOCK_WAIT, now);
    }

    pub fn gateways(&self) -> &[IpAddr] {
        &self.gateways
    }

    /// Until when the firewall should wait for an answer.
    pub fn wait_until(&self) -> Millis {
        self.routes.wait_until.max(self.resolver.wait_until)
    }

    pub fn next_due(&self) -> Option<Millis> {
        let period = if self.unresolved.is_empty() { PERIOD } else { FAILURE_GAP };
        let due = self.resolver.asked + if self.has_new_name { 0 } else { period };
        (!self.names.is_empty() && !self.resolver.thread.is_busy()).then_some(due)
    }

    /// Collects the answers, and says whether any has changed. A name that does not resolve keeps
    /// its last addresses.
    pub fn step(&mut self, shared: &mut Shared) -> bool {
        let (gateways, now) = (self.routes.answer(shared.now), shared.now);
        let mut has_changed =
            gateways.is_some_and(|it| std::mem::replace(&mut self.gateways, it) != self.gateways);
        let wait_until = self.resolver.wait_until;
        for (name, answer) in self.resolver.answer(now).unwrap_or_default() {
            let known = &mut shared.summary.names;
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
                    shared.log.warning(format!("{warning}; {effect}"));
                    self.unresolved.insert(name);
                }
            }
        }
        self.unresolved.retain(|name| self.names.contains(name));
        // The answer that just came does not cover a new name, so blocks go on waiting.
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
