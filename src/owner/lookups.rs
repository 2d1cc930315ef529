//! Tells the ledger who is exempt, and decides when the host is asked what the ledger cannot know:
//! its default gateways, the addresses of ignored names, and the clients of processes whose
//! failures are logged without an address.

use super::context::Context;
use super::jobs::Job;
use super::peers::Peers;
use crate::base::event::Event;
use crate::base::fault::Fault;
use crate::base::network::Network;
use crate::base::time::{Millis, MINUTE, SECOND};
use crate::ledger::exempt::Exempt;
use crate::ledger::policy::FilterId;
use std::collections::BTreeSet;
use std::net::IpAddr;

pub type Addresses = Result<Vec<IpAddr>, String>;

/// How often names are resolved when nothing else asks for it.
const PERIOD: Millis = 3 * MINUTE;
/// A failed login renews answers of this age, so that they are fresh by the time of a block. A
/// lookup that has failed is tried again after the same time.
const FAILURE_GAP: Millis = 30 * SECOND;
/// A block renews answers of this age, and waits `BLOCK_WAIT` for them.
const BLOCK_GAP: Millis = SECOND;
const BLOCK_WAIT: Millis = 50;
/// How long blocks wait for the first answer about a new name, and about the gateways. The second
/// needs no network, and is slow only on a machine that is busy, as at its boot.
const NAME_WAIT: Millis = 1500;
const GATEWAY_WAIT: Millis = 10 * SECOND;
/// Further failures without an address wait for a line that has it.
const QUESTION_LIMIT: usize = 1024;
/// Each process takes a run of a tool, and the first answers should not wait for many of those.
const QUESTIONS_IN_A_JOB: usize = 4;

/// The timing of one lookup that is repeated.
#[derive(Default)]
struct Schedule {
    is_running: bool,
    asked: Millis,
    took: Millis,
    /// When it is to run even if nobody fails to log in.
    due: Option<Millis>,
    wait_until: Millis,
}

impl Schedule {
    /// Whether to start the lookup, because it is due, or the last began `gap` ago or more. Blocks
    /// then `wait` so long for it.
    fn starts(&mut self, gap: Millis, wait: Millis, now: Millis) -> bool {
        let is_due = self.due.is_some_and(|due| due <= now) || now - self.asked >= gap;
        let starts = is_due && !self.is_running;
        if starts {
            (self.is_running, self.asked, self.due) = (true, now, None);
        }
        // An answer that was slow last time is not worth waiting for.
        if self.is_running && self.took <= wait {
            self.wait_until = self.wait_until.max(self.asked + wait);
        }
        starts
    }

    /// The next lookup is due `period` after this one began. If one has fallen due meanwhile, this
    /// answer does not cover all, and blocks go on waiting.
    fn note_answer(&mut self, period: Option<Millis>, now: Millis) {
        (self.is_running, self.took) = (false, now - self.asked);
        if self.due.is_none() {
            (self.due, self.wait_until) = (period.map(|period| self.asked + period), 0);
        }
    }
}

/// A failure whose client is to be found by its process's socket.
#[derive(Clone, Copy)]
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
    /// The host names that the running filters ignore.
    names: BTreeSet<String>,
    waiting: Vec<Question>,
    pub is_finding_clients: bool,
}

impl Lookups {
    pub fn start(peers: &Peers, context: &mut Context) -> Self {
        let mut lookups = Self::default();
        (lookups.routes.due, lookups.routes.wait_until) = (Some(0), context.now() + GATEWAY_WAIT);
        lookups.set_ignored(peers, context);
        lookups
    }

    /// Has the ledger spare whoever any running filter ignores. True if that includes someone new.
    pub fn set_ignored(&mut self, peers: &Peers, context: &mut Context) -> bool {
        let (policies, now) = (|| peers.infos().map(|it| &it.policy), context.now());
        let names = BTreeSet::from_iter(policies().flat_map(|it| it.ignored_names.clone()));
        if names.is_empty() {
            (self.resolver.due, self.resolver.wait_until) = (None, 0);
            context.clear("names");
        } else if !names.is_subset(&self.names) {
            (self.resolver.due, self.resolver.wait_until) = (Some(now), now + NAME_WAIT);
        }
        self.names = names;
        let Context { ledger, summary, .. } = context;
        let named = self.names.iter().filter_map(|name| summary.names.get(name)).flatten();
        let listed = policies().flat_map(|it| it.ignored.iter().copied());
        let ignored = listed.chain(named.copied().map(Network::host)).collect();
        let exempt = Exempt { ignored, ..ledger.exempt().clone() };
        let has_more = exempt.ignored.iter().any(|it| !ledger.exempt().ignored.contains(it));
        ledger.set_exempt(exempt, now);
        has_more
    }

