//! rlockout reads log lines and adds those who guess passwords to a firewall table.
//!
//! Data flows one way, and each stage knows only what it takes and what it gives:
//!
//! ```text
//! reader: bytes --input--> Line --rules--> Event
//! owner:  Event --ledger--> wanted blocks --> firewall, state, report
//! ```
//!
//! | Folder | Job |
//! |---|---|
//! | `commands` | one file for each command, which wires the folders below together |
//! | `check` | all that reads this host's set-up: rulesets, crontabs, syslog and unit files |
//! | `owner` | the owner's decisions, the shell that carries them out, and its socket to its peers |
//! | `reader` | the sources, their readers, and the messages that those send |
//! | `settings` | flags and the configuration file into one checked value |
//! | `state` | the state file |
//! | `report` | all that is logged or printed |
//! | `host` | this host's addresses and gateways, and name lookups, in a child without privileges |
//! | `firewall` | the back ends, which make a table, add, remove, list and cut |
//! | `ledger` | events into wanted blocks |
//! | `rules` | a line into an event |
//! | `input` | bytes into lines, without their wrappers and headers |
//! | `base` | the types that two folders share |
//! | `sys` | every `unsafe` block and every difference between systems |
//!
//! A folder imports only from those below it.
//!
//! # Glossary
//!
//! The manual uses the same words.
//!
//! - **source**: where lines come from: the standard input, or a `FOLLOW`.
//! - **rule set**: the rules for one service's lines.
//! - **event**: what a rule found in a line. It holds addresses and keyed hashes, and no log text.
//! - **failure**: one failed login, on however many lines it was logged.
//! - **tentative**: of a failure that does not count yet, since its client may still log in.
//! - **limit**: so many failures within a window of time.
//! - **block**: the decision to keep out an address, or the network that it is counted as.
//! - **ban**: a block with an end that rlockout keeps. Its **rung** is its place in the **ladder** of
//!   ban times.
//! - **table**: the firewall's list, or set, of those who are kept out. It holds **entries**.
//! - **back end**: the code for one firewall.
//! - **leak**: a blocked address that still opens connections.
//! - **cut**: to end a connection on which a login has failed.
//! - **ignored**: never blocked, by the administrator's choice. **exempt** adds this host's own
//!   addresses and its gateways.
//! - **trusted**: has logged in lately, and gets higher limits.
//! - **filter**: a running rlockout that has sources.
//! - **invocation**: a command line, in the host's own files, that starts a filter.
//! - **reader**: a filter's child process, which has no privileges and alone sees log text.
//! - **watcher**: a child that ends a `FOLLOW`'s or `NOTIFY`'s program when the filter has ended.
//! - **ledger**: every failure and block that is remembered.
//! - **owner**: the one process that has a state file's ledger. Its **peers** are the commands that
//!   talk to it, and its **followers**: the other filters, which send it their events.
//! - **fault**: an entry in the owner's list of what is wrong now.
//! - **reconciler**: the part of the owner that keeps the table equal to the ledger.
//! - **audit**: the owner's comparison of the table with the ledger, after which it repairs the table.
//! - **collector**: a filter that decides for other hosts. To them its block is a **remote decision**.

mod base;
mod check;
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
use settings::Command;
use std::ffi::OsString;
use std::process::ExitCode;

/// Runs the program with these arguments, which do not include its name.
///
/// rlockout starts its children by running the calling program again, with arguments of its own.
/// So `main` must pass all of its arguments here, before it does anything else.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    sys::reset_signals();
    let arguments: Vec<OsString> = arguments.into_iter().collect();
    sys::remember_program();
    let child = sys::child_role(&arguments);
    let outcome = match child {
        Some((role, arguments)) => run_child(role, arguments),
        None => dispatch(&arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // A child's parent speaks for it, and a list to choose from is of no use in syslog.
            let say = if child.is_none()
                && settings::may_use_syslog(&arguments)
                && !error.message.contains('\n')
            {
                report::report_fatal
            } else {
                report::remark
            };
            say(&error.message);
            ExitCode::from(error.status as u8)
        }
    }
}

/// Does the work of a child that `sys::own_program` has started.
fn run_child(role: &str, arguments: &[OsString]) -> Result<(), Error> {
    match role {
        "check" => check::firewall::serve(),
        "nft" => firewall::nft::rules::serve(arguments),
        "reader" => reader::child::run(arguments).map_err(Error::system),
        "lookup" => host::run_lookups(arguments).map_err(Error::system),
        "watcher" => sys::Watcher::run().map_err(Error::system),
        _ => Err(Error::usage(format!("no child has the role {}", base::text::shown(role)))),
    }
}

fn dispatch(arguments: &[OsString]) -> Result<(), Error> {
    let (command, flags) = settings::parse(arguments)?;
    let settings = settings::read(command, &check::installations::complete(command, flags)?)?;
    match command {
        Command::Filter => commands::filter::run(arguments, settings),
        Command::DryRun(mode) => commands::dry_run::run(mode, settings),
        Command::Check => check::run(settings),
        Command::Status(form) => commands::status::run(form, settings),
        Command::Block(network, length) => commands::block::block(network, length, settings),
        Command::Unblock(network) => commands::block::unblock(network, &settings),
        Command::Expire => commands::block::expire(&settings),
        Command::ListServices => commands::services::run(),
        Command::Help => commands::print(&settings::usage()),
        Command::Version => commands::print(concat!("rlockout ", env!("CARGO_PKG_VERSION"), "\n")),
    }
}
