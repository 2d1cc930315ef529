//! `-check`: would this installation really keep anyone out? It changes nothing.

mod arrivals;
mod expiry;
mod filters;
pub mod installations;
mod own_address;
mod selector;
mod services;
mod sshd;
mod state;

use crate::base::error::{Error, Status};
use crate::base::network::Network;
use crate::base::paths::directory_of;
use crate::base::text::counted;
use crate::firewall::inspection::{Finding, Grade, Inspection};
use crate::firewall::target::Firewall;
use crate::firewall::Contents;
use crate::ledger::exempt::Exempt;
use crate::settings::values::Settings;
use crate::sys::{self, User};
use arrivals::Host;
use filters::Filters;
use std::os::unix::fs::MetadataExt;

pub fn run(mut settings: Settings) -> Result<(), Error> {
    let exempt = settings.look_up_exempt();
    let firewall = as_the_filter_runs_it(&settings)?;
    let backend = firewall.backend();
    let mut rules: Vec<&str> =
        settings.selection.sets.iter().map(|set| set.name.as_str()).collect();
    rules.extend(settings.selection.regex_rules.iter().map(|rule| rule.kind.name));
    let rules = rules.join(", ");
    let mut findings: Vec<Finding> = settings.warnings.iter().map(Finding::warning).collect();

    let filters = Filters::ask(&settings, &mut findings);
    if !filters.has_faulty_start {
        findings.insert(0, Finding::ok(format!("the configuration parses; rules: {rules}")));
    }
    let sources = filters.sources(&settings);
    let services = services::names(&sources);
    let session = own_address::session();
    let mut listeners = Vec::new();
    if services.contains(&"sshd") {
        listeners = sshd::listeners(&mut findings);
    }
    if listeners.is_empty() || services.iter().any(|service| !service.starts_with("sshd")) {
        listeners.extend([false, true].map(|is_ipv6| sshd::any_address(is_ipv6, 0)));
    }
    let host = Host::ask(session);
    let connections = listeners.into_iter().flat_map(|it| host.connections_to(it)).collect();
    let inspection = Inspection::with_connections(&*backend, connections);
    let unwritable = settings.state.as_deref().and_then(state::unwritable_directory);
    if sys::user_id() != 0 && !inspection.has_privilege && unwritable.is_some_and(|it| it.is_dir())
    {
        let cause = "this user can ask neither the firewall nor the filter; run -check as root";
        return Err(Error::new(Status::Unavailable, cause));
    }

    services::check(&sources, &filters, &settings, &mut findings);
    if services.contains(&"sshd") {
        findings.extend(sshd::names_finding(&firewall, &filters.running));
    }
    findings.extend(inspection.findings);
    let contents = inspection.contents.and_then(Result::ok);
    findings.extend(contents.and_then(|it| negated_entries(&it, &settings, &exempt)));
    findings.extend(filters.leak());
    findings.push(expiry::finding(&settings.policy, &inspection.expiry, &filters.invocations));
    findings.push(state::finding(settings.state.as_deref(), &settings.policy));
    findings.extend(session.map(|it| own_address::finding(it.client, exempt, &filters)));
    report(&findings)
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
fn negated_entries(contents: &Contents, settings: &Settings, exempt: &Exempt) -> Option<Finding> {
    let defeats_a_block = |entry: &&Network| {
        let blocked = settings.policy.network_of(entry.address(), exempt);
        blocked.length() <= entry.length() && !exempt.protects(entry)
    };
    let entry = contents.negated.iter().find(defeats_a_block)?;
    Some(Finding::failure(format!(
        "the table's entry !{entry} lets that in, blocked or not; \
         take it out, or if that is meant, give -ignore {entry}"
    )))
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
