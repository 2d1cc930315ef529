//! Parses the command line into its flags, and tells which command they ask for.

use super::builder::Builder;
use super::table::{self, Purpose, Setting};
use crate::base::network::Network;
use crate::base::text::{nearest, shown};
use crate::base::time::{parse_positive_length, Millis};
use crate::ledger::block::FOR_EVER;
use getopts::{Fail, HasArg, Occur, Options};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

/// The kind of a dry run: `-replay` sets the first field, `-explain` the second, and `-n` neither.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DryRun {
    pub on_own_stamps: bool,
    pub explains: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Text,
    Json,
    Prometheus,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Filter,
    DryRun(DryRun),
    Check,
    Status(Form),
    /// The network to block, and for how long if `-for` is given.
    Block(Network, Option<Millis>),
    Unblock(Network),
    Expire,
    ListServices,
    Help,
    Version,
}

/// False for a command that changes nothing. This does not parse, since even an error in such a
/// command line must stay out of syslog.
pub fn may_use_syslog(arguments: &[OsString]) -> bool {
    let mut flags = arguments.iter().filter_map(|argument| argument.to_str()?.strip_prefix('-'));
    let dry_runs = || table::flags().filter(|it| is_dry_run(it)).map(|it| it.name);
    let is_quiet = |name: &str| dry_runs().chain(["check", "status"]).any(|it| it == name);
    !flags.any(|flag| is_quiet(flag.trim_start_matches('-')))
}

fn is_dry_run(flag: &Setting) -> bool {
    matches!(flag.purpose, Purpose::DryRun)
}

fn is_operation(flag: &Setting) -> bool {
    matches!(flag.purpose, Purpose::Operation(_))
}

#[derive(Clone)]
pub struct Flags {
    /// Each flag that is given, with its value. One that takes no value has `yes`.
    given: Vec<(&'static Setting, String)>,
    /// The logs that a dry run is to read.
    pub files: Vec<PathBuf>,
}

impl Flags {
    pub fn parse(arguments: &[OsString]) -> Result<Self, String> {
        let mut options = Options::new();
        options.long_only(true);
        for flag @ &Setting { name, .. } in table::flags() {
            let (short, long) = if name.len() == 1 { (name, "") } else { ("", name) };
            options.opt(short, long, "", "", flag.has_value(), Occur::Multi);
        }
        // getopts takes only UTF-8, which the name of a file need not be.
        let words = arguments.iter().map(|it| it.to_string_lossy().into_owned());
        let matches = options.parse(words).map_err(|fail| match fail {
            Fail::UnrecognizedOption(name) => {
                let likely = nearest(&name, table::flags().map(|it| it.name)).unwrap_or("h");
                format!("unknown flag -{} (-{likely}?)", shown(&name))
            }
            Fail::ArgumentMissing(name) => format!("-{name} needs a value"),
            Fail::UnexpectedArgument(name) => format!("-{name} takes no value"),
            Fail::OptionMissing(_) | Fail::OptionDuplicated(_) => fail.to_string(),
        })?;
        let mut rest = arguments.iter();
        let original = |word: &String| rest.find(|it| it.to_string_lossy() == **word);
        let files: Vec<PathBuf> =
            matches.free.iter().filter_map(original).map(Into::into).collect();
        let is_garbled = |it: &&OsString| it.to_str().is_none() && !files.contains(&it.into());
        if let Some(argument) = arguments.iter().find(is_garbled) {
            return Err(not_utf8(argument));
        }
        let present = || table::flags().filter(|flag| matches.opt_present(flag.name));
        if let Some(word) = matches.free.first().filter(|_| !present().any(is_dry_run)) {
            return Err(unexpected_argument(word));
        }
        let mut given = Vec::new();
        for flag in present() {
            given.extend(matches.opt_strs(flag.name).into_iter().map(|value| (flag, value)));
            given.extend((flag.has_value() == HasArg::No).then(|| (flag, "yes".into())));
        }
        Ok(Self { given, files })
    }

    fn has(&self, name: &str) -> bool {
        self.values(name).next().is_some()
    }

    fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.given.iter().filter(move |(flag, _)| flag.name == name).map(|(_, value)| &**value)
    }

    /// Each flag that is given, once, in the order of the table.
    fn present(&self) -> impl Iterator<Item = &'static Setting> + '_ {
        table::flags().filter(|flag| self.has(flag.name))
    }

    /// Whether a flag makes the setting that this directive makes. `-block` is not `BLOCK`.
    pub(super) fn overrides_directive(&self, name: &str) -> bool {
        self.present().any(|flag| flag.name == name && flag.syntax.is_some())
    }

    pub fn names_an_installation(&self) -> bool {
        self.present().any(|flag| flag.names_installation)
    }

    /// A command line that means the same, with `-c` first and the other flags in a fixed order.
    pub fn arguments(&self) -> Vec<String> {
        let mut given = self.given.clone();
        let place = |name: &str| table::flags().position(|flag| flag.name == name);
        given.sort_by_key(|(flag, _)| (flag.name != "c", place(flag.name)));
        let words = |(flag, value): (&Setting, String)| {
            [format!("-{}", flag.name)]
                .into_iter()
                .chain((flag.has_value() == HasArg::Yes).then_some(value))
        };
        given.into_iter().flat_map(words).collect()
    }

