//! Flags and configuration file into one checked value.

pub mod command;
mod conflict;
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
pub mod values;

use crate::base::error::{Error, Status};
use command::Command;
use conflict::Conflict;
use draft::Draft;
pub use services::Cautions;
use std::ffi::OsString;
use values::Settings;

pub use flags::{may_use_syslog, USAGE};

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
