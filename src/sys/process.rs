//! Child processes, and above all this very program run again as one.

use super::sandbox::is_confined;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::Duration;

/// The first argument of a child. The release of its parent follows, and then its role.
const CHILD_FLAG: &str = "--child";
const RELEASE: &str = env!("CARGO_PKG_VERSION");
/// The exit status of a child whose parent is another release: sysexits(3)'s `EX_PROTOCOL`.
const OTHER_RELEASE: u8 = 76;
const REPLACED: &str = "the program's file has been replaced by another release: restart rlockout";
/// No further child is started while so many killed ones have not ended.
const UNREAPED_LIMIT: usize = 16;

/// Children that outlived SIGKILL: they are stuck in the kernel, or we may not signal them.
static UNREAPED: Mutex<Vec<Child>> = Mutex::new(Vec::new());
/// This program's path, and its file, which stays open so that an upgrade cannot take it away.
static PROGRAM: OnceLock<(PathBuf, Option<File>)> = OnceLock::new();

/// Call it at the start. Without it `own_program` fails, as it must in a binary of unit tests.
pub fn remember_program() {
    let Some(path) = std::env::current_exe().ok().or_else(executed_path) else { return };
    let through_proc = super::IS_LINUX.then(|| File::open("/proc/self/exe").ok()).flatten();
    let file = through_proc.or_else(|| File::open(&path).ok());
    let _ = PROGRAM.set((path, file));
}

/// The path that was given to execve(2), which Linux tells even without /proc.
fn executed_path() -> Option<PathBuf> {
    #[cfg(target_os = "linux")]
    // SAFETY: the value is null, or points to a string that ends in a NUL and is never freed.
    return unsafe {
        use std::os::unix::ffi::OsStrExt;
        let path = (libc::getauxval(libc::AT_EXECFN) as *const libc::c_char).as_ref()?;
        std::path::absolute(OsStr::from_bytes(std::ffi::CStr::from_ptr(path).to_bytes())).ok()
    };
    #[cfg(not(target_os = "linux"))]
    None
}

/// Prepares this program to run as a child, in one of the roles that `lib.rs` knows. The caller may
/// set its three streams and its process group, but no further argument and no variable.
pub fn own_program(role: &str, arguments: &[OsString]) -> io::Result<Command> {
    if is_confined() {
        return Err(io::Error::other("the sandbox allows no new process"));
    }
    let unknown = || io::Error::other("the program's own file is not known");
    let (path, file) = PROGRAM.get().ok_or_else(unknown)?;
    let ours = ["rlockout", CHILD_FLAG, RELEASE, role].map(OsStr::new);
    let words: Vec<&OsStr> = ours.into_iter().chain(arguments.iter().map(AsRef::as_ref)).collect();
    // With a path, the standard library can spawn the child without copying our page tables.
    let in_proc = file.as_ref().map(|file| format!("/proc/self/fd/{}", file.as_raw_fd()));
    let in_proc = in_proc.as_deref().map(Path::new).filter(|it| super::IS_LINUX && it.exists());
    let mut command = Command::new(in_proc.unwrap_or(path));
    command.arg0(words[0]).args(&words[1..]);
    #[cfg(not(target_os = "openbsd"))]
    if let (Some(file), None) = (file, in_proc) {
        try_file_first(&mut command, file, &words)?;
    }
    Ok(command)
}

/// Has the child try fexecve(2) before it goes by the command's path. OpenBSD lacks that call, and
/// NetBSD refuses it before release 10.
#[cfg(not(target_os = "openbsd"))]
fn try_file_first(command: &mut Command, file: &'static File, words: &[&OsStr]) -> io::Result<()> {
    type List = *const *const libc::c_char;
    extern "C" {
        static environ: List;
        fn fexecve(fd: libc::c_int, arguments: List, environment: List) -> libc::c_int;
    }
    let strings = words.iter().map(|word| std::ffi::CString::new(word.as_encoded_bytes()));
    let strings = strings.collect::<Result<Vec<_>, _>>()?;
    // A pointer cannot be sent to another thread, as the closure may be, but its address can.
    let addresses: Vec<usize> = strings.iter().map(|it| it.as_ptr() as usize).chain([0]).collect();
    // SAFETY: the closure allocates nothing and takes no lock. It owns the strings, both lists end
    // in a null pointer, and nothing in this program changes the environment.
    unsafe {
        command.pre_exec(move || {
            let _owned = &strings;
            fexecve(file.as_raw_fd(), addresses.as_ptr().cast(), environ);
            Ok(())
        })
    };
    Ok(())
}

/// If `own_program` made these arguments, gives the role and those that follow it. A child of
/// another release exits here, since it might misread its parent.
pub fn child_role(arguments: &[OsString]) -> Option<(&str, &[OsString])> {
    let ([flag, release, role], rest) = arguments.split_first_chunk()?;
    if flag != CHILD_FLAG {
        return None;
    }
    if release != RELEASE {
        let _ =
            io::Write::write_all(&mut io::stderr(), format!("rlockout: {REPLACED}\n").as_bytes());
        std::process::exit(OTHER_RELEASE.into());
    }
    // Linux has named the process after the number of the descriptor.
    #[cfg(target_os = "linux")]
    // SAFETY: the name ends in a NUL.
    unsafe {
        libc::prctl(libc::PR_SET_NAME, c"rlockout".as_ptr());
    }
    Some((role.to_str()?, rest))
}

