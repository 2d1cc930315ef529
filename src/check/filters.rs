//! Whether a filter runs or would be started, and whether it runs with the settings that are checked.

use super::installations::invocations::{self, Invocation, Invocations, Kind};
use super::services::{may_select, INFO};
use super::{Finding, Grade};
use crate::base::fault::Fault;
use crate::base::time::{brief, wall_clock, Millis, DAY, MINUTE};
use crate::firewall::tool::Tool;
use crate::ledger::policy::Policy;
use crate::owner::client::{self, OwnerStatus};
use crate::owner::filter_info::FilterInfo;
use crate::reader::SourceStatus;
use crate::settings::{self, Settings};
use crate::state::format::{self, Summary};
use crate::sys;
use std::path::{Path, PathBuf};

/// A blocked address that has connected within this time is taken to be still getting in.
const RECENT_LEAK: Millis = 5 * MINUTE;
const NONE_RUNNING: &str = "no filter is running";

/// All that is known of the filters that share one state file.
#[derive(Default)]
pub struct Filters {
    pub running: Vec<FilterInfo>,
    /// The owner's list of what is wrong now.
    pub faults: Vec<Fault>,
    /// The command lines that start such a filter.
    pub invocations: Vec<Invocation>,
    /// None if there is no state file, or its owner cannot be asked.
    pub summary: Option<Summary>,
    /// Whether a command line that is to start such a filter would be refused.
    pub has_faulty_start: bool,
}

impl Filters {
    /// `saved` is the summary in the state file.
    pub fn ask(settings: &Settings, saved: Option<&Summary>, findings: &mut Vec<Finding>) -> Self {
        let Invocations { found, unreadable } = invocations::find();
        let refusals = refusals(&found, settings.state.as_deref());
        let unasked = Self { has_faulty_start: !refusals.is_empty(), ..Self::default() };
        findings.extend(refusals.into_iter().map(Finding::failure));
        let Some(state) = &settings.state else {
            findings.push(Finding::warning(
                "cannot tell whether a filter is running or gets lines; give it a state file",
            ));
            return unasked;
        };
        let (running, faults, summary) = match client::ask_the_owner(state, true) {
            Ok(Some(OwnerStatus { filters, faults, state })) => {
                let known = format::read(&state[..], &settings.policy).ok();
                (filters, faults, known.map(|it| it.summary))
            }
            Ok(None) => (Vec::new(), Vec::new(), saved.cloned()),
            Err(error) => {
                let fix = if sys::user_id() == 0 { "restart it" } else { "run -check as root" };
                findings.push(Finding::failure(format!("{}; {fix}", error.message)));
                return unasked;
            }
        };
        let duplicate = second_filter(&found);
        let invocations = found.into_iter().filter(|it| it.uses(Some(state))).collect();
        let summary = Some(summary.unwrap_or_default());
        let filters = Self { running, faults, invocations, summary, ..unasked };
        findings.extend(duplicate.filter(|_| !filters.invocations.is_empty()));
        if filters.running.is_empty() {
            findings.push(filters.check_start(&unreadable));
        } else {
            findings.extend(filters.running.iter().map(|it| filters.check_file(it, settings)));
            findings.extend(filters.check_flags(settings));
        }
        filters
    }

    /// Each command line that starts such a filter, with the settings that it would give.
    pub fn invoked(&self) -> impl Iterator<Item = (&Invocation, &Settings)> {
        self.invocations.iter().filter_map(|it| Some((it, it.settings.as_ref()?)))
    }

    /// The sources of the running filters, or else those that these settings would give one.
    pub fn sources(&self, settings: &Settings) -> Vec<SourceStatus> {
        let running: Vec<SourceStatus> =
            self.running.iter().flat_map(|it| it.sources.clone()).collect();
        if running.is_empty() {
            sources_of(settings)
        } else {
            running
        }
    }

