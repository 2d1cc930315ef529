//! A thread that does one slow job at a time, so that the main loop waits for no disk or tool.

use crate::sys::{self, Signal};
use std::io;
use std::sync::mpsc::{self, Receiver, Sender};

/// Enough for a name lookup, which needs the most.
const STACK_SIZE: usize = 512 << 10;

pub fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().stack_size(STACK_SIZE).spawn(work).map(drop)
}

pub struct Background<Job, Done> {
    jobs: Sender<Job>,
    results: Receiver<Done>,
    is_busy: bool,
}

impl<Job: Send + 'static, Done: Send + 'static> Background<Job, Done> {
    /// Each result wakes the main loop.
    pub fn start(mut work: impl FnMut(Job) -> Done + Send + 'static) -> io::Result<Self> {
        let ((jobs, inbox), (outbox, results)) = (mpsc::channel(), mpsc::channel());
        spawn(move || {
            for job in inbox {
                let _ = outbox.send(work(job));
                sys::raise(Signal::Wake);
            }
        })?;
        Ok(Self { jobs, results, is_busy: false })
    }

    /// True from `submit` until its result is taken.
    pub fn is_busy(&self) -> bool {
        self.is_busy
    }

    pub fn submit(&mut self, job: Job) {
        self.is_busy = self.jobs.send(job).is_ok();
    }

    pub fn take_result(&mut self) -> Option<Done> {
        self.results.try_recv().ok().inspect(|_| self.is_busy = false)
    }
}