/// How a child of `own_program` has ended, for a message.
pub fn ending_of_child(status: ExitStatus) -> String {
    match status.code() == Some(OTHER_RELEASE.into()) {
        true => REPLACED.to_owned(),
        false => status.to_string(),
    }
}

/// This program as a child, with a socket to its parent as its stdout. A drop ends it.
pub struct OwnChild(Option<Child>);

impl OwnChild {
    /// The child is given `numbers` as its arguments. It joins the process `group`, where 0 makes a
    /// new one and None is ours.
    pub fn start(
        role: &str,
        numbers: &[u32],
        stdin: Option<Stdio>,
        group: Option<u32>,
    ) -> io::Result<(Self, UnixStream)> {
        if has_too_many_stuck_children() {
            return Err(io::Error::other("its earlier runs cannot be killed"));
        }
        let arguments: Vec<OsString> = numbers.iter().map(|it| it.to_string().into()).collect();
        let (mut command, (ours, theirs)) = (own_program(role, &arguments)?, UnixStream::pair()?);
        // Closed pipes stand for /dev/null: Rust polls a new process's streams, and a poll of that
        // device makes DragonFly's kernel write a line to the console.
        command.stdin(stdin.unwrap_or_else(Stdio::piped)).stderr(Stdio::piped());
        command.stdout(OwnedFd::from(theirs));
        if let Some(group) = group {
            command.process_group(group as libc::pid_t);
        }
        let mut child = command.spawn()?;
        (child.stdin, child.stderr) = (None, None);
        Ok((Self(Some(child)), ours))
    }

    /// Lets the child go on if a signal has stopped it. One that runs or sleeps notices nothing.
    pub fn resume(&self) {
        if let Some(child) = &self.0 {
            // SAFETY: the call takes only integers. Until the child is reaped, its id is not reused.
            unsafe { libc::kill(child.id() as libc::pid_t, libc::SIGCONT) };
        }
    }

    /// Kills the child, and says how it ended if it has.
    pub fn end(&mut self) -> Option<String> {
        self.0.take().and_then(end_child).map(ending_of_child)
    }
}

impl Drop for OwnChild {
    fn drop(&mut self) {
        self.end();
    }
}

/// In an `OwnChild`: the numbers that it was started with.
pub fn child_numbers<const N: usize>(arguments: &[OsString]) -> io::Result<[u32; N]> {
    let numbers: Option<Vec<u32>> = arguments.iter().map(|it| it.to_str()?.parse().ok()).collect();
    numbers.and_then(|it| it.try_into().ok()).ok_or(io::ErrorKind::InvalidInput.into())
}

/// In an `OwnChild`: the socket to its parent.
pub fn parent_socket() -> io::Result<UnixStream> {
    io::stdout().as_fd().try_clone_to_owned().map(UnixStream::from)
}

/// Kills a process group when this process ends, even by SIGKILL. It is a child that has joined the
/// group and waits for the end of its socket. A drop ends the child first, which spares the group.
pub struct Watcher {
    _child: OwnChild,
    _socket: UnixStream,
}

impl Watcher {
    pub fn start(leader: &Child) -> io::Result<Self> {
        let (_child, _socket) = OwnChild::start("watcher", &[], None, Some(leader.id()))?;
        Ok(Self { _child, _socket })
    }

    /// The child's side.
    pub fn run() -> io::Result<()> {
        // A script may signal its whole group.
        super::signals::ignore_stop_signals();
        io::copy(&mut parent_socket()?, &mut io::sink())?;
        // SAFETY: the call takes only integers.
        super::io::checked(unsafe { libc::kill(0, libc::SIGKILL) })
    }
}

/// Kills a child that leads its own process group, with whatever it started.
pub fn kill_group(unreaped: &Child) {
    // SAFETY: the call takes only integers. Until the child is reaped, its id is not reused.
    unsafe { libc::killpg(unreaped.id() as libc::pid_t, libc::SIGKILL) };
}

/// Kills a child, and waits about 20 ms at most for its status. A confined process may not kill, so
/// its children must end when their pipes close.
pub fn end_child(mut child: Child) -> Option<ExitStatus> {
    if is_confined() {
        return None;
    }
    let _ = child.kill();
    for _ in 0..200 {
        match child.try_wait() {
            Ok(None) => std::thread::sleep(Duration::from_micros(100)),
            outcome => return outcome.ok().flatten(),
        }
    }
    UNREAPED.lock().unwrap_or_else(PoisonError::into_inner).push(child);
    None
}

/// Reaps those that `end_child` gave up on and that have ended since, and counts the others.
pub fn has_too_many_stuck_children() -> bool {
    let mut children = UNREAPED.lock().unwrap_or_else(PoisonError::into_inner);
    children.retain_mut(|child| matches!(child.try_wait(), Ok(None)));
    children.len() >= UNREAPED_LIMIT
}
