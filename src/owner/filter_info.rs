//! The settings of one filter that the owner needs, and the text in which they cross the socket.

use crate::base::event::rule_name;
use crate::base::fault::Fault;
use crate::base::time::{Millis, LONGEST};
use crate::firewall::target::Firewall;
use crate::ledger::policy::{Limit, Policy, SHORTEST_PREFIX4, SHORTEST_PREFIX6, TRACKED_LIMIT};
use crate::reader::SourceStatus;
use crate::settings::{Cautions, Configuration, Settings};
use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FilterInfo {
    pub policy: Policy,
    /// The table's name and back end, such as `lockout.nft`.
    pub firewall: String,
    pub verbose: bool,
    pub kills: bool,
    pub is_collector: bool,
    pub has_log_file: bool,
    pub notifies: bool,
    pub pid: u32,
    pub configuration: Option<Configuration>,
    pub sources: Vec<SourceStatus>,
    pub cautions: Cautions,
    /// What is wrong with its sources and readers.
    pub faults: Vec<Fault>,
}

impl FilterInfo {
    pub fn new(settings: &Settings, firewall: &Firewall) -> Self {
        Self {
            policy: settings.policy.clone(),
            firewall: firewall.target.name(),
            verbose: settings.verbose,
            kills: firewall.kills,
            is_collector: settings.is_collector,
            has_log_file: settings.log_file.is_some(),
            notifies: settings.notify.is_some(),
            pid: std::process::id(),
            configuration: settings.configuration.clone(),
            sources: Vec::new(),
            cautions: settings.cautions.clone(),
            faults: Vec::new(),
        }
    }

    /// An unknown line is skipped, since it may come from a later release.
    pub fn parse(text: &str) -> Option<Self> {
        let mut info = Self::default();
        info.policy.limits.clear();
        text.lines().try_for_each(|line| info.read_line(Fields(line)))?;
        Some(info)
    }

    fn read_line(&mut self, mut fields: Fields<'_>) -> Option<()> {
        let policy = &mut self.policy;
        match fields.word()? {
            "firewall" => self.firewall = fields.0.to_owned(),
            "verbose" => self.verbose = fields.value()?,
            "kill" => self.kills = fields.value()?,
            "collector" => self.is_collector = fields.value()?,
            "log" => self.has_log_file = fields.value()?,
            "notify" => self.notifies = fields.value()?,
            "pid" => self.pid = fields.value()?,
            "file" => {
                self.configuration =
                    Some(Configuration { digest: fields.value()?, path: fields.0.into() })
            }
            "source" => {
                let (id, name) = (fields.value()?, fields.0.to_owned());
                self.sources.push(SourceStatus { id, name, services: Vec::new(), fault: None });
            }
            "service" => self.sources.last_mut()?.services.push(fields.word()?.to_owned()),
            "fault" => self.sources.last_mut()?.fault = Some(fields.0.to_owned()),
            "caution" => self.cautions.0.push(fields.0.to_owned()),
            "wrong" => self.faults.push(Fault::from_line(fields.0)?),
            "narrate" => policy.verbose = fields.value()?,
            "limit" => {
                let (group, count) = (fields.value()?, fields.value()?);
                let (window, ban) = (fields.length()?, fields.optional_length()?);
                if policy.limits.last().is_none_or(|(last, _)| *last != group) {
                    policy.limits.push((group, Vec::new()));
                }
                policy.limits.last_mut()?.1.push(Limit { count, window, ban });
            }
            "threshold" => {
                let count = fields.value()?;
                policy.thresholds.push((rule_name(fields.0)?, count));
            }
            "ban" => policy.ladder.push(fields.length()?),
            "jitter" => policy.jitter = fields.length()?,
            "forget" => policy.forget = fields.length()?,
            "pending" => policy.pending_max = fields.optional_length()?,
            "sweep" => policy.sweep_interval = fields.length()?,
            "prefix4" => policy.prefix4 = fields.within(SHORTEST_PREFIX4..=32)?,
            "prefix6" => policy.prefix6 = fields.within(SHORTEST_PREFIX6..=128)?,
            "max" => policy.max_tracked = fields.within(0..=TRACKED_LIMIT)?,
            "trust" => policy.trust = fields.length()?,
            "cut" => policy.cuts = fields.value()?,
            "name" => policy.ignored_names.push(fields.word()?.to_owned()),
            "ignore" => policy.ignored.push(fields.value()?),
            _ => {}
        }
        Some(())
    }
}

