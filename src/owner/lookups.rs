//! Decides when the host is asked what the ledger cannot know: its default gateways, the addresses
//! of ignored names, and the clients of processes whose failures are logged without an address.

use super::context::Context;
use super::jobs::Job;
use crate::base::event::Event;
use crate::base::fault::Fault;
use crate::base::time::{Millis, MINUTE, SECOND};
use crate::ledger::policy::FilterId;
use std::collections::BTreeSet;
use std::mem::take;
use std::net::{IpAddr, SocketAddr};

/// How often names are resolved when nothing else asks for it.
const PERIOD: Millis = 3 * MINUTE;
/// A failed login renews answers of this age, so that they are fresh by the time of a block. A
/// lookup that has failed is tried again after the same time.
const FAILURE_GAP: Millis = 30 * SECOND;
/// A block renews answers of this age, and waits `BLOCK_WAIT` for them.
const BLOCK_GAP: Millis = SECOND;
const BLOCK_WAIT: Millis = 50;
/// How long blocks wait for the first answer about the gateways, or about a new name.
const FIRST_WAIT: Millis = 1500;
/// Further failures without an address wait for a line that has it.
const QUESTION_LIMIT: usize = 1024;
/// Each process takes a run of a tool, and the first answers should not wait for many of those.
const QUESTIONS_IN_A_JOB: usize = 4;

/// The timing of one lookup that is repeated.
#[derive(Default)]
struct Schedule {
    is_running: bool,
    asked: Option<Millis>,
    took: Millis,
    wait_until: Millis,
}

impl Schedule {
    /// Whether to start the lookup, because the last began `gap` ago or more. Blocks then `wait` so
    /// long for it.
    fn starts(&mut self, gap: Millis, wait: Millis, now: Millis) -> bool {
        let starts = !self.is_running && self.asked.is_none_or(|asked| now - asked >= gap);
        if starts {
            (self.is_running, self.asked) = (true, Some(now));
        }
        // An answer that was slow last time is not worth waiting for.
        if let Some(asked) = self.asked.filter(|_| self.is_running && self.took <= wait) {
            self.wait_until = self.wait_until.max(asked + wait);
        }
        starts
    }

    fn note_answer(&mut self, now: Millis) {
        (self.is_running, self.took, self.wait_until) = (false, now - self.asked.unwrap_or(now), 0);
    }

    fn due_after(&self, gap: Millis) -> Option<Millis> {
        (!self.is_running).then(|| self.asked.map_or(0, |asked| asked + gap))
    }
}

/// A failure whose client is to be found by its process's socket.
pub struct Question {
    pub filter: FilterId,
    pub source: u32,
    pub event: Event,
    pub asked: Millis,
}

impl Question {
    pub fn is_open(&self, context: &Context) -> bool {
        context.ledger.awaits_address(&self.event, self.asked)
    }
}

#[derive(Default)]
pub struct Lookups {
    routes: Schedule,
    resolver: Schedule,
    pub gateways: Vec<IpAddr>,
    /// The host names that the running filters ignore.
    names: BTreeSet<String>,
    /// Until when blocks wait for a name that has not been asked about yet.
    new_name_wait: Option<Millis>,
    waiting: Vec<Question>,
    asked: Vec<Question>,
}

impl Lookups {
    pub fn start(context: &mut Context) -> Self {
        let mut lookups = Self::default();
        lookups.refresh(0, FIRST_WAIT, context);
        lookups
    }

    pub fn set_names(&mut self, names: BTreeSet<String>, context: &mut Context) {
        if !names.is_subset(&self.names) {
            self.new_name_wait = Some(context.now() + FIRST_WAIT);
        }
        if names.is_empty() {
            self.new_name_wait = None;
            context.clear("names");
        }
        self.names = names;
    }

    fn refresh(&mut self, gap: Millis, wait: Millis, context: &mut Context) {
        if self.routes.starts(gap, wait, context.now()) {
            context.start(Job::FindGateways);
        }
        self.resolve(gap, wait, context);
    }

