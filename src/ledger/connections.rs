//! Ties the lines of one connection together, and PAM's to its daemon's, so that each attempt counts
//! once.

use super::policy::FilterId;
use crate::base::event::{Event, Link, LoggedBy, Meaning, COUNT_LIMIT};
use crate::base::hash::Key;
use crate::base::lru_map::LruMap;
use crate::base::network::words;
use crate::base::time::{Millis, MINUTE, SECOND};
use std::net::IpAddr;

/// A process that has been silent this long is taken to be another with the same pid. sshd gives a
/// client two minutes to log in.
pub const LOGIN_TIME: Millis = 5 * MINUTE;
/// A server's password databases refuse one password within this time. Dovecot holds back its answer
/// for longer, so the client's next password comes later.
const LOOKUP_TIME: Millis = SECOND;
/// A connection that was open before a block may log its first line this much later.
pub const FIRST_LINE_DELAY: Millis = 5 * SECOND;
const CONNECTION_LIMIT: usize = 14_000;
const ECHO_LIMIT: usize = 14_000;

/// What a connection's lines have told so far.
#[derive(Clone, Copy, Debug, Default)]
struct History {
    is_open: bool,
    opened: Millis,
    seen: Millis,
    address: Option<IpAddr>,
    port: Option<u16>,
    account: Option<u64>,
    /// Lines that each told of a wrong password.
    failures: u32,
    last_failed: Millis,
    /// The second of the minute in that line's own stamp.
    last_stamped: Option<u8>,
    /// Tries that failed by the server's fault.
    excused: u32,
    /// How many failures it stands for, and how many of those have been counted. The rest wait for
    /// a line that gives its address.
    due: u32,
    counted: u32,
    tentative: bool,
    has_logged_in: bool,
    /// Its pid stands for several connections at once, as where a container's log driver writes
    /// the headers. They are kept by address and port instead.
    is_shared: bool,
}

/// What a line adds to what was known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ConnectionUpdate {
    pub address: Option<IpAddr>,
    pub port: Option<u16>,
    pub account: Option<u64>,
    /// A login has failed for good on this connection, and none has succeeded.
    pub is_failing: bool,
    pub failures: u32,
    pub tentative: bool,
    /// When the connection's first line came, if these are its first failures.
    pub opened: Option<Millis>,
    /// The one failure counted before is no longer tentative, or has found its user.
    pub amends: Option<Amendment>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Amendment {
    pub old_account: Option<u64>,
    pub new_account: Option<u64>,
    pub was_tentative: bool,
}

/// The second of the minute in the line's own stamp.
fn stamped(event: &Event) -> Option<u8> {
    event.issued.map(|at| (at / SECOND).rem_euclid(60) as u8)
}

impl History {
    fn is_recent(&self, now: Millis) -> bool {
        (now - self.seen).abs() <= LOGIN_TIME
    }

    fn has_same_endpoint(&self, event: &Event) -> bool {
        fn agree<T: PartialEq>(a: Option<T>, b: Option<T>) -> bool {
            a.is_none() || b.is_none() || a == b
        }
        agree(self.address, event.address) && agree(self.port, event.port)
    }

    #[inline(always)]
    fn continues_with(&self, event: &Event, now: Millis) -> bool {
        self.is_open
            && (matches!(event.link, Link::Session(_)) || self.is_recent(now))
            && !event.kind.opens
            && self.has_same_endpoint(event)
    }

    /// A first line without a port may only mean that a process has gone on to its next client.
    fn shares_its_pid(&self, event: &Event, now: Millis) -> bool {
        let overlaps = || {
            self.is_open
                && !self.has_same_endpoint(event)
                && (event.port.is_some() || !event.kind.opens)
        };
        matches!(event.link, Link::Process(_))
            && (self.is_shared || overlaps())
            && self.is_recent(now)
    }

    #[inline(never)]
    fn observe(&mut self, event: &Event, now: Millis) -> ConnectionUpdate {
        if !self.continues_with(event, now) {
            *self = Self { opened: now, ..Self::default() };
        }
        self.add(event, now)
    }

    /// Whether a tentative failure is about the same password as the last.
    fn has_just_failed(&self, event: &Event, now: Millis) -> bool {
        // Lines that were written seconds apart may come at once, as from a file.
        let gap = stamped(event).zip(self.last_stamped).map(|(new, old)| new.abs_diff(old));
        !matches!(gap, Some(2..=58))
            && self.failures > 0
            && (now - self.last_failed).abs() < LOOKUP_TIME
    }

