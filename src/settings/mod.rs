//! Turns the flags and the configuration file into one checked `Settings`.

pub mod args_file;
mod builder;
mod file;
mod flags;
mod services;
pub mod sources;
mod table;

use crate::base::error::{Error, Status};
use crate::base::text::shown;
use crate::firewall::target::Firewall;
use crate::firewall::tool::Tool;
use crate::ledger::policy::Policy;
use crate::rules::selection::Selection;
use crate::sys;
use builder::{Builder, Conflict};
use std::ffi::OsString;
use std::path::PathBuf;

pub use flags::{may_use_syslog, Command, DryRun, Flags, Form};
pub use services::Cautions;
pub use sources::{Origin, Source};
pub use table::usage;

/// Who reads the log if no user is named: the first of these that /etc/passwd has.
const DEFAULT_USERS: [&str; 2] = ["_rlockout", "nobody"];

/// The usual ids of `nobody`, for a system without that account.
const NOBODY: sys::User = sys::User { uid: 65534, gid: 65534 };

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
    /// Other hosts follow a collector's log, so it logs renewed blocks too.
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
    /// Warnings of settings that are allowed, but are probably mistakes.
    pub warnings: Vec<String>,
    pub cautions: Cautions,
    /// The words from which these settings can be made again, each before a NUL, which none can
    /// hold: whether they are live, the number of arguments, those, and the text of each file.
    recipe: String,
}

impl Settings {
    /// What these settings were made from, for `from_parent`.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.recipe.clone().into_bytes()
    }

    /// The selection for one source's reader. A dry run uses `selection` itself, which excludes no
    /// set.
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
        let advice = "no firewall is named: give one such as -pf TABLE or -nft TABLE, \
                      or -n to touch none (-h lists them)";
        self.firewall.as_ref().ok_or_else(|| Error::usage(advice))
    }

    /// Who reads the log when we are root. Each call looks the default up anew.
    pub fn reader_user(&self) -> sys::User {
        // Asking for a user who is not there would load every name service's library for good.
        let accounts = std::fs::read("/etc/passwd").unwrap_or_default();
        let is_local = |name: &&str| {
            let mut lines = accounts.split(|&byte| byte == b'\n');
            lines.any(|line| line.split(|&byte| byte == b':').next() == Some(name.as_bytes()))
        };
        let mut local = DEFAULT_USERS.into_iter().filter(is_local);
        let default = || local.find_map(|name| unprivileged_user(name).ok());
        self.user.or_else(default).unwrap_or(NOBODY)
    }
}

fn unprivileged_user(name: &str) -> Result<sys::User, String> {
    match sys::find_user(name) {
        None => Err(format!("there is no user {}", shown(name))),
        Some(user) if user.uid == 0 => {
            Err(format!("{} has user id 0: name a user without privileges", shown(name)))
        }
        Some(user) => Ok(user),
    }
}

/// Parses a command line, and reads the configuration file that it names.
pub fn load(arguments: &[OsString]) -> Result<(Command, Settings), Error> {
    let (command, flags) = parse(arguments)?;
    Ok((command, read(command, &flags)?))
}

/// Parses a command line.
pub fn parse(arguments: &[OsString]) -> Result<(Command, Flags), Error> {
    let flags = Flags::parse(arguments).map_err(Error::usage)?;
    Ok((flags.command().map_err(Error::usage)?, flags))
}

/// Reads the configuration file that the flags name, and checks the settings for this command.
pub fn read(command: Command, flags: &Flags) -> Result<Settings, Error> {
    if matches!(command, Command::Help | Command::Version | Command::ListServices) {
        return Ok(Settings::default());
    }
    let is_live = !matches!(command, Command::DryRun(_) | Command::Status(_));
    Ok(Settings { replayed_files: flags.files.clone(), ..build(flags, is_live)? })
}

