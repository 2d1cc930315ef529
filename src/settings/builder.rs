//! Gathers settings one by one, and then makes the checks that need all of them.

use super::services::Services;
use super::sources::Origin;
use super::table::{self, CONFLICTS};
use super::Settings;
use crate::base::event::GENERAL;
use crate::base::time::{Millis, DAY};
use crate::firewall::helpers::Helpers;
use crate::firewall::target::{Firewall, Target};
use crate::firewall::tool::Tool;
use crate::ledger::policy::Limit;
use crate::rules::set::RuleSet;
use crate::sys;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// lockout bans for three to five days.
const DEFAULT_BAN: Millis = 3 * DAY;
const DEFAULT_JITTER: Millis = 2 * DAY;
const DEFAULT_MAX_ARGUMENTS: usize = 100;
const HELPERS: [&str; 3] = ["flush", "block", "unblock"];

/// Settings that cannot be used together, or that need another.
pub struct Conflict {
    /// The settings at fault, by their names in the table. The error names the line of the first
    /// that the file sets.
    pub settings: Vec<&'static str>,
    pub cause: String,
}

impl Conflict {
    pub fn new(settings: &[&'static str], cause: impl Into<String>) -> Self {
        debug_assert!(settings.iter().all(|name| table::find_directive(name).is_some()));
        Self { settings: settings.to_vec(), cause: cause.into() }
    }
}

/// A setting that depends on no other goes straight into `settings`. The rest wait beside it.
#[derive(Default)]
pub struct Builder {
    pub settings: Settings,
    /// See `settings::build`.
    pub is_live: bool,
    /// The files as the parent has read them, if it has already checked these settings.
    pub inherited_files: Option<std::vec::IntoIter<String>>,
    /// The directory of the configuration file, and the line of it that is being read.
    pub directory: PathBuf,
    pub line: usize,
    pub services: Services,
    pub target: Option<Target>,
    pub tool: Option<Tool>,
    pub kills: bool,
    pub spares: bool,
    pub prefix6: Option<u8>,
    pub limits: Vec<Limit>,
    /// The inner None is `-state none`.
    pub state: Option<Option<PathBuf>>,
    // The directives of the lockout daemon set these.
    pub pipe: Option<PathBuf>,
    pub flush: Option<Tool>,
    pub block: Option<Tool>,
    pub unblock: Option<Tool>,
    pub max_arguments: Option<usize>,
    pub least_ban: Option<Millis>,
    pub jitter: Option<Millis>,
}

impl Builder {
    /// If true, no file, user or program may be looked at.
    pub fn is_inherited(&self) -> bool {
        self.inherited_files.is_some()
    }

    /// A relative path starts from the configuration file's directory if the program is there,
    /// since syslogd's child works in `/`.
    pub fn helper(&self, command: &str) -> Result<Tool, String> {
        let mut tool = Tool::parse(command)?;
        let beside_the_file = self.directory.join(&tool.program);
        if tool.program.components().count() > 1 && !self.is_inherited() && beside_the_file.exists()
        {
            tool.program = beside_the_file;
        }
        Ok(tool)
    }

    pub fn has_ban_times(&self) -> bool {
        let Settings { policy, selection, .. } = &self.settings;
        policy.has_ban_times() || selection.sets.iter().any(RuleSet::has_remote_decisions)
    }

    pub fn finish(mut self) -> Result<Settings, Conflict> {
        self.choose_target();
        self.complete_policy()?;
        if self.is_live && !self.is_inherited() {
            self.check_programs()?;
        }
        if let Some((settings, _, cause)) = CONFLICTS.iter().find(|(_, holds, _)| holds(&self)) {
            return Err(Conflict::new(settings, *cause));
        }
        let Self { settings, target, tool, kills, state, .. } = self;
        let default_state =
            || Some(Path::new(sys::STATE_DIRECTORY).join(target.as_ref()?.name() + ".state"));
        let (state, policy) = (state.unwrap_or_else(default_state), &settings.policy);
        let (prefixes, cuts) = ((policy.prefix4, policy.prefix6), policy.cuts);
        let firewall = target.map(|target| Firewall { target, tool, kills, cuts, prefixes });
        Ok(Settings { firewall, state, ..settings })
    }

