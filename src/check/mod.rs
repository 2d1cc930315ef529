//! `-check`: would this installation really keep anyone out? It changes nothing.

mod expiry;
mod filters;
pub mod firewall;
pub mod installations;
mod services;
mod sshd;
mod state;

use crate::base::error::{Error, Status};
use crate::base::fault::Fault;
use crate::base::network::Network;
use crate::base::paths::directory_of;
use crate::base::text::counted;
use crate::firewall::target::Firewall;
use crate::host::Resolver;
use crate::ledger::exempt::Exempt;
use crate::rules::builtin;
use crate::rules::set::RuleSet;
use crate::settings::Settings;
use crate::state::journal;
use crate::sys::{self, User};
use filters::Filters;
use firewall::arrivals::Host;
use firewall::{Inspection, NOT_PROTECTING};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

const FILE_SIZE_LIMIT: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grade {
    Ok,
    Warning,
    Failure,
}

/// One row of the report.
#[derive(Clone, Debug)]
pub struct Finding {
    pub grade: Grade,
    /// Unless all is well, this ends with the fix.
    pub text: String,
    /// The `Fault::kind` under which a running filter reports the same, unless that is `rules`.
    pub kind: Option<&'static str>,
}

impl Finding {
    pub fn new(grade: Grade, text: impl Into<String>) -> Self {
        Self { grade, text: text.into(), kind: None }
    }

