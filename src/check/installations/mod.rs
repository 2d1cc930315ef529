//! Finds the installation that a command means when no flag names one. There is one installation
//! for each state file.

pub mod invocations;
pub mod shell;

use crate::base::error::{Error, Status};
use crate::firewall::target::Target;
use crate::settings::{args_file, Command, Flags};
use crate::state::lock;
use crate::sys;
use invocations::{preview, Invocation, Kind};
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

const CONFIGURATIONS: [&str; 2] = ["/etc/rlockout.conf", "/usr/local/etc/rlockout.conf"];

struct Installation {
    /// None with `-state none`, or if its configuration file is faulty.
    state: Option<PathBuf>,
    /// Where relative paths start.
    directory: PathBuf,
    flags: Flags,
    is_running: bool,
    /// Its settings cannot be read.
    is_faulty: bool,
    /// A package brings a unit and a configuration file, whether or not they are used.
    may_be_unused: bool,
}

impl Installation {
    /// None if the arguments name no firewall.
    fn new(directory: &Path, arguments: &[OsString]) -> Option<Self> {
        let flags = Flags::parse(arguments).ok()?.with_paths_from(directory).ok()?;
        let settings = preview(&flags);
        let is_faulty = settings.is_none();
        let state = match settings {
            Some(settings) => settings.firewall.and(Some(settings.state))?,
            None => None,
        };
        let (state, directory) = (state.map(|it| directory.join(it)), directory.to_owned());
        let is_running = state.as_deref().is_some_and(is_running);
        Some(Self { state, directory, flags, is_running, is_faulty, may_be_unused: false })
    }

    fn from_args_file(state: &Path) -> Option<Self> {
        let (directory, arguments) = args_file::read(state)?;
        let recorded = Self::new(&directory, &arguments)?;
        if recorded.state.as_deref() == Some(state) {
            return Some(recorded);
        }
        // The configuration file now names another state file, or is faulty, which the command must
        // report.
        let (named, is_faulty) = (Self::from_file_name(state)?, recorded.is_faulty);
        let flags = recorded.flags.overridden_by(&named.flags);
        (named.is_running || is_faulty).then_some(Self { flags, directory, is_faulty, ..named })
    }

    /// Guesses the flags from the state file's name, such as `lockout.pf.state`.
    fn from_file_name(state: &Path) -> Option<Self> {
        let stem = state.file_stem()?.to_str()?;
        let words = match stem.rsplit_once('.') {
            Some((table, kind)) if Target::parse(kind, table).is_ok() => {
                vec![format!("-{kind}").into(), table.into()]
            }
            _ if stem == "collector" => vec!["-collector".into()],
            _ => vec!["-state".into(), state.into()],
        };
        let named = Self {
            state: Some(state.to_owned()),
            directory: "/".into(),
            flags: Flags::parse(&words).ok()?,
            is_running: is_running(state),
            is_faulty: false,
            may_be_unused: false,
        };
        named.has_run().then_some(named)
    }

    fn has_run(&self) -> bool {
        self.is_running || self.state.as_ref().is_some_and(|state| state.exists())
    }

    fn is_same(&self, other: &Self) -> bool {
        if self.state.is_some() && other.state.is_some() {
            return self.state == other.state;
        }
        let file = self.flags.configuration_file();
        self.flags.arguments() == other.flags.arguments()
            || (file.is_some() && file == other.flags.configuration_file())
    }

    /// A line that the user can paste to run the given command on this installation.
    fn command_line(&self, given: &Flags) -> String {
        let arguments = self.flags.overridden_by(given).arguments();
        let words: Vec<String> = arguments.iter().map(|word| shell::quoted(word)).collect();
        let state = if self.is_running { "running" } else { "not running" };
        format!("\n  rlockout {}  # {state}", words.join(" "))
    }
}

fn is_running(state: &Path) -> bool {
    matches!(lock::connect(state), Ok(Some(_)))
}

/// Tells a user who may not read the state file, or its folder, to run the command as root.
pub fn check_readable(path: &Path) -> Result<(), Error> {
    match super::read_text(path) {
        Err(cause) if cause.kind() == ErrorKind::PermissionDenied && sys::user_id() != 0 => {
            let advice = format!("{}: {cause}; run this as root", path.display());
            Err(Error::new(Status::Unavailable, advice))
        }
        _ => Ok(()),
    }
}

/// The state files in the default folder. One that a new filter has yet to write is known by its
/// socket or its `.args` file.
fn state_files() -> Result<BTreeSet<PathBuf>, Error> {
    check_readable(Path::new(sys::STATE_DIRECTORY))?;
    let mut states = BTreeSet::new();
    for entry in std::fs::read_dir(sys::STATE_DIRECTORY).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let name = name.to_str().unwrap_or_default();
        let stem = name.strip_suffix(".sock").or(name.strip_suffix(".args")).unwrap_or(name);
        let state = Path::new(sys::STATE_DIRECTORY).join(stem);
        if stem.ends_with(".state") {
            check_readable(&entry.path())?;
            states.insert(state);
        }
    }
    Ok(states)
}

