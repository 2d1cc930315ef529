//! What every part of the owner works on: the ledger, the time, the list of what is wrong now, and
//! the outputs that the server has yet to carry out.

use super::jobs::Job;
use super::protocol::Reply;
use crate::base::fault::Fault;
use crate::base::network::Network;
use crate::base::time::{Millis, Moment};
use crate::ledger::block::BlockState;
use crate::ledger::policy::FilterId;
use crate::ledger::Ledger;
use crate::state::format::Summary;

pub enum Output {
    Job(Job),
    Reply(FilterId, Reply),
    // The rest are for the owner's own log, each by the `Log` method of that name.
    Decision(String),
    Notice(String),
    Warning(String),
    Fault { kind: String, message: String },
}

pub struct Context {
    pub ledger: Ledger,
    pub summary: Summary,
    /// The clocks at the start of this turn of the loop.
    pub moment: Moment,
    pub outputs: Vec<Output>,
    /// Each fault, with the time when it is taken to be over if nothing else can show that.
    faults: Vec<(Fault, Option<Millis>)>,
}

/// A message without the words that hold digits, so that those about two addresses are alike.
fn gist(message: &str) -> String {
    message.split(' ').filter(|word| !word.contains(|it: char| it.is_ascii_digit())).collect()
}

impl Context {
    pub fn new(ledger: Ledger, summary: Summary, moment: Moment) -> Self {
        Self { ledger, summary, moment, outputs: Vec::new(), faults: Vec::new() }
    }

    pub fn now(&self) -> Millis {
        self.moment.now
    }

    pub fn is_blocked(&self, network: &Network) -> bool {
        self.ledger.block(network).is_some_and(|it| it.state != BlockState::Over)
    }

    pub fn start(&mut self, job: Job) {
        self.outputs.push(Output::Job(job));
    }

    /// Logs a mishap that is over at once, and so has no place in the list. Those that are alike are
    /// logged once a minute.
    pub fn complain(&mut self, message: String) {
        self.outputs.push(Output::Fault { kind: gist(&message), message });
    }

    pub fn faults(&self) -> impl Iterator<Item = &Fault> {
        self.faults.iter().map(|(fault, _)| fault)
    }

    pub fn has_fault(&self, kinds: &[&str]) -> bool {
        self.faults().any(|fault| kinds.contains(&fault.kind.as_str()))
    }

    /// Lists a fault that a line of the log has led to. It goes to the facility auth, and is logged
    /// again each minute in which it recurs.
    pub fn raise(&mut self, fault: Fault, until: Option<Millis>) {
        self.complain(fault.to_string());
        self.list(fault, until);
    }

    /// Lists a fault in place of any of its kind, without logging it.
    pub fn list(&mut self, fault: Fault, until: Option<Millis>) {
        self.faults.retain(|(known, _)| known.kind != fault.kind);
        self.faults.push((fault, until));
    }

    /// Makes these the only faults of these kinds. Each is logged once, to the facility daemon: a
    /// message to auth at start would have syslogd start us again.
    pub fn set_faults(&mut self, kinds: &[&str], faults: impl IntoIterator<Item = Fault>) {
        let faults: Vec<Fault> = faults.into_iter().collect();
        for message in faults.iter().map(Fault::to_string) {
            if self.faults().all(|known| gist(&known.to_string()) != gist(&message)) {
                self.outputs.push(Output::Warning(message));
            }
        }
        for kind in kinds {
            if faults.iter().any(|fault| fault.kind == *kind) {
                self.faults.retain(|(known, _)| known.kind != *kind);
            } else {
                self.clear(kind);
            }
        }
        self.faults.extend(faults.into_iter().map(|fault| (fault, None)));
    }

    /// Like `set_faults`, for a kind that has at most one fault.
    pub fn set_fault(&mut self, kind: &str, message: Option<String>) {
        self.set_faults(&[kind], message.map(|it| Fault::new(kind, &it)));
    }

    pub fn clear(&mut self, kind: &str) {
        if self.has_fault(&[kind]) {
            self.faults.retain(|(known, _)| known.kind != kind);
            self.note_cleared(kind);
        }
    }

    pub fn note_cleared(&mut self, kind: &str) {
        self.outputs.push(Output::Notice(format!("the fault \"{kind}\" has cleared")));
    }

    pub fn next_expiry(&self) -> Option<Millis> {
        self.faults.iter().filter_map(|&(_, until)| until).min()
    }

    pub fn expire_faults(&mut self) {
        let now = self.now();
        while let Some(at) = self.faults.iter().position(|it| it.1.is_some_and(|end| end <= now)) {
            let (fault, _) = self.faults.remove(at);
            self.note_cleared(&fault.kind);
        }
    }
}