    /// The same flags, with each relative path made to start from `directory`.
    pub fn with_paths_from(&self, directory: &Path) -> Result<Self, String> {
        let mut flags = self.clone();
        for (_, value) in flags.given.iter_mut().filter(|(flag, value)| (flag.is_path)(value)) {
            let path = directory.join(&value).into_os_string();
            *value = path.into_string().map_err(|path| not_utf8(&path))?;
        }
        Ok(flags)
    }

    /// Joins two command lines. Repeatable flags add up, and where flags conflict those of `other`
    /// stay.
    pub fn overridden_by(&self, other: &Self) -> Self {
        let stays = |flag: &Setting| {
            matches!(flag.purpose, Purpose::Repeatable(_))
                || !other.present().any(|it| it.name == flag.name || it.is_rival_of(flag))
        };
        let mut joined = other.clone();
        joined.given.extend(self.given.iter().filter(|(flag, _)| stays(flag)).cloned());
        joined
    }

    pub fn configuration_file(&self) -> Option<PathBuf> {
        self.values("c").next().map(PathBuf::from)
    }

    pub fn command(&self) -> Result<Command, String> {
        let is_single =
            |flag: &&Setting| !matches!(flag.purpose, Purpose::Repeatable(_) | Purpose::Firewall);
        let is_repeated = |flag: &&Setting| self.values(flag.name).count() > 1;
        if let Some(flag) = self.present().filter(is_single).find(is_repeated) {
            return Err(format!("-{} is given twice", flag.name));
        }
        let dry_run = self.present().find(|it| is_dry_run(it));
        let mut commands = self.present().filter(|it| is_operation(it)).chain(dry_run);
        if let (Some(first), Some(second)) = (commands.next(), commands.next()) {
            return Err(format!("-{} and -{} cannot be combined", first.name, second.name));
        }
        let form = match (self.has("status"), self.has("json"), self.has("prometheus")) {
            (_, false, false) => Form::Text,
            (true, true, false) => Form::Json,
            (true, false, true) => Form::Prometheus,
            _ => {
                return Err("-json and -prometheus are forms of -status: give it, with one of them"
                    .to_owned())
            }
        };
        let length = match self.values("for").next() {
            Some(_) if !self.has("block") => return Err("-for goes with -block".to_owned()),
            Some(time) if time.eq_ignore_ascii_case("ever") => Some(FOR_EVER),
            Some(time) => Some(parse_positive_length(time).map_err(|it| format!("-for: {it}"))?),
            None => None,
        };
        Ok(if self.has("h") || self.has("help") {
            Command::Help
        } else if self.has("V") || self.has("version") {
            Command::Version
        } else if self.values("service").any(|name| name.eq_ignore_ascii_case("list")) {
            Command::ListServices
        } else if self.has("check") {
            Command::Check
        } else if self.has("status") {
            Command::Status(form)
        } else if self.has("expire") {
            Command::Expire
        } else if let Some(address) = self.values("block").next() {
            Command::Block(address.parse().map_err(|cause| format!("-block: {cause}"))?, length)
        } else if let Some(address) = self.values("unblock").next() {
            Command::Unblock(address.parse().map_err(|cause| format!("-unblock: {cause}"))?)
        } else if dry_run.is_some() {
            Command::DryRun(DryRun {
                on_own_stamps: self.has("replay"),
                explains: self.has("explain"),
            })
        } else {
            Command::Filter
        })
    }

    /// Finds a mistake in a value, without reading the configuration file.
    pub fn check_values(&self) -> Result<(), String> {
        self.apply(&mut Builder::default())
    }

    pub(super) fn apply(&self, builder: &mut Builder) -> Result<(), String> {
        let firewalls = self.given.iter().filter(|it| matches!(it.0.purpose, Purpose::Firewall));
        if firewalls.count() > 1 {
            return Err("only one firewall can be named".to_owned());
        }
        self.present().for_each(|flag| (flag.flag_drops)(builder));
        for flag @ &Setting { name, .. } in self.present() {
            for value in self.values(name) {
                flag.set(builder, value).map_err(|cause| format!("-{name}: {cause}"))?;
            }
        }
        Ok(())
    }
}

fn not_utf8(argument: &OsStr) -> String {
    format!("{} is not UTF-8", shown(&argument.to_string_lossy()))
}

fn unexpected_argument(word: &str) -> String {
    let mut commands =
        table::flags().filter(|it| is_operation(it) || is_dry_run(it)).map(|it| it.name);
    if word.len() > 1 && commands.any(|name| name == word) || ["help", "version"].contains(&word) {
        return format!("unexpected argument {word} (-{word}?)");
    }
    format!(
        "unexpected argument {0}; a filter reads its log from stdin; to try a file: -replay {0}",
        shown(word)
    )
}
