//! Asks, off the main thread, whom a process serves when its failures are logged without an address.

use crate::base::background::Background;
use crate::base::event::Event;
use crate::base::time::Millis;
use crate::firewall::connections::Cutter;
use crate::ledger::policy::FilterId;
use std::mem::take;
use std::net::SocketAddr;

/// Further failures wait for a line that has their address.
const WAITING_LIMIT: usize = 1024;
/// Each process takes a run of a tool, and the first answers should not wait for many of those.
const BATCH_SIZE: usize = 4;

pub struct Question {
    pub filter: FilterId,
    pub source: u32,
    pub event: Event,
    pub asked: Millis,
}

type Answers = Vec<(Question, Option<SocketAddr>)>;

pub struct Clients {
    /// None if there is no way to ask.
    cutter: Option<Cutter>,
    /// It is started by the first question, since most hosts never have one.
    thread: Option<Background<Vec<Question>, Answers>>,
    waiting: Vec<Question>,
}

impl Clients {
    pub fn new(cutter: Option<Cutter>) -> Self {
        Self { cutter, thread: None, waiting: Vec::new() }
    }

    pub fn ask(&mut self, question: Question) {
        let is_new = self.waiting.iter().all(|it| it.event.link != question.event.link);
        if is_new && self.waiting.len() < WAITING_LIMIT {
            self.waiting.push(question);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty() && !self.thread.as_ref().is_some_and(Background::is_busy)
    }

    /// Gives the answers that have come, and starts on the next questions that are `still_open`.
    pub fn step(&mut self, still_open: impl Fn(&Question) -> bool) -> Answers {
        self.waiting.retain(still_open);
        if self.thread.is_none() && !self.waiting.is_empty() {
            self.thread = self.cutter.clone().and_then(start);
        }
        let Some(thread) = &mut self.thread else {
            return take(&mut self.waiting).into_iter().map(|it| (it, None)).collect();
        };
        let answers = thread.take_result().unwrap_or_default();
        if !thread.is_busy() && !self.waiting.is_empty() {
            thread.submit(self.waiting.drain(..self.waiting.len().min(BATCH_SIZE)).collect());
        }
        answers
    }
}

fn start(cutter: Cutter) -> Option<Background<Vec<Question>, Answers>> {
    // A daemon's processes are taken to be named after its rule set.
    let client =
        move |event: &Event| cutter.client_of(event.pid?, event.kind.name.split('.').next()?);
    let answer = move |questions: Vec<Question>| {
        let clients: Vec<Option<SocketAddr>> =
            questions.iter().map(|it| client(&it.event)).collect();
        questions.into_iter().zip(clients).collect()
    };
    Background::start(Box::new(answer)).ok()
}
