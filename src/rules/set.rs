//! A rule set: the directives that describe one service's log lines.

use super::failregex::Failregex;
use super::json_rule::{self, Field};
use super::pattern::{place_names, Pattern, Place, Starts};
use super::python_regex::interpolate;
use super::regex_rule::RegexRule;
use crate::base::directive::{Directive, LINE_LIMIT};
use crate::base::event::{intern, is_valid_name, Kind, Meaning, RemoteDecision};
use crate::base::text::{shown, unknown};
use crate::input::json::PATH_LIMIT;
use std::sync::Arc;

/// Choices of rules, and of rule sets, are kept as the bits of a word.
pub const RULE_LIMIT: usize = 64;
pub const SET_LIMIT: usize = 64;
/// A message this long may have been cut by a syslog daemon that passes 1024 bytes with the header.
pub const DEFAULT_CUT: usize = 900;
/// What all the rules of a configuration may take once they are compiled, without regexes' caches.
const MEMORY_LIMIT: usize = 64 << 20;

const MEANINGS: [(&str, Meaning); 8] = [
    ("FAILURE", Meaning::Failure),
    ("ATTEMPT", Meaning::Attempt),
    ("LOGIN", Meaning::Login),
    ("NOTE", Meaning::Note),
    ("SKIP", Meaning::Skip),
    ("IMPOSE", Meaning::Remote(RemoteDecision::Block)),
    ("LIFT", Meaning::Remote(RemoteDecision::EndBlock)),
    ("PARDON", Meaning::Remote(RemoteDecision::Unblock)),
];
const PROPERTIES: [&str; 14] = [
    "PROGRAM", "FORKS", "QUIRK", "ECHOED", "COUNTS", "NEEDS", "SOURCE", "CAUTION", "CUT",
    "EXTENDS", "DEFINE", "FIELD", "NONROOT", "OPENSSH",
];

pub fn keywords() -> impl Iterator<Item = &'static str> {
    MEANINGS.iter().map(|(keyword, _)| *keyword).chain(PROPERTIES)
}

/// What is compiled is shared, since each source has its own copy of every set.
#[derive(Clone, Debug)]
#[repr(u8)]
pub enum Form {
    Pattern(Arc<Pattern>),
    Json(Vec<Field>),
    Regex(Arc<Failregex>),
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub kind: Kind,
    pub form: Form,
}

impl Rule {
    /// The pattern for the whole message, if the rule is of that form.
    pub fn pattern(&self) -> Option<&Pattern> {
        match &self.form {
            Form::Pattern(pattern) => Some(pattern),
            _ => None,
        }
    }

