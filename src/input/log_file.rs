//! The inputs of a dry run: opens stdin or the named files, puts them in order, and reads each
//! through a decompressor if it needs one.

use super::replay_clock::{is_leap_day, read_stamp, Timeline};
use super::source;
use super::stamp::Stamp;
use super::wrapper::stamp_of;
use crate::base::error::{Error, Status};
use crate::base::text::printable;
use crate::base::time::{wall_clock, Millis, DAY, SECOND};
use crate::sys;
use memchr::{memchr, memmem};
use std::cmp::{Ordering, Reverse};
use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::Arc;

const HEAD_SIZE: u64 = 32 * 1024;
/// Archives and images that keep no times give their files one from before 1990.
const EARLIEST_WRITE: Millis = 20 * 365 * DAY;
/// A file's time is the median of this many stamps, so that a stray one cannot misplace it.
const SAMPLE: usize = 21;
const YEAR: Millis = 365 * DAY;

/// How a format starts, the command that unpacks it, and the program that does so for a named file.
const COMPRESSED: [(&[u8], &str, Option<&str>); 8] = [
    (b"\x1f\x8b\x08", "zcat", Some("gzip")),
    (b"\x1f\x9d\x90", "zcat", Some("gzip")),
    (BZIP2, "bzcat", Some("bzip2")),
    (b"\xfd7zXZ\0", "xzcat", Some("xz")),
    (b"\x28\xb5\x2f\xfd", "zstdcat", Some("zstd")),
    // pzstd starts with a frame that holds no data.
    (b"\x50\x2a\x4d\x18", "zstdcat", Some("zstd")),
    (b"\x04\x22\x4d\x18", "lz4cat", None),
    (b"PK\x03\x04", "funzip", None),
];
const BZIP2: &[u8] = b"BZh";

pub struct LogFile {
    /// Fit for a message or a column. None for stdin when no file is named.
    pub name: Option<String>,
    /// A `Text` shares it, since a sandbox allows no copy of a descriptor.
    file: Arc<File>,
    /// None for a pipe or a terminal.
    pub size: Option<u64>,
    /// No line in it is later than this.
    pub written: Millis,
    /// Only a regular file that was opened by its name can be read twice.
    can_rewind: bool,
    decompressor: Option<&'static str>,
}

/// Reads only the magic number of a file, so root may call it. A file with several names is taken once.
pub fn open_all(paths: &[PathBuf]) -> Result<Vec<LogFile>, Error> {
    if paths.is_empty() {
        return Ok(vec![LogFile::new(None, source::stdin()?)]);
    }
    let (mut logs, mut seen) = (Vec::new(), Vec::new());
    for path in paths {
        let name = path.to_string_lossy().replace(char::is_control, "?");
        let failed = |cause| Error::new(Status::Io, format!("{name}: {cause}"));
        let is_stdin = path == Path::new("-");
        let file = if is_stdin { source::stdin()? } else { File::open(path).map_err(failed)? };
        let facts = file.metadata().map_err(failed)?;
        if facts.is_dir() {
            return Err(failed(io::Error::other("it is a directory: name the logs in it")));
        }
        if !seen.contains(&(facts.dev(), facts.ino())) {
            seen.push((facts.dev(), facts.ino()));
            let mut log = LogFile::new(Some(name), file);
            log.can_rewind = facts.is_file() && !is_stdin;
            let modified = facts.mtime().saturating_mul(SECOND);
            if log.can_rewind && modified >= EARLIEST_WRITE {
                log.written = log.written.min(modified);
            }
            if log.can_rewind {
                let mut magic = [0; 8];
                let length = log.file.read_at(&mut magic, 0).map_err(|it| log.unreadable(&it))?;
                log.decompressor = decompressor(&magic[..length]);
            }
            logs.push(log);
        }
    }
    Ok(logs)
}

impl LogFile {
    fn new(name: Option<String>, file: File) -> Self {
        let size = file.metadata().ok().filter(|facts| facts.is_file()).map(|facts| facts.len());
        let file = Arc::new(file);
        Self { name, file, size, written: wall_clock(), can_rewind: false, decompressor: None }
    }

    /// The message, after the file's name if it has one.
    pub fn about(&self, message: &str) -> String {
        self.name.as_ref().map_or_else(|| message.to_owned(), |name| format!("{name}: {message}"))
    }

    pub fn error(&self, status: Status, message: &str) -> Error {
        Error::new(status, self.about(message))
    }

    pub fn unreadable(&self, cause: &io::Error) -> Error {
        self.error(Status::Io, &source::unreadable(cause).message)
    }

    /// How many of its bytes have been read, by us or by the decompressor.
    pub fn position(&self) -> u64 {
        self.size.and_then(|_| (&*self.file).stream_position().ok()).unwrap_or(0)
    }

    pub fn is_compressed(&self) -> bool {
        self.decompressor.is_some()
    }

