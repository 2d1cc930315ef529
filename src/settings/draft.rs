//! Settings as they are gathered one by one, and the checks that need all of them.

use super::{services, Settings};
use crate::firewall::target::{self, Firewall, Target};
use crate::firewall::tool::Tool;
use crate::ledger::policy::{Limit, Policy};
use crate::text::shown;
use std::ops::RangeInclusive;

const LIMITS_LIMIT: usize = 16;

#[derive(Default)]
pub struct Draft {
    target: Option<Target>,
    tool: Option<Tool>,
    kills: bool,
    verbose: bool,
    policy: Policy,
    limits: Vec<Limit>,
    services: services::Choice,
}

fn number<T: std::str::FromStr + PartialOrd + std::fmt::Display>(
    text: &str,
    range: RangeInclusive<T>,
) -> Result<T, String> {
    let value = text.parse().ok().filter(|value| range.contains(value));
    value.ok_or_else(|| {
        format!("{} is not a number from {} to {}", shown(text), range.start(), range.end())
    })
}

impl Draft {
    /// `name` is the flag's.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        match name {
            "tool" => self.tool = Some(Tool::parse(value)?),
            "kill" => self.kills = true,
            "v" => self.verbose = true,
            "limit" if self.limits.len() == LIMITS_LIMIT => {
                return Err(format!("at most {LIMITS_LIMIT} limits can be given"))
            }
            "limit" => self.limits.push(value.parse()?),
            "ignore" => self.policy.ignored.push(value.parse()?),
            "prefix4" => self.policy.prefix4 = number(value, 8..=32)?,
            "prefix6" => self.policy.prefix6 = number(value, 16..=128)?,
            "max" => self.policy.max_tracked = number(value, 1..=1 << 24)?,
            "service" => value.split(',').try_for_each(|name| self.services.select(name.trim()))?,
            "tag" => self.services.set_tag(value)?,
            "state" => {}
            _ if target::FLAGS.contains(&name) => self.target = Some(Target::parse(name, value)?),
            _ => return Err("is not a setting".to_owned()),
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Settings, String> {
        let mut policy = Policy { narrate: self.verbose, ..self.policy };
        if !self.limits.is_empty() {
            policy.limits = vec![self.limits];
        }
        if let Some(target) = &self.target {
            if self.kills && !target.can_kill() {
                return Err("-kill cannot work with ipfw or NPF, which cannot end one address's connections: put the rule that drops before those that keep state".to_owned());
            }
            if policy.has_ban_times() && !target.can_remove() {
                return Err("a ban time cannot work with -ipfw RULE, since ipfw deletes all rules of a number together: use -ipfwtbl".to_owned());
            }
        }
        let mut warnings = Vec::new();
        let selection = self.services.finish(&mut warnings)?;
        let prefixes = (policy.prefix4, policy.prefix6);
        let firewall = self.target.map(|target| Firewall {
            target,
            tool: self.tool,
            kills: self.kills,
            prefixes,
        });
        Ok(Settings { firewall, policy, selection, verbose: self.verbose, warnings })
    }
}
