//! What every part of the owner works on: the ledger, the time, the list of what is wrong now, and
//! the jobs and replies that the server has yet to carry out.

use super::jobs::Job;
use super::protocol::{Reply, Sink};
use super::OWN;
use crate::base::fault::{gist, Fault};
use crate::base::network::Network;
use crate::base::time::{Millis, Moment, HOUR, MINUTE};
use crate::ledger::block::BlockState;
use crate::ledger::policy::FilterId;
use crate::ledger::Ledger;
use crate::state::format::Summary;
use std::collections::BTreeMap;

pub const RECENT: Millis = 5 * MINUTE;
/// The faults that only a guesser can show to be there, and how long each stays listed after that.
const PASSING: [(&str, Millis); 4] =
    [("leak", RECENT), ("gateway", RECENT), ("clients", RECENT), ("kill", HOUR)];

pub struct Context {
    pub ledger: Ledger,
    pub summary: Summary,
    /// The clocks at the start of this turn of the loop.
    pub moment: Moment,
    pub jobs: Vec<Job>,
    pub replies: Vec<(FilterId, Reply)>,
    /// The faults of each kind, and when they were last seen.
    pub faults: BTreeMap<&'static str, (Vec<Fault>, Millis)>,
}

impl Context {
    pub fn now(&self) -> Millis {
        self.moment.now
    }

    pub fn is_blocked(&self, network: &Network) -> bool {
        self.ledger.block(network).is_some_and(|it| it.state != BlockState::Over)
    }

    /// Has a filter or command write a message.
    pub fn tell(&mut self, id: FilterId, sink: Sink, message: String) {
        self.replies.push((id, Reply::Log(sink, message)));
    }

    /// Logs a mishap that is over at once, and so has no place in the list.
    pub fn complain(&mut self, message: String) {
        self.tell(OWN, Sink::Fault, message);
    }

    /// Two of different kinds may say the same, as an inspection and a listing of one table do.
    pub fn all_faults(&self) -> impl Iterator<Item = &Fault> {
        self.faults.values().flat_map(|(faults, _)| faults)
    }

    pub fn has_fault(&self, kinds: &[&str]) -> bool {
        kinds.iter().any(|kind| self.faults.contains_key(kind))
    }

    /// Lists a fault that a line of the log has led to, in place of any of its kind. It goes to the
    /// facility auth, and is logged again each minute in which it recurs.
    pub fn raise(&mut self, kind: &'static str, message: &str) {
        let fault = Fault::new(kind, message);
        self.complain(fault.to_string());
        self.faults.insert(kind, (vec![fault], self.now()));
    }

    /// Makes these the only faults of their kind. Each is logged once, to the facility daemon: a
    /// message to auth at start would have syslogd start us again.
    pub fn set_faults(&mut self, kind: &'static str, faults: Vec<Fault>) {
        if faults.is_empty() {
            return self.clear(kind);
        }
        for message in faults.iter().map(Fault::to_string) {
            if self.all_faults().all(|known| gist(&known.to_string()) != gist(&message)) {
                self.tell(OWN, Sink::Warning, message);
            }
        }
        self.faults.insert(kind, (faults, self.now()));
    }

    /// Like `set_faults`, for a kind that has at most one fault.
    pub fn set_fault(&mut self, kind: &'static str, message: Option<String>) {
        self.set_faults(kind, Vec::from_iter(message.map(|it| Fault::new(kind, &it))));
    }

    pub fn clear(&mut self, kind: &str) {
        if self.faults.remove(kind).is_some() {
            self.note_cleared(kind);
        }
    }

    pub fn note_cleared(&mut self, kind: &str) {
        self.tell(OWN, Sink::Notice, format!("the fault \"{kind}\" has cleared"));
    }

    /// When the next fault is taken to be over, and its kind.
    pub fn next_expiry(&self) -> Option<(Millis, &'static str)> {
        let expiry = |(kind, length)| Some((self.faults.get(kind)?.1 + length, kind));
        PASSING.into_iter().filter_map(expiry).min()
    }
}
