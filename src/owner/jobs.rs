//! The slow work that the owner asks for, and the threads that do it.
//!
//! A thread lives only as long as its job. The owner starts no job while one of the same kind is
//! running, which bounds their number.

use super::Setup;
use crate::base::background::spawn;
use crate::base::event::Event;
use crate::base::fault::Fault;
use crate::base::network::Network;
use crate::base::sync::lock;
use crate::firewall::refusal::{Outcome, Refusal};
use crate::firewall::target::Firewall;
use crate::firewall::{explain, Backend, Contents, Cut, Entry, Table};
use crate::host;
use crate::state::journal::{Batch, Journal, Saved};
use crate::sys::{self, Signal, User};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

pub enum Job {
    /// With `may_repair`, a refused change is tried once more after `Backend::prepare`.
    Call {
        call: Call,
        may_repair: bool,
    },
    /// Asks which of these networks the table holds, or else for all its entries.
    List(Option<Vec<Network>>),
    Inspect,
    /// Without a batch, this only makes sure that the file and its lock are still there.
    Save(Option<Box<Batch>>),
    Sync,
    FindGateways,
    Resolve(Vec<String>),
    /// Asks whom the processes serve that have logged these events without an address.
    FindClients(Vec<Event>),
}

/// One change of the firewall.
#[derive(Debug)]
pub enum Call {
    Prepare,
    Add(Vec<Entry>),
    Remove(Vec<Network>),
    Kill(Network),
    Cut(Vec<Cut>),
}

/// The result of the `Job` in the same place. Each error is a message that ends with its fix.
pub enum Done {
    /// `table` is set if the call, or its repair, has prepared the table.
    Called {
        table: Option<Table>,
        failure: Option<CallError>,
    },
    Listed(Result<Contents, String>),
    Inspected(Vec<Fault>),
    Saved(Result<Saved, String>),
    Synced(Result<(), String>),
    FoundGateways(Result<Vec<IpAddr>, String>),
    Resolved(Vec<(String, Result<Vec<IpAddr>, String>)>),
    FoundClients(Vec<Option<SocketAddr>>),
}

pub struct CallError {
    pub refusal: Refusal,
    /// The refusal's words and the likely fix.
    pub explanation: String,
    pub takes_only_hosts: bool,
}

/// What the jobs work with.
struct Tools {
    firewall: Firewall,
    backend: Mutex<Box<dyn Backend>>,
    journal: Mutex<Option<Journal>>,
    user: User,
    results: Mutex<Vec<Done>>,
}

pub struct Workers {
    tools: Arc<Tools>,
}

impl Workers {
    pub fn new(setup: &Setup, firewall: Firewall, journal: Option<Journal>) -> Self {
        let (backend, journal) = (Mutex::new(firewall.backend()), Mutex::new(journal));
        let (user, results) = (setup.user, Mutex::default());
        Self { tools: Arc::new(Tools { firewall, backend, journal, user, results }) }
    }

    /// The result wakes the main loop.
    pub fn start(&self, job: Job) {
        let (job, tools) = (Mutex::new(Some(job)), self.tools.clone());
        let work = Arc::new(move || {
            let done = lock(&job).take().map(|job| tools.run(job));
            lock(&tools.results).extend(done);
            sys::raise(Signal::Wake);
        });
        let theirs = work.clone();
        // Where the system refuses a thread, a loop that waits is better than a block that does.
        if spawn(Box::new(move || theirs())).is_err() {
            work();
        }
    }

    pub fn take_results(&self) -> Vec<Done> {
        std::mem::take(&mut lock(&self.tools.results))
    }

    /// Waits for a save that is running.
    pub fn with_journal(&self, change: impl FnOnce(&mut Option<Journal>)) {
        change(&mut lock(&self.tools.journal))
    }

    /// Releases the state file's lock. A save that is stuck keeps it until that save ends.
    pub fn give_up_journal(self) {
        if let Ok(mut journal) = self.tools.journal.try_lock() {
            *journal = None;
        }
    }
}

impl Tools {
    fn run(&self, job: Job) -> Done {
        match job {
            Job::Call { call, may_repair } => change(&mut **lock(&self.backend), &call, may_repair),
            Job::List(networks) => {
                // A listing may take seconds, and no block may wait for it.
                let backend = self.firewall.backend();
                let listed = networks.map_or_else(|| backend.list(), |it| backend.list_among(&it));
                Done::Listed(listed.map_err(|it| explain(&*backend, &it, "run -check")))
            }
            Job::Inspect => Done::Inspected(self.firewall.inspect()),
            Job::Save(batch) => Done::Saved(match &mut *lock(&self.journal) {
                Some(journal) => journal.save(batch.map(|it| *it)),
                None => Ok(Saved::Whole { lines: None }),
            }),
            Job::Sync => Done::Synced(lock(&self.journal).as_ref().map_or(Ok(()), Journal::sync)),
            Job::FindGateways => Done::FoundGateways(host::default_gateways(self.user)),
            Job::Resolve(names) => {
                let answers = host::addresses_of(&names, self.user);
                Done::Resolved(names.into_iter().zip(answers).collect())
            }
            Job::FindClients(events) => {
                // A daemon's processes are taken to be named after its rule set.
                let process = |event: &Event| {
                    (event.pid.unwrap_or(0), event.kind.name.split('.').next().unwrap_or_default())
                };
                let processes: Vec<(u32, &str)> = events.iter().map(process).collect();
                let cutter = self.firewall.cutter();
                Done::FoundClients(
                    cutter.map_or(vec![None; events.len()], |it| it.clients_of(&processes)),
                )
            }
        }
    }
}

fn change(backend: &mut dyn Backend, call: &Call, may_repair: bool) -> Done {
    let (mut outcome, mut table) = (call_once(backend, call), None);
    if may_repair && outcome.as_ref().is_err_and(|refusal| !refusal.is_general) {
        table = backend.prepare().ok().filter(|table| table.was_lost || table.id.is_some());
        if table.is_some() {
            outcome = call_once(backend, call);
        }
    }
    match outcome {
        Ok(prepared) => Done::Called { table: prepared.or(table), failure: None },
        Err(refusal) => {
            let explanation = explain(backend, &refusal, "run the same command line with -check");
            let takes_only_hosts = backend.takes_only_hosts(&refusal);
            Done::Called {
                table,
                failure: Some(CallError { refusal, explanation, takes_only_hosts }),
            }
        }
    }
}

fn call_once(backend: &mut dyn Backend, call: &Call) -> Outcome<Option<Table>> {
    match call {
        Call::Prepare => return backend.prepare().map(Some),
        Call::Add(entries) => backend.add(entries),
        Call::Remove(networks) => backend.remove(networks),
        Call::Cut(cuts) => backend.cut(cuts),
        Call::Kill(network) => backend.kill(*network),
    }
    .map(|()| None)
}
