//! Whether a filter runs or would be started, and whether it runs with the settings that are checked.

use super::services::{may_select, INFO};
use crate::base::time::{brief, wall_clock, Millis, DAY, MINUTE};
use crate::firewall::inspection::{Finding, Grade};
use crate::firewall::tool::Tool;
use crate::ledger::policy::Policy;
use crate::owner::client;
use crate::owner::profile::Profile;
use crate::reader::sources::SourceStatus;
use crate::settings::starters::{self, Kind, Starter};
use crate::settings::values::Settings;
use crate::settings::{self};
use crate::state::format::{self, Summary};
use crate::state::journal;
use crate::sys;
use std::path::{Path, PathBuf};

/// A leak that is younger than this is taken to be still there.
const FRESH_LEAK: Millis = 5 * MINUTE;

/// All that is known of the filters that share one state file.
#[derive(Default)]
pub struct Filters {
    pub running: Vec<Profile>,
    pub starters: Vec<Starter>,
    /// None if there is no state to ask.
    pub summary: Option<Summary>,
}

impl Filters {
    pub fn ask(settings: &Settings, findings: &mut Vec<Finding>) -> Self {
        let Some(state) = &settings.state else {
            findings.push(Finding::new(
                Grade::Warning,
                "cannot tell whether a filter is running or gets lines; give it a state file",
            ));
            return Self::default();
        };
        let (running, known) = match client::ask_for_status(state) {
            Ok(Some((running, text))) => (running, format::read(&text[..], &settings.policy).ok()),
            Ok(None) => (Vec::new(), journal::read(state, &settings.policy).ok().flatten()),
            Err(error) => {
                let fix = if sys::user_id() == 0 { "restart it" } else { "run -check as root" };
                findings.push(Finding::new(Grade::Failure, format!("{}; {fix}", error.message)));
                return Self::default();
            }
        };
        let starters = starters::find();
        let duplicate = second_reader(&starters.found);
        let starters = starters.for_state(state);
        findings.extend(duplicate.filter(|_| !starters.found.is_empty()));
        let summary = Some(known.map(|it| it.summary).unwrap_or_default());
        let filters = Self { running, starters: starters.found, summary };
        if filters.running.is_empty() {
            findings.push(filters.start(&starters.unreadable));
        } else {
            findings.extend(filters.running.iter().map(|it| filters.freshness(it, settings)));
            findings.extend(filters.difference(settings));
        }
        filters
    }

    /// Those of the running filters, or else those that a filter would have.
    pub fn sources(&self, settings: &Settings) -> Vec<SourceStatus> {
        let running: Vec<SourceStatus> =
            self.running.iter().flat_map(|it| it.sources.clone()).collect();
        if running.is_empty() {
            sources_of(settings)
        } else {
            running
        }
    }

    /// When none is running.
    fn start(&self, unreadable: &[PathBuf]) -> Finding {
        let is_missing = |program: &Path| program.is_absolute() && !program.is_file();
        let likeliest = self
            .starters
            .iter()
            .min_by_key(|it| (is_missing(&it.program), !matches!(it.kind, Kind::Syslog { .. })));
        let (grade, text) = match (likeliest, unreadable.first()) {
            (Some(Starter { path, program, .. }), _) if is_missing(program) => (Grade::Failure, format!(", and there is no {}; correct that path in {}", program.display(), path.display())),
            (Some(Starter { path, kind: Kind::Syslog { .. }, .. }), _) => match stopped_daemon(path) {
                Some(daemon) => (Grade::Failure, format!(", nor is {daemon}, which would start one by {}; start {daemon}", path.display())),
                None => (Grade::Ok, format!(" now, and {} starts one when a line comes", path.display())),
            },
            (Some(Starter { kind: Kind::Unit { name, .. }, .. }), _) => (Grade::Failure, format!("; run systemctl enable --now {name}")),
            (Some(Starter { kind: Kind::RcService { .. }, .. }), _) => (Grade::Failure, "; run service rlockout start".to_owned()),
            (Some(Starter { path, .. }), _) => (Grade::Failure, format!("; start it with {}", path.display())),
            (None, Some(path)) => (Grade::Warning, format!(", and cannot tell whether {} would start one; look at that file as root", path.display())),
            (None, None) => (Grade::Failure, ", and no unit or syslog configuration would start one; add one, as under EXAMPLES in rlockout(8)".to_owned()),
        };
        Finding::new(grade, format!("no filter is running{text}"))
    }

