//! Starts the program that gives a `FOLLOW` source's lines: tail, journalctl or the administrator's own.

use crate::firewall::tool::Tool;
use crate::input::journal;
use crate::settings::sources::Origin;
use crate::sys;
use std::fs::File;
use std::io;
use std::path::Path;
use std::process::{Child, Stdio};

pub struct Program(Child);

impl Program {
    /// Gives its output too.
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
            let stderr = if matches!(origin, Origin::Command(_)) {
                input.try_clone()?.into()
            } else {
                Stdio::null()
            };
            let child = command
                .args(&arguments)
                .stdin(Stdio::null())
                .stdout(input)
                .stderr(stderr)
                .spawn()?;
            Ok((Self(child), output))
        };
        spawn().map_err(|cause| format!("cannot run {}: {cause}", tool.program.display()))
    }

    /// Ends it with whatever it has started, and says how it ended.
    pub fn end(mut self) -> String {
        sys::kill_group(&self.0);
        sys::wait_briefly(|| self.0.try_wait().ok().flatten())
            .map_or("it cannot be killed".to_owned(), |it| it.to_string())
    }
}

/// From the file's present end, so that no line is missed while tail starts.
fn tail_arguments(path: &Path) -> Vec<String> {
    let size = path.metadata().map_or(0, |facts| facts.len());
    vec!["-F".to_owned(), "-c".to_owned(), format!("+{}", size + 1), path.display().to_string()]
}

/// Only journald can set a field whose name starts with `_`. The instances of a template, such as
/// Debian's `postfix@-`, are in a slice that is named after it.
fn journal_arguments(unit: &str) -> Vec<String> {
    // In JSON a message with newlines stays one line.
    let mut arguments: Vec<String> =
        ["-f", "-n", "0", "-q", "-a", "-o", "json"].map(str::to_owned).into();
    arguments.push(format!("--output-fields={}", journal::FIELDS.join(",")));
    arguments.push(format!("_SYSTEMD_UNIT={unit}"));
    if let Some(template) = unit
        .strip_suffix(".service")
        .map(|it| it.trim_end_matches('@'))
        .filter(|it| !it.contains('@'))
    {
        arguments.extend([
            "+".to_owned(),
            format!("_SYSTEMD_SLICE=system-{}.slice", template.replace('-', "\\x2d")),
        ]);
    }
    arguments
}

/// Why a file gives no lines for now, though tail waits for it.
pub fn obstacle(origin: &Origin) -> Option<String> {
    match origin {
        Origin::File(path) => match path.metadata() {
            Ok(facts) if facts.is_dir() => Some("it is a directory".to_owned()),
            Ok(facts) if !facts.is_file() => None,
            _ => File::open(path).err().map(|cause| cause.to_string()),
        },
        _ => None,
    }
}
