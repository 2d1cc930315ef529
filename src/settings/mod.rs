//! Flags and configuration file into one checked value.

mod draft;
mod file;
mod flags;
pub mod installations;
mod lockout;
pub mod record;
mod services;
mod shell;
pub mod sources;
pub mod starters;
mod trust;

pub use services::Cautions;

use crate::error::{Error, Status};
use crate::firewall::target::Firewall;
use crate::firewall::tool::Tool;
use crate::ledger::exempt::Exempt;
use crate::ledger::policy::Policy;
use crate::lookup;
use crate::network::Network;
use crate::rules::scanner::Selection;
use crate::sys;
use crate::time::Millis;
use draft::Draft;
use sources::{Origin, Source};
use std::ffi::OsString;
use std::path::PathBuf;

pub use flags::{may_use_syslog, USAGE};

/// Who reads the log if no user is named: the first of these that exists.
const DEFAULT_USERS: [&str; 2] = ["_rlockout", "nobody"];
/// The usual ids of `nobody`, for a system without that account.
const NOBODY: sys::User = sys::User { uid: 65534, gid: 65534 };

/// How to read without acting.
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
    /// With its length, if `-for` gives one.
    Block(Network, Option<Millis>),
    Unblock(Network),
    Expire,
    ListServices,
    Help,
    Version,
}

/// The file that settings were read from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Configuration {
    pub path: PathBuf,
    /// A hash of its directives, without comments and spacing.
    pub digest: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub firewall: Option<Firewall>,
    pub policy: Policy,
    pub selection: Selection,
    pub verbose: bool,
    /// Other hosts follow our log, so it must tell of renewals too.
    pub is_collector: bool,
    pub state: Option<PathBuf>,
    /// The user that was named, if any. See `reader_user`.
    pub user: Option<sys::User>,
    /// The first is stdin, or the named pipe in its place.
    pub sources: Vec<Source>,
    pub notify: Option<Tool>,
    pub configuration: Option<Configuration>,
    pub log_file: Option<PathBuf>,
    /// What a dry run reads in place of stdin.
    pub replayed_files: Vec<PathBuf>,
    /// What is allowed but may not be meant.
    pub warnings: Vec<String>,
    pub cautions: Cautions,
}

impl Settings {
    /// Who is never blocked, for a command that looks once. An owner keeps its own list fresh.
    pub fn look_up_exempt(&mut self) -> Exempt {
        let mut ignored = self.policy.ignored.clone();
        for name in &self.policy.ignored_names {
            match lookup::addresses_of(name) {
                Ok(addresses) => ignored.extend(addresses.into_iter().map(Network::host)),
                Err(warning) => self.warnings.push(warning),
            }
        }
        let own_addresses = sys::own_addresses().unwrap_or_default();
        Exempt { ignored, own_addresses, gateways: lookup::default_gateways() }
    }

    /// What one source's reader is given. `selection` itself has every set, for a dry run.
    pub fn selection_for(&self, source: &Source) -> Selection {
        let selection = Selection { excluded: !source.sets, ..self.selection.clone() };
        if !source.origin.is_followed() {
            return selection;
        }
        let followed = Selection { regex_rules: Vec::new(), reads_any_tag: true, ..selection };
        match source.origin {
            // Every entry of the journal has a tag.
            Origin::Unit(_) => Selection { tag: None, ..followed },
            _ => Selection { reads_bare_lines: true, ..followed },
        }
    }

    pub fn firewall(&self) -> Result<&Firewall, Error> {
        let advice = "no firewall is named: give one such as -pf TABLE or -nft TABLE, or -n to touch none (-h lists them)";
        self.firewall.as_ref().ok_or_else(|| Error::usage(advice))
    }

    /// Who reads the log when we are root. Each call looks the default up anew.
    pub fn reader_user(&self) -> sys::User {
        let default = || DEFAULT_USERS.iter().find_map(|name| draft::unprivileged_user(name).ok());
        self.user.or_else(default).unwrap_or(NOBODY)
    }
}

/// Settings that cannot stand together, or without another.
struct Conflict {
    /// By their flags' names.
    settings: &'static [&'static str],
    cause: String,
}

impl Conflict {
    fn new(settings: &'static [&'static str], cause: impl Into<String>) -> Self {
        Self { settings, cause: cause.into() }
    }
}

pub fn load(arguments: &[OsString]) -> Result<(Command, Settings), Error> {
    let flags = flags::Flags::parse(arguments).map_err(Error::usage)?;
    let command = flags.command().map_err(Error::usage)?;
    if matches!(command, Command::Help | Command::Version | Command::ListServices) {
        return Ok((command, Settings::default()));
    }
    let operates = !matches!(command, Command::Filter | Command::DryRun(_));
    let flags = if operates && !flags.names_an_installation() {
        // A mistake in the flags is reported as such, whatever is installed.
        flags.apply(&mut Draft::default()).map_err(Error::usage)?;
        installations::complete(&flags, command)?
    } else {
        flags
    };
    let acts = !matches!(command, Command::DryRun(_) | Command::Status(_));
    Ok((command, Settings { replayed_files: flags.files(), ..read(&flags, acts)? }))
}

/// What a filter with these arguments would do. Nothing in it has been checked for trust.
fn preview(arguments: &[OsString]) -> Option<Settings> {
    let flags = flags::Flags::parse(arguments).ok()?;
    // Reading a pipe or a terminal would wait.
    flags
        .configuration_file()
        .is_none_or(|path| path.is_file())
        .then(|| read(&flags, false).ok())?
}

fn read(flags: &flags::Flags, acts: bool) -> Result<Settings, Error> {
    let mut draft = Draft::default();
    let file =
        flags.configuration_file().map(|path| file::read(&path, acts, &mut draft)).transpose();
    let file = file.map_err(|cause| Error::new(Status::Config, cause))?;
    flags.apply(&mut draft).map_err(Error::usage)?;
    let mut settings = draft.finish(acts).map_err(|Conflict { settings, cause }| {
        let mut from_the_file = settings.iter().filter(|name| !flags.has_setting(name));
        match from_the_file.find_map(|name| file.as_ref()?.place_of(name)) {
            Some(place) => Error::new(Status::Config, format!("{place}: {cause}")),
            None => Error::usage(cause),
        }
    })?;
    settings.configuration = file.map(|it| it.configuration());
    Ok(settings)
}

/// A dry run's settings from a file's contents alone.
#[cfg(any(test, fuzzing))]
pub fn from_bytes(bytes: &[u8]) -> Result<Settings, String> {
    let mut draft = Draft::default();
    file::parse("conf".as_ref(), bytes, &mut draft)?;
    draft.finish(false).map_err(|conflict| conflict.cause)
}
