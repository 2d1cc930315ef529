//! Waits for whichever comes first: lines, a signal, a deadline or the end of input.

use super::lines::Lines;
use crate::error::{Error, Status};
use crate::sys::{self, Interest, Signal, Signals};
use crate::time::{self, Millis, MINUTE};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

/// The most that Linux grants by default.
const PIPE_SIZE: libc::c_int = 1 << 20;
/// After SIGTERM, what is already in the pipe is read, but a writer that never pauses cannot keep
/// us alive.
const DRAIN_LIMIT: u64 = PIPE_SIZE as u64;

pub enum Arrival<'a> {
    /// Whole lines; none if only the deadline has passed.
    Lines(&'a [u8]),
    Signals(Vec<Signal>),
    /// With the last line, if that had no newline.
    End(&'a [u8]),
}

pub struct Source {
    input: File,
    signals: Signals,
    lines: Lines,
    stop_after_byte: Option<u64>,
    ended: bool,
}

impl Source {
    pub fn stdin() -> Result<Self, Error> {
        let input = io::stdin().as_fd().try_clone_to_owned().map_err(Error::system)?;
        Self::new(input.into())
    }

    /// Opened for writing too, so that it never ends when its writers come and go.
    pub fn named_pipe(path: &Path) -> Result<Self, Error> {
        let open = || {
            if !path.exists() {
                crate::state::store::make_directory_for(path)?;
                sys::make_private_fifo(path)?;
            }
            let pipe =
                File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(path)?;
            let is_pipe = pipe.metadata()?.file_type().is_fifo();
            if is_pipe {
                Ok(pipe)
            } else {
                Err(io::Error::other("it is not a named pipe"))
            }
        };
        Self::new(
            open().map_err(|cause| {
                Error::new(Status::Config, format!("{}: {cause}", path.display()))
            })?,
        )
    }

    fn new(input: File) -> Result<Self, Error> {
        sys::widen_pipe(input.as_fd(), PIPE_SIZE);
        let signals = Signals::catch().map_err(Error::system)?;
        Ok(Self { input, signals, lines: Lines::default(), stop_after_byte: None, ended: false })
    }

    /// Its length, if it is a file.
    pub fn size(&self) -> Option<u64> {
        self.input.metadata().ok().filter(|facts| facts.is_file()).map(|facts| facts.len())
    }

    pub fn lines(&self) -> &Lines {
        &self.lines
    }

    pub fn next(&mut self, patience: Option<Millis>) -> Result<Arrival<'_>, Error> {
        if self.ended {
            return Ok(Arrival::End(self.lines.take_unfinished()));
        }
        let limit = match self.stop_after_byte {
            Some(_) => Some(Duration::ZERO),
            // poll(2) does not count time that the machine spends asleep.
            None => patience.map(|length| time::duration(length.min(MINUTE))),
        };
        let interests = [Interest::Read(self.input.as_fd()), Interest::Read(self.signals.as_fd())];
        let [readable, signalled] = sys::wait_for(interests, limit);
        if signalled {
            let signals = self.signals.take();
            if signals.contains(&Signal::Stop) {
                self.stop_after_byte.get_or_insert(self.lines.bytes_read + DRAIN_LIMIT);
            }
            return Ok(Arrival::Signals(signals));
        }
        if self.stop_after_byte.is_some_and(|last| !readable || self.lines.bytes_read > last) {
            return Ok(Arrival::End(&[]));
        }
        if !readable {
            return Ok(Arrival::Lines(&[]));
        }
        match self.lines.read(&mut self.input) {
            Ok(block) => {
                self.ended = block.is_none();
                Ok(Arrival::Lines(block.unwrap_or_default()))
            }
            Err(cause)
                if matches!(cause.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) =>
            {
                Ok(Arrival::Lines(&[]))
            }
            Err(cause) => Err(Error::new(Status::Io, format!("cannot read the log: {cause}"))),
        }
    }
}
