//! Whether each service's lines can reach a filter, and when the last one did.

use super::filters::Filters;
use super::installations::invocations::{Invocation, Kind};
use super::Finding;
use crate::base::time::{brief, wall_clock, DAY};
use crate::firewall::tool::Tool;
use crate::reader::{source_faults, SourceStatus};
use crate::rules::builtin;
use crate::rules::set::RuleSet;
use crate::settings::Settings;
use std::fs;

/// syslog's levels, from the least urgent. A level's rank is its index here.
const LEVELS: [&str; 8] = ["debug", "info", "notice", "warn", "err", "crit", "alert", "emerg"];
pub const INFO: usize = 1;

pub fn names(sources: &[SourceStatus]) -> Vec<&str> {
    let mut names = Vec::new();
    for service in sources.iter().flat_map(|source| &source.services) {
        if !names.contains(&service.as_str()) {
            names.push(service.as_str());
        }
    }
    names
}

pub fn check(
    sources: &[SourceStatus],
    filters: &Filters,
    settings: &Settings,
    findings: &mut Vec<Finding>,
) {
    let mut found = sources.to_vec();
    for source in found.iter_mut().filter(|it| it.fault.is_none()) {
        source.fault = why_missing(&source.name).unwrap_or_else(|warning| {
            findings.push(Finding::warning(warning));
            None
        });
    }
    findings.extend(source_faults(&found).iter().map(|it| Finding::failure(it.to_string())));
    add_cautions(filters, settings, findings);
    let Some(summary) = &filters.summary else {
        return;
    };
    let (services, mut silent) = (names(sources), Vec::new());
    // With -service all, nobody expects every one of them to run here.
    let is_all = builtin::SETS.iter().all(|set| !set.in_all || services.contains(&set.name));
    for &service in &services {
        let age = summary.last_lines.get(service).map(|at| (wall_clock() - at).max(0));
        let its_sources =
            || sources.iter().filter(|it| it.services.iter().any(|name| name == service));
        let is_followed = its_sources().any(|it| it.name != "stdin");
        if !is_followed && its_sources().all(|it| it.fault.is_some()) {
            continue;
        }
        let has_recent_line = age.is_some_and(|age| age < DAY);
        let obstacle =
            stdin_obstacle(service, has_recent_line, filters).filter(|_| !is_followed && !is_all);
        findings.push(match (obstacle, age) {
            (Some(cause), _) => Finding::failure(format!("no line of {service} can come: {cause}")),
            (None, Some(age)) => {
                Finding::ok(format!("the last line of {service} came {} ago", brief(age)))
            }
            (None, None) if is_all => {
                silent.push(service);
                continue;
            }
            (None, None) => no_line_yet(service),
        });
    }
    findings.extend((!silent.is_empty()).then(|| no_line_yet(&silent.join(", "))));
}

/// Adds the cautions that `-service all` holds back: in full for a service whose lines have come,
/// and otherwise only the service's name.
fn add_cautions(filters: &Filters, settings: &Settings, findings: &mut Vec<Finding>) {
    let of_running = filters.running.iter().flat_map(|it| it.cautions.iter());
    let (mut seen, mut unused) = (Vec::new(), Vec::new());
    for (set, caution) in settings.cautions.iter().chain(of_running) {
        if seen.contains(&set) || settings.warnings.contains(caution) {
            continue;
        }
        seen.push(set);
        if filters.summary.as_ref().is_some_and(|it| it.last_lines.contains_key(set)) {
            findings.push(Finding::warning(caution));
        } else {
            unused.push(set);
        }
    }
    if !unused.is_empty() {
        let sets = unused.join(", ");
        findings.push(Finding::warning(format!(
            "a client may forge a line or its address for {sets}; \
             if one of them runs here, see what -service list says to beware of"
        )));
    }
}

fn no_line_yet(services: &str) -> Finding {
    Finding::warning(format!(
        "no line of {services} has come yet; fail a login and check again, \
         and see what -service list says it needs"
    ))
}

/// Why the source of this name gives no lines, if it does not exist. An error is a warning that this
/// cannot be told.
fn why_missing(name: &str) -> Result<Option<String>, String> {
    match name.split_once(' ') {
        Some(("FILE", path)) => Ok(fs::metadata(path).err().map(|cause| cause.to_string())),
        Some(("UNIT", unit)) => match unit_exists(unit) {
            Some(exists) => Ok((!exists).then(|| "there is no such unit".to_owned())),
            None => Err(format!("cannot tell whether {name} exists; run systemctl status {unit}")),
        },
        _ => Ok(None),
    }
}