    /// The finding for when no filter is running: whether one would start, or how to start it.
    fn check_start(&self, unreadable: &[PathBuf]) -> Finding {
        let rank =
            |it: &&Invocation| (is_missing(&it.program), !matches!(it.kind, Kind::Syslog { .. }));
        let sound = self.invocations.iter().filter(|it| it.refusal.is_none());
        match (sound.min_by_key(rank), unreadable.first()) {
            (Some(likeliest), _) => would_start(likeliest),
            (None, _) if self.has_faulty_start => {
                Finding::failure(format!("{NONE_RUNNING}; correct the fault above, and start one"))
            }
            (None, Some(path)) => Finding::warning(format!(
                "{NONE_RUNNING}, and cannot tell whether {} would start one; \
                 look at that file as root",
                path.display()
            )),
            (None, None) => Finding::failure(format!(
                "{NONE_RUNNING}, and no unit or syslog configuration would start one; \
                 add one, as under EXAMPLES in rlockout(8)"
            )),
        }
    }

    /// Whether the filter's configuration file still says what the filter read.
    fn check_file(&self, filter: &FilterInfo, settings: &Settings) -> Finding {
        let running = format!("a filter is running (pid {})", filter.pid);
        let Some(read) = &filter.configuration else {
            return Finding::ok(running);
        };
        let path = read.path.display();
        let now = match settings.configuration.clone().filter(|it| it.path == read.path) {
            None if !read.path.is_file() => None,
            None => settings::load(&["-check".into(), "-c".into(), read.path.clone().into()])
                .ok()
                .and_then(|(_, it)| it.configuration),
            given => given,
        };
        let Some(now) = now else {
            return Finding::warning(format!(
                "{running}, but cannot tell whether with the settings in {path}; \
                 run rlockout -c {path} -check"
            ));
        };
        if now.digest == read.digest {
            return Finding::ok(format!("{running}, with the settings in {path}"));
        }
        let fix = format!("run {}", self.reload_command(filter));
        Finding::failure(format!("{running}, but {path} has changed since it was read; {fix}"))
    }

    fn reload_command(&self, filter: &FilterInfo) -> String {
        match (&self.invocations[..], self.running.len()) {
            ([Invocation { kind: Kind::Unit { name, .. }, .. }], 1) => {
                format!("systemctl reload {}", name.trim_end_matches(".service"))
            }
            ([Invocation { kind: Kind::RcService { .. }, .. }], 1) => {
                "service rlockout reload".to_owned()
            }
            _ => format!("kill -HUP {}", filter.pid),
        }
    }

    /// Reports the given settings that no running filter has. A flag that is left out is not
    /// compared.
    fn check_flags(&self, settings: &Settings) -> Option<Finding> {
        let is_outdated = |filter: &FilterInfo| {
            let files = filter.configuration.as_ref().zip(settings.configuration.as_ref());
            files
                .is_some_and(|(read, given)| read.path == given.path && read.digest != given.digest)
        };
        // `check_file` has reported such a filter already.
        if self.running.iter().any(is_outdated) {
            return None;
        }
        let mut given = FilterInfo::new(settings, settings.firewall.as_ref()?);
        given.sources = sources_of(settings);
        let given = given.to_string();
        let nearest = self.running.iter().min_by_key(|it| lacked_by(it, &given).len())?;
        let lacked = Some(lacked_by(nearest, &given).join(", ")).filter(|it| !it.is_empty())?;
        // SIGHUP reads the file again, but not the command line.
        let restart = match &self.invocations[..] {
            [Invocation { kind: Kind::Unit { name, .. }, .. }] => {
                format!("run systemctl daemon-reload; systemctl restart {name}")
            }
            [Invocation { kind: Kind::RcService { .. }, .. }] => {
                "run service rlockout restart".to_owned()
            }
            _ => "restart what starts it".to_owned(),
        };
        let (pid, reload) = (nearest.pid, self.reload_command(nearest));
        Some(Finding::failure(format!(
            "the running filter (pid {pid}) has other settings than these: {lacked}; \
             put them on its command line and {restart}, or in its file and run {reload}"
        )))
    }

    /// Reports a blocked address that has gone on connecting within the last day. A running filter
    /// says itself whether that is a fault now.
    pub fn leak(&self) -> Option<Finding> {
        let age = (wall_clock() - self.summary.as_ref()?.last_leak?).max(0);
        let is_a_fault = age < RECENT_LEAK && self.running.is_empty();
        let grade = if is_a_fault { Grade::Failure } else { Grade::Warning };
        let text = format!(
            "a blocked address went on connecting {} ago; look for an earlier rule that lets it \
             in, a rule for another port, or a proxy (once mended, this passes after {})",
            brief(age),
            brief(RECENT_LEAK)
        );
        (age < DAY).then(|| Finding::new(grade, text).of_kind("leak"))
    }
}