/// What is left of a line. A field that may hold spaces comes last, and is all of that.
struct Fields<'a>(&'a str);

impl<'a> Fields<'a> {
    fn word(&mut self) -> Option<&'a str> {
        let word;
        (word, self.0) = self.0.split_once(' ').unwrap_or((self.0, ""));
        Some(word).filter(|word| !word.is_empty())
    }

    fn value<T: FromStr>(&mut self) -> Option<T> {
        self.word()?.parse().ok()
    }

    fn within<T: FromStr + PartialOrd>(&mut self, range: RangeInclusive<T>) -> Option<T> {
        self.value().filter(|value| range.contains(value))
    }

    fn length(&mut self) -> Option<Millis> {
        self.within(0..=LONGEST)
    }

    /// Reads a length of time for which 0 stands for none.
    fn optional_length(&mut self) -> Option<Option<Millis>> {
        self.length().map(|length| (length > 0).then_some(length))
    }
}

impl fmt::Display for FilterInfo {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The patterns have no `..`, so that a new setting cannot be left out here.
        let Self {
            policy,
            firewall,
            verbose,
            kills,
            is_collector,
            has_log_file,
            notifies,
            pid,
            configuration,
            sources,
            cautions,
            faults,
        } = self;
        let Policy {
            filter: _,
            limits,
            thresholds,
            pending_max,
            sweep_interval,
            ladder,
            jitter,
            forget,
            trust,
            ignored,
            ignored_names,
            cuts,
            prefix4,
            prefix6,
            max_tracked,
            verbose: reports_counts,
        } = policy;
        let pending = pending_max.unwrap_or(0);
        writeln!(out, "firewall {firewall}\nverbose {verbose}\nkill {kills}\npid {pid}")?;
        writeln!(out, "collector {is_collector}\nlog {has_log_file}\nnotify {notifies}")?;
        writeln!(out, "jitter {jitter}\nforget {forget}\npending {pending}\ntrust {trust}")?;
        writeln!(out, "prefix4 {prefix4}\nprefix6 {prefix6}\nmax {max_tracked}\ncut {cuts}")?;
        writeln!(out, "sweep {sweep_interval}\nnarrate {reports_counts}")?;
        if let Some(Configuration { path, digest }) = configuration {
            writeln!(out, "file {digest} {}", path.display().to_string().replace('\n', "?"))?;
        }
        for SourceStatus { id, name, services, fault } in sources {
            writeln!(out, "source {id} {name}")?;
            services.iter().try_for_each(|service| writeln!(out, "service {service}"))?;
            fault.iter().try_for_each(|fault| writeln!(out, "fault {fault}"))?;
        }
        for (group, limits) in limits {
            for Limit { count, window, ban } in limits {
                writeln!(out, "limit {group} {count} {window} {}", ban.unwrap_or(0))?;
            }
        }
        thresholds.iter().try_for_each(|(it, count)| writeln!(out, "threshold {count} {it}"))?;
        cautions.0.iter().try_for_each(|caution| writeln!(out, "caution {caution}"))?;
        faults.iter().try_for_each(|fault| writeln!(out, "wrong {}", fault.to_line()))?;
        ladder.iter().try_for_each(|rung| writeln!(out, "ban {rung}"))?;
        ignored_names.iter().try_for_each(|name| writeln!(out, "name {name}"))?;
        ignored.iter().try_for_each(|network| writeln!(out, "ignore {network}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_setting_reaches_the_owner() {
        let file = "NFT t\nKILL\nVERBOSE\nCOLLECTOR\nLOG /l\nSERVICE all postfix\nLIMIT 3/1h 9/1d:1w\nLIMIT postfix 7/1m\n\
            RULE \"a b:4:x\"\nBAN 1h 1d\nLOCKOUT_JITTER 9\nFORGET 5d\nPENDING_MAX 8m\nEXPIRE_INTERVAL 6\n\
            PREFIX4 24\nPREFIX6 48\nMAX 77\nIGNORE 203.0.113.0/24 2001:db8::1 home.example\nTRUST 3d\n";
        let settings = crate::settings::from_bytes(file.as_bytes()).unwrap();
        let info = FilterInfo::new(&settings, settings.firewall().unwrap());
        assert_eq!(FilterInfo::parse(&format!("{info}novelty 1\n")), Some(info));
    }
}
