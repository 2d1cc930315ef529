//! Which rules are in force: built-in sets, the file's own sets, and its `RULE`s.

use super::builder::Conflict;
use super::sources::{Origin, Source, SOURCE_LIMIT};
use crate::base::directive::{Directive, Fault};
use crate::base::event::RuleName;
use crate::base::text::{shown, unknown};
use crate::ledger::policy::{add_limit, group_of, Limit, Policy};
use crate::rules::builtin;
use crate::rules::regex_rule::RegexRule;
use crate::rules::selection::{bits_where, Programs, Selection};
use crate::rules::set::{check_memory, RuleSet, SET_LIMIT};
use std::collections::BTreeMap;

const REGEX_RULE_LIMIT: usize = 128;

/// The cautions of the sets that only `all` selects, each as `SET: TEXT`. One is given when its set
/// first counts a failure.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cautions(pub Vec<String>);

impl Cautions {
    /// Gives each caution after the name of its set.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &String)> {
        self.0.iter().filter_map(|caution| Some((caution.split_once(':')?.0, caution)))
    }

    /// The caution of this rule's set, unless it is among those `given`, to which it is added.
    pub fn give(&self, rule: RuleName, given: &mut Vec<String>) -> Option<String> {
        let (set, _) = rule.split_once('.')?;
        let (_, caution) = self.iter().find(|it| it.0 == set).filter(|it| !given.contains(it.1))?;
        given.push(caution.clone());
        Some(caution.clone())
    }
}

#[derive(Default)]
pub struct Services {
    /// The names that were selected. The file's own sets are in force without being named.
    selected: Vec<String>,
    selects_all: bool,
    /// The file's own sets, each with the line on which it begins.
    own_sets: Vec<(RuleSet, usize)>,
    regex_rules: Vec<RegexRule>,
    own_limits: BTreeMap<String, (Vec<Limit>, usize)>,
    tag: Option<String>,
    /// Each `FOLLOW`: its source, one of its services, and its line.
    followed: Vec<(Origin, String, usize)>,
}

impl Services {
    pub fn select(&mut self, name: &str) -> Result<(), String> {
        let name = name.to_ascii_lowercase();
        if name == "all" {
            self.selects_all = true;
            return Ok(());
        }
        self.check_name(&name)?;
        if !self.selected.contains(&name) {
            self.selected.push(name);
        }
        Ok(())
    }

    fn check_name(&self, name: &str) -> Result<(), String> {
        let own = self.own_sets.iter().map(|(set, _)| &*set.name);
        let known = builtin::SETS.iter().map(|set| set.name as &str).chain(own);
        if known.clone().any(|known| known == name) {
            return Ok(());
        }
        Err(unknown("service", name, known.chain(["all"])))
    }

    pub fn deselect_all(&mut self) {
        (self.selected, self.selects_all) = (Vec::new(), false);
    }

