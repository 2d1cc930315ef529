//! Merges the configuration file and the flags, which override it, into checked settings.

use super::builder::Builder;
use super::conflict::Conflict;
use super::file;
use super::flags::Flags;
use super::values::Settings;
use crate::base::error::{Error, Status};
use std::fs::File;
use std::io::ErrorKind;
use std::path::PathBuf;

/// `is_live` is true if the settings will change a firewall. Their files and programs must then be
/// safe from other users.
pub fn read(flags: &Flags, is_live: bool) -> Result<Settings, Error> {
    let mut builder = Builder::default();
    let file = flags.configuration_file().map(|path| file::read(&path, is_live, &mut builder));
    let file = file.transpose().map_err(|cause| Error::new(Status::Config, cause))?;
    flags.apply(&mut builder).map_err(Error::usage)?;
    let settings = builder.finish(is_live).map_err(|Conflict { settings, cause }| {
        let mut from_the_file = settings.iter().filter(|name| !flags.has_setting(name));
        match from_the_file.find_map(|name| file.as_ref()?.place_of(name)) {
            Some(place) => Error::new(Status::Config, format!("{place}: {cause}")),
            None => Error::usage(cause),
        }
    })?;
    let files = file.iter().map(|it| it.bytes.clone()).collect();
    let recipe = super::recipe::Recipe { is_live, arguments: flags.arguments(), files };
    Ok(Settings { recipe, configuration: file.map(|it| it.configuration()), ..settings })
}

/// The settings that a filter with these flags would have. No permissions are checked, so nothing
/// that they name may be run.
pub fn preview(flags: &Flags) -> Option<Settings> {
    // Reading a pipe or a terminal would wait.
    let is_readable = flags.configuration_file().is_none_or(|path| path.is_file());
    is_readable.then(|| read(flags, false).ok())?
}

/// Like `read`, for a filter that something else starts. None if this process cannot tell what
/// that one would find in its configuration file.
pub fn predict(flags: &Flags, is_live: bool) -> Option<Result<Settings, Error>> {
    let is_known = |path: PathBuf| match path.metadata() {
        _ if path.is_relative() => false,
        Ok(metadata) => metadata.is_file() && File::open(&path).is_ok(),
        Err(cause) => cause.kind() == ErrorKind::NotFound,
    };
    flags.configuration_file().is_none_or(is_known).then(|| read(flags, is_live))
}
