//! Runs a firewall's program: by absolute path, with no shell, never on our stdin, with a deadline.

use super::refusal::{Outcome, Refusal};
use crate::base::text::printable;
use crate::sys::{self, Interest, User};
use std::ffi::OsString;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

/// These are searched instead of PATH, which under syslogd is whatever it was at boot.
const DIRECTORIES: [&str; 7] =
    ["/sbin", "/usr/sbin", "/bin", "/usr/bin", "/usr/local/sbin", "/usr/local/bin", "/usr/pkg/bin"];
const TIMEOUT: Duration = Duration::from_secs(10);
/// A script may start a program for each address that it is given.
const TIME_FOR_EACH_ARGUMENT: Duration = Duration::from_millis(50);
/// nft takes seconds to list a large table.
const LISTING_TIMEOUT: Duration = Duration::from_secs(40);
/// Our own child runs a tool several times, and should outlast one that hangs so as to name it.
const OWN_CHILD_TIMEOUT: Duration = Duration::from_secs(120);
const OUTPUT_LIMIT: usize = 32 << 20;
/// A pipe takes this much whole or not at all: the least `PIPE_BUF` that POSIX allows.
const ATOMIC_WRITE: usize = 512;

/// What a program has printed, and how it ended.
pub struct Answer {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tool {
    pub program: PathBuf,
    arguments: Vec<String>,
    /// Whom root runs it as, if not as itself.
    user: Option<User>,
    /// Whether a call that is under way is killed when this process ends.
    ends_with_us: bool,
}

impl Tool {
    pub fn new(program: &str, arguments: &[&str]) -> Self {
        let arguments = arguments.iter().map(|&word| word.to_owned()).collect();
        Self { program: program.into(), arguments, user: None, ends_with_us: false }
    }

    pub fn named(name: &str) -> Self {
        Self::new(name, &[])
    }

    /// Splits a command at spaces into a program and its first arguments.
    pub fn parse(command: &str) -> Result<Self, String> {
        let words: Vec<&str> = command.split_whitespace().collect();
        let (program, arguments) = words.split_first().ok_or("the command is empty")?;
        Ok(Self::new(program, arguments))
    }

    pub fn arguments(&self) -> &[String] {
        &self.arguments
    }

    /// The doas or sudo, with its options, by which the rest of this command is run as root.
    pub fn wrapper(&self) -> Option<Self> {
        let name = self.program.file_name()?;
        let arguments: Vec<&str> = self.arguments.iter().map(String::as_str).collect();
        let mut rest = &arguments[..];
        while let ["-n" | "--", after @ ..] | ["-u", "root", after @ ..] = rest {
            rest = after;
        }
        let options = self.arguments[..arguments.len() - rest.len()].to_vec();
        let is_wrapper = (name == "doas" || name == "sudo") && !rest.first()?.starts_with('-');
        is_wrapper.then(|| Self { arguments: options, ..self.clone() })
    }

    /// Root does without a wrapper, whose rules may not allow root anything.
    pub fn as_needed(&self) -> Self {
        let is_root = sys::user_id() == 0 && self.user.is_none();
        let unwrapped = self.wrapper().filter(|_| is_root).and_then(|wrapper| {
            let (program, arguments) = self.arguments[wrapper.arguments.len()..].split_first()?;
            Some(Self { program: program.into(), arguments: arguments.to_vec(), ..self.clone() })
        });
        unwrapped.unwrap_or_else(|| self.clone())
    }

    pub fn ending_with_us(self) -> Self {
        Self { ends_with_us: true, ..self }
    }

    pub fn run_by(&mut self, user: User) {
        self.user = Some(user);
    }

    /// This wrapper with another program to run, named by its path as doas.conf names it.
    pub fn before(&self, other: &Self) -> Outcome<Self> {
        let path = other.installed_path()?.to_string_lossy().into_owned();
        Ok(Self { arguments: [&self.arguments[..], &[path]].concat(), ..self.clone() })
    }

    fn installed_path(&self) -> Outcome<PathBuf> {
        let missing = || Refusal::general(format!("{} is not installed", self.program.display()));
        self.path().ok_or_else(missing)
    }

