//! The jobs that the firewall's thread does. It keeps no list of its own: each job is made from the
//! ledger at the moment that it starts, so none can be out of date.

use super::refusal::{Outcome, Refusal};
use super::{explain, Backend, Cut, Entry, Table};
use crate::base::network::Network;

pub enum Job {
    Prepare,
    Add(Vec<Entry>),
    Remove(Vec<Network>),
    Kill(Network),
    Cut(Vec<Cut>),
}

pub struct JobError {
    pub refusal: Refusal,
    /// The refusal's words and the likely fix.
    pub explanation: String,
    pub takes_only_hosts: bool,
    pub takes_only_ipv4: bool,
}

pub struct Done {
    /// This is set if the job, or its repair, called `Backend::prepare`.
    pub table: Option<Table>,
    pub failure: Option<JobError>,
}

fn run(backend: &mut dyn Backend, job: &Job) -> Outcome<Option<Table>> {
    match job {
        Job::Prepare => return backend.prepare().map(Some),
        Job::Add(entries) => backend.add(entries),
        Job::Remove(networks) => backend.remove(networks),
        Job::Cut(cuts) => backend.cut(cuts),
        Job::Kill(network) => backend.kill(*network),
    }
    .map(|()| None)
}

/// Does one job. With `may_repair`, a refused change is tried once more after `Backend::prepare`.
pub fn work(backend: &mut dyn Backend, job: &Job, may_repair: bool) -> Done {
    let (mut outcome, mut table) = (run(backend, job), None);
    if may_repair && outcome.as_ref().is_err_and(|refusal| !refusal.is_general) {
        table = backend.prepare().ok().filter(|table| table.was_lost || table.id.is_some());
        if table.is_some() {
            outcome = run(backend, job);
        }
    }
    match outcome {
        Ok(prepared) => Done { table: prepared.or(table), failure: None },
        Err(refusal) => {
            let explanation = explain(backend, &refusal, "run the same command line with -check");
            let takes_only_hosts = backend.takes_only_hosts(&refusal);
            let takes_only_ipv4 = backend.takes_only_ipv4();
            let failure = JobError { refusal, explanation, takes_only_hosts, takes_only_ipv4 };
            Done { table, failure: Some(failure) }
        }
    }
}