/// A `UNIT` covers the instances of the template of that name too.
fn unit_exists(unit: &str) -> Option<bool> {
    let systemctl = Tool::named("systemctl");
    let template = format!("{}@.service", unit.trim_end_matches(".service").trim_end_matches('@'));
    let files = systemctl.run(&["list-unit-files", "--no-legend", "--", unit, &template], "");
    if files.is_ok_and(|files| !files.trim().is_empty()) {
        return Some(true);
    }
    let state = systemctl.run(&["show", "-p", "LoadState", "--", unit], "").ok()?;
    state.trim().strip_prefix("LoadState=").map(|state| state != "not-found")
}

/// Why the service's lines cannot reach stdin, if that holds of every invocation that reads it. A
/// daemon can be told to use another facility, so recent lines outweigh a selector.
fn stdin_obstacle(service: &str, has_recent_line: bool, filters: &Filters) -> Option<String> {
    let mut obstacle = None;
    for (invocation, settings) in filters.invoked() {
        let stdin = settings.selection_for(settings.sources.first()?);
        let set = stdin.sets.iter().find(|set| set.name == service);
        if let Some(set) = set.filter(|_| stdin.services().any(|it| it == service)) {
            obstacle = Some(invocation_obstacle(invocation, set, has_recent_line)?);
        }
    }
    obstacle
}

fn invocation_obstacle(
    invocation: &Invocation,
    set: &RuleSet,
    has_recent_line: bool,
) -> Option<String> {
    let path = invocation.path.display();
    match &invocation.kind {
        Kind::Unit { command, .. } => {
            let is_roots_only = command.contains("_UID=0") && !command.contains(" + ");
            (is_roots_only && set.is_non_root).then(|| {
                format!(
                    "{path} passes only what root logs to the journal; \
                     add the FOLLOW line that -service list gives for it"
                )
            })
        }
        Kind::Syslog { selector } => {
            let selector = selector.as_ref().filter(|_| !has_recent_line)?;
            lacking(selector, &set.needs).map(|needed| {
                format!("the selector {selector} in {path} leaves it out; add {needed}")
            })
        }
        Kind::RcService { .. } | Kind::Script => None,
    }
}

fn rank(level: &str) -> Option<usize> {
    LEVELS.iter().position(|it| level.starts_with(it))
}

/// The first `facility.level` in a set's `NEEDS`, if a selector of syslog.conf, such as
/// `auth.info;authpriv.info`, has none of them.
fn lacking<'a>(selector: &str, needs: &'a str) -> Option<&'a str> {
    let mut first = None;
    for word in needs.split([' ', ';', ',']) {
        let Some((facility, level)) = word.split_once('.') else { continue };
        let level = rank(level.trim_start_matches('*')).or((level == "*").then_some(LEVELS.len()));
        let Some(level) = level else { continue };
        if may_select(selector, facility, level) {
            return None;
        }
        first = first.or(Some(word));
    }
    first
}

/// Whether the selector may pass this facility at this level. A later part overrides an earlier
/// one.
pub fn may_select(selector: &str, facility: &str, level: usize) -> bool {
    let mut selects = false;
    for part in selector.split(';') {
        let Some((facilities, least)) = part.trim().split_once('.') else {
            return true;
        };
        // `auth.info,mail.info` is accepted too, and is not read here.
        if least.contains('.') {
            return true;
        }
        if facilities.split(',').any(|it| it == "*" || it.eq_ignore_ascii_case(facility)) {
            selects = least != "none" && rank(least).is_none_or(|least| least <= level);
        }
    }
    selects
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_selector_must_have_a_facility_that_the_set_needs() {
        for (selector, needs, expected) in [
            ("auth.info;authpriv.info", "mail.info; LogLevel 10", Some("mail.info")),
            ("auth,mail.info", "mail.notice or local6.notice", None),
            ("*.notice", "auth.info;authpriv.info", Some("auth.info")),
            ("*.*;mail.none", "mail.info", Some("mail.info")),
            ("kern.warning", "kern.*, or ulogd's facility", None),
            ("auth.info", "notice or security in logger.conf", None),
        ] {
            assert_eq!(lacking(selector, needs), expected, "{selector}");
        }
    }
}
