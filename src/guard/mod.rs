//! An installation at work: the ledger, joined to the firewall, the state file and the log.
//!
//! The ledger's lock is held only for work in memory, so its user never waits for a disk or a tool.

mod keeping;
mod peers;

use crate::error::{Error, Status};
use crate::firewall::courier::{Courier, Principal};
use crate::firewall::target::Firewall;
use crate::firewall::worker::Inbox;
use crate::hash::Key;
use crate::ledger::{Action, Change, Ledger, Order};
use crate::report::log::Log;
use crate::report::tally::Tally;
use crate::report::{lockout_log, messages};
use crate::settings::Settings;
use crate::state::schedule::{Schedule, LONGEST_DELAY};
use crate::sync::lock;
use crate::text::counted;
use crate::time::{Clock, Millis};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

/// How long a new ban waits to be saved before it goes to the firewall regardless.
const WRITE_AHEAD_PATIENCE: Duration = Duration::from_secs(1);
/// How soon any other decision is saved.
const SOON: Duration = Duration::from_millis(100);

pub struct Books {
    pub ledger: Ledger,
    /// What has happened since the totals in the state file.
    pub recent: Tally,
    totals: Tally,
}

pub struct Guard {
    pub log: Log,
    pub clock: Clock,
    books: Mutex<Books>,
    inbox: Inbox,
    verbose: bool,
    is_collector: bool,
    state: Option<PathBuf>,
    saves: Schedule,
    /// Ours, if we listen on one.
    socket: OnceLock<PathBuf>,
    socket_fault: Mutex<Option<String>>,
}

pub struct Worker(JoinHandle<usize>);

pub fn spawn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>, Error> {
    std::thread::Builder::new().spawn(work).map_err(Error::system)
}

impl Guard {
    /// Reads the state, and keeps it saved from here on.
    pub fn open(settings: &Settings) -> Result<Arc<Self>, Error> {
        let ledger = Ledger::new(settings.policy.clone(), Key::random());
        let guard = Arc::new(Self {
            log: Log::start(settings.log_file.clone()).map_err(Error::system)?,
            clock: Clock::start(),
            books: Mutex::new(Books { ledger, recent: Tally::default(), totals: Tally::default() }),
            inbox: Inbox::default(),
            verbose: settings.verbose,
            is_collector: settings.is_collector,
            state: settings.state.clone(),
            saves: Schedule::default(),
            socket: OnceLock::new(),
            socket_fault: Mutex::default(),
        });
        guard.start_keeping()?;
        Ok(guard)
    }

    /// Whether another thread has the books just now, as while it copies them for saving.
    pub fn is_busy(&self) -> bool {
        self.books.try_lock().is_err()
    }

    /// Works on the books at the present time, and passes on whatever that decides.
    pub fn with_books<T>(&self, work: impl FnOnce(&mut Books, Millis) -> T) -> T {
        let mut books = lock(&self.books);
        let now = self.clock.now();
        let result = work(&mut books, now);
        let changes = &mut books.ledger.changes;
        // Still under the lock, so that orders reach the queue in the order in which they were made.
        let orders = changes.iter().filter_map(|change| {
            if let Change::Order(order) = change {
                Some(*order)
            } else {
                None
            }
        });
        if let dropped @ 1.. = self.inbox.submit(orders) {
            self.log.fault(
                "queue",
                format!("the firewall's queue is full: dropped {}", counted(dropped, "change")),
            );
        }
        changes.drain(..).for_each(|change| self.narrate(&change));
        changes.shrink_to(1024);
        if books.ledger.is_unsaved {
            self.saves.save_within(LONGEST_DELAY);
        }
        result
    }

    fn narrate(&self, change: &Change) {
        match *change {
            Change::Counted { network, rule, failures, pending } if self.verbose => {
                self.log.detail(messages::counted_failures(network, rule, failures, pending));
            }
            Change::NoRoom(network) => self.log.fault("no room", messages::no_room(network)),
            _ => {}
        }
        self.log.to_file(|| lockout_log::change(change, self.verbose));
    }

    /// `at_start` runs on the worker, before any order.
    pub fn start_worker(
        self: &Arc<Self>,
        firewall: &Firewall,
        at_start: impl FnOnce(&mut Courier) + Send + 'static,
    ) -> Result<Worker, Error> {
        let mut courier = Courier::new(
            firewall.backend(),
            firewall.kills,
            self.clone(),
            self.log.clone(),
            self.clock,
        );
        let guard = self.clone();
        let serve = move || {
            at_start(&mut courier);
            guard.inbox.serve(courier)
        };
        spawn(serve).map(Worker)
    }

    /// Applies what is queued and saves. The firewall keeps what it has.
    pub fn close(&self, worker: Worker) -> Result<(), Error> {
        self.stop_listening();
        // What another copy has saved may complete a count of ours.
        self.save(keeping::DISK_PATIENCE);
        self.inbox.close();
        let owed = worker.0.join().unwrap_or(0);
        self.hand_over();
        self.log.flush();
        match owed {
            0 => Ok(()),
            _ => Err(Error::new(
                Status::Unavailable,
                format!("exiting with {} that the firewall refused", counted(owed, "change")),
            )),
        }
    }
}

impl Principal for Guard {
    /// A ban that the firewall has and the file has not would never end, if we were killed.
    fn sending(&self, orders: &[Order]) {
        if orders.iter().any(|order| order.announce && matches!(order.action, Action::Ban { .. })) {
            self.save(WRITE_AHEAD_PATIENCE);
        } else if orders.iter().any(|order| order.announce) {
            self.saves.save_within(SOON);
        }
    }

    fn taken(&self, orders: &[Order]) {
        let news = self.with_books(|books, _| {
            let news: Vec<&Order> = orders
                .iter()
                .filter(|order| books.ledger.settle(order) && order.announce)
                .collect();
            news.iter().for_each(|order| books.recent.count_decision(order));
            news
        });
        for order in news {
            self.log.decision(messages::decision(order));
            self.log.to_file(|| Some(lockout_log::decision(order)));
            self.saves.save_within(SOON);
        }
        let renewals = orders.iter().filter(|order| self.is_collector && !order.announce);
        renewals
            .filter_map(|order| messages::renewal(order, self.clock.now()))
            .for_each(|message| self.log.decision(message));
    }

    fn refused(&self) {
        lock(&self.books).recent.firewall_errors += 1;
    }

    fn standing_orders(&self) -> Vec<Order> {
        lock(&self.books).ledger.standing_orders()
    }
}
