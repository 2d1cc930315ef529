//! What a recognised line says: all that passes from the rules to the ledger.

use super::threads::lock;
use super::time::Millis;
use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Mutex;

/// Failures add up within a group. A service with limits of its own is a group of its own.
pub type Group = u16;

pub const GENERAL: Group = 0;

/// No notice or count stands for more failures than this.
pub const COUNT_LIMIT: u32 = 1000;

/// `set.rule`, or a `RULE`'s title: checked when it was read, so fit for any output.
pub type RuleName = &'static str;

/// Events and blocks carry rules' names without counting references, so a name is never freed. Each
/// is kept once, however often it is read.
static NAMES: Mutex<BTreeSet<RuleName>> = Mutex::new(BTreeSet::new());
/// A state file or a peer can add no names beyond this many.
const NAME_LIMIT: usize = 8192;

/// Gives the one copy of a name that the configuration has.
pub fn intern(name: &str) -> RuleName {
    let mut names = lock(&NAMES);
    names.get(name).copied().unwrap_or_else(|| {
        let copy: RuleName = name.to_owned().leak();
        names.insert(copy);
        copy
    })
}

/// Checks and interns a name from a state file or a peer. Beyond `NAME_LIMIT`, a new name becomes
/// `unknown`.
pub fn rule_name(name: &str) -> Option<RuleName> {
    let names = lock(&NAMES);
    if let Some(known) = names.get(name) {
        return Some(known);
    }
    let has_room = names.len() < NAME_LIMIT;
    drop(names);
    is_valid_title(name).then(|| if has_room { intern(name) } else { "unknown" })
}

pub fn is_valid_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    (1..=64).contains(&name.len()) && name.bytes().all(is_allowed)
}

pub fn is_valid_title(title: &str) -> bool {
    let is_allowed = |byte: u8| (b' '..=b'~').contains(&byte) && !b"\"\\".contains(&byte);
    (1..=64).contains(&title.len()) && title.bytes().all(is_allowed)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Meaning {
    /// A wrong password, or `count` of them.
    Failure,
    /// The connection has failed at least once, or `count` times, in all.
    Attempt,
    Login,
    /// Counts nothing, but tells the connection's address.
    Note,
    /// Counts nothing, and no later rule is tried on the line.
    Skip,
    Remote(RemoteDecision),
}

/// A collector's decision.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RemoteDecision {
    Block,
    /// Ends a block that the collector decided on.
    EndBlock,
    /// Ends any block, as `-unblock` does.
    Unblock,
}

/// What a rule says about the lines that it matches.
#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub name: RuleName,
    /// The rule's place in `Selection::kinds`.
    pub index: u16,
    pub meaning: Meaning,
    /// This is a connection's first line, whatever its pid did before.
    pub opens: bool,
    pub closes: bool,
    /// The client may yet log in, so this alone must not block it.
    pub tentative: bool,
    /// One try of the connection failed by the server's fault, and comes off its total.
    pub excuses: bool,
    /// Its set has a rule for logins, so a connection without one is safe to cut.
    pub shows_logins: bool,
    pub group: Group,
    /// The count that blocks, in place of the group's limits.
    pub threshold: Option<u8>,
}

impl Kind {
    pub fn new(name: RuleName, meaning: Meaning) -> Self {
        Self {
            name,
            index: 0,
            meaning,
            opens: false,
            closes: false,
            tentative: false,
            excuses: false,
            shows_logins: false,
            group: GENERAL,
            threshold: None,
        }
    }
}

/// How the lines of one connection are told from the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    /// Every line stands alone.
    None,
    /// A hash of origin and pid. Pids are used again.
    Process(u64),
    /// A hash of origin and the daemon's own name for the connection.
    Session(u64),
    /// The line has no pid, so address and port must do.
    Endpoint,
}

/// Whether both a daemon and PAM may log the same failure. The numbers are rule sets, one to a bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoggedBy {
    OneProgram,
    /// A daemon that may check passwords through PAM.
    Daemon(u64),
    /// PAM's own line about a login to one of these daemons.
    Echo(u64),
}

/// A recognised line. It holds no text from the log.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub kind: Kind,
    pub address: Option<IpAddr>,
    pub port: Option<u16>,
    /// The pid is given only for a program that has a process for each connection.
    pub pid: Option<u32>,
    /// The line has this host's name, so that its pid is one of ours. This is left false on an open
    /// connection's line that gives the port.
    pub is_local: bool,
    /// A remote decision's prefix length and ban time, and when it was issued. For a tentative failure,
    /// `issued` is the time of day in its stamp.
    pub prefix: Option<u8>,
    pub seconds: Option<u32>,
    pub issued: Option<Millis>,
    /// A hash of the host and the service.
    pub origin: u64,
    /// A hash of the origin and the user's name.
    pub account: Option<u64>,
    pub link: Link,
    pub logged_by: LoggedBy,
    pub count: u32,
    /// How many identical lines this one stands for.
    pub copies: u32,
}

impl Event {
    /// A line that tells nothing but an address.
    pub fn bare(kind: Kind, address: Option<IpAddr>) -> Self {
        Self {
            kind,
            address,
            port: None,
            pid: None,
            is_local: false,
            prefix: None,
            seconds: None,
            issued: None,
            origin: 0,
            account: None,
            link: Link::None,
            logged_by: LoggedBy::OneProgram,
            count: 1,
            copies: 1,
        }
    }

    /// Whether the system can be asked for the client of the line's connection.
    pub fn has_local_process(&self) -> bool {
        self.is_local && self.pid.is_some() && !self.kind.closes
    }

    /// A further line of this one's connection, which counts nothing but names the client.
    pub fn note_of(&self, client: SocketAddr) -> Self {
        let kind = Kind {
            meaning: Meaning::Note,
            opens: false,
            tentative: false,
            excuses: false,
            ..self.kind
        };
        let (address, port) = (Some(client.ip()), Some(client.port()));
        Self { kind, address, port, account: None, count: 1, copies: 1, ..*self }
    }
}