    /// The program is looked up at each call, so that one which is installed later is found.
    pub fn path(&self) -> Option<PathBuf> {
        if self.program.components().count() > 1 {
            return std::path::absolute(&self.program).ok().filter(|path| path.is_file());
        }
        let first = std::env::var_os("RLOCKOUT_TOOL_DIRECTORY").map(PathBuf::from);
        (first.into_iter().filter(|it| it.is_absolute()).chain(DIRECTORIES.map(PathBuf::from)))
            .map(|directory| directory.join(&self.program))
            .find(|path| path.is_file())
    }

    /// As root, refuses what another user can change: the program, which was found at `path`, or a
    /// file among its first arguments, as in `sh /etc/block.sh`.
    pub fn check_permissions(&self, path: &Path) -> Result<(), String> {
        let paths = self.arguments.iter().filter(|word| word.contains('/')).map(Path::new);
        [path].into_iter().chain(paths.filter(|it| it.is_file())).try_for_each(sys::check_program)
    }

    fn refusal(&self, words: &str, is_general: bool) -> Refusal {
        let name = self.program.file_name().unwrap_or_default().to_string_lossy();
        let words =
            if words.starts_with(&*name) { words.to_owned() } else { format!("{name}: {words}") };
        Refusal { is_general, ..Refusal::new(words) }
    }

    /// Runs the program with `input` on its stdin, and gives what it printed on stdout.
    pub fn run(&self, arguments: &[&str], input: &str) -> Outcome<String> {
        self.stdout_of(self.ask(arguments, input)?)
    }

    /// Like `run`, for a command whose answer is also in its exit status or on its stderr.
    pub fn ask(&self, arguments: &[&str], input: &str) -> Outcome<Answer> {
        let timeout = TIMEOUT + TIME_FOR_EACH_ARGUMENT * arguments.len() as u32;
        self.answer(self.command()?.args(arguments), input, timeout)
    }

    /// Gives a refusal in the program's own words unless it has succeeded.
    pub fn stdout_of(&self, answer: Answer) -> Outcome<String> {
        match answer.status.success() {
            true => Ok(answer.stdout),
            false => Err(self.refusal(&answer.error_text(), false)),
        }
    }

    /// Like `run`, for a command that prints a whole table.
    pub fn list(&self, arguments: &[&str]) -> Outcome<String> {
        self.list_within(LISTING_TIMEOUT, arguments)
    }

    pub fn list_within(&self, timeout: Duration, arguments: &[&str]) -> Outcome<String> {
        self.stdout_of(self.answer(self.command()?.args(arguments), "", timeout)?)
    }

    /// Prepares the program and its first arguments to run in a process group of their own, so that
    /// a timeout can kill all that it started.
    pub fn command(&self) -> Outcome<Command> {
        let path = self.installed_path()?;
        self.check_permissions(&path).map_err(Refusal::general)?;
        let mut command = Command::new(path);
        command
            .args(&self.arguments)
            .env("LC_ALL", "C")
            .env_remove("NOTIFY_SOCKET")
            .process_group(0);
        if let Some(User { uid, gid }) = self.user {
            command.uid(uid).gid(gid);
        }
        Ok(command)
    }