    pub fn of_kind(self, kind: &'static str) -> Self {
        Self { kind: Some(kind), ..self }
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

    /// A table and its rules can each have several faults, so those are compared by their causes.
    fn is_told_by(&self, fault: &Fault) -> bool {
        match self.kind {
            None | Some("table") => {
                self.text.split("; ").next() == Some(fault.cause.trim_start_matches(NOT_PROTECTING))
            }
            Some(kind) => kind == fault.kind,
        }
    }
}

pub fn run(mut settings: Settings) -> Result<(), Error> {
    let mut resolver = Resolver::new(settings.reader_user());
    let (exempt, warnings) = resolver.exempt(&settings.policy);
    settings.warnings.extend(warnings);
    let firewall = as_the_filter_runs_it(&settings)?;
    let mut rules: Vec<&str> =
        settings.selection.sets.iter().map(|set| set.name.as_str()).collect();
    rules.extend(settings.selection.regex_rules.iter().map(|rule| rule.kind.name));
    let rules = rules.join(", ");
    let mut findings: Vec<Finding> = settings.warnings.iter().map(Finding::warning).collect();

    let saved = settings.state.as_ref().map_or(Ok(None), |it| journal::read(it, &settings.policy));
    let known = saved.as_ref().ok().and_then(Option::as_ref);
    let filters = Filters::ask(&settings, known.map(|it| &it.summary), &mut findings);
    if !filters.has_faulty_start {
        findings.insert(0, Finding::ok(format!("the configuration parses; rules: {rules}")));
    }
    let sources = filters.sources(&settings);
    let services = services::names(&sources);
    let is_sshds = |set: &RuleSet| set.is_openssh && set.extends.is_none();
    let sshd = services
        .iter()
        .any(|name| is_set_with(name, is_sshds, &settings))
        .then(sshd::configuration);
    let mut listeners =
        Vec::from_iter(sshd.iter().flat_map(|it| sshd::listeners(it, &mut findings)));
    let is_only_sshd = services.iter().all(|name| is_set_with(name, |it| it.is_openssh, &settings));
    if listeners.is_empty() || !is_only_sshd {
        listeners.extend([false, true].map(|is_ipv6| sshd::any_address(is_ipv6, 0)));
    }
    let session = sshd::session();
    let host = Host::ask(session);
    let connections = listeners.into_iter().flat_map(|it| host.connections_to(it)).collect();
    let inspection = Inspection::of(&firewall, connections);
    let unwritable = settings.state.as_deref().and_then(state::unwritable_directory);
    if sys::user_id() != 0 && !inspection.has_privilege && unwritable.is_some_and(|it| it.is_dir())
    {
        let cause = "this user can ask neither the firewall nor the filter; run -check as root";
        return Err(Error::new(Status::Unavailable, cause));
    }

    services::check(&sources, &filters, &settings, &mut findings);
    findings
        .extend(sshd.and_then(|it| sshd::names_finding(&it.ok()?, &firewall, &filters.running)));
    findings.extend(inspection.findings);
    findings.extend(negated_entries(&inspection.negated, &settings, &exempt));
    findings.extend(filters.leak());
    findings.push(expiry::finding(&settings.policy, &inspection.expiry, &filters.invocations));
    findings.push(match &settings.state {
        Some(path) => state::finding(path, &saved),
        None => Finding::warning("with -state none, a restart forgets counts and bans"),
    });
    findings.extend(known.and_then(state::full_ledger));
    findings.extend(
        session.map(|it| sshd::own_address_finding(it.client, exempt, &filters, &mut resolver)),
    );
    // What the running filters know is told once, in their words.
    for fault in &filters.faults {
        findings.retain(|it| !it.is_told_by(fault));
    }
    let grade = |fault: &Fault| if fault.is_warning() { Grade::Warning } else { Grade::Failure };
    findings.extend(filters.faults.iter().map(|it| Finding::new(grade(it), it.to_string())));
    report(&findings)
}

/// Whether this holds of a service's rule set. A running filter may have sets that the settings lack.
fn is_set_with(service: &str, holds: fn(&RuleSet) -> bool, settings: &Settings) -> bool {
    match settings.selection.sets.iter().find(|set| set.name == service) {
        Some(set) => holds(set),
        None => builtin::find(service).is_some_and(|it| it.load().is_ok_and(|set| holds(&set))),
    }
}

/// A filter without root has a state directory of its own, and its tool has doas or sudo before it.
/// Root runs that as the filter's user, to learn what the filter is allowed.
fn as_the_filter_runs_it(settings: &Settings) -> Result<Firewall, Error> {
    let mut firewall = settings.firewall()?.clone();
    let directory = settings.state.as_deref().and_then(|it| directory_of(it).metadata().ok());
    let user = directory.map(|it| User { uid: it.uid(), gid: it.gid() });
    let user = user.filter(|it| sys::user_id() == 0 && it.uid != 0);
    if let Some((tool, user)) = firewall.tool.as_mut().filter(|it| it.wrapper().is_some()).zip(user)
    {
        tool.run_by(user);
    }
    Ok(firewall)
}

/// In pf the most specific entry wins, so a negated one defeats every block that is not narrower.
fn negated_entries(negated: &[Network], settings: &Settings, exempt: &Exempt) -> Option<Finding> {
    let defeats_a_block = |entry: &&Network| {
        let blocked = settings.policy.network_of(entry.address(), exempt);
        blocked.length() <= entry.length() && !exempt.protects(entry)
    };
    let entry = negated.iter().find(defeats_a_block)?;
    Some(Finding::failure(format!(
        "the table's entry !{entry} lets that in, blocked or not; \
         take it out, or if that is meant, give -ignore {entry}"
    )))
}

/// Reads one of the host's files. A named pipe or a device, which could keep us waiting for ever, is
/// read as empty.
fn read_text(path: &Path) -> io::Result<String> {
    let (metadata, mut bytes) = (path.metadata()?, Vec::new());
    if metadata.is_file() || metadata.is_dir() {
        File::open(path)?.take(FILE_SIZE_LIMIT).read_to_end(&mut bytes)?;
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn report(findings: &[Finding]) -> Result<(), Error> {
    let label = |grade: Grade| match grade {
        Grade::Ok => "ok",
        Grade::Warning => "warn",
        Grade::Failure => "FAIL",
    };
    let row = |it: &Finding| format!("{:6}{}\n", label(it.grade), it.text);
    crate::commands::print(&findings.iter().map(row).collect::<String>())?;
    match findings.iter().filter(|it| it.grade == Grade::Failure).count() {
        0 => Ok(()),
        failed => {
            Err(Error::new(Status::Unavailable, format!("{} failed", counted(failed, "check"))))
        }
    }
}
