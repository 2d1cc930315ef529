//! One file for each thing that the program can be asked to do.

pub mod block;
pub mod dry_run;
pub mod filter;
pub mod services;
pub mod status;

use crate::base::error::{Error, Status};
use crate::base::hash::Key;
use crate::owner::filter_info::FilterInfo;
use crate::owner::Setup;
use crate::report::log::Log;
use crate::settings::Settings;
use std::io::{self, ErrorKind, Write};

/// A broken pipe, as after `| head`, is no error.
pub fn check_output(outcome: io::Result<()>) -> Result<(), Error> {
    match outcome {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => {
            Err(Error::new(Status::Io, format!("cannot write the output: {cause}")))
        }
        _ => Ok(()),
    }
}

pub fn print(text: &str) -> Result<(), Error> {
    check_output(io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()))
}

fn start_log(settings: &Settings) -> Result<Log, Error> {
    let log = Log::start().map_err(Error::system)?;
    log.configure(settings.log_file.clone(), settings.notify.clone());
    Ok(log)
}

/// Gathers what a command needs in order to become the owner.
fn setup(settings: &Settings, log: Log) -> Result<Setup, Error> {
    let firewall = settings.firewall()?.clone();
    let info = FilterInfo::new(settings, &firewall);
    let (state, user) = (settings.state.clone(), settings.reader_user());
    Ok(Setup { state, info, firewall, key: Key::random(), user, log })
}