    /// Gives the start of its text; nothing for a pipe.
    fn examine(&mut self) -> Result<Vec<u8>, Error> {
        let mut head = Vec::new();
        if !self.can_rewind {
            return Ok(head);
        }
        let mut text = self.text()?;
        let outcome = (&mut text.input).take(HEAD_SIZE).read_to_end(&mut head);
        if outcome.map_err(|cause| self.unreadable(&cause))? < HEAD_SIZE as usize {
            text.finish(self)?;
        }
        // The decompressor shares the file's position, so it must have ended before the rewind.
        drop(text);
        self.file.rewind().map_err(|cause| self.unreadable(&cause))?;
        match complaint(&head) {
            Some(complaint) => Err(self.error(Status::BadInput, &complaint)),
            None => Ok(head),
        }
    }

    pub fn text(&self) -> Result<Text, Error> {
        let Some(program) = self.decompressor else {
            return Ok(Text { input: self.file.clone(), child: None });
        };
        Text::through(program, &self.file).map_err(|cause| {
            let cause = match cause.kind() {
                // The latter is the answer when a directory of PATH is closed to the reading user.
                ErrorKind::NotFound | ErrorKind::PermissionDenied => "is not installed".to_owned(),
                _ => format!("cannot be run: {cause}"),
            };
            self.error(Status::Unavailable, &format!("it needs {program}, which {cause}"))
        })
    }
}

/// A log's plain text.
pub struct Text {
    pub input: Arc<File>,
    /// The decompressor, and its stderr.
    child: Option<(Child, File)>,
}

impl Text {
    /// The program gets the open file as its stdin, and never learns its name.
    fn through(program: &str, file: &File) -> io::Result<Self> {
        if sys::user_id() == 0 {
            return Err(io::Error::other("root was not given up"));
        }
        let ((input, output), (complaint, stderr)) = (sys::pipe()?, sys::pipe()?);
        // Its stderr is read only at the end, so what does not fit there must not hold it up.
        sys::set_nonblocking(stderr.as_fd())?;
        // In a group of its own, it is not hit by the ^C that asks us for the summary so far.
        let child = Command::new(program)
            .arg("-dc")
            .env("LC_ALL", "C")
            .process_group(0)
            .stdin(file.try_clone()?)
            .stdout(output)
            .stderr(stderr)
            .spawn()?;
        Ok(Self { input: Arc::new(input), child: Some((child, complaint)) })
    }

    /// At the end of the text: whether that was all of the file.
    pub fn finish(&mut self, log: &LogFile) -> Result<(), Error> {
        let Some(((mut child, stderr), program)) = self.child.take().zip(log.decompressor) else {
            return Ok(());
        };
        let mut said = Vec::new();
        (&stderr).take(512).read_to_end(&mut said).map_err(|cause| log.unreadable(&cause))?;
        // Older FreeBSDs tell a sandboxed process no status, and the complaint alone then decides.
        let cause = match child.wait() {
            // bzip2 only warns of bytes after the archive, which it drops.
            Ok(status)
                if status.success() && memmem::find(&said, b"trailing garbage").is_none() =>
            {
                return Ok(())
            }
            Ok(status) if said.is_empty() => status.to_string(),
            Err(_) if said.is_empty() => return Ok(()),
            _ => printable(&said, 80),
        };
        Err(log.error(Status::BadInput, &format!("{program} cannot unpack all of it ({cause})")))
    }
}

impl Drop for Text {
    fn drop(&mut self) {
        // A sandbox allows no kill. The decompressor then ends at its next write.
        if let Some((child, _)) = self.child.as_mut().filter(|_| !sys::is_confined()) {
            sys::kill_group(child);
            let _ = child.wait();
        }
    }
}

struct Dated {
    log: LogFile,
    /// A moment near its start.
    start: Option<Millis>,
    lacks_year: bool,
}

/// Orders the files by the times in them, and failing that by their names.
pub fn oldest_first(logs: Vec<LogFile>) -> Result<Vec<LogFile>, Error> {
    let mut all = logs.into_iter().map(date).collect::<Result<Vec<Dated>, Error>>()?;
    join_around_the_year(&mut all);
    let has_stamps = all.iter().any(|it| it.start.is_some());
    // The lines of a pipe are unknown, so pipes come last and stay in their order.
    let key = |it: &Dated| match it.log.size {
        Some(_) => {
            let name = it.log.name.clone().unwrap_or_default();
            let time = if has_stamps { it.start.unwrap_or(it.log.written) } else { 0 };
            (time, Reverse(age_by_name(&name)), name)
        }
        None => (Millis::MAX, Reverse(0), String::new()),
    };
    all.sort_by_cached_key(key);
    Ok(all.into_iter().map(|it| it.log).collect())
}

