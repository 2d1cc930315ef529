//! Flags into one checked value.

mod draft;
mod flags;
mod services;

use crate::error::Error;
use crate::firewall::target::Firewall;
use crate::ledger::policy::Policy;
use crate::rules::scanner::Selection;
use draft::Draft;
use std::ffi::OsString;

pub use flags::{is_dry_run, USAGE};

/// How to read without acting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DryRun {
    pub on_own_stamps: bool,
    pub explains: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Filter,
    DryRun(DryRun),
    ListServices,
    Help,
    Version,
}

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub firewall: Option<Firewall>,
    pub policy: Policy,
    pub selection: Selection,
    pub verbose: bool,
    /// What is allowed but probably not meant.
    pub warnings: Vec<String>,
}

impl Settings {
    pub fn firewall(&self) -> Result<&Firewall, Error> {
        let advice = "no firewall is named: give one such as -pf TABLE or -nft TABLE, or -n to touch none (-h lists them)";
        self.firewall.as_ref().ok_or_else(|| Error::usage(advice))
    }
}

pub fn load(arguments: &[OsString]) -> Result<(Command, Settings), Error> {
    let flags = flags::Flags::parse(arguments).map_err(Error::usage)?;
    let command = flags.command().map_err(Error::usage)?;
    if matches!(command, Command::Help | Command::Version | Command::ListServices) {
        return Ok((command, Settings::default()));
    }
    let mut draft = Draft::default();
    flags.apply(&mut draft).map_err(Error::usage)?;
    Ok((command, draft.finish().map_err(Error::usage)?))
}
