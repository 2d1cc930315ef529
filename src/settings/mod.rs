//! Turns the flags and the configuration file into one checked `Settings`.

pub mod args_file;
mod builder;
pub mod command;
mod conflict;
mod file;
mod flags;
pub mod installations;
mod invocation;
pub mod invocations;
mod lockout;
mod merge;
mod programs;
mod services;
pub mod shell;
pub mod sources;
pub mod values;

use crate::base::error::Error;
use builder::Builder;
use command::Command;
use std::ffi::OsString;
use values::Settings;

pub use flags::{may_use_syslog, USAGE};
pub use services::Cautions;

/// Parses a command line, and reads the configuration file that it names or implies.
pub fn load(arguments: &[OsString]) -> Result<(Command, Settings), Error> {
    let flags = flags::Flags::parse(arguments).map_err(Error::usage)?;
    let command = flags.command().map_err(Error::usage)?;
    if matches!(command, Command::Help | Command::Version | Command::ListServices) {
        return Ok((command, Settings::default()));
    }
    let needs_installation = !matches!(command, Command::Filter | Command::DryRun(_));
    let flags = if needs_installation && !flags.names_an_installation() {
        // A mistake in the flags is reported as such, whatever is installed.
        flags.apply(&mut Builder::default()).map_err(Error::usage)?;
        installations::complete(&flags, command)?
    } else {
        flags
    };
    let is_live = !matches!(command, Command::DryRun(_) | Command::Status(_));
    Ok((command, Settings { replayed_files: flags.files.clone(), ..merge::read(&flags, is_live)? }))
}

/// A dry run's settings from a file's contents alone.
#[cfg(any(test, fuzzing))]
pub fn from_bytes(bytes: &[u8]) -> Result<Settings, String> {
    let mut builder = Builder::default();
    file::parse("conf".as_ref(), bytes, &mut builder)?;
    builder.finish(false).map_err(|conflict| conflict.cause)
}