    /// For a line that is known to be of this connection.
    #[inline(always)]
    fn add(&mut self, event: &Event, now: Millis) -> ConnectionUpdate {
        let (before, kind) = (*self, &event.kind);
        (self.is_open, self.seen) = (!kind.closes, now);
        if event.address.is_some() {
            self.address = event.address;
        }
        self.port = event.port.or(self.port);
        self.account = event.account.or(self.account);
        let in_all = event.count.saturating_mul(event.copies).min(COUNT_LIMIT);
        if kind.excuses {
            self.excused = self.excused.saturating_add(in_all);
        }
        let is_other_user = before.account.is_some() && self.account != before.account;
        // A tentative failure stays against its own user, or a guesser could have it forgiven by
        // going on to an account of their own.
        let account = self.account;
        let amendment = move || Amendment {
            old_account: before.account,
            new_account: before.account.or(account),
            was_tentative: before.tentative,
        };
        match kind.meaning {
            Meaning::Failure
                if kind.tentative && !is_other_user && self.has_just_failed(event, now) => {}
            Meaning::Failure => {
                (self.account, self.last_failed, self.last_stamped) =
                    (event.account, now, stamped(event));
                self.failures = self.failures.saturating_add(in_all);
                self.due = self.due.max(self.failures);
            }
            // Copies of a connection's first or last line are so many connections.
            Meaning::Attempt => {
                let tries = if kind.opens || kind.closes { in_all } else { event.count };
                self.due = self.due.max(tries.saturating_sub(self.excused));
            }
            Meaning::Login => {
                (self.failures, self.due, self.counted, self.tentative) = (0, 0, 0, false);
                self.has_logged_in = true;
                return ConnectionUpdate {
                    address: self.address,
                    port: self.port,
                    account: event.account,
                    amends: (before.tentative && before.counted == 1 && is_other_user)
                        .then(amendment),
                    ..ConnectionUpdate::default()
                };
            }
            Meaning::Note | Meaning::Skip | Meaning::Remote(_) => {}
        }
        let is_firm = kind.closes
            || (kind.meaning != Meaning::Note && !kind.tentative)
            || self.failures > 1
            || (before.tentative && is_other_user);
        self.tentative = !is_firm && (before.tentative || (kind.tentative && before.due == 0));
        if self.address.is_some() {
            self.counted = self.due;
        }
        let found_its_user =
            before.account.is_none() && before.failures == 0 && self.account.is_some();
        let is_amended =
            before.counted == 1 && (found_its_user || (before.tentative && !self.tentative));
        ConnectionUpdate {
            address: self.address,
            port: self.port,
            account: self.account,
            is_failing: self.due > 0 && !self.tentative && !self.has_logged_in,
            failures: (self.counted - before.counted).min(COUNT_LIMIT),
            tentative: self.tentative,
            opened: (before.counted == 0).then_some(self.opened),
            amends: is_amended.then(amendment),
        }
    }
}

pub struct Connections {
    table: LruMap<u64, History>,
    key: Key,
}

impl Connections {
    pub fn new() -> Self {
        Self { table: LruMap::new(CONNECTION_LIMIT), key: Key::random() }
    }

    #[inline(always)]
    pub fn observe(&mut self, event: &Event, now: Millis) -> ConnectionUpdate {
        match (event.link, event.address) {
            (Link::Process(id) | Link::Session(id), _) => {
                let mut closed;
                let connection = if event.kind.closes {
                    closed = self.table.take(&id).unwrap_or_default();
                    &mut closed
                } else {
                    self.table.entry(id)
                };
                if !connection.continues_with(event, now) {
                    if connection.shares_its_pid(event, now) {
                        let earlier = *connection;
                        return self.observe_with_shared_pid(id, earlier, event, now);
                    }
                    *connection = History { opened: now, ..History::default() };
                }
                connection.add(event, now)
            }
            (Link::Endpoint, Some(address)) => self.observe_without_pid(event, address, now),
            _ => History::default().observe(event, now),
        }
    }

    /// A connection that was opened after `moment` is another with the same pid.
    pub fn awaits_address(&self, event: &Event, moment: Millis) -> bool {
        let Link::Process(id) = event.link else { return false };
        let awaits = |it: &History| it.address.is_none() && it.due > 0 && it.opened <= moment;
        self.table.get(&id).is_some_and(awaits)
    }