    /// Its own pattern, or those of its fields.
    pub fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        let fields = if let Form::Json(fields) = &self.form { &fields[..] } else { &[] };
        self.pattern().into_iter().chain(fields.iter().map(|field| &*field.pattern))
    }

    pub fn gives_address(&self) -> bool {
        match &self.form {
            Form::Regex(regex) => regex.gives_address(),
            _ => self.patterns().any(|it| it.has(Place::Address) || it.has(Place::Host)),
        }
    }

    /// The bytes that a message which matches can have at this offset.
    pub fn bytes_at(&self, offset: usize) -> Starts {
        match &self.form {
            Form::Pattern(pattern) => pattern.bytes_at(offset),
            Form::Json(_) if offset == 0 => Starts::of(*b"{ \t"),
            Form::Json(_) | Form::Regex(_) => Starts::ANY,
        }
    }

    /// `NAME json` is the pattern "json" until a `FIELD` follows.
    fn awaits_fields(&self) -> bool {
        self.pattern().is_some_and(|pattern| {
            pattern.steps.len() == 2 && pattern.literal.eq_ignore_ascii_case(b"json")
        })
    }

    fn warning(&self) -> Option<&'static str> {
        if self.awaits_fields() {
            Some("no FIELD follows it, so it matches only the word json")
        } else if self.pattern().is_some_and(|pattern| pattern.looks_like_a_regex) {
            Some("the pattern looks like a regex; if it is one, put the word regex before it")
        } else if self.patterns().any(|pattern| pattern.has_lone_alternative) {
            Some("{...} is a list of alternatives and matches no brace; write \\{ and \\}, or for JSON a json rule with FIELD lines: see rlockout.conf(5)")
        } else if matches!(&self.form, Form::Regex(regex) if regex.is_forgeable)
            && self.kind.meaning != Meaning::Skip
        {
            Some("a client that can write into a log line may have another address blocked; let the regex spell out the line from ^ to <HOST>, or from <HOST> to $")
        } else {
            None
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct RuleSet {
    pub name: String,
    /// Syslog tags, in which `*` stands for anything.
    pub programs: Vec<String>,
    /// The PAM services that log its failures a second time.
    pub echoed: Vec<String>,
    pub counts: String,
    pub needs: String,
    /// Where its lines usually are: the words of a `FOLLOW` after the service.
    pub source: Option<String>,
    pub caution: Option<String>,
    pub cut: usize,
    pub quirks: Vec<Quirk>,
    /// Each connection has a process of its own, whose pid is in its lines.
    pub forks: bool,
    /// Its lines are not among those that root logs to the journal: the service logs as a user of
    /// its own, to a file of its own, or from the kernel.
    pub is_non_root: bool,
    /// Its lines are those of OpenSSH's server, whose sockets and configuration `-check` can read.
    pub is_openssh: bool,
    /// The set whose connections these rules share, and before whose rules they are tried.
    pub extends: Option<String>,
    pub rules: Vec<Rule>,
    /// Every path that its JSON rules name.
    pub paths: Vec<String>,
    /// The bytes that its rules take once they are compiled.
    memory: usize,
    definitions: Vec<(String, String)>,
    regex_definitions: Vec<(String, String)>,
}

/// Must be called whenever a directive has added to a configuration's own sets or `RULE`s.
pub fn check_memory<'a>(
    sets: impl Iterator<Item = &'a RuleSet>,
    regex_rules: &[RegexRule],
) -> Result<(), String> {
    let sizes = sets.map(|set| set.memory).chain(regex_rules.iter().map(|rule| rule.memory));
    if sizes.sum::<usize>() > MEMORY_LIMIT {
        return Err(format!(
            "with this one, the rules compile to more than the limit of {} MiB in all",
            MEMORY_LIMIT >> 20
        ));
    }
    Ok(())
}

fn checked_name(name: &str) -> Result<String, String> {
    if !is_valid_name(name) || name.len() > 31 {
        return Err(format!(
            "{} is not a name: use up to 31 letters, digits, - and _",
            shown(name)
        ));
    }
    Ok(name.to_ascii_lowercase())
}

impl RuleSet {
    pub fn new(name: &str) -> Result<Self, String> {
        Ok(Self { name: checked_name(name)?, cut: DEFAULT_CUT, ..Self::default() })
    }

    /// Takes a directive that has one of `keywords`.
    pub fn apply(&mut self, directive: &Directive<'_>) -> Result<(), String> {
        match directive.keyword.as_str() {
            "PROGRAM" => self.programs.extend(directive.list()?.into_iter().map(str::to_owned)),
            "ECHOED" => self.echoed.extend(directive.list()?.into_iter().map(str::to_owned)),
            "COUNTS" => self.counts = directive.single_value()?.to_owned(),
            "NEEDS" => self.needs = directive.single_value()?.to_owned(),
            "SOURCE" => self.source = Some(directive.single_value()?.to_owned()),
            "CAUTION" => self.caution = Some(directive.single_value()?.to_owned()),
            "CUT" => {
                self.cut =
                    directive.single_value()?.parse().map_err(|_| "CUT takes a number of bytes")?
            }
            "EXTENDS" => self.extends = Some(checked_name(directive.single_value()?)?),
            "QUIRK" => {
                self.quirks.push(match directive.single_value()?.to_ascii_lowercase().as_str() {
                    "doubles" => Quirk::Doubles,
                    "splits" => Quirk::Splits,
                    other => return Err(unknown("quirk", other, ["doubles", "splits"])),
                })
            }
            flag @ ("FORKS" | "NONROOT" | "OPENSSH") if !directive.values.is_empty() => {
                return Err(format!("{flag} takes no value"))
            }
            "FORKS" => self.forks = true,
            "NONROOT" => self.is_non_root = true,
            "OPENSSH" => self.is_openssh = true,
            "DEFINE" => self.define(&directive.values)?,
            "FIELD" => self.add_field(&directive.values)?,
            keyword => match MEANINGS.iter().find(|(known, _)| *known == keyword) {
                Some(&(_, meaning)) => self.add_rule(meaning, directive)?,
                None => return Err(unknown("directive", keyword, keywords())),
            },
        }
        Ok(())
    }

