//! Gathers settings one by one, and then makes the checks that need all of them.

use super::services::Services;
use super::sources::Origin;
use super::{table, Settings};
use crate::base::event::GENERAL;
use crate::base::time::{Millis, DAY};
use crate::firewall::helpers::Helpers;
use crate::firewall::target::{Firewall, Target};
use crate::firewall::tool::Tool;
use crate::ledger::policy::{Limit, Policy};
use crate::rules::set::RuleSet;
use crate::sys;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// lockout bans for three to five days.
const DEFAULT_BAN: Millis = 3 * DAY;
const DEFAULT_JITTER: Millis = 2 * DAY;
const DEFAULT_MAX_ARGUMENTS: usize = 100;

/// Settings that cannot be used together, or that need another.
pub struct Conflict {
    /// The settings at fault, by their names in the table. The error names the line of the first
    /// that the file sets.
    pub settings: &'static [&'static str],
    pub cause: String,
}

impl Conflict {
    pub fn new(settings: &'static [&'static str], cause: impl Into<String>) -> Self {
        debug_assert!(settings.iter().all(|name| table::find_directive(name).is_some()));
        Self { settings, cause: cause.into() }
    }
}

/// A setting that depends on no other goes straight into `settings`. The rest wait beside it.
#[derive(Default)]
pub struct Builder {
    pub settings: Settings,
    /// The files as the parent has read them, if it has already checked these settings.
    pub inherited_files: Option<std::vec::IntoIter<Vec<u8>>>,
    /// The directory of the configuration file.
    pub directory: PathBuf,
    pub lockout: Lockout,
    pub services: Services,
    pub target: Option<Target>,
    pub tool: Option<Tool>,
    pub kills: bool,
    pub spares: bool,
    pub prefix6: Option<u8>,
    pub limits: Vec<Limit>,
    /// The inner None is `-state none`.
    pub state: Option<Option<PathBuf>>,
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

    pub fn finish(self) -> Result<Settings, Conflict> {
        let is_live = self.settings.recipe.is_live;
        let checks_programs = is_live && !self.is_inherited();
        let Self { mut settings, lockout, tool, kills, .. } = self;
        if kills && self.spares {
            let cause = "-spare cannot work with -kill: one leaves every connection alone, \
                         the other ends all";
            return Err(Conflict::new(&["spare", "kill"], cause));
        }
        settings.policy.verbose = settings.verbose || (is_live && settings.log_file.is_some());
        if !self.limits.is_empty() {
            settings.policy.limits = vec![(GENERAL, self.limits)];
        }
        // A collector's lines tell of other hosts' connections.
        let sees_processes = is_live && !settings.is_collector;
        settings.policy.cuts = sees_processes && !self.spares;
        let first = lockout.pipe.clone().map_or(Origin::Stdin, Origin::Pipe);
        let Settings { policy, warnings, cautions, .. } = &mut settings;
        (settings.selection, settings.sources) =
            self.services.finish(first, sees_processes, policy, warnings, cautions)?;
        if checks_programs {
            check_commands(&mut settings)?;
        }
        let policy = &mut settings.policy;
        lockout.complete(policy)?;
        let target = match self.target {
            None => lockout.helpers(checks_programs)?.map(Target::Helpers),
            named => named,
        };
        let target = target.or(settings.is_collector.then_some(Target::Absent));
        tool.iter().filter(|_| checks_programs).try_for_each(check_tool)?;
        let takes_networks = !matches!(target, Some(Target::Recent(_)));
        policy.prefix6 = self.prefix6.unwrap_or(if takes_networks { policy.prefix6 } else { 128 });
        let (prefixes, cuts) = ((policy.prefix4, policy.prefix6), policy.cuts);
        let firewall = target.map(|target| Firewall { target, tool, kills, cuts, prefixes });
        let has_ban_times = policy.has_ban_times()
            || settings.selection.sets.iter().any(RuleSet::has_remote_decisions);
        firewall.iter().try_for_each(|firewall| check_firewall(firewall, has_ban_times))?;
        let default_state = || {
            Some(Path::new(sys::STATE_DIRECTORY).join(firewall.as_ref()?.target.name() + ".state"))
        };
        let state = self.state.unwrap_or_else(default_state);
        Ok(Settings { firewall, state, ..settings })
    }
}

