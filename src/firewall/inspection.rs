//! What a look at a firewall finds, without changing it.

use super::coverage::{Match, Probe};
use super::refusal::Outcome;
use super::tool::Tool;
use super::{explain, netfilter, Backend};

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

    pub fn judge(holds: bool, good: impl Into<String>, bad: impl Into<String>) -> Self {
        if holds {
            Self::new(Grade::Ok, good)
        } else {
            Self::new(Grade::Failure, bad)
        }
    }
}

/// What takes out a block that has no ban time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Expiry {
    /// The kernel, by this setting.
    Kernel(&'static str),
    /// A cron job would have this word in it, and could be this command.
    Cron { word: String, command: String },
    #[default]
    Unknown,
}

#[derive(Default)]
pub struct Inspection {
    pub findings: Vec<Finding>,
    /// The texts of those findings that a filter should log, though they do not stop blocking.
    pub side_faults: Vec<String>,
    pub expiry: Expiry,
    /// The tool has answered, so this user may drive the firewall.
    pub has_privilege: bool,
    /// The connections that the rules must cover.
    pub(super) probes: Vec<Probe>,
}

impl Inspection {
    pub fn judge(&mut self, holds: bool, good: impl Into<String>, bad: impl Into<String>) {
        self.findings.push(Finding::judge(holds, good, bad));
    }

    pub fn side_fault(&mut self, grade: Grade, text: String) {
        self.side_faults.push(text.clone());
        self.findings.push(Finding::new(grade, text));
    }

    pub fn tool_works(&mut self, tool: &Tool) {
        self.has_privilege = true;
        self.findings.push(Finding::new(
            Grade::Ok,
            format!("{} runs, with enough privilege", tool.program.display()),
        ));
    }

    /// Judges the rules for each probe. `covers` gives None where a fault has been noted already.
    pub fn coverage(
        &mut self,
        covers: &dyn Fn(Probe) -> Option<Match>,
        fix: &dyn Fn(Probe) -> String,
    ) {
        let mut covered = Vec::new();
        for &probe in &self.probes {
            let what = format!("{}{}", probe.family(), probe.port_after(" to sshd's port "));
            let (grade, fault) = match covers(probe) {
                None => continue,
                Some(Match::Yes) => {
                    covered.push(what);
                    continue;
                }
                Some(Match::Unknown) => (Grade::Warning, "cannot tell whether a rule covers"),
                Some(Match::No) if probe.is_ipv6 && !netfilter::has_public_ipv6() => {
                    (Grade::Warning, "no rule covers")
                }
                Some(Match::No) => (Grade::Failure, "no rule covers"),
            };
            self.findings.push(Finding::new(grade, format!("{fault} {what}; {}", fix(probe))));
        }
        if !covered.is_empty() {
            self.findings
                .push(Finding::new(Grade::Ok, format!("rules cover {}", covered.join(", "))));
        }
    }

    /// Blocks work without cuts, so their lack is no failure.
    pub fn cuts_by(&mut self, backend: &dyn Backend, method: Outcome<&str>) {
        self.findings.push(match method {
            Ok(method) => {
                Finding::new(Grade::Ok, format!("a block ends failed connections with {method}"))
            }
            Err(refusal) => {
                let cause = explain(backend, &refusal, "run the tool by hand to see why");
                let text = format!("guessers keep their open connections: {cause}; or give -spare");
                Finding::new(Grade::Warning, text)
            }
        });
    }

    pub fn of(backend: &dyn Backend) -> Self {
        Self::with_probes(backend, Vec::new())
    }

    /// Stops at the first question that the tool refuses to answer.
    pub fn with_probes(backend: &dyn Backend, probes: Vec<Probe>) -> Self {
        let mut inspection = Self { probes, ..Self::default() };
        if let Err(refusal) = backend.inspect(&mut inspection) {
            let text = format!(
                "cannot ask the firewall: {}",
                explain(backend, &refusal, "run the tool by hand to see why")
            );
            inspection.findings.push(Finding::new(Grade::Failure, text));
        }
        inspection
    }
}