    fn choose_target(&mut self) {
        let helpers = self.block.clone().map(|block| Helpers {
            flush: self.flush.clone(),
            block,
            unblock: self.unblock.clone(),
            max_arguments: self.max_arguments.unwrap_or(DEFAULT_MAX_ARGUMENTS),
        });
        let absent = self.settings.is_collector.then_some(Target::Absent);
        self.target = self.target.take().or(helpers.map(Target::Helpers)).or(absent);
    }

    fn complete_policy(&mut self) -> Result<(), Conflict> {
        let (settings, is_live) = (&mut self.settings, self.is_live);
        let Settings { policy, warnings, cautions, .. } = settings;
        policy.verbose = settings.verbose || (is_live && settings.log_file.is_some());
        if !self.limits.is_empty() {
            policy.limits = vec![(GENERAL, self.limits.clone())];
        }
        // A collector's lines tell of other hosts' connections.
        let sees_processes = is_live && !settings.is_collector;
        policy.cuts = sees_processes && !self.spares;
        let takes_networks = !matches!(self.target, Some(Target::Recent(_)));
        policy.prefix6 = self.prefix6.unwrap_or(if takes_networks { policy.prefix6 } else { 128 });
        let first = self.pipe.take().map_or(Origin::Stdin, Origin::Pipe);
        let services = std::mem::take(&mut self.services);
        (settings.selection, settings.sources) =
            services.finish(first, sees_processes, policy, warnings, cautions)?;
        policy.jitter = self.jitter.unwrap_or(0);
        if policy.ladder.is_empty() {
            policy.ladder.extend(self.least_ban);
        }
        if !policy.has_ban_times() && (self.unblock.is_some() || self.jitter.is_some()) {
            (policy.ladder, policy.jitter) =
                (vec![DEFAULT_BAN], self.jitter.unwrap_or(DEFAULT_JITTER));
        }
        Ok(())
    }

    /// Refuses a program that another user could change, and a helper that cannot be run.
    fn check_programs(&mut self) -> Result<(), Conflict> {
        let Settings { notify, sources, warnings, .. } = &mut self.settings;
        let mut programs = vec![("notify", notify.as_ref())];
        for source in sources.iter() {
            if let Origin::Command(tool) = &source.origin {
                programs.push(("follow", Some(tool)));
            }
        }
        if let Some(Target::Helpers(Helpers { flush, block, unblock, .. })) = &self.target {
            programs.extend([("flush", flush.as_ref()), ("block", Some(block))]);
            programs.push(("unblock", unblock.as_ref()));
        }
        programs.push(("tool", self.tool.as_ref()));
        for (setting, tool) in programs.into_iter().filter_map(|it| Some((it.0, it.1?))) {
            let (name, is_helper) = (tool.program.display(), HELPERS.contains(&setting));
            let checked = match tool.path() {
                Some(path)
                    if is_helper && path.metadata().is_ok_and(|it| it.mode() & 0o111 == 0) =>
                {
                    Err(format!("{name}: it is not executable: chmod +x {name}"))
                }
                Some(path) => tool.check_permissions(&path),
                None if is_helper => Err(format!("{name}: there is no such helper")),
                // The others are looked up and checked again each time that they are run, and
                // blocking goes on without a `NOTIFY` or a `FOLLOW`.
                None => {
                    let warning =
                        format!("{}: {name} is not installed", setting.to_ascii_uppercase());
                    warnings.extend((setting != "tool").then_some(warning));
                    Ok(())
                }
            };
            checked.map_err(|cause| Conflict::new(&[setting], cause))?;
        }
        Ok(())
    }
}