fn check_firewall(firewall: &Firewall, has_ban_times: bool) -> Result<(), Conflict> {
    let (settings, cause): (&[&str], &str) = match &firewall.target {
        Target::IpfwRule(_) if has_ban_times => (
            &["ipfw", "ban", "lockout_min", "limit"],
            "a ban time cannot work with -ipfw RULE, since ipfw deletes all rules \
             of a number together: use -ipfwtbl",
        ),
        Target::Helpers(helpers) if helpers.unblock.is_none() && has_ban_times => {
            (&["block"], "a ban time cannot work without an UNBLOCK helper to end it")
        }
        target if firewall.kills && !target.can_kill() => (
            &["kill", "ipfw", "ipfwtbl", "npf"],
            "-kill cannot work with this firewall, which cannot end one address's connections: \
             put the rule that drops before those that keep state",
        ),
        Target::Recent(_) if firewall.prefixes != (32, 128) => (
            &["recent", "prefix4", "prefix6"],
            "a prefix cannot work with -recent, whose lists hold only single addresses",
        ),
        Target::Recent(_) | Target::Helpers(_) if firewall.tool.is_some() => (
            &["tool", "recent"],
            "-tool cannot work with -recent or helpers, which run no firewall program",
        ),
        _ => return Ok(()),
    };
    Err(Conflict::new(settings, cause))
}

/// What the directives of the lockout daemon have set.
#[derive(Default)]
pub struct Lockout {
    pub pipe: Option<PathBuf>,
    pub flush: Option<Tool>,
    pub block: Option<Tool>,
    pub unblock: Option<Tool>,
    pub max_arguments: Option<usize>,
    pub least_ban: Option<Millis>,
    pub jitter: Option<Millis>,
}

impl Lockout {
    fn complete(&self, policy: &mut Policy) -> Result<(), Conflict> {
        policy.jitter = self.jitter.unwrap_or(0);
        if policy.ladder.is_empty() {
            policy.ladder.extend(self.least_ban);
        }
        if !policy.has_ban_times() && (self.unblock.is_some() || self.jitter.is_some()) {
            (policy.ladder, policy.jitter) =
                (vec![DEFAULT_BAN], self.jitter.unwrap_or(DEFAULT_JITTER));
        }
        if self.block.is_none() && (self.flush.is_some() || self.unblock.is_some()) {
            let cause = "FLUSH and UNBLOCK need a BLOCK helper";
            return Err(Conflict::new(&["unblock", "flush"], cause));
        }
        Ok(())
    }

    /// Helpers that `will_run` must exist, and be safe from other users.
    fn helpers(&self, will_run: bool) -> Result<Option<Helpers>, Conflict> {
        let all: [(&'static [&'static str], &Option<Tool>); 3] =
            [(&["flush"], &self.flush), (&["block"], &self.block), (&["unblock"], &self.unblock)];
        for (setting, tool) in all.into_iter().filter(|_| will_run) {
            let checked = tool.iter().try_for_each(check_helper);
            checked.map_err(|cause| Conflict::new(setting, cause))?;
        }
        Ok(self.block.clone().map(|block| Helpers {
            flush: self.flush.clone(),
            block,
            unblock: self.unblock.clone(),
            max_arguments: self.max_arguments.unwrap_or(DEFAULT_MAX_ARGUMENTS),
        }))
    }
}

/// A missing tool is no error, since it is looked up and checked again at each call.
fn check_tool(tool: &Tool) -> Result<(), Conflict> {
    let checked = tool.path().map_or(Ok(()), |path| tool.check_permissions(&path));
    checked.map_err(|cause| Conflict::new(&["tool"], cause))
}

fn check_helper(tool: &Tool) -> Result<(), String> {
    let name = tool.program.display();
    let path = tool.path().ok_or_else(|| format!("{name}: there is no such helper"))?;
    let metadata = path.metadata().map_err(|cause| format!("{name}: {cause}"))?;
    if metadata.permissions().mode() & 0o111 == 0 {
        return Err(format!("{name}: it is not executable: chmod +x {name}"));
    }
    tool.check_permissions(&path)
}

/// Checks the programs of `NOTIFY` and `FOLLOW`. A missing one is only a warning: blocking goes on
/// without it, and it is looked up again each time that it is started.
fn check_commands(settings: &mut Settings) -> Result<(), Conflict> {
    let Settings { notify, sources, warnings, .. } = settings;
    let followed = sources.iter().filter_map(|source| match &source.origin {
        Origin::Command(tool) => Some((&["follow"], tool)),
        _ => None,
    });
    for (setting, tool) in notify.iter().map(|tool| (&["notify"], tool)).chain(followed) {
        match tool.path() {
            Some(path) => {
                tool.check_permissions(&path).map_err(|cause| Conflict::new(setting, cause))?
            }
            None => warnings.push(format!(
                "{}: {} is not installed",
                setting[0].to_ascii_uppercase(),
                tool.program.display()
            )),
        }
    }
    Ok(())
}
