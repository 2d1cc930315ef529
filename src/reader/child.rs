//! The reader itself: builds its scanner, confines itself, reads the log, and sends its filter the
//! events.

use super::message::{self, Message, Progress};
use crate::base::hash::Key;
use crate::base::time::{self, Millis};
use crate::input::lines::Lines;
use crate::input::source::{is_transient, DRAIN_LIMIT};
use crate::rules::scanner::Scanner;
use crate::settings;
use crate::sys::{self, Interest, Sandbox, User};
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;

/// Asks a reader for its progress, as a sign of life.
pub const PING: u8 = b'?';
/// Events that follow each other more closely than this are sent together, which spares the filter
/// a wake-up for each.
const EVENT_GAP: Millis = 5;
/// The least time between two reports of progress, while the lines make no events.
const PROGRESS_GAP: Millis = 100;
/// How many bytes of events are held while the filter is busy. The reading must go on meanwhile:
/// BSD's pipe holds only a few milliseconds of a flood, and syslogd drops what does not fit.
const UNSENT_LIMIT: usize = 4 << 20;
/// So many bytes are sent without waiting for `EVENT_GAP`.
const SEND_SIZE: usize = 32 << 10;

struct Reading {
    channel: UnixStream,
    scanner: Scanner,
    lines: Lines,
    unsent: Vec<u8>,
    reported: Progress,
    last_sent: Millis,
    /// Set while the socket takes less than it is given.
    is_stalled: bool,
}

impl Reading {
    /// Gives the value for `Message::End`, or None if the filter is gone.
    fn read_all(&mut self, log: &mut File) -> Option<i32> {
        let (mut last_byte, mut hands_over) = (None::<u64>, false);
        loop {
            if hands_over && !self.lines.is_mid_line() {
                return Some(message::HANDED_OVER);
            }
            let wait = self.time_to_send();
            if wait.is_some_and(|wait| wait <= 0) {
                self.report();
                self.send().then_some(())?;
                continue;
            }
            let has_room = self.unsent.len() < UNSENT_LIMIT;
            let wait = if last_byte.is_some() && has_room { Some(0) } else { wait };
            let channel = self.channel.as_fd();
            let interests = [
                if has_room { Interest::Read(log.as_fd()) } else { Interest::Nothing },
                Interest::Read(channel),
                if self.is_stalled { Interest::Write(channel) } else { Interest::Nothing },
            ];
            let [is_readable, has_command, is_writable] =
                sys::wait_for(interests, wait.map(time::duration));
            self.is_stalled &= !is_writable;
            if has_command {
                let mut command = [0];
                self.channel.read(&mut command).ok().filter(|&length| length > 0)?;
                match command {
                    [PING] => Message::Progress(self.reported).encode(&mut self.unsent),
                    [message::HAND_OVER] => hands_over = true,
                    _ => last_byte = last_byte.or(Some(self.lines.bytes_read + DRAIN_LIMIT)),
                }
            } else if last_byte
                .is_some_and(|last| has_room && (!is_readable || self.lines.bytes_read > last))
            {
                return Some(0);
            } else if is_readable {
                // A hand-over reads byte by byte, so that the next reader finds the next line whole.
                let most = if hands_over { 1 } else { u64::MAX };
                match self.lines.read(&mut log.take(most)).map(|block| block.is_some()) {
                    Ok(true) => self.scan_lines(),
                    Ok(false) => {
                        let unsent = &mut self.unsent;
                        self.scanner.scan(self.lines.take_unfinished(), true, |found| {
                            Message::Event(*found.event).encode(unsent)
                        });
                        return Some(0);
                    }
                    Err(cause) if is_transient(&cause) => {}
                    Err(cause) => return Some(cause.raw_os_error().unwrap_or(libc::EIO)),
                }
            }
        }
    }

