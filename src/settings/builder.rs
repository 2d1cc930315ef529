//! Gathers settings one by one, and then makes the checks that need all of them.

use super::conflict::Conflict;
use super::lockout::Lockout;
use super::sources::Origin;
use super::values::{unprivileged_user, Settings};
use super::{programs, services};
use crate::base::event::GENERAL;
use crate::base::text::{number, shown};
use crate::base::time::{parse_positive_length, Millis};
use crate::firewall::target::{Firewall, Target};
use crate::firewall::tool::Tool;
use crate::ledger::policy::{
    add_limit, Limit, Policy, SHORTEST_PREFIX4, SHORTEST_PREFIX6, TRACKED_LIMIT,
};
use crate::rules::set::RuleSet;
use crate::sys;
use std::path::{Path, PathBuf};

const RUNG_LIMIT: usize = 64;

#[derive(Default)]
pub struct Builder {
    /// The parent has checked these settings, so nothing outside them is looked at.
    pub is_inherited: bool,
    pub lockout: Lockout,
    pub services: services::Services,
    target: Option<Target>,
    tool: Option<Tool>,
    notify: Option<Tool>,
    kills: bool,
    spares: bool,
    verbose: bool,
    is_collector: bool,
    policy: Policy,
    prefix6: Option<u8>,
    limits: Vec<Limit>,
    /// The inner None is `-state none`.
    state: Option<Option<PathBuf>>,
    user: Option<sys::User>,
}

fn parse_switch(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "yes" | "on" | "true" | "1" => Ok(true),
        "no" | "off" | "false" | "0" => Ok(false),
        _ => Err(format!("{} is not yes or no", shown(text))),
    }
}

fn parse_ladder(text: &str) -> Result<Vec<Millis>, String> {
    let rungs = text.split(',').map(|rung| parse_positive_length(rung.trim()));
    let rungs = rungs.collect::<Result<Vec<Millis>, String>>()?;
    if rungs.len() > RUNG_LIMIT || !rungs.is_sorted_by(|lower, higher| lower < higher) {
        return Err(format!(
            "each time must be longer than the one before, and there are at most {RUNG_LIMIT}"
        ));
    }
    Ok(rungs)
}

fn is_host_name(who: &str) -> bool {
    let last_label = who.trim_end_matches('.').rsplit('.').next().unwrap_or_default();
    who.len() <= 253
        && last_label.starts_with(|first: char| first.is_ascii_alphabetic())
        && who.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

impl Builder {
    /// Sets one setting, by its flag's name.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        match name {
            "tool" => self.tool = Some(Tool::parse(value)?),
            "notify" => self.notify = Some(self.lockout.helper(value)?),
            "kill" => self.kills = parse_switch(value)?,
            "spare" => self.spares = parse_switch(value)?,
            "trust" => self.policy.trust = parse_positive_length(value)?,
            "collector" => self.is_collector = parse_switch(value)?,
            "v" => self.verbose = parse_switch(value)?,
            "limit" => add_limit(&mut self.limits, value.parse()?)?,
            "ban" => self.policy.ladder = parse_ladder(value)?,
            "forget" => self.policy.forget = parse_positive_length(value)?,
            "ignore" => self.policy.ignored.push(value.parse()?),
            "prefix4" => self.policy.prefix4 = number(value, SHORTEST_PREFIX4..=32)?,
            "prefix6" => self.prefix6 = Some(number(value, SHORTEST_PREFIX6..=128)?),
            "max" => self.policy.max_tracked = number(value, 1..=TRACKED_LIMIT)?,
            "service" => value.split(',').try_for_each(|name| self.services.select(name.trim()))?,
            "tag" => self.services.set_tag(value)?,
            "user" if self.is_inherited => {}
            "user" => self.user = Some(unprivileged_user(value)?),
            "state" if value.is_empty() => return Err("give a file, or none".to_owned()),
            "state" => {
                self.state = Some((!value.eq_ignore_ascii_case("none")).then(|| value.into()))
            }
            _ => self.target = Some(Target::parse(name, value)?),
        }
        Ok(())
    }

    /// The directive `IGNORE` takes a host name too, which the flag does not.
    pub fn ignore(&mut self, who: &str) -> Result<(), String> {
        if !is_host_name(who) {
            return self.set("ignore", who);
        }
        self.policy.ignored_names.push(who.to_ascii_lowercase());
        Ok(())
    }

    /// Drops the file's value where a flag replaces it. Ignored addresses always add up.
    pub fn clear_for_flag(&mut self, name: &str) {
        match name {
            "limit" => self.limits.clear(),
            "service" => self.services.deselect_all(),
            "ban" => self.lockout.drop_jitter(),
            "kill" => self.spares = false,
            "spare" => self.kills = false,
            _ => {}
        }
    }

    /// `is_live` is true if the settings will change a firewall.
    pub fn finish(self, is_live: bool) -> Result<Settings, Conflict> {
        let verbose = self.verbose || (is_live && self.lockout.log.is_some());
        let mut policy = Policy { verbose, ..self.policy };
        if !self.limits.is_empty() {
            policy.limits = vec![(GENERAL, self.limits)];
        }
        if self.kills && self.spares {
            let cause = "-spare cannot work with -kill: one leaves every connection alone, \
                         the other ends all";
            return Err(Conflict::new(&["spare", "kill"], cause));
        }
        // A collector's lines tell of other hosts' connections.
        let sees_processes = is_live && !self.is_collector;
        policy.cuts = sees_processes && !self.spares;
        let (mut warnings, mut cautions) = Default::default();
        let first = self.lockout.pipe.clone().map_or(Origin::Stdin, Origin::Pipe);
        let (selection, sources) = self.services.finish(
            first,
            sees_processes,
            &mut policy,
            &mut warnings,
            &mut cautions,
        )?;
        let checks_programs = is_live && !self.is_inherited;
        if checks_programs {
            programs::check_programs(self.notify.as_ref(), &sources, &mut warnings)?;
        }
        self.lockout.complete(&mut policy)?;
        let target = match self.target {
            None => self.lockout.helpers(checks_programs)?.map(Target::Helpers),
            named => named,
        };
        let target = target.or(self.is_collector.then_some(Target::Absent));
        self.tool.iter().filter(|_| checks_programs).try_for_each(programs::check_tool)?;
        let takes_networks = !matches!(target, Some(Target::Recent(_)));
        policy.prefix6 = self.prefix6.unwrap_or(if takes_networks { policy.prefix6 } else { 128 });
        let prefixes = (policy.prefix4, policy.prefix6);
        let (tool, kills, cuts) = (self.tool, self.kills, policy.cuts);
        let firewall = target.map(|target| Firewall { target, tool, kills, cuts, prefixes });
        let has_ban_times =
            policy.has_ban_times() || selection.sets.iter().any(RuleSet::has_remote_decisions);
        firewall.iter().try_for_each(|firewall| check_firewall(firewall, has_ban_times))?;
        let default_state = || {
            Some(Path::new(sys::STATE_DIRECTORY).join(firewall.as_ref()?.target.name() + ".state"))
        };
        let state = self.state.unwrap_or_else(default_state);
        Ok(Settings {
            firewall,
            policy,
            selection,
            verbose: self.verbose,
            is_collector: self.is_collector,
            state,
            user: self.user,
            sources,
            notify: self.notify,
            configuration: None,
            log_file: self.lockout.log,
            replayed_files: Vec::new(),
            warnings,
            cautions,
            recipe: Default::default(),
        })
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
