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
mod recipe;
mod services;
pub mod shell;
pub mod sources;
pub mod values;

use crate::base::error::Error;
use builder::Builder;
use std::ffi::OsString;

#[allow(unused_imports)]
pub use command::{Command, DryRun, Form};
pub use flags::{may_use_syslog, Flags, USAGE};
pub use services::Cautions;
#[allow(unused_imports)]
pub use sources::{Origin, Source};
#[allow(unused_imports)]
pub use values::Configuration;
pub use values::Settings;

/// Parses a command line, and reads the configuration file that it names or implies.
pub fn load(arguments: &[OsString]) -> Result<(Command, Settings), Error> {
    let (command, flags) = parse(arguments)?;
    Ok((command, read(command, &installations::complete(command, flags)?)?))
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
    Ok(Settings { replayed_files: flags.files.clone(), ..merge::read(flags, is_live)? })
}

/// The text of `-h`.
#[allow(dead_code)]
pub fn usage() -> String {
    USAGE.to_owned()
}

/// Makes again the settings of which `Settings::to_bytes` gave these bytes, with the same rules,
/// sources and policy. It looks at no file, user or program, so `user` is None, and the programs that
/// the settings name must not be run.
#[allow(dead_code)]
pub fn from_parent(bytes: &[u8]) -> Result<Settings, String> {
    let recipe = recipe::Recipe::from_bytes(bytes).ok_or("the filter's settings are garbled")?;
    let arguments: Vec<OsString> = recipe.arguments.iter().map(OsString::from).collect();
    let (flags, mut builder) = (flags::Flags::parse(&arguments)?, Builder::default());
    (builder.is_inherited, builder.lockout.is_inherited) = (true, true);
    if let Some((path, bytes)) = flags.configuration_file().zip(recipe.files.first()) {
        file::parse(&path, bytes, &mut builder)?;
    }
    flags.apply(&mut builder)?;
    let settings = builder.finish(recipe.is_live).map_err(|conflict| conflict.cause)?;
    Ok(Settings { recipe, ..settings })
}

/// A dry run's settings from a file's contents alone.
#[cfg(any(test, fuzzing))]
pub fn from_bytes(bytes: &[u8]) -> Result<Settings, String> {
    let mut builder = Builder::default();
    file::parse("conf".as_ref(), bytes, &mut builder)?;
    builder.finish(false).map_err(|conflict| conflict.cause)
}