    /// Checks what can be judged only once the whole set is read.
    pub fn check(&self) -> Result<(), String> {
        if !self.rules.iter().any(Rule::gives_address) {
            return Err(format!(
                "no rule of the set {} has an <addr>, so it could block nobody",
                self.name
            ));
        }
        Ok(())
    }

    /// Rules that load, but probably do not do what was meant.
    pub fn warnings(&self) -> impl Iterator<Item = String> + '_ {
        self.rules
            .iter()
            .filter_map(|rule| Some(format!("{}: {}", rule.kind.name, rule.warning()?)))
    }

    /// Texts of which every line that the rule matches holds one.
    pub fn literals<'a>(&'a self, rule: &'a Rule) -> Vec<&'a [u8]> {
        match &rule.form {
            Form::Pattern(pattern) => vec![&pattern.literal],
            Form::Json(fields) => vec![json_rule::literal(fields, &self.paths)],
            Form::Regex(regex) => regex.literals.iter().map(Vec::as_slice).collect(),
        }
    }

    /// The patterns for the tags that it reads. It also reads its own name, which is what `-tag` is given.
    pub fn globs(&self) -> impl Iterator<Item = &[u8]> {
        self.programs.iter().chain([&self.name]).map(String::as_bytes)
    }

    /// Sets are tried in this order: one that extends another first, one that reads everything last.
    pub fn precedence(&self) -> (bool, bool) {
        (self.extends.is_none(), self.reads_every_program())
    }

    pub fn reads_every_program(&self) -> bool {
        self.programs.iter().any(|glob| glob == "*")
    }

    pub fn has_remote_decisions(&self) -> bool {
        self.rules.iter().any(|rule| rule.kind.meaning == Meaning::Remote(RemoteDecision::Block))
    }

    /// Whether a line can mean anything for a later one.
    pub fn tracks_connections(&self) -> bool {
        self.rules.iter().any(|rule| {
            matches!(rule.kind.meaning, Meaning::Attempt | Meaning::Note)
                || rule.kind.tentative
                || rule.patterns().any(|pattern| pattern.has(Place::Id))
        })
    }

    fn define(&mut self, values: &[&str]) -> Result<(), String> {
        if self.definitions.len() + self.regex_definitions.len() == RULE_LIMIT {
            return Err(format!("a set has at most {RULE_LIMIT} definitions"));
        }
        let (name, source) = match values {
            [name, source] => (name, source),
            [name, form, source] if form.eq_ignore_ascii_case("regex") => {
                let name = checked_name(name)?;
                if self.regex_definitions.iter().any(|(known, _)| *known == name) {
                    return Err(format!("%({name})s is already defined"));
                }
                self.regex_definitions.push((name, interpolate(source, &self.regex_definitions)?));
                return Ok(());
            }
            _ => return Err("DEFINE takes a name and a quoted pattern".to_owned()),
        };
        let place = format!("<{}>", checked_name(name)?);
        if place_names().any(|known| known.eq_ignore_ascii_case(name))
            || self.definitions.iter().any(|(known, _)| *known == place)
        {
            return Err(format!("{place} is already a place"));
        }
        let expanded = self.expand(source)?;
        Pattern::compile(&expanded)?;
        self.definitions.push((place, expanded));
        Ok(())
    }

    fn expand(&self, source: &str) -> Result<String, String> {
        let mut expanded = String::new();
        let mut rest = source;
        while let Some(at) = rest.find(['<', '\\']) {
            expanded += &rest[..at];
            rest = &rest[at..];
            let defined = self.definitions.iter().find(|(place, _)| rest.starts_with(place));
            let (taken, text) = match defined {
                Some((place, text)) => (place.len(), text.as_str()),
                None if rest.starts_with("\\<") || rest.starts_with("\\\\") => (2, &rest[..2]),
                None => (1, &rest[..1]),
            };
            expanded += text;
            rest = &rest[taken..];
            if expanded.len() > LINE_LIMIT {
                return Err(format!("with its definitions the pattern is longer than the limit of {LINE_LIMIT} bytes"));
            }
        }
        Ok(expanded + rest)
    }

    fn add_field(&mut self, values: &[&str]) -> Result<(), String> {
        let &[path, source] = values else {
            return Err("FIELD takes a path, without quotes, and a quoted pattern".to_owned());
        };
        if path.split('.').any(str::is_empty) || path.ends_with(']') {
            return Err(format!(
                "{} is not a path: join keys and indexes with dots, as in a.b.0",
                shown(path)
            ));
        }
        let pattern = Arc::new(Pattern::compile(&self.expand(source)?)?);
        if let Some(rule) = self.rules.last_mut().filter(|rule| rule.awaits_fields()) {
            rule.form = Form::Json(Vec::new());
        }
        let Some(Rule { form: Form::Json(fields), .. }) = self.rules.last_mut() else {
            return Err("FIELD belongs to a JSON rule: put FAILURE NAME json above it".to_owned());
        };
        let known = self.paths.iter().position(|known| *known == path);
        let number = known.unwrap_or(self.paths.len());
        if number == PATH_LIMIT || fields.len() == PATH_LIMIT {
            return Err(format!("a set has at most {PATH_LIMIT} paths, and a rule as many fields"));
        }
        if known.is_none() {
            self.paths.push(path.to_owned());
        }
        self.memory += pattern.memory();
        fields.push(Field { path: number, pattern });
        Ok(())
    }

    fn add_rule(&mut self, meaning: Meaning, directive: &Directive<'_>) -> Result<(), String> {
        let [name, options @ .., source] = &directive.values[..] else {
            return Err(format!("{} takes a name and a quoted pattern", directive.keyword));
        };
        if self.rules.len() == RULE_LIMIT {
            return Err(format!("a set has at most {RULE_LIMIT} rules"));
        }
        let name = intern(&format!("{}.{}", self.name, checked_name(name)?));
        let mut kind = Kind::new(name, meaning);
        let mut is_regex = false;
        for option in options {
            match option.to_ascii_lowercase().as_str() {
                "regex" => is_regex = true,
                "opens" => kind.opens = true,
                "closes" => kind.closes = true,
                "excuses" => kind.excuses = true,
                "tentative" if matches!(meaning, Meaning::Attempt | Meaning::Failure) => {
                    kind.tentative = true
                }
                "tentative" => {
                    return Err("only an ATTEMPT or a FAILURE can be tentative".to_owned())
                }
                _ => {
                    return Err(unknown(
                        "option",
                        option,
                        ["opens", "closes", "tentative", "excuses", "regex"],
                    ))
                }
            }
        }
        let mut place = self.rules.len();
        let form = if is_regex {
            let regex = Failregex::compile(&interpolate(source.trim(), &self.regex_definitions)?)?;
            if meaning == Meaning::Skip {
                // An ignoreregex is written below the regexes that it overrules.
                let first = self.rules.iter().position(|rule| matches!(rule.form, Form::Regex(_)));
                place = first.unwrap_or(place);
            } else if !regex.gives_address() {
                return Err("the regex has no <HOST> or <ADDR>".to_owned());
            }
            self.memory += regex.memory;
            Form::Regex(Arc::new(regex))
        } else if source.ends_with(' ') {
            return Err(
                "a pattern cannot end in a space: lines are matched without theirs".to_owned()
            );
        } else {
            let pattern = Pattern::compile(&self.expand(source)?).map_err(|cause| {
                let has_tag = source.contains("<HOST>") || source.contains("<ADDR>");
                cause + if has_tag { "; for a failregex, put the word regex before it" } else { "" }
            })?;
            self.memory += pattern.memory();
            Form::Pattern(Arc::new(pattern))
        };
        self.rules.insert(place, Rule { kind, form });
        let shows_logins = self.rules.iter().any(|rule| rule.kind.meaning == Meaning::Login);
        self.rules.iter_mut().for_each(|rule| rule.kind.shows_logins = shows_logins);
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quirk {
    /// Each message goes to syslog twice.
    Doubles,
    /// A long message goes on in the next line, so the client can write all of that one.
    Splits,
}
