//! Starts the program that gives a `FOLLOW` source's lines: tail, journalctl or the administrator's own.

use crate::base::time::{wall_clock, SECOND};
use crate::firewall::tool::Tool;
use crate::input::journal;
use crate::settings::Origin;
use crate::sys::{self, Watcher};
use std::fs::File;
use std::io;
use std::path::Path;
use std::process::{Child, Stdio};

/// A drop ends it.
pub struct Program {
    child: Option<Child>,
    /// Lines matter more than tidiness, so the program runs even if its watcher cannot.
    _watcher: Option<Watcher>,
}

impl Program {
    /// Starts the program, and gives the pipe that it writes to.
    pub fn start(origin: &Origin) -> Result<(Self, File), String> {
        let (tool, arguments) = match origin {
            Origin::File(path) => (Tool::named("tail"), tail_arguments(path)),
            Origin::Unit(name) => (Tool::named("journalctl"), journal_arguments(name)),
            Origin::Command(tool) => (tool.clone(), Vec::new()),
            Origin::Stdin | Origin::Pipe(_) => return Err(format!("{origin} needs no program")),
        };
        let mut command = tool.command().map_err(|refusal| refusal.words)?;
        let mut spawn = || -> io::Result<(Self, File)> {
            let (output, input) = sys::pipe()?;
            // `docker logs` keeps a container's two streams apart, and daemons log to either.
            let is_command = matches!(origin, Origin::Command(_));
            let stderr = if is_command { input.try_clone()?.into() } else { Stdio::null() };
            command.args(&arguments).stdin(Stdio::null()).stdout(input).stderr(stderr);
            let child = command.spawn()?;
            Ok((Self { _watcher: Watcher::start(&child).ok(), child: Some(child) }, output))
        };
        spawn().map_err(|cause| format!("cannot run {}: {cause}", tool.program.display()))
    }

    /// Kills the program and whatever it has started, and says how it ended.
    pub fn end(&mut self) -> String {
        let status = self.child.take().inspect(sys::kill_group).and_then(sys::end_child);
        status.map_or("it cannot be killed".to_owned(), |it| it.to_string())
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.end();
    }
}

/// tail is given the file's present size, so that no line is missed while it starts.
fn tail_arguments(path: &Path) -> Vec<String> {
    let size = path.metadata().map_or(0, |metadata| metadata.len());
    vec!["-F".to_owned(), "-c".to_owned(), format!("+{}", size + 1), path.display().to_string()]
}

/// Lines are selected by fields that start with `_`, since only journald can set those. The
/// instances of a template, such as Debian's `postfix@-`, are in a slice that is named after it.
fn journal_arguments(unit: &str) -> Vec<String> {
    // In JSON a message with newlines stays one line.
    let mut arguments: Vec<String> =
        ["-f", "-b", "-q", "-a", "-o", "json"].map(str::to_owned).into();
    // With `-n 0`, systemd 252 gives only the last line of a unit's first burst. A time also keeps
    // the lines that come while journalctl starts.
    let now = wall_clock();
    arguments.push(format!("--since=@{}.{:03}", now / SECOND, now % SECOND));
    arguments.push(format!("--output-fields={}", journal::FIELDS.join(",")));
    arguments.push(format!("_SYSTEMD_UNIT={unit}"));
    let name = unit.strip_suffix(".service").map(|it| it.trim_end_matches('@'));
    if let Some(template) = name.filter(|it| !it.contains('@')) {
        let slice = format!("_SYSTEMD_SLICE=system-{}.slice", template.replace('-', "\\x2d"));
        arguments.extend(["+".to_owned(), slice]);
    }
    arguments
}

/// Why a followed file cannot be read at present. tail goes on waiting for it.
pub fn why_unreadable(origin: &Origin) -> Option<String> {
    let Origin::File(path) = origin else { return None };
    match path.metadata() {
        Ok(metadata) if metadata.is_dir() => Some("it is a directory".to_owned()),
        Ok(metadata) if !metadata.is_file() => None,
        _ => File::open(path).err().map(|cause| cause.to_string()),
    }
}