    /// Whether the filter's configuration file still says what the filter read.
    fn freshness(&self, filter: &Profile, settings: &Settings) -> Finding {
        let running = format!("a filter is running (pid {})", filter.pid);
        let Some(read) = &filter.configuration else {
            return Finding::new(Grade::Ok, running);
        };
        let path = read.path.display();
        let now = match settings.configuration.clone().filter(|it| it.path == read.path) {
            None if !read.path.is_file() => None,
            None => settings::load(&["-check".into(), "-c".into(), read.path.clone().into()])
                .ok()
                .and_then(|(_, it)| it.configuration),
            given => given,
        };
        match now {
            Some(now) => Finding::judge(
                now.digest == read.digest,
                format!("{running}, with the settings in {path}"),
                format!("{running}, but {path} has changed since it was read; run {}", self.reload(filter)),
            ),
            None => Finding::new(Grade::Warning, format!("{running}, but cannot tell whether with the settings in {path}; run rlockout -c {path} -check")),
        }
    }

    fn reload(&self, filter: &Profile) -> String {
        match (&self.starters[..], self.running.len()) {
            ([Starter { kind: Kind::Unit { name, .. }, .. }], 1) => {
                format!("systemctl reload {}", name.trim_end_matches(".service"))
            }
            ([Starter { kind: Kind::RcService { .. }, .. }], 1) => {
                "service rlockout reload".to_owned()
            }
            _ => format!("kill -HUP {}", filter.pid),
        }
    }

    /// What was asked for and no running filter has. A flag that is left out asks for nothing.
    fn difference(&self, settings: &Settings) -> Option<Finding> {
        let read_earlier = |filter: &Profile| match (&filter.configuration, &settings.configuration)
        {
            (Some(read), Some(given)) => read.path == given.path && read.digest != given.digest,
            _ => false,
        };
        if self.running.iter().any(read_earlier) {
            return None;
        }
        let mut given = Profile::new(settings, settings.firewall.as_ref()?);
        given.sources = sources_of(settings);
        let usual =
            Profile { policy: Policy { cuts: true, ..Policy::default() }, ..Profile::default() };
        let (given, usual) = (given.to_string(), format!("{usual}service sshd\n"));
        let has = |text: &str, line: &str| text.lines().any(|it| it == line);
        let lacked_by = |filter: &Profile| {
            let (running, mut names) = (filter.to_string(), Vec::new());
            for line in given.lines().filter(|line| !has(&usual, line) && !has(&running, line)) {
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
        };
        let nearest = self.running.iter().min_by_key(|filter| lacked_by(filter).len())?;
        let lacked = Some(lacked_by(nearest).join(", ")).filter(|it| !it.is_empty())?;
        // SIGHUP reads the file again, but not the command line.
        let restart = match &self.starters[..] {
            [Starter { kind: Kind::Unit { name, .. }, .. }] => {
                format!("run systemctl daemon-reload; systemctl restart {name}")
            }
            [Starter { kind: Kind::RcService { .. }, .. }] => {
                "run service rlockout restart".to_owned()
            }
            _ => "restart what starts it".to_owned(),
        };
        Some(Finding::new(Grade::Failure, format!("the running filter (pid {}) has other settings than these: {lacked}; put them on its command line and {restart}, or in its file and run {}", nearest.pid, self.reload(nearest))))
    }

    pub fn leak(&self) -> Option<Finding> {
        let age = (wall_clock() - self.summary.as_ref()?.last_leak?).max(0);
        let grade = if age < FRESH_LEAK { Grade::Failure } else { Grade::Warning };
        (age < DAY).then(|| Finding::new(grade, format!(
            "a blocked address went on connecting {} ago; look for an earlier rule that lets it in, a rule for another port, or a proxy (once mended, this passes after {})",
            brief(age), brief(FRESH_LEAK)
        )))
    }
}

/// Whether syslogd pipes the same lines to a filter that the rc.d script feeds to another.
fn second_reader(starters: &[Starter]) -> Option<Finding> {
    starters.iter().find(|it| matches!(it.kind, Kind::RcService { follows_auth_log: true }))?;
    let piped = starters.iter().find(|it| match &it.kind {
        Kind::Syslog { selector: Some(selector) } => may_select(selector, "auth", INFO),
        _ => false,
    })?;
    Some(Finding::new(Grade::Warning, format!("{} starts a second filter on the lines that the rc.d script follows; take that line out, or run service rlockout disable", piped.path.display())))
}

pub fn sources_of(settings: &Settings) -> Vec<SourceStatus> {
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
