//! Our own log. A thread does the writing: a syslog daemon that is blocked on our stdin does not
//! read its socket, so a filter that logged directly could wait for ever.

use super::lockout_log::{self, LogFile};
use super::notify::Notifier;
use crate::base::text::counted;
use crate::base::threads::{self, lock, wait_until};
use crate::firewall::tool::Tool;
use crate::sys::{self, Interest};
use std::collections::VecDeque;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

/// A syslog facility and level. Decisions go to auth, with the logins that they answer. All that
/// can happen at start goes to daemon: on auth, syslogd would start us again for each complaint.
type Priority = libc::c_int;
const DECISION: Priority = libc::LOG_AUTH | libc::LOG_NOTICE;
const DETAIL: Priority = libc::LOG_AUTH | libc::LOG_INFO;
const FAULT: Priority = libc::LOG_AUTH | libc::LOG_ERR;
const NOTICE: Priority = libc::LOG_DAEMON | libc::LOG_NOTICE;
const WARNING: Priority = libc::LOG_DAEMON | libc::LOG_WARNING;
const FATAL: Priority = libc::LOG_DAEMON | libc::LOG_ERR;

const QUEUE_LIMIT: usize = 1 << 18;
/// At exit, how long to wait for a syslog that has stopped taking messages.
const STALL_LIMIT: Duration = Duration::from_secs(2);
/// Each kind of fault is logged at most once in `FAULT_GAP`, and at most `FAULT_KINDS` kinds are.
const FAULT_GAP: Duration = Duration::from_secs(60);
const FAULT_KINDS: usize = 8;
/// So many messages fit in a BSD's log socket at once.
const BURST: u32 = 32;
/// After this much quiet, syslogd has read them all.
const QUIET: Duration = Duration::from_secs(1);
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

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
        threads::spawn(Box::new(move || writer.write_for_ever(outputs))).map(|()| log)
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
        self.0.notifier.notify(arguments, move |complaint| {
            // A call that has failed must not hide that later ones are missed.
            let kind = complaint.split(':').next().unwrap_or_default().to_owned();
            log.fault(&kind, complaint)
        });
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

/// Slows down a burst of messages. BSD drops a message to a full log socket, where Linux has the
/// sender wait.
#[derive(Default)]
struct Pace {
    in_burst: u32,
    latest: Option<Instant>,
}

impl Pace {
    /// How long to pause after a message. The pause grows with the time that sending took, since
    /// on a slow machine syslogd reads slowly too.
    fn pause(&mut self, began: Instant, ended: Instant) -> Duration {
        let follows = self.latest.replace(ended).is_some_and(|latest| began - latest < QUIET);
        self.in_burst = if follows { self.in_burst.saturating_add(1) } else { 1 };
        if self.in_burst < BURST {
            return Duration::ZERO;
        }
        (4 * (ended - began)).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }
}

/// Syslog and stderr, either of which may be gone.
#[derive(Default)]
struct Outputs {
    /// A socket that is used in place of syslog(3), for a chroot or a test.
    socket: Option<(UnixDatagram, PathBuf)>,
    stderr_is_stalled: bool,
    pace: Pace,
}

impl Outputs {
    /// Opens the socket now, since a later message may be about having run out of descriptors.
    fn open() -> io::Result<Self> {
        let socket = match std::env::var_os("RLOCKOUT_LOG_SOCKET") {
            Some(path) => Some((UnixDatagram::unbound()?, path.into())),
            None => {
                sys::open_syslog();
                None
            }
        };
        Ok(Self { socket, ..Self::default() })
    }

    fn send(&mut self, priority: Priority, message: &str) {
        self.write_stderr(message);
        let began = Instant::now();
        match &self.socket {
            None => sys::syslog(priority, message),
            Some((socket, path)) => {
                let datagram = format!("<{priority}>rlockout[{}]: {message}", std::process::id());
                let _ = socket.send_to(datagram.as_bytes(), path);
            }
        }
        if !sys::IS_LINUX {
            std::thread::sleep(self.pace.pause(began, Instant::now()));
        }
    }

    /// Drops the message if stderr is a full pipe, which must not hold up syslog's copy.
    fn write_stderr(&mut self, message: &str) {
        let timeout = Duration::from_millis(if self.stderr_is_stalled { 0 } else { 500 });
        let mut stderr = io::stderr();
        self.stderr_is_stalled =
            sys::wait_for([Interest::Write(stderr.as_fd())], Some(timeout)) == [false];
        if !self.stderr_is_stalled {
            let _ = stderr.write_all(format!("rlockout: {message}\n").as_bytes());
        }
    }
}

/// Writes to stderr alone, as a dry run must, which leaves syslog untouched.
pub fn remark(message: &str) {
    Outputs::default().write_stderr(message);
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends 3000 messages at once, and gives the most that were ever unread.
    fn fullest(sending: Duration, reading: Duration) -> u32 {
        let (mut pace, start) = (Pace::default(), Instant::now());
        let (mut now, mut read_by, mut fullest) = (start, start, 0);
        for _ in 0..3000 {
            let ended = now + sending;
            read_by = read_by.max(ended) + reading;
            fullest = fullest.max((read_by - ended).as_micros().div_ceil(reading.as_micros()));
            now = ended + pace.pause(now, ended);
        }
        assert_eq!(pace.pause(now + QUIET, now + QUIET), Duration::ZERO);
        fullest as u32
    }

    #[test]
    fn a_burst_never_fills_the_socket_of_a_slower_reader() {
        for (sending, reading) in [(10, 900), (2000, 9000)] {
            let [sending, reading] = [sending, reading].map(Duration::from_micros);
            assert!(fullest(sending, reading) <= BURST);
        }
    }
}