    /// Notes that PAM's line has been counted, and not tentatively, for this event's tentative failure.
    pub fn confirm(&mut self, event: &Event) {
        if let Link::Process(id) | Link::Session(id) = event.link {
            self.table.entry(id).tentative = false;
        }
    }

    /// A line without an address counts nothing here: the next line may be another client's.
    #[cold]
    fn observe_with_shared_pid(
        &mut self,
        id: u64,
        earlier: History,
        event: &Event,
        now: Millis,
    ) -> ConnectionUpdate {
        *self.table.entry(id) = History { is_shared: true, seen: now, ..History::default() };
        if let Some(address) = earlier.address {
            self.keep_by_endpoint(self.id_of(event, address), earlier);
        }
        match event.address {
            Some(address) => self.observe_without_pid(event, address, now),
            None => History::default().observe(event, now),
        }
    }

    #[inline(never)]
    fn observe_without_pid(
        &mut self,
        event: &Event,
        address: IpAddr,
        now: Millis,
    ) -> ConnectionUpdate {
        let (key, address_id) = (self.key, self.id_of(event, address));
        let latest = *self.table.entry(address_id);
        let by_port = event.port.map(|port| *self.table.entry(key.pair(address_id, port.into())));
        let mut connection =
            by_port.filter(|known| known.continues_with(event, now)).unwrap_or(latest);
        let update = connection.observe(event, now);
        self.keep_by_endpoint(address_id, connection);
        update
    }

    fn id_of(&self, event: &Event, address: IpAddr) -> u64 {
        let (high, low) = words(address);
        self.key.pair(self.key.pair(event.origin, high), low)
    }

    /// A connection is kept under its address and port. The address's latest one is also kept under
    /// the address alone, for the lines that have no port.
    fn keep_by_endpoint(&mut self, address_id: u64, connection: History) {
        *self.table.entry(address_id) = connection;
        if let Some(port) = connection.port {
            *self.table.entry(self.key.pair(address_id, port.into())) = connection;
        }
    }
}

/// Failures of one address that only one side has told of so far.
#[derive(Clone, Copy, Default)]
struct Unmatched {
    failures: u32,
    are_echoes: bool,
    /// The rule sets of the daemons that they may belong to, one to a bit.
    sets: u64,
    account: Option<u64>,
    seen: Millis,
}

/// Counts once a failure that both a daemon and PAM log. PAM's line is called the echo, after the
/// directive `ECHOED`, though either may come first, or alone.
pub struct Echoes {
    /// By a hash of address and filter.
    table: LruMap<u64, Unmatched>,
    key: Key,
}

impl Echoes {
    pub fn new() -> Self {
        Self { table: LruMap::new(ECHO_LIMIT), key: Key::random() }
    }

    /// Takes out of the update what the other side has been counted for. Each filter numbers its
    /// rule sets in its own way, so both sides must come through the same one.
    #[inline(always)]
    pub fn discount(
        &mut self,
        event: &Event,
        update: &mut ConnectionUpdate,
        filter: FilterId,
        now: Millis,
    ) {
        let (is_echo, sets) = match event.logged_by {
            LoggedBy::OneProgram => return,
            LoggedBy::Daemon(set) => (false, set),
            LoggedBy::Echo(sets) => (true, sets),
        };
        let is_login = event.kind.meaning == Meaning::Login;
        let Some(address) = update.address.filter(|_| update.failures > 0 || is_login) else {
            return;
        };
        let (high, low) = words(address);
        let known = self.table.entry(self.key.pair(self.key.pair(high, low), filter.into()));
        if known.sets & sets == 0
            || (now - known.seen).abs() > LOGIN_TIME
            || (is_login && known.are_echoes)
        {
            known.failures = 0;
        }
        if known.are_echoes != is_echo {
            let matched = known.failures.min(update.failures);
            known.failures -= matched;
            update.failures -= matched;
            // The daemon's spelling of the user is the one that its login will have.
            if matched > 0
                && !is_echo
                && update.account.is_some()
                && update.account != known.account
            {
                update.amends.get_or_insert(Amendment {
                    old_account: known.account,
                    new_account: update.account,
                    was_tentative: false,
                });
            }
        }
        if update.failures > 0 {
            let failures = known.failures.saturating_add(update.failures);
            *known = Unmatched {
                failures,
                are_echoes: is_echo,
                sets,
                account: update.account,
                seen: now,
            };
        }
    }
}