fn date(mut log: LogFile) -> Result<Dated, Error> {
    let head = log.examine()?;
    let stamps: Vec<Stamp> =
        head.split(|&byte| byte == b'\n').filter_map(any_stamp).take(SAMPLE).collect();
    let mut timeline = Timeline::new(log.written);
    let moment = |stamp: &Stamp| match stamp.year {
        Some(_) => timeline.moment(stamp),
        // Whatever the year, it must come between 28 February and 1 March.
        None if is_leap_day(stamp) => {
            let eve = Stamp { day: 28, second_of_day: 86_399, ..*stamp };
            timeline.guess(&eve).1 + stamp.second_of_day / 100
        }
        None => timeline.guess(stamp).1,
    };
    let mut moments: Vec<Millis> = stamps.iter().map(moment).collect();
    moments.sort();
    let start = moments.get(moments.len() / 2).copied();
    Ok(Dated { log, start, lacks_year: stamps.first().is_some_and(|it| it.year.is_none()) })
}

/// A daemon's own file has no header: its time comes first, or after the first bracket.
fn any_stamp(line: &[u8]) -> Option<Stamp> {
    let after_bracket = || read_stamp(&line[memchr(b'[', line)? + 1..]);
    stamp_of(line).and_then(read_stamp).or_else(|| read_stamp(line)).or_else(after_bracket)
}

/// Copied files all have the day of the copying for their time. Stamps without a year that lie on both
/// sides of that day are then put a year apart. The oldest is then the one after the longest gap in the calendar.
fn join_around_the_year(all: &mut [Dated]) {
    let yearless = || all.iter().filter(|it| it.lacks_year);
    let written = || yearless().map(|it| it.log.written);
    if written().max().zip(written().min()).is_none_or(|(last, first)| last - first > DAY) {
        return;
    }
    let starts = || yearless().filter_map(|it| it.start);
    let gap_before = |start: Millis| {
        let previous = starts().filter(|&other| other < start).max();
        start - previous.or_else(|| Some(starts().max()? - YEAR)).unwrap_or(start)
    };
    let oldest = starts().max_by_key(|&start| gap_before(start));
    // A quiet log that is rotated by size has long gaps too, so the names must not disagree.
    let age = |start: Option<Millis>| {
        let name = yearless().find(|it| it.start == start)?.log.name.as_deref()?;
        Some(age_by_name(name))
    };
    let is_older = match age(oldest).cmp(&age(starts().min())) {
        Ordering::Equal => oldest.is_some_and(|start| gap_before(start) > 270 * DAY),
        order => order.is_gt(),
    };
    if oldest == starts().min() || !is_older {
        return;
    }
    for dated in all.iter_mut().filter(|it| it.lacks_year && it.start >= oldest) {
        dated.start = dated.start.map(|start| start - YEAR);
        dated.log.written = dated.start.unwrap_or_default() + 30 * DAY;
    }
}

/// Highest for `auth.log.10.gz`, then `auth.log.0`, then a name with a date, then `auth.log`.
fn age_by_name(path: &str) -> u32 {
    let name = path.rsplit('/').next().unwrap_or(path);
    let number = name.rsplit('.').take(2).find_map(|part| part.parse::<u32>().ok());
    match number.filter(|&number| number < 1000) {
        Some(number) => number + 2,
        None => u32::from(name.bytes().filter(u8::is_ascii_digit).count() >= 6),
    }
}

fn decompressor(head: &[u8]) -> Option<&'static str> {
    COMPRESSED.iter().find(|(magic, ..)| head.starts_with(magic))?.2
}

/// Where a compressed file starts among lines of text.
pub fn find_compressed(block: &[u8]) -> Option<usize> {
    // Each format has a NUL in or soon after its header, and one byte is quick to search for.
    memchr(0, block)?;
    let starts = COMPRESSED.iter().filter_map(|&(magic, ..)| {
        // Three letters may well be text, so the mark of bzip2's first block must follow.
        let is_sure = |at: &usize| magic != BZIP2 || block.get(at + 4..at + 10) == Some(b"1AY&SY");
        memmem::find_iter(block, magic).find(is_sure)
    });
    starts.min()
}

/// Tells from its first bytes that an input is not plain text, and what to do about it.
pub fn complaint(head: &[u8]) -> Option<String> {
    if let Some((_, tool, _)) = COMPRESSED.iter().find(|(magic, ..)| head.starts_with(magic)) {
        return Some(format!("the input is compressed: pipe it through {tool}"));
    }
    let recode = |from: &str| {
        Some(format!("the input is in {from}: pipe it through iconv -f {from} -t UTF-8"))
    };
    match head {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => recode("UTF-32"),
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => recode("UTF-16"),
        [1..=127, 0, 1..=127, 0, 1..=127, 0, 1..=127, 0, ..] => recode("UTF-16LE"),
        [0, 1..=127, 0, 1..=127, 0, 1..=127, 0, 1..=127, ..] => recode("UTF-16BE"),
        _ if head.starts_with(b"LPKSHHRH") => {
            Some("the input is a journal file: pipe journalctl --file FILE instead".to_owned())
        }
        _ => None,
    }
}

/// Such input is read as one line, of which only the header means anything.
pub fn ends_lines_in_cr(head: &[u8]) -> bool {
    head.is_ascii() && !head.contains(&b'\n') && head.trim_ascii_end().contains(&b'\r')
}
