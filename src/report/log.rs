//! Our own log. A thread does the writing: a syslog daemon that is blocked on our stdin does not
//! read its socket, so a reader that logged could wait for ever.

use super::syslog::{Outlets, Priority};
use crate::sync::{lock, wait_until};
use crate::text::counted;
use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

const QUEUE_LIMIT: usize = 1 << 18;
/// A fault is logged at most this often, and so many kinds of fault in that time.
const FAULT_GAP: Duration = Duration::from_secs(60);
const FAULT_KINDS: usize = 8;
/// At exit, how long to wait for a syslog that has stopped taking messages.
const STALL_LIMIT: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Pending {
    messages: VecDeque<(Priority, String)>,
    accepted: u64,
    written: u64,
    dropped: u64,
    recent_faults: Vec<(String, Instant)>,
    faults_held_back: u64,
}

#[derive(Default)]
struct Shared {
    pending: Mutex<Pending>,
    arrived: Condvar,
    progressed: Condvar,
}

#[derive(Clone)]
pub struct Log(Arc<Shared>);

impl Log {
    pub fn start() -> io::Result<Self> {
        let log = Self(Arc::default());
        let writer = log.clone();
        std::thread::Builder::new().spawn(move || writer.write_for_ever())?;
        Ok(log)
    }

    pub fn decision(&self, message: String) {
        self.push(Priority::Decision, message);
    }

    pub fn detail(&self, message: String) {
        self.push(Priority::Detail, message);
    }

    pub fn warning(&self, message: String) {
        self.push(Priority::Warning, message);
    }

    /// Faults of one `kind` are logged once a minute.
    pub fn fault(&self, kind: &str, mut message: String) {
        let mut pending = lock(&self.0.pending);
        pending.recent_faults.retain(|(_, logged)| logged.elapsed() < FAULT_GAP);
        if pending.recent_faults.len() == FAULT_KINDS
            || pending.recent_faults.iter().any(|(recent, _)| recent == kind)
        {
            pending.faults_held_back += 1;
            return;
        }
        pending.recent_faults.push((kind.to_owned(), Instant::now()));
        if let held_back @ 1.. = std::mem::take(&mut pending.faults_held_back) {
            message += &format!(" ({} not logged)", counted(held_back, "earlier fault"));
        }
        drop(pending);
        self.push(Priority::Fault, message);
    }

    /// Waits until all is written, for as long as the writing goes on.
    pub fn flush(&self) {
        let mut pending = lock(&self.0.pending);
        while pending.written < pending.accepted {
            let before = pending.written;
            pending = wait_until(&self.0.progressed, pending, Some(STALL_LIMIT), |now| {
                now.written > before
            });
            if pending.written == before {
                return;
            }
        }
    }

    fn push(&self, priority: Priority, message: String) {
        let mut pending = lock(&self.0.pending);
        // Details leave room for what matters more.
        let room = if priority == Priority::Detail { QUEUE_LIMIT / 4 } else { QUEUE_LIMIT };
        if pending.messages.len() >= room {
            pending.dropped += 1;
            return;
        }
        pending.messages.push_back((priority, message));
        pending.accepted += 1;
        self.0.arrived.notify_one();
    }

    fn write_for_ever(&self) {
        let mut outlets = Outlets::new();
        loop {
            let mut pending = wait_until(&self.0.arrived, lock(&self.0.pending), None, |now| {
                !now.messages.is_empty()
            });
            let next = pending.messages.pop_front();
            let mut dropped = 0;
            if pending.messages.is_empty() {
                pending.messages.shrink_to(64);
                dropped = std::mem::take(&mut pending.dropped);
            }
            drop(pending);
            if let Some((priority, message)) = next {
                outlets.send(priority, &message);
            }
            if dropped > 0 {
                outlets.send(
                    Priority::Warning,
                    &format!("the log fell behind: lost {}", counted(dropped, "message")),
                );
            }
            lock(&self.0.pending).written += 1;
            self.0.progressed.notify_all();
        }
    }
}