    fn scan_lines(&mut self) {
        // Parsing could crash this reader, and the next must know whether it starts in mid-line.
        if self.lines.is_mid_line() != self.reported.is_mid_line {
            self.report();
            self.send();
        }
        let unsent = &mut self.unsent;
        self.scanner
            .scan(self.lines.complete(), true, |found| Message::Event(*found.event).encode(unsent));
    }

    fn progress(&self) -> Progress {
        Progress {
            lines: self.scanner.lines,
            dropped: self.lines.dropped + self.scanner.dropped(),
            services: self.scanner.seen(),
            unread: self.scanner.unread(false),
            is_mid_line: self.lines.is_mid_line(),
        }
    }

    fn time_to_send(&self) -> Option<Millis> {
        let gap = match self.unsent.len() {
            _ if self.is_stalled => return None,
            SEND_SIZE.. => return Some(0),
            1.. => EVENT_GAP,
            0 if self.progress() != self.reported => PROGRESS_GAP,
            0 => return None,
        };
        Some(self.last_sent + gap - sys::uptime())
    }

    fn report(&mut self) {
        if self.progress() != self.reported {
            Message::Progress(self.progress()).encode(&mut self.unsent);
            self.scanner.forget_seen();
            self.reported = self.progress();
        }
    }

    /// False if the filter is gone.
    fn send(&mut self) -> bool {
        match self.channel.write(&self.unsent) {
            Ok(length) => drop(self.unsent.drain(..length)),
            Err(cause) if is_transient(&cause) => {}
            Err(_) => return false,
        }
        self.unsent.shrink_to(self.unsent.len().max(SEND_SIZE) * 4);
        (self.last_sent, self.is_stalled) = (sys::uptime(), !self.unsent.is_empty());
        true
    }
}

/// Reads to the end of the log, or until the filter asks it to stop or is gone. The filter first
/// sends `length` bytes of settings, and the key.
pub fn run(arguments: &[OsString]) -> io::Result<()> {
    let (mut log, mut channel) = sys::isolate()?;
    let [uid, gid, source, is_mid_line, length] = sys::child_numbers(arguments)?;
    let scanner = receive_scanner(&mut channel, source as usize, length as usize)?;
    channel.set_nonblocking(true)?;
    let refused = sys::confine(Sandbox::Reader(channel.as_raw_fd()), User { uid, gid });
    let lines = if is_mid_line != 0 { Lines::starting_mid_line() } else { Lines::default() };
    let lines = lines.for_json(scanner.reads_json());
    let reported = Progress { is_mid_line: lines.is_mid_line(), ..Progress::default() };
    let mut unsent = Vec::new();
    refused.iter().for_each(|&step| Message::Unconfined(step).encode(&mut unsent));
    let mut reading =
        Reading { channel, scanner, lines, unsent, reported, last_sent: 0, is_stalled: false };
    if let Some(error) = reading.read_all(&mut log) {
        reading.report();
        Message::End(error).encode(&mut reading.unsent);
        while !reading.unsent.is_empty() && reading.send() {
            sys::wait_for([Interest::Write(reading.channel.as_fd())], None);
        }
    }
    Ok(())
}

fn receive_scanner(channel: &mut UnixStream, source: usize, length: usize) -> io::Result<Scanner> {
    let (mut key, mut bytes) = ([[0; 8]; 2], vec![0; length]);
    channel.read_exact(&mut bytes)?;
    let settings = settings::from_parent(&bytes).map_err(io::Error::other)?;
    let source = settings.sources.get(source).ok_or(io::ErrorKind::InvalidInput)?;
    let mut selection = settings.selection_for(source);
    // This numbers the rules as the filter has.
    selection.kinds();
    channel.read_exact(key.as_flattened_mut())?;
    let [first, second] = key.map(u64::from_ne_bytes);
    let mut scanner = Scanner::new(selection, Key(first, second));
    scanner.set_own_pid(std::os::unix::process::parent_id());
    Ok(scanner)
}
