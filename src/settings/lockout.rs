//! The directives that come from the lockout daemon's configuration file.

use super::conflict::Conflict;
use super::programs;
use crate::base::text::number;
use crate::base::time::{parse_length, parse_positive_length, Millis, DAY};
use crate::firewall::helpers::Helpers;
use crate::firewall::tool::Tool;
use crate::ledger::policy::Policy;
use std::path::PathBuf;

pub const KEYWORDS: [&str; 10] = [
    "FLUSH",
    "BLOCK",
    "UNBLOCK",
    "MAX_ARGS",
    "PIPE",
    "LOG",
    "LOCKOUT_MIN",
    "LOCKOUT_JITTER",
    "PENDING_MAX",
    "EXPIRE_INTERVAL",
];

/// lockout bans for three to five days.
const DEFAULT_BAN: Millis = 3 * DAY;
const DEFAULT_JITTER: Millis = 2 * DAY;
const DEFAULT_MAX_ARGUMENTS: usize = 100;

#[derive(Default)]
pub struct Lockout {
    /// The directory of the configuration file.
    pub directory: PathBuf,
    pub is_inherited: bool,
    pub pipe: Option<PathBuf>,
    pub log: Option<PathBuf>,
    flush: Option<Tool>,
    block: Option<Tool>,
    unblock: Option<Tool>,
    max_arguments: Option<usize>,
    least_ban: Option<Millis>,
    jitter: Option<Millis>,
    pending_max: Option<Millis>,
    expire_interval: Millis,
}

impl Lockout {
    pub fn set(&mut self, keyword: &str, value: &str) -> Result<(), String> {
        match keyword {
            _ if value.trim().is_empty() => return Err(format!("{keyword} needs a value")),
            "FLUSH" => self.flush = Some(self.helper(value)?),
            "BLOCK" => self.block = Some(self.helper(value)?),
            "UNBLOCK" => self.unblock = Some(self.helper(value)?),
            "MAX_ARGS" => self.max_arguments = Some(number(value, 1..=4096)?),
            "PIPE" => self.pipe = Some(value.into()),
            "LOG" => self.log = Some(value.into()),
            "LOCKOUT_MIN" => self.least_ban = Some(parse_positive_length(value)?),
            "LOCKOUT_JITTER" => self.jitter = Some(parse_length(value)?),
            "PENDING_MAX" => self.pending_max = Some(parse_positive_length(value)?),
            _ => self.expire_interval = parse_length(value)?,
        }
        Ok(())
    }

    /// A relative path starts from the configuration file's directory if the program is there,
    /// since syslogd's child works in `/`.
    pub fn helper(&self, command: &str) -> Result<Tool, String> {
        let mut tool = Tool::parse(command)?;
        let beside_the_file = self.directory.join(&tool.program);
        if tool.program.components().count() > 1 && !self.is_inherited && beside_the_file.exists() {
            tool.program = beside_the_file;
        }
        Ok(tool)
    }

    pub fn drop_jitter(&mut self) {
        self.jitter = None;
    }

    pub fn complete(&self, policy: &mut Policy) -> Result<(), Conflict> {
        (policy.pending_max, policy.sweep_interval) = (self.pending_max, self.expire_interval);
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
    pub fn helpers(&self, will_run: bool) -> Result<Option<Helpers>, Conflict> {
        let all: [(&'static [&'static str], &Option<Tool>); 3] =
            [(&["flush"], &self.flush), (&["block"], &self.block), (&["unblock"], &self.unblock)];
        for (setting, tool) in all.into_iter().filter(|_| will_run) {
            let checked = tool.iter().try_for_each(programs::check_helper);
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
