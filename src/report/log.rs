//! Our own log. A thread does the writing: a syslog daemon that is blocked on our stdin does not
//! read its socket, so a filter that logged directly could wait for ever.

use super::lockout_log::{self, LogFile};
use super::notify::Notifier;
use super::syslog::{Outputs, Priority, DECISION, DETAIL, FATAL, FAULT, NOTICE, WARNING};
use crate::base::sync::{lock, wait_until};
use crate::base::text::counted;
use crate::firewall::tool::Tool;
use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

const QUEUE_LIMIT: usize = 1 << 18;
/// At exit, how long to wait for a syslog that has stopped taking messages.
const STALL_LIMIT: Duration = Duration::from_secs(2);
/// Each kind of fault is logged at most once in `FAULT_GAP`, and at most `FAULT_KINDS` kinds are.
const FAULT_GAP: Duration = Duration::from_secs(60);
const FAULT_KINDS: usize = 8;

enum Message {
    Syslog(Priority, String),
    File(String),
    Stderr(String),
    Reopen,
    SetFile(Option<PathBuf>),
}

#[derive(Default)]
struct Pending {
    messages: VecDeque<Message>,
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
    has_file: AtomicBool,
    notifier: Arc<Notifier>,
}

#[derive(Clone)]
pub struct Log(Arc<Shared>);

impl Log {
    pub fn start() -> io::Result<Self> {
        let log = Self(Arc::default());
        let (writer, outputs) = (log.clone(), Outputs::open()?);
        crate::base::background::spawn(Box::new(move || writer.write_for_ever(outputs)))
            .map(|()| log)
    }

    /// Sets the `LOG` file and the `NOTIFY` command.
    pub fn configure(&self, file: Option<PathBuf>, notify: Option<Tool>) {
        self.0.notifier.set_command(notify);
        if self.0.has_file.swap(file.is_some(), Relaxed) || file.is_some() {
            self.push(Message::SetFile(file));
            self.reopen();
        }
    }

    pub fn notify(&self, arguments: String) {
        let log = self.clone();
        self.0.notifier.notify(arguments, move |complaint| log.fault("notify", complaint));
    }

    pub fn notice(&self, message: String) {
        self.push(Message::Syslog(NOTICE, message));
    }

    pub fn decision(&self, message: String) {
        self.push(Message::Syslog(DECISION, message));
    }

    pub fn detail(&self, message: String) {
        self.push(Message::Syslog(DETAIL, message));
    }

    pub fn warning(&self, message: String) {
        self.push(Message::Syslog(WARNING, message));
    }

    pub fn to_file(&self, line: &str) {
        if self.0.has_file.load(Relaxed) {
            self.push(Message::File(format!("{} {line}\n", lockout_log::stamp())));
        }
    }

    /// Writes to stderr alone, for a remark or for what the owner has already sent to syslog.
    pub fn to_stderr(&self, message: String) {
        self.push(Message::Stderr(message));
    }

    /// Writes SIGUSR1's lists to the `LOG` file, stamped to the minute as lockout does, or to
    /// syslog if there is no file.
    pub fn dump(&self, text: &str) {
        if !self.0.has_file.load(Relaxed) {
            return text.lines().for_each(|line| self.detail(line.to_owned()));
        }
        let stamp = lockout_log::stamp();
        let minute = stamp.rsplit_once(':').map_or(&*stamp, |(minute, _)| minute);
        self.push(Message::File(text.lines().map(|line| format!("{minute} {line}\n")).collect()));
    }

    pub fn reopen(&self) {
        self.push(Message::Reopen);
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
        self.push(Message::Syslog(FAULT, message));
    }

    /// Waits until every message is written, unless the writing stalls.
    pub fn flush(&self) {
        if let left @ 1.. = self.0.notifier.flush() {
            self.warning(format!("exiting with {} of NOTIFY not made", counted(left, "call")));
        }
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

    fn push(&self, message: Message) {
        let mut pending = lock(&self.0.pending);
        // Details may fill only a part of the queue, which leaves room for decisions and faults.
        let is_detail = matches!(message, Message::Syslog(DETAIL, _) | Message::File(_));
        let room = if is_detail { QUEUE_LIMIT / 4 } else { QUEUE_LIMIT };
        if pending.messages.len() >= room {
            pending.dropped += 1;
            return;
        }
        pending.messages.push_back(message);
        pending.accepted += 1;
        self.0.arrived.notify_one();
    }

    fn write_for_ever(&self, mut outputs: Outputs) {
        let mut file: Option<LogFile> = None;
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
            let mut warning = None;
            match (next, &mut file) {
                (Some(Message::Syslog(priority, text)), _) => outputs.send(priority, &text),
                (Some(Message::Stderr(text)), _) => outputs.write_stderr(&text),
                (Some(Message::SetFile(path)), file) => *file = path.map(LogFile::new),
                (Some(Message::File(text)), Some(file)) => warning = file.write(&text),
                (Some(Message::Reopen), Some(file)) => warning = file.reopen(),
                _ => {}
            }
            warning.iter().for_each(|warning| outputs.send(WARNING, warning));
            if dropped > 0 {
                let lost = counted(dropped, "message");
                outputs.send(WARNING, &format!("the log fell behind: lost {lost}"));
            }
            lock(&self.0.pending).written += 1;
            self.0.progressed.notify_all();
        }
    }
}

/// Says why the program stops, in syslog too if that takes it in time.
pub fn report_fatal(message: &str) {
    let Ok(log) = Log::start() else {
        return Outputs::open().unwrap_or_default().send(FATAL, message);
    };
    log.push(Message::Syslog(FATAL, message.to_owned()));
    log.flush();
}