    fn refresh(&mut self, gap: Millis, wait: Millis, context: &mut Context) {
        if self.routes.starts(gap, wait, context.now()) {
            context.jobs.push(Job::FindGateways);
        }
        if !self.names.is_empty() && self.resolver.starts(gap, wait, context.now()) {
            context.jobs.push(Job::Resolve(self.names.iter().cloned().collect()));
        }
    }

    pub fn note_failure(&mut self, context: &mut Context) {
        self.refresh(FAILURE_GAP, 0, context);
    }

    pub fn note_block(&mut self, context: &mut Context) {
        self.refresh(BLOCK_GAP, BLOCK_WAIT, context);
    }

    pub fn recheck(&mut self, context: &mut Context) {
        if context.has_fault(&["names", "routes"]) {
            self.refresh(0, 0, context);
        }
    }

    pub fn is_idle(&self) -> bool {
        !(self.routes.is_running || self.resolver.is_running)
    }

    pub fn ask(&mut self, question: Question) {
        let is_new = self.waiting.iter().all(|it| it.event.link != question.event.link);
        if is_new && self.waiting.len() < QUESTION_LIMIT {
            self.waiting.push(question);
        }
    }

    pub fn has_questions(&self) -> bool {
        self.is_finding_clients || !self.waiting.is_empty()
    }

    /// Until when the firewall should wait for an answer.
    pub fn wait_until(&self) -> Millis {
        self.routes.wait_until.max(self.resolver.wait_until)
    }

    pub fn next_due(&self, context: &Context) -> Option<Millis> {
        let idle = [&self.routes, &self.resolver].into_iter().filter(|it| !it.is_running);
        // The server lists this host's own addresses in any turn, so it needs only to be woken.
        let retry = context.has_fault(&["addresses"]).then(|| context.now() + FAILURE_GAP);
        idle.filter_map(|it| it.due).chain(retry).min()
    }

    pub fn step(&mut self, context: &mut Context) {
        self.refresh(Millis::MAX, 0, context);
        self.waiting.retain(|question| question.is_open(context));
        if !self.is_finding_clients && !self.waiting.is_empty() {
            self.is_finding_clients = true;
            let questions = self.waiting.drain(..self.waiting.len().min(QUESTIONS_IN_A_JOB));
            context.jobs.push(Job::FindClients(questions.collect()));
        }
    }

    pub fn note_gateways(&mut self, answer: Addresses, context: &mut Context) {
        self.routes.note_answer(answer.is_err().then_some(FAILURE_GAP), context.now());
        note_addresses("routes", answer, |exempt| &mut exempt.gateways, context);
    }

    /// True if any name's addresses have changed. One that does not resolve keeps its last ones.
    pub fn note_names(&mut self, answers: Vec<(String, Addresses)>, context: &mut Context) -> bool {
        let (known, mut faults) = (&mut context.summary.names, Vec::new());
        let before = known.clone();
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
        let has_changed = *known != before;
        let period = if faults.is_empty() { PERIOD } else { FAILURE_GAP };
        self.resolver.note_answer((!self.names.is_empty()).then_some(period), context.now());
        context.set_faults("names", faults);
        has_changed
    }
}

/// Takes the addresses for one `part` of the exempt. If their lookup has failed, the last ones stay,
/// and that is a fault of this `kind`.
pub fn note_addresses(
    kind: &'static str,
    answer: Addresses,
    part: fn(&mut Exempt) -> &mut Vec<IpAddr>,
    context: &mut Context,
) {
    let mut exempt = context.ledger.exempt().clone();
    let failure = answer.map(|addresses| *part(&mut exempt) = addresses).err();
    context.set_fault(kind, failure.map(|it| format!("{it}; name them with -ignore")));
    if exempt != *context.ledger.exempt() {
        context.ledger.set_exempt(exempt, context.now());
    }
}