/// Finds every installation. Where several name one state file the first wins: a running filter,
/// then syslog and scripts, then units and configuration files, then a filter that has ended,
/// then a command line that has faulty flags.
fn find_all(command: Command, invocations: &[Invocation]) -> Result<Vec<Installation>, Error> {
    // What the system starts works in `/`.
    let (root, states) = (Path::new("/"), state_files()?);
    let mut candidates: Vec<Option<Installation>> = Vec::new();
    for state in &states {
        candidates.push(Installation::from_args_file(state).filter(|it| it.is_running));
    }
    let is_safe = |path: &Path| {
        path.metadata().is_ok_and(|metadata| sys::check_configuration(path, &metadata).is_ok())
    };
    // `-check` reports an invocation's fault whichever installation it checks.
    let is_usable = |it: &&Invocation| match command {
        Command::Check => it.settings.is_some() || it.refusal.is_none(),
        _ => it.flag_fault.is_none(),
    };
    let (usable, faulty): (Vec<&Invocation>, Vec<&Invocation>) =
        invocations.iter().filter(|it| is_safe(&it.path)).partition(is_usable);
    let mut shipped = Vec::new();
    for invocation in usable {
        let installation = Installation::new(root, &invocation.arguments);
        let is_unit = matches!(invocation.kind, Kind::Unit { .. });
        if is_unit { &mut shipped } else { &mut candidates }.push(installation);
    }
    for file in CONFIGURATIONS.into_iter().filter(|file| Path::new(file).exists()) {
        shipped.push(Installation::new(root, &["-c".into(), file.into()]));
    }
    shipped.iter_mut().flatten().for_each(|it| it.may_be_unused = !it.has_run());
    candidates.append(&mut shipped);
    for state in &states {
        candidates.push(
            Installation::from_args_file(state).or_else(|| Installation::from_file_name(state)),
        );
    }
    // No command that blocks may go by a part of the flags, since a misspelt one may be an `-ignore`.
    if matches!(command, Command::Status(_) | Command::Unblock(_)) {
        let has_no_other = candidates.iter().all(Option::is_none);
        for invocation in faulty {
            let installation = Installation::new(root, &invocation.arguments);
            candidates.push(installation.filter(|it| has_no_other || it.has_run()));
        }
    }
    let mut found: Vec<Installation> = Vec::new();
    for mut candidate in candidates.into_iter().flatten() {
        // A fault in the configuration file must not hide who is blocked.
        if candidate.is_faulty && matches!(command, Command::Status(_)) && !states.is_empty() {
            let Some(named) = candidate.state.as_deref().and_then(Installation::from_file_name)
            else {
                continue;
            };
            candidate = named;
        }
        if !found.iter().any(|known| known.is_same(&candidate)) {
            found.push(candidate);
        }
    }
    Ok(found)
}

/// Adds the flags of the one installation to those given, and moves to its working directory. The
/// flags stay as they are if they name an installation, or the command needs none.
pub fn complete(command: Command, given: Flags) -> Result<Flags, Error> {
    let needs_one = matches!(
        command,
        Command::Check
            | Command::Status(_)
            | Command::Block(..)
            | Command::Unblock(_)
            | Command::Expire
    );
    if !needs_one || given.names_an_installation() {
        return Ok(given);
    }
    // A mistake in the flags is reported as such, whatever is installed.
    given.check_values().map_err(Error::usage)?;
    let invocations = invocations::find().found;
    let mut found = find_all(command, &invocations)?;
    if found.iter().any(|it| it.is_running) {
        found.retain(|it| !it.may_be_unused);
    }
    // A filter that has never run has no status.
    if matches!(command, Command::Status(_)) && found.iter().any(Installation::has_run) {
        found.retain(Installation::has_run);
    }
    let given = &given
        .with_paths_from(&std::env::current_dir().unwrap_or_default())
        .map_err(Error::usage)?;
    match &found[..] {
        [] => Err(match invocations.iter().find_map(|it| it.refusal.as_ref()) {
            Some(refusal) => Error::new(Status::Config, refusal),
            None => Error::usage(format!(
                "no installation was found in {}, {}, or what syslog and the system start: \
                 give the filter's own flags, such as -pf TABLE or -c FILE",
                sys::STATE_DIRECTORY,
                CONFIGURATIONS[0]
            )),
        }),
        [only] => {
            let _ = std::env::set_current_dir(&only.directory);
            Ok(only.flags.overridden_by(given))
        }
        several => {
            let mut text = format!("there are {} installations; choose one:", several.len());
            several.iter().for_each(|it| text += &it.command_line(given));
            Err(Error::usage(text))
        }
    }
}
