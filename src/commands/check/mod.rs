//! `-check`: would this installation really keep anyone out? It changes nothing.

mod expiry;
mod filters;
mod own_address;
mod selector;
mod services;
mod sshd_ports;
mod state;

use crate::base::error::{Error, Status};
use crate::base::text::counted;
use crate::firewall::coverage::NewConnection;
use crate::firewall::inspection::{Finding, Grade, Inspection};
use crate::settings::values::Settings;
use crate::sys;
use filters::Filters;

pub fn run(mut settings: Settings) -> Result<(), Error> {
    let exempt = settings.look_up_exempt();
    let backend = settings.firewall()?.backend();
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
    let mut connections = Vec::new();
    if services.contains(&"sshd") {
        connections = sshd_ports::connections(&mut findings);
    }
    if connections.is_empty() || services.iter().any(|service| !service.starts_with("sshd")) {
        connections.extend([false, true].map(|is_ipv6| NewConnection { port: None, is_ipv6 }));
    }
    let inspection = Inspection::with_connections(&*backend, connections);
    let unwritable = settings.state.as_deref().and_then(state::unwritable_directory);
    if sys::user_id() != 0 && !inspection.has_privilege && unwritable.is_some_and(|it| it.is_dir())
    {
        let cause = "this user can ask neither the firewall nor the filter; run -check as root";
        return Err(Error::new(Status::Unavailable, cause));
    }

    services::check(&sources, &filters, &settings, &mut findings);
    findings.extend(inspection.findings);
    findings.extend(filters.leak());
    findings.push(expiry::finding(&settings.policy, &inspection.expiry, &filters.invocations));
    findings.push(state::finding(settings.state.as_deref(), &settings.policy));
    findings.extend(own_address::finding(exempt, &filters));
    report(&findings)
}

fn report(findings: &[Finding]) -> Result<(), Error> {
    let label = |grade: Grade| match grade {
        Grade::Ok => "ok",
        Grade::Warning => "warn",
        Grade::Failure => "FAIL",
    };
    let row = |it: &Finding| format!("{:6}{}\n", label(it.grade), it.text);
    super::print(&findings.iter().map(row).collect::<String>())?;
    match findings.iter().filter(|it| it.grade == Grade::Failure).count() {
        0 => Ok(()),
        failed => {
            Err(Error::new(Status::Unavailable, format!("{} failed", counted(failed, "check"))))
        }
    }
}