/// `is_live` is true if the settings will change a firewall. Their files and programs must then be
/// safe from other users. Otherwise nothing that they name may be run.
pub fn build(flags: &Flags, is_live: bool) -> Result<Settings, Error> {
    merge(flags, Builder { is_live, ..Builder::default() })
}

/// Makes again the settings of which `Settings::to_bytes` gave these bytes, with the same rules,
/// sources and policy. It looks at no file, user or program, so `user` is None, and the programs that
/// the settings name must not be run.
pub fn from_parent(bytes: &[u8]) -> Result<Settings, String> {
    let read = || {
        let mut words = std::str::from_utf8(bytes).ok()?.strip_suffix('\0')?.split('\0');
        let (is_live, count) = (words.next()?.parse().ok()?, words.next()?.parse().ok()?);
        let arguments: Vec<OsString> = words.by_ref().take(count).map(OsString::from).collect();
        let inherited_files = Some(Vec::from_iter(words.map(str::to_owned)).into_iter());
        Some((arguments, Builder { is_live, inherited_files, ..Builder::default() }))
    };
    let (arguments, builder) = read().ok_or("the filter's settings are garbled")?;
    merge(&Flags::parse(&arguments)?, builder).map_err(|error| error.message)
}

/// A dry run's settings from a file's contents alone.
#[cfg(any(test, fuzzing))]
pub fn from_bytes(bytes: &[u8]) -> Result<Settings, String> {
    from_parent(["false", "2", "-c", "conf", &file::decode(bytes)?, ""].join("\0").as_bytes())
}

/// Applies the configuration file, and then the flags, which override it.
fn merge(flags: &Flags, mut builder: Builder) -> Result<Settings, Error> {
    let arguments = flags.arguments();
    let head = [builder.is_live.to_string(), arguments.len().to_string()];
    builder.settings.recipe = head.into_iter().chain(arguments).map(|word| word + "\0").collect();
    let path = flags.configuration_file();
    let lines = path.as_ref().map(|path| file::read(path, &mut builder)).transpose();
    let lines = lines.map_err(|cause| Error::new(Status::Config, cause))?.unwrap_or_default();
    flags.apply(&mut builder).map_err(Error::usage)?;
    builder.finish().map_err(|Conflict { settings, cause }| {
        let mut from_the_file = settings.iter().filter(|name| !flags.overrides_directive(name));
        match path.zip(from_the_file.find_map(|name| lines.get(name))) {
            Some((path, line)) => {
                Error::new(Status::Config, format!("{}:{line}: {cause}", path.display()))
            }
            None => Error::usage(cause),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_child_gets_its_parents_rules_though_the_file_is_gone() {
        let path = std::env::temp_dir().join(format!("rlockout-recipe-{}", std::process::id()));
        let text =
            "SERVICE sshd\nLIMIT nginx 3/1m\nFOLLOW nginx FILE /log\nRULE \"app:2:bad from \"\n\
                    RULESET own\nFAILURE no \"refused <addr>\"\n";
        std::fs::write(&path, text).unwrap();
        let words =
            ["-pf", "a", "-service", "sshd,postfix", "-tag", "-x", "-c", path.to_str().unwrap()];
        let flags = Flags::parse(&words.map(OsString::from)).unwrap();
        let parent = build(&flags, false).unwrap();
        std::fs::remove_file(&path).unwrap();
        let bytes = parent.to_bytes();
        assert_eq!(format!("{:?}", from_parent(&bytes).unwrap()), format!("{parent:?}"));
        assert!((bytes.len() - text.len()..bytes.len())
            .all(|length| from_parent(&bytes[..length]).is_err()));
    }

    #[test]
    fn a_child_looks_up_no_user_and_no_program() {
        let text = "USER no-such-user\nBLOCK /no/such/helper\nNOTIFY /no/such/program\n";
        let child =
            from_parent(["true", "2", "-c", "conf", text, ""].join("\0").as_bytes()).unwrap();
        assert!(child.user.is_none() && child.warnings.is_empty() && child.policy.cuts);
    }
}
