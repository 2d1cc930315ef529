//! One file for each thing that the program can be asked to do.

pub mod check;
pub mod dry_run;
pub mod ending;
pub mod filter;
mod own_addresses;
pub mod services;
pub mod status;

use crate::error::{Error, Status};
use std::io::{self, ErrorKind, Write};

/// A reader that has gone away, as `head` does, is a normal end.
pub fn written(outcome: io::Result<()>) -> Result<(), Error> {
    match outcome {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => {
            Err(Error::new(Status::Io, format!("cannot write the output: {cause}")))
        }
        _ => Ok(()),
    }
}

pub fn print(text: &str) -> Result<(), Error> {
    written(io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()))
}
