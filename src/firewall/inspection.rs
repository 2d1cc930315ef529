//! The findings of a read-only inspection of the firewall, for `-check` and the audit.

use super::coverage::{Match, NewConnection};
use super::refusal::Outcome;
use super::tool::Tool;
use super::Contents;
use std::net::IpAddr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grade {
    Ok,
    Warning,
    Failure,
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub grade: Grade,
    /// Unless all is well, this ends with the fix.
    pub text: String,
}

impl Finding {
    pub fn new(grade: Grade, text: impl Into<String>) -> Self {
        Self { grade, text: text.into() }
    }

    pub fn ok(text: impl Into<String>) -> Self {
        Self::new(Grade::Ok, text)
    }

    pub fn warning(text: impl Into<String>) -> Self {
        Self::new(Grade::Warning, text)
    }

    pub fn failure(text: impl Into<String>) -> Self {
        Self::new(Grade::Failure, text)
    }

    /// Gives `good` as ok if the condition holds, and otherwise `bad` as a failure.
    pub fn require(holds: bool, good: impl Into<String>, bad: impl Into<String>) -> Self {
        if holds {
            Self::ok(good)
        } else {
            Self::failure(bad)
        }
    }
}

/// What takes out a block that has no ban time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Expiry {
    /// The kernel does, by the setting that is named here.
    Kernel(&'static str),
    /// A cron job must. Such a job has `word` in it, and `command` is the one to advise.
    Cron { word: String, command: String },
    #[default]
    Unknown,
}

impl Expiry {
    pub fn cron(word: &str, command: String) -> Self {
        Self::Cron { word: word.to_owned(), command }
    }
}

#[derive(Default)]
pub struct Inspection {
    pub findings: Vec<Finding>,
    /// The texts of the findings that a filter should log although they do not stop blocking.
    pub side_faults: Vec<String>,
    pub expiry: Expiry,
    /// The tool has answered, so this user may drive the firewall.
    pub has_privilege: bool,
    /// The table's entries, if the inspection has asked for them.
    pub contents: Option<Outcome<Contents>>,
    /// The connections that the rules must cover, those of one port and family together. With none,
    /// this is the short inspection of a filter's start.
    pub(super) connections: Vec<NewConnection>,
}

impl Inspection {
    pub fn add(&mut self, finding: Finding) {
        self.findings.push(finding);
    }

    pub fn require(&mut self, holds: bool, good: impl Into<String>, bad: impl Into<String>) {
        self.add(Finding::require(holds, good, bad));
    }

    pub fn side_fault(&mut self, finding: Finding) {
        self.side_faults.push(finding.text.clone());
        self.add(finding);
    }

    pub fn tool_works(&mut self, tool: &Tool) {
        self.has_privilege = true;
        self.add(Finding::ok(format!("{} runs, with enough privilege", tool.program.display())));
    }

    /// Adds findings on which connections the rules cover. `covers` gives None for a connection whose fault
    /// has been reported already.
    pub fn coverage(
        &mut self,
        covers: &dyn Fn(NewConnection) -> Option<Match>,
        fix: &dyn Fn(NewConnection) -> String,
    ) {
        let mut covered = Vec::new();
        let is_same_service =
            |a: &NewConnection, b: &NewConnection| (a.port, a.is_ipv6) == (b.port, b.is_ipv6);
        for ways in self.connections.chunk_by(is_same_service) {
            let answers = || ways.iter().filter_map(|&it| Some((covers(it)?, it)));
            let Some((worst, connection)) = answers().min_by_key(|it| it.0) else { continue };
            let mut what =
                format!("{}{}", connection.family(), connection.port_after(" to sshd's port "));
            let (grade, fault) = match worst {
                Match::Yes => {
                    covered.push(what);
                    continue;
                }
                Match::Unknown => (Grade::Warning, "cannot tell whether a rule covers"),
                Match::No => (grade_of_gap(connection.is_ipv6), "no rule covers"),
            };
            if let Some(arrival) = connection.arrival.filter(|_| answers().any(|it| it.0 > worst)) {
                what += &format!(" on {}", arrival.interface);
                what.extend(arrival.destination.map(|address| format!(" at {address}")));
            }
            self.findings.push(Finding::new(grade, format!("{fault} {what}; {}", fix(connection))));
        }
        if !covered.is_empty() {
            self.add(Finding::ok(format!("rules cover {}", covered.join(", "))));
        }
    }
}

/// A gap in the rules for IPv6 is only a warning on a host that has no public IPv6 address.
pub fn grade_of_gap(is_ipv6: bool) -> Grade {
    let is_public = |it: &IpAddr| matches!(it, IpAddr::V6(it) if it.segments()[0] >> 13 == 1);
    if !is_ipv6 || crate::sys::own_addresses().is_ok_and(|own| own.iter().any(is_public)) {
        Grade::Failure
    } else {
        Grade::Warning
    }
}
