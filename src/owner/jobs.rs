//! The slow work that the owner asks for, and the threads that do it.
//!
//! A thread lives only as long as its job. The owner starts no job while one of the same kind is
//! running, which bounds their number.

use super::lookups::{Addresses, Question};
use crate::base::fault::Fault;
use crate::base::network::Network;
use crate::base::threads::{lock, spawn};
use crate::firewall::refusal::{Outcome, Refusal};
use crate::firewall::target::Firewall;
use crate::firewall::{explain, Backend, Contents, Cut, Entry, Table};
use crate::host;
use crate::state::journal::{Journal, Save, Saved};
use crate::sys::{self, Signal, User};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

pub enum Job {
    Call(Call),
    /// Asks which of these networks the table holds, or else for all its entries.
    List(Option<Vec<Network>>),
    Inspect,
    Save(Save),
    FindGateways,
    Resolve(Vec<String>),
    /// Asks whom the processes serve that have logged these events without an address.
    FindClients(Vec<Question>),
}

/// One change of the firewall.
pub enum Call {
    Prepare,
    /// With true, a refused batch is tried once more after `Backend::prepare`.
    Add(Vec<Entry>, bool),
    Remove(Vec<Network>, bool),
    Kill(Network),
    Cut(Vec<Cut>),
}

/// The result of the `Job` in the same place. Each error is a message that ends with its fix.
pub enum Done {
    /// The table is given if the call, or its repair, has prepared it.
    Called(Option<Table>, Option<CallError>),
    Listed(Result<Contents, String>),
    Inspected(Vec<Fault>),
    Saved(Result<Saved, String>),
    FoundGateways(Addresses),
    Resolved(Vec<(String, Addresses)>),
    FoundClients(Vec<(Question, Option<SocketAddr>)>),
}

pub struct CallError {
    pub refusal: Refusal,
    /// The refusal's words and the likely fix.
    pub explanation: String,
    pub takes_only_hosts: bool,
}

/// What the jobs work with.
pub struct Workers {
    firewall: Firewall,
    backend: Mutex<Box<dyn Backend>>,
    user: User,
    pub results: Mutex<Vec<Done>>,
}

impl Workers {
    pub fn new(firewall: Firewall, user: User) -> Arc<Self> {
        let backend = Mutex::new(firewall.backend());
        Arc::new(Self { firewall, backend, user, results: Mutex::default() })
    }

    /// The result wakes the main loop. Only a save holds on to the journal, and so to its lock.
    pub fn start(self: Arc<Self>, job: Job, journal: Option<&Arc<Mutex<Journal>>>) {
        let journal = journal.filter(|_| matches!(job, Job::Save(_))).cloned();
        let job = Mutex::new(Some((job, journal)));
        let work = Arc::new(move || {
            let done = lock(&job).take().map(|(job, journal)| self.run(job, journal.as_deref()));
            lock(&self.results).extend(done);
            sys::raise(Signal::Wake);
        });
        let theirs = work.clone();
        // Where the system refuses a thread, a loop that waits is better than a block that does.
        if spawn(Box::new(move || theirs())).is_err() {
            work();
        }
    }

    fn run(&self, job: Job, journal: Option<&Mutex<Journal>>) -> Done {
        match job {
            Job::Call(call) => change(&mut **lock(&self.backend), &call),
            Job::List(networks) => {
                // A listing may take seconds, and no block may wait for it.
                let backend = self.firewall.backend();
                let listed = networks.map_or_else(|| backend.list(), |it| backend.list_among(&it));
                Done::Listed(listed.map_err(|it| explain(&*backend, &it, "run -check")))
            }
            Job::Inspect => Done::Inspected(self.firewall.inspect()),
            Job::Save(save) => {
                Done::Saved(journal.map_or(Ok(Saved::Whole), |it| lock(it).save(save)))
            }
            Job::FindGateways => Done::FoundGateways(host::default_gateways(self.user)),
            Job::Resolve(names) => {
                let answers = host::addresses_of(&names, self.user);
                Done::Resolved(names.into_iter().zip(answers).collect())
            }
            Job::FindClients(questions) => {
                // A daemon's processes are taken to be named after its rule set.
                let processes =
                    Vec::from_iter(questions.iter().map(|Question { event, .. }| {
                        (
                            event.pid.unwrap_or(0),
                            event.kind.name.split('.').next().unwrap_or_default(),
                        )
                    }));
                let cutter = self.firewall.cutter();
                let clients =
                    cutter.map_or(vec![None; processes.len()], |it| it.clients_of(&processes));
                Done::FoundClients(questions.into_iter().zip(clients).collect())
            }
        }
    }
}

fn change(backend: &mut dyn Backend, call: &Call) -> Done {
    let (mut outcome, mut table) = (call_once(backend, call), None);
    let may_repair = matches!(call, Call::Add(_, true) | Call::Remove(_, true));
    if may_repair && outcome.as_ref().is_err_and(|refusal| !refusal.is_general) {
        table = backend.prepare().ok().filter(|table| table.was_lost || table.id.is_some());
        if table.is_some() {
            outcome = call_once(backend, call);
        }
    }
    match outcome {
        Ok(prepared) => Done::Called(prepared.or(table), None),
        Err(refusal) => {
            let explanation = explain(backend, &refusal, "run the same command line with -check");
            let takes_only_hosts = backend.takes_only_hosts(&refusal);
            Done::Called(table, Some(CallError { refusal, explanation, takes_only_hosts }))
        }
    }
}

fn call_once(backend: &mut dyn Backend, call: &Call) -> Outcome<Option<Table>> {
    match call {
        Call::Prepare => return backend.prepare().map(Some),
        Call::Add(entries, _) => backend.add(entries),
        Call::Remove(networks, _) => backend.remove(networks),
        Call::Cut(cuts) => backend.cut(cuts),
        Call::Kill(network) => backend.kill(*network),
    }
    .map(|()| None)
}