    fn answer(&self, command: &mut Command, input: &str, timeout: Duration) -> Outcome<Answer> {
        if sys::has_too_many_stuck_children() {
            let words = "no answer from its earlier runs, which cannot be killed";
            return Err(self.refusal(words, true));
        }
        let stdin = if input.is_empty() { Stdio::null() } else { Stdio::piped() };
        let spawned = command.stdin(stdin).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child =
            spawned.map_err(|cause| self.refusal(&format!("cannot run it: {cause}"), true))?;
        let _watcher = self.ends_with_us.then(|| sys::Watcher::start(&child));

        communicate(&mut child, input.as_bytes(), Instant::now() + timeout).map_err(|cause| {
            sys::kill_group(&child);
            if wait_until(&mut child, Instant::now() + Duration::from_secs(1)).is_err() {
                sys::end_child(child);
            }
            let words = match cause.kind() {
                ErrorKind::TimedOut => format!("no answer in {} seconds", timeout.as_secs()),
                _ => cause.to_string(),
            };
            self.refusal(&words, true)
        })
    }
}

/// Runs this very program in one of its roles as a child, and gives what it printed on stdout.
pub fn run_own_program(role: &str, arguments: &[String], input: &str) -> Outcome<String> {
    let own = Tool::named("rlockout");
    let mut command = sys::own_program(role, &Vec::from_iter(arguments.iter().map(OsString::from)))
        .map_err(|cause| own.refusal(&format!("cannot run it: {cause}"), true))?;
    let answer = own.answer(command.process_group(0), input, OWN_CHILD_TIMEOUT)?;
    own.stdout_of(answer).map_err(|refusal| Refusal::general(refusal.words))
}

impl Answer {
    fn error_text(&self) -> String {
        let output = if self.stderr.trim().is_empty() { &self.stdout } else { &self.stderr };
        // nft underlines the place of a fault.
        let is_underline = |line: &&str| line.chars().all(|sign| " ^~\t".contains(sign));
        // With -v, pfctl first remarks on ALTQ.
        let is_noise = |line: &&str| is_underline(line) || line.contains("ALTQ");
        let lines: Vec<&str> = output.lines().filter(|line| !is_noise(line)).take(3).collect();
        // What a program had printed before it crashed does not say why.
        if lines.is_empty() || self.status.signal().is_some() {
            self.status.to_string()
        } else {
            printable(lines.join(" ").as_bytes(), 240)
        }
    }
}

/// Feeds and drains the child together, so that neither side waits on a full pipe.
fn communicate(child: &mut Child, mut input: &[u8], deadline: Instant) -> io::Result<Answer> {
    let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
    let (mut to, mut out, mut err) = (child.stdin.take(), child.stdout.take(), child.stderr.take());
    for fd in
        [to.as_ref().map(AsFd::as_fd), out.as_ref().map(AsFd::as_fd), err.as_ref().map(AsFd::as_fd)]
    {
        fd.map_or(Ok(()), sys::set_nonblocking)?;
    }
    while to.is_some() || out.is_some() || err.is_some() {
        if Instant::now() >= deadline {
            return Err(ErrorKind::TimedOut.into());
        }
        let interests = [
            to.as_ref().map_or(Interest::Nothing, |pipe| Interest::Write(pipe.as_fd())),
            out.as_ref().map_or(Interest::Nothing, |pipe| Interest::Read(pipe.as_fd())),
            err.as_ref().map_or(Interest::Nothing, |pipe| Interest::Read(pipe.as_fd())),
        ];
        let is_quiet = sys::wait_for(interests, Some(Duration::from_millis(50))) == [false; 3];
        // Something that the child left running may hold the pipes open for ever.
        let has_ended = is_quiet && child.try_wait()?.is_some();
        match to.as_mut().map(|pipe| pipe.write(whole_lines(input))) {
            Some(Ok(written)) if written < input.len() => input = &input[written..],
            Some(Err(cause)) if cause.kind() == ErrorKind::WouldBlock => {}
            _ => to = None,
        }
        let read_before = stdout.len() + stderr.len();
        drain(&mut out, &mut stdout);
        drain(&mut err, &mut stderr);
        // A listing that was cut short must not be taken for the whole table.
        if stdout.len() == OUTPUT_LIMIT {
            return Err(io::Error::other(format!("it prints more than {OUTPUT_LIMIT} bytes")));
        }
        // The child may have filled a pipe and ended since the wait, so a read must come up empty.
        if has_ended && stdout.len() + stderr.len() == read_before {
            break;
        }
    }
    let [stdout, stderr] = [stdout, stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
    Ok(Answer { status: wait_until(child, deadline)?, stdout, stderr })
}

/// The next whole lines to write. If rlockout is killed the tool acts on what it has read, and an
/// address that is cut short is someone else's. So the pipe never holds part of a line.
fn whole_lines(input: &[u8]) -> &[u8] {
    let most = &input[..input.len().min(ATOMIC_WRITE)];
    memchr::memrchr(b'\n', most).map_or(most, |end| &most[..=end])
}

fn drain(pipe: &mut Option<impl Read>, kept: &mut Vec<u8>) {
    let mut buffer = [0; 16 * 1024];
    match pipe.as_mut().map(|pipe| pipe.read(&mut buffer)) {
        Some(Ok(length @ 1..)) => kept.extend(&buffer[..length.min(OUTPUT_LIMIT - kept.len())]),
        Some(Err(cause)) if cause.kind() == ErrorKind::WouldBlock => {}
        _ => *pipe = None,
    }
}

fn wait_until(child: &mut Child, deadline: Instant) -> io::Result<ExitStatus> {
    let mut pause = Duration::from_micros(50);
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        if Instant::now() >= deadline {
            return Err(ErrorKind::TimedOut.into());
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(20));
    }
}