/// The names of the settings in `given`, the text of a `FilterInfo`, that are not the default and that
/// the running filter does not have.
fn lacked_by<'a>(filter: &FilterInfo, given: &'a str) -> Vec<&'a str> {
    let default =
        FilterInfo { policy: Policy { cuts: true, ..Policy::default() }, ..FilterInfo::default() };
    let (known, mut names) = (format!("{default}service sshd\n{filter}"), Vec::new());
    for line in given.lines().filter(|line| known.lines().all(|it| it != *line)) {
        let name = match line.split(' ').next().unwrap_or(line) {
            "pid" | "file" | "source" | "verbose" | "narrate" => continue,
            "service" if filter.sources.is_empty() => continue,
            "name" => "ignore",
            "cut" => "spare",
            name => name,
        };
        if !names.contains(&name) {
            names.push(name);
        }
    }
    names
}

/// Why filters for this state file would not start. An invocation that is too faulty to name its
/// state file may be meant for this one.
fn refusals(invocations: &[Invocation], state: Option<&Path>) -> Vec<String> {
    let is_ours = |it: &Invocation| it.uses(state);
    let has_sound_one = invocations.iter().any(|it| is_ours(it) && it.refusal.is_none());
    // A package brings a unit and a configuration file, whether or not they are used.
    let may_be_unused = |it: &Invocation| {
        has_sound_one && matches!(it.kind, Kind::Unit { .. }) && it.flag_fault.is_none()
    };
    let counts = |it: &&Invocation| (is_ours(it) || it.settings.is_none()) && !may_be_unused(it);
    invocations.iter().filter(counts).filter_map(|it| it.refusal.clone()).collect()
}

fn is_missing(program: &Path) -> bool {
    program.is_absolute() && !program.is_file()
}

/// Only a syslog daemon starts a filter by itself. For the others, the finding says what to run.
fn would_start(invocation: &Invocation) -> Finding {
    let Invocation { path, program, kind, .. } = invocation;
    let file = path.display();
    let fault = match kind {
        _ if is_missing(program) => {
            format!(", and there is no {}; correct that path in {file}", program.display())
        }
        Kind::Syslog { .. } => {
            let Some(daemon) = stopped_daemon(path) else {
                let text = format!("{NONE_RUNNING} now, and {file} starts one when a line comes");
                return Finding::ok(text);
            };
            format!(", nor is {daemon}, which would start one by {file}; start {daemon}")
        }
        Kind::Unit { name, .. } => format!("; run systemctl enable --now {name}"),
        Kind::RcService { .. } => "; run service rlockout start".to_owned(),
        Kind::Script => format!("; start it with {file}"),
    };
    Finding::failure(format!("{NONE_RUNNING}{fault}"))
}

/// Whether syslogd pipes the same lines to a filter that the rc.d script feeds to another.
fn second_filter(invocations: &[Invocation]) -> Option<Finding> {
    invocations.iter().find(|it| matches!(it.kind, Kind::RcService { follows_auth_log: true }))?;
    let piped = invocations.iter().find(|it| match &it.kind {
        Kind::Syslog { selector: Some(selector) } => may_select(selector, "auth", INFO),
        _ => false,
    })?;
    Some(Finding::warning(format!(
        "{} starts a second filter on the lines that the rc.d script follows; \
         take that line out, or run service rlockout disable",
        piped.path.display()
    )))
}

fn sources_of(settings: &Settings) -> Vec<SourceStatus> {
    let status = |source: &settings::sources::Source| SourceStatus {
        id: 0,
        name: source.origin.to_string(),
        services: settings.selection_for(source).services().map(str::to_owned).collect(),
        fault: None,
    };
    settings.sources.iter().map(status).collect()
}

/// The daemon that reads this configuration, if it is sure not to be running. Only root is sure to
/// see every process.
fn stopped_daemon(configuration: &Path) -> Option<&'static str> {
    let daemon = match configuration.to_string_lossy() {
        path if path.contains("rsyslog") => "rsyslogd",
        path if path.contains("syslog-ng") => "syslog-ng",
        _ => "syslogd",
    };
    let processes = Tool::named("ps").run(&["-A", "-o", "comm="], "").ok()?;
    (sys::user_id() == 0 && !processes.contains(daemon)).then_some(daemon)
}
