//! A thread that does one slow job at a time, so that the main loop waits for no disk or tool.

use super::sync::{lock, wait_until};
use crate::sys::{self, Signal};
use std::io;
use std::sync::{Arc, Condvar, Mutex};

/// Enough for a name lookup, which needs the most.
const STACK_SIZE: usize = 512 << 10;

type Work<Job, Done> = Box<dyn FnMut(Job) -> Done + Send>;

pub fn spawn(work: Box<dyn FnOnce() + Send>) -> io::Result<()> {
    std::thread::Builder::new().stack_size(STACK_SIZE).spawn(work).map(drop)
}

struct Shared<Job, Done> {
    /// The inner None ends the thread.
    job: Mutex<Option<Option<Job>>>,
    submitted: Condvar,
    result: Mutex<Option<Done>>,
}

pub struct Background<Job, Done> {
    shared: Arc<Shared<Job, Done>>,
    is_busy: bool,
}

impl<Job: Send + 'static, Done: Send + 'static> Background<Job, Done> {
    /// Each result wakes the main loop.
    pub fn start(mut work: Work<Job, Done>) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            job: Mutex::new(None),
            submitted: Condvar::new(),
            result: Mutex::new(None),
        });
        let theirs = shared.clone();
        spawn(Box::new(move || loop {
            let job =
                wait_until(&theirs.submitted, lock(&theirs.job), None, Option::is_some).take();
            let Some(result) = job.flatten().map(&mut work) else {
                return;
            };
            *lock(&theirs.result) = Some(result);
            sys::raise(Signal::Wake);
        }))?;
        Ok(Self { shared, is_busy: false })
    }

    /// True from `submit` until its result is taken.
    pub fn is_busy(&self) -> bool {
        self.is_busy
    }

    pub fn submit(&mut self, job: Job) {
        *lock(&self.shared.job) = Some(Some(job));
        self.shared.submitted.notify_one();
        self.is_busy = true;
    }

    pub fn take_result(&mut self) -> Option<Done> {
        lock(&self.shared.result).take().inspect(|_| self.is_busy = false)
    }
}

impl<Job, Done> Drop for Background<Job, Done> {
    fn drop(&mut self) {
        *lock(&self.shared.job) = Some(None);
        self.shared.submitted.notify_one();
    }
}
