//! rlockout reads log lines and adds those who guess passwords to a firewall table.
//!
//! Data flows one way, and each stage knows only what it takes and what it gives:
//!
//! ```text
//! reader: bytes --input--> Line --rules--> Event
//! owner:  Event --ledger--> wanted blocks --> firewall, state, report
//! ```
//!
//! The `reader` is a process without privileges, and no text from the log gets past it: an event
//! holds parsed addresses and keyed hashes. The `owner` is the one process that has a state file's
//! ledger; other filters and commands send it what they have. `settings` turns flags and the
//! configuration file into one checked value, and each file of `commands` wires the stages together
//! for one job. Every `unsafe` block is in `sys`.

mod base;
mod commands;
mod firewall;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod host;
mod input;
mod ledger;
mod owner;
mod reader;
mod report;
mod rules;
mod settings;
mod state;
mod sys;

use base::error::Error;
use settings::command::Command;
use std::ffi::OsString;
use std::process::ExitCode;

/// Runs the program with these arguments, which do not include its name.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    sys::reset_signals();
    let arguments: Vec<OsString> = arguments.into_iter().collect();
    match dispatch(&arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // A list to choose from is of no use in syslog.
            let say = if settings::may_use_syslog(&arguments) && !error.message.contains('\n') {
                report::report_fatal
            } else {
                report::remark
            };
            say(&error.message);
            ExitCode::from(error.status as u8)
        }
    }
}

fn dispatch(arguments: &[OsString]) -> Result<(), Error> {
    let (command, settings) = settings::load(arguments)?;
    match command {
        Command::Filter => commands::filter::run(arguments, settings),
        Command::DryRun(mode) => commands::dry_run::run(mode, settings),
        Command::Check => commands::check::run(settings),
        Command::Status(form) => commands::status::run(form, settings),
        Command::Block(network, length) => commands::by_hand::block(network, length, settings),
        Command::Unblock(network) => commands::by_hand::unblock(network, &settings),
        Command::Expire => commands::by_hand::expire(&settings),
        Command::ListServices => commands::services::run(),
        Command::Help => commands::print(settings::USAGE),
        Command::Version => commands::print(concat!("rlockout ", env!("CARGO_PKG_VERSION"), "\n")),
    }
}