    pub fn set_tag(&mut self, tag: &str) -> Result<(), String> {
        if tag.is_empty() || !tag.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!("{} is not a program's name", shown(tag)));
        }
        self.tag = Some(tag.to_owned());
        Ok(())
    }

    pub fn add_limit(&mut self, service: &str, limit: Limit, line: usize) -> Result<(), String> {
        let entry = self.own_limits.entry(service.to_ascii_lowercase());
        add_limit(&mut entry.or_insert((Vec::new(), line)).0, limit)
    }

    /// `services` has commas between the names.
    pub fn follow(&mut self, services: &str, origin: Origin, line: usize) -> Result<(), String> {
        let mut lines: Vec<usize> = self.followed.iter().map(|&(.., line)| line).collect();
        lines.dedup();
        if lines.len() == SOURCE_LIMIT {
            return Err(format!("there are more than the limit of {SOURCE_LIMIT} FOLLOWs"));
        }
        let names = services.split(',').map(|name| name.trim().to_ascii_lowercase());
        self.followed.extend(names.map(|name| (origin.clone(), name, line)));
        Ok(())
    }

    /// The sets that read stdin are those in force without any `FOLLOW`, except the file's own sets
    /// that have one. A set reads wherever the set that it extends does, and the other way round.
    fn sources(&self, first: Origin, sets: &[RuleSet]) -> Vec<Source> {
        let with_related = |is_named: &dyn Fn(&str) -> bool| {
            let is_parent = |set: &RuleSet| {
                sets.iter().any(|it| is_named(&it.name) && it.extends.as_ref() == Some(&set.name))
            };
            bits_where(sets, |set| {
                is_named(&set.name)
                    || set.extends.as_deref().is_some_and(is_named)
                    || is_parent(set)
            })
        };
        let reads_stdin = |name: &str| {
            let is_own = self.own_sets.iter().any(|(set, _)| set.name == name);
            self.selected.iter().any(|it| it == name)
                || (self.selects_all && builtin::find(name).is_some_and(|set| set.in_all))
                || (is_own && self.followed.iter().all(|(_, followed, _)| followed != name))
        };
        let mut sources = vec![Source { origin: first, sets: with_related(&reads_stdin) }];
        for (origin, service, _) in &self.followed {
            let sets = with_related(&|name| name == service);
            match sources.iter_mut().find(|source| source.origin == *origin) {
                Some(source) => source.sets |= sets,
                None => sources.push(Source { origin: origin.clone(), sets }),
            }
        }
        sources
    }

    pub fn add_regex_rule(&mut self, text: &str) -> Result<(), String> {
        if self.regex_rules.len() == REGEX_RULE_LIMIT {
            return Err(format!("there are more than the limit of {REGEX_RULE_LIMIT} RULEs"));
        }
        self.regex_rules.push(RegexRule::parse(text)?);
        self.check_memory()
    }

    pub fn begin_own_set(&mut self, name: &str, line: usize) -> Result<(), String> {
        let set = RuleSet::new(name)?;
        if let Some((_, earlier)) = self.own_sets.iter().find(|(other, _)| other.name == set.name) {
            return Err(format!("the set {} already begins on line {earlier}", set.name));
        }
        if self.own_sets.len() == SET_LIMIT {
            return Err(format!("there are more than the limit of {SET_LIMIT} rule sets"));
        }
        self.own_sets.push((set, line));
        Ok(())
    }

    pub fn apply_to_own_set(&mut self, directive: &Directive<'_>) -> Result<(), String> {
        let no_set =
            || format!("{} belongs to a rule set: put RULESET NAME above it", directive.keyword);
        self.own_sets.last_mut().ok_or_else(no_set)?.0.apply(directive)?;
        self.check_memory()
    }

    fn check_memory(&self) -> Result<(), String> {
        check_memory(self.own_sets.iter().map(|(set, _)| set), &self.regex_rules)
    }

    /// Makes the checks that must wait until the whole file is read.
    pub fn check_own_sets(&self) -> Result<(), Fault> {
        for (set, line) in &self.own_sets {
            let checked =
                set.extends.as_ref().map_or_else(|| set.check(), |it| self.check_name(it));
            checked.map_err(|cause| (*line, cause))?;
        }
        let followed = self.followed.iter().map(|(_, name, line)| (name, *line));
        let limited = self.own_limits.iter().map(|(name, (_, line))| (name, *line));
        let mut named = followed.chain(limited);
        named.try_for_each(|(name, line)| self.check_name(name).map_err(|cause| (line, cause)))
    }

    /// A set of the file's own hides a built-in one of the same name, so a later release can add any.
    fn sets_in_force(&mut self) -> Result<Vec<RuleSet>, String> {
        let mut sets: Vec<RuleSet> = self.own_sets.iter().map(|(set, _)| set.clone()).collect();
        let has_chosen = self.selects_all || !self.selected.is_empty();
        if !has_chosen && sets.is_empty() && self.regex_rules.is_empty() {
            let tagged = self.tag.as_deref().and_then(builtin::find);
            self.select(tagged.map_or("sshd", |set| set.name))?;
        }
        let parents: Vec<String> = sets.iter().filter_map(|set| set.extends.clone()).collect();
        let of_all = builtin::SETS.iter().filter(|set| self.selects_all && set.in_all);
        let followed = self.followed.iter().map(|(_, name, _)| name);
        let named = self.selected.iter().chain(&parents).chain(followed);
        for builtin in named.filter_map(|name| builtin::find(name)).chain(of_all) {
            if sets.iter().all(|set| set.name != builtin.name) {
                sets.push(builtin.load()?);
            }
        }
        for own in 0..self.own_sets.len() {
            let is_parent = |set: &RuleSet| Some(&set.name) == sets[own].extends.as_ref();
            if let Some(parent) = sets.iter().position(is_parent) {
                let shared = [&sets[own].programs[..], &sets[parent].programs].concat();
                (sets[own].programs, sets[parent].programs) = (shared.clone(), shared);
            }
        }
        if sets.len() > SET_LIMIT {
            return Err(format!("more than the limit of {SET_LIMIT} rule sets are in force"));
        }
        sets.sort_by_key(RuleSet::precedence);
        Ok(sets)
    }

    pub fn finish(
        mut self,
        first: Origin,
        sees_processes: bool,
        policy: &mut Policy,
        warnings: &mut Vec<String>,
        cautions: &mut Cautions,
    ) -> Result<(Selection, Vec<Source>), Conflict> {
        let mut sets = self.sets_in_force().map_err(|cause| Conflict::new(&["ruleset"], cause))?;
        // A pid is worth reading only if the system can be asked about it.
        sets.iter_mut().for_each(|set| set.forks &= sees_processes);
        let sources = self.sources(first, &sets);
        warnings.extend(sources.iter().filter_map(|source| source.origin.warning()));
        for (name, (limits, _)) in self.own_limits {
            let Some(set) = sets.iter_mut().find(|set| set.name == name) else {
                warnings.push(format!("{name} has a limit, but is not among the services"));
                continue;
            };
            set.rules.iter_mut().for_each(|rule| rule.kind.group = group_of(&name));
            policy.limits.push((group_of(&name), limits));
        }
        let kinds = self.regex_rules.iter().map(|rule| &rule.kind);
        policy.thresholds = kinds.filter_map(|kind| Some((kind.name, kind.threshold?))).collect();
        // Most sets of `all` are for daemons that this host does not run, so their cautions are
        // held back.
        let is_named = |set: &RuleSet| {
            !self.selects_all
                || self.selected.contains(&set.name)
                || self.own_sets.iter().any(|(own, _)| own.name == set.name)
                || self.followed.iter().any(|(_, name, _)| *name == set.name)
                || self.tag.as_ref() == Some(&set.name)
        };
        for set in &sets {
            let list = if is_named(set) { &mut *warnings } else { &mut cautions.0 };
            list.extend(set.caution.iter().map(|caution| format!("{}: {caution}", set.name)));
        }
        warnings.extend(self.own_sets.iter().flat_map(|(set, _)| set.warnings()));
        let is_unread = |tag: &&String| {
            self.regex_rules.is_empty()
                && Programs::new(&sets, 0).readers(tag.as_bytes()).all() == 0
        };
        if let Some(tag) = self.tag.as_ref().filter(is_unread) {
            warnings.push(format!(
                "-tag {tag}: no selected rule set reads that program's lines; see -service list"
            ));
        }
        let (regex_rules, tag) = (self.regex_rules, self.tag);
        Ok((Selection { sets, regex_rules, tag, ..Selection::default() }, sources))
    }
}