    fn resolve(&mut self, gap: Millis, wait: Millis, context: &mut Context) {
        if !self.names.is_empty() && self.resolver.starts(gap, wait, context.now()) {
            let wait_until = self.new_name_wait.take().unwrap_or(0);
            self.resolver.wait_until = self.resolver.wait_until.max(wait_until);
            context.start(Job::Resolve(self.names.iter().cloned().collect()));
        }
    }

    pub fn note_failure(&mut self, context: &mut Context) {
        self.refresh(FAILURE_GAP, 0, context);
    }

    pub fn note_block(&mut self, context: &mut Context) {
        self.refresh(BLOCK_GAP, BLOCK_WAIT, context);
    }

    pub fn ask(&mut self, question: Question) {
        let is_new = self.waiting.iter().all(|it| it.event.link != question.event.link);
        if is_new && self.waiting.len() < QUESTION_LIMIT {
            self.waiting.push(question);
        }
    }

    pub fn has_questions(&self) -> bool {
        !(self.waiting.is_empty() && self.asked.is_empty())
    }

    /// Until when the firewall should wait for an answer.
    pub fn wait_until(&self) -> Millis {
        self.routes.wait_until.max(self.resolver.wait_until).max(self.new_name_wait.unwrap_or(0))
    }

    fn resolver_due(&self, context: &Context) -> Option<Millis> {
        let gap = match self.new_name_wait {
            Some(_) => 0,
            None if context.has_fault(&["names"]) => FAILURE_GAP,
            None => PERIOD,
        };
        self.resolver.due_after(gap).filter(|_| !self.names.is_empty())
    }

    fn routes_due(&self, context: &Context) -> Option<Millis> {
        self.routes.due_after(FAILURE_GAP).filter(|_| context.has_fault(&["routes"]))
    }

    pub fn next_due(&self, context: &Context) -> Option<Millis> {
        self.resolver_due(context).into_iter().chain(self.routes_due(context)).min()
    }

    pub fn step(&mut self, context: &mut Context) {
        let now = context.now();
        if self.routes_due(context).is_some_and(|due| due <= now) {
            self.note_failure(context);
        }
        if self.resolver_due(context).is_some_and(|due| due <= now) {
            self.resolve(0, 0, context);
        }
        self.waiting.retain(|question| question.is_open(context));
        if self.asked.is_empty() && !self.waiting.is_empty() {
            self.asked = self.waiting.drain(..self.waiting.len().min(QUESTIONS_IN_A_JOB)).collect();
            context.start(Job::FindClients(self.asked.iter().map(|it| it.event).collect()));
        }
    }

    /// The last gateways stay if the lookup has failed.
    pub fn note_gateways(&mut self, answer: Result<Vec<IpAddr>, String>, context: &mut Context) {
        self.routes.note_answer(context.now());
        let message = answer.map(|gateways| self.gateways = gateways).err();
        context.set_fault("routes", message.map(|it| format!("{it}; name them with -ignore")));
    }

    /// A name that does not resolve keeps its last addresses.
    pub fn note_names(
        &mut self,
        answers: Vec<(String, Result<Vec<IpAddr>, String>)>,
        context: &mut Context,
    ) {
        self.resolver.note_answer(context.now());
        let (known, mut faults) = (&mut context.summary.names, Vec::new());
        for (name, answer) in answers.into_iter().filter(|(name, _)| self.names.contains(name)) {
            match answer {
                Ok(addresses) if addresses.is_empty() => {}
                Ok(addresses) => drop(known.insert(name, addresses)),
                Err(warning) => {
                    let effect = match known.contains_key(&name) {
                        true => "its last addresses stay ignored",
                        false => "it can be blocked until it resolves",
                    };
                    let (cause, fix) =
                        (format!("{warning}; {effect}"), "check the name".to_owned());
                    faults.push(Fault { kind: "names".to_owned(), cause, fix });
                }
            }
        }
        context.set_faults(&["names"], faults);
    }

    pub fn take_answers(
        &mut self,
        clients: Vec<Option<SocketAddr>>,
    ) -> impl Iterator<Item = (Question, Option<SocketAddr>)> {
        take(&mut self.asked).into_iter().zip(clients)
    }
}
