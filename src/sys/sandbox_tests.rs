//! What a confined child can and cannot do, whether or not the tests run as root.

use crate::sys::{self, Interest, Sandbox, SandboxError, User};
use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::process::ExitStatus;
use std::time::{Instant, SystemTime};

const NOBODY: User = User { uid: 65534, gid: 65534 };

struct Child {
    pid: libc::pid_t,
    input: UnixStream,
    channel: UnixStream,
}

impl Child {
    fn start(work: impl FnOnce(File, UnixStream)) -> Self {
        Self::start_in(Sandbox::Reader, work)
    }

    /// Returns once the child is confined. It is a fork, since this binary cannot act as a reader.
    fn start_in(sandbox: fn(RawFd) -> Sandbox, work: impl FnOnce(File, UnixStream)) -> Self {
        let (input, far_input) = UnixStream::pair().unwrap();
        let (mut channel, far_channel) = UnixStream::pair().unwrap();
        // Another test's thread must not be setting these up at the fork.
        let _ = (std::io::stdin(), std::io::stdout());
        let confine_then_work = || {
            sys::reset_signals();
            let (input, channel) = sys::isolate().unwrap();
            let refused = sys::confine(sandbox(channel.as_raw_fd()), NOBODY);
            write(&channel, &refused.first().map_or([0xff; 4], |it| it.to_bytes()));
            work(input, channel);
        };
        // SAFETY: the child takes no lock but the allocator's, which libc resets, and never returns.
        let pid = unsafe {
            let pid = libc::fork();
            if pid == 0 {
                libc::dup2(far_input.as_raw_fd(), 0);
                libc::dup2(far_channel.as_raw_fd(), 1);
                libc::_exit(catch_unwind(AssertUnwindSafe(confine_then_work)).is_err().into());
            }
            pid
        };
        assert!(pid > 0);
        drop(far_channel);
        let mut report = [0; 4];
        channel.read_exact(&mut report).unwrap();
        assert_eq!(SandboxError::from_bytes(report), None);
        Self { pid, input, channel }
    }

    /// What the child sent, and how it ended.
    fn finish(mut self) -> (String, ExitStatus) {
        let (mut sent, mut status) = (String::new(), 0);
        self.channel.read_to_string(&mut sent).unwrap();
        // SAFETY: the call writes one integer.
        assert_eq!(unsafe { libc::waitpid(self.pid, &mut status, 0) }, self.pid);
        (sent, ExitStatus::from_raw(status))
    }

    fn signal(&self, number: libc::c_int) {
        // SAFETY: the call takes only integers, and the child is not reaped yet.
        assert_eq!(unsafe { libc::kill(self.pid, number) }, 0);
    }
}

/// A socket's own `write` is a send(2), which a dry run may not use.
fn write(socket: &UnixStream, bytes: &[u8]) {
    // SAFETY: the pointer and the length describe one live slice.
    let written = unsafe { libc::write(socket.as_raw_fd(), bytes.as_ptr().cast(), bytes.len()) };
    assert_eq!(written, bytes.len() as isize);
}

fn echo_one_byte(mut input: File, mut channel: UnixStream) {
    let mut byte = [0];
    assert_eq!(sys::wait_for([Interest::Read(input.as_fd())], None), [true]);
    input.read_exact(&mut byte).unwrap();
    channel.write_all(&byte).unwrap();
}

fn assert_denied(succeeds: impl Fn() -> bool) {
    for sandbox in [Sandbox::Reader, |_| Sandbox::DryRun] {
        let (sent, status) = Child::start_in(sandbox, |_, channel| {
            write(&channel, if succeeds() { b"allowed" } else { b"denied" });
        })
        .finish();
        if cfg!(target_os = "openbsd") {
            assert_eq!((&*sent, status.signal()), ("", Some(libc::SIGABRT)));
        } else {
            assert_eq!((&*sent, status.code()), ("denied", Some(0)));
        }
    }
}

#[test]
#[cfg_attr(target_os = "dragonfly", ignore = "only root can hide the file system here")]
fn it_cannot_open_a_file() {
    assert!(File::open("/etc/passwd").is_ok());
    assert_denied(|| File::open("/etc/passwd").is_ok());
}

#[test]
#[cfg_attr(target_os = "dragonfly", ignore = "every process may have eight descriptors here")]
fn it_cannot_make_a_socket() {
    assert_denied(|| std::os::unix::net::UnixDatagram::unbound().is_ok());
    // SAFETY: the call takes only integers.
    assert_denied(|| unsafe { libc::socket(libc::AF_INET, libc::SOCK_STREAM, 0) } >= 0);
}

#[test]
fn it_cannot_fork() {
    // SAFETY: a second child would only report that it exists, and exit.
    assert_denied(|| unsafe { libc::fork() } >= 0);
}

#[test]
#[cfg_attr(
    any(target_os = "netbsd", target_os = "dragonfly"),
    ignore = "only root can hide the file system here"
)]
fn it_cannot_run_a_program() {
    let (arguments, environment) = ([c"sh".as_ptr(), std::ptr::null()], [std::ptr::null()]);
    // SAFETY: the strings end in a NUL, and the lists in a null pointer.
    assert_denied(|| unsafe {
        libc::execve(c"/bin/sh".as_ptr(), arguments.as_ptr(), environment.as_ptr()) >= 0
    });
}

#[test]
#[cfg(target_os = "linux")]
fn it_cannot_map_code_or_signal_a_process() {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: a new mapping overlaps nothing.
    assert_denied(|| unsafe {
        libc::mmap(std::ptr::null_mut(), 4096, libc::PROT_EXEC, flags, -1, 0) != libc::MAP_FAILED
    });
    // SAFETY: signal 0 to its own process group only asks for permission.
    assert_denied(|| unsafe { libc::kill(0, 0) } == 0);
}

#[test]
fn it_keeps_no_other_descriptor() {
    let low = File::open("/dev/null").unwrap();
    // SAFETY: the call takes only integers. The copy stays open until the tests end.
    let high = unsafe { libc::fcntl(low.as_raw_fd(), libc::F_DUPFD_CLOEXEC, 100) };
    assert!(high >= 100);
    let child = Child::start(|input, mut channel| {
        let kept = [input.as_raw_fd(), channel.as_raw_fd()];
        // SAFETY: the child uses no descriptor but those that are left out.
        let was_open = |fd: &RawFd| !kept.contains(fd) && unsafe { libc::close(*fd) } == 0;
        write!(channel, "{:?}", (0..=high).filter(was_open).collect::<Vec<RawFd>>()).unwrap();
    });
    assert_eq!(child.finish().0, "[]");
}

#[test]
fn it_can_use_its_descriptors_memory_and_clocks() {
    let mut child = Child::start(|input, mut channel| {
        let started = Instant::now();
        let table: HashMap<u32, Vec<u8>> = (0..20_000).map(|key| (key, vec![1; 500])).collect();
        let mut large = vec![1u8; 1 << 20];
        large.resize(8 << 20, 1);
        drop(std::hint::black_box((table, large)));
        assert!(Instant::now() >= started && SystemTime::now() > SystemTime::UNIX_EPOCH);
        assert!(sys::uptime() > 0);
        let mut byte = [0];
        channel.read_exact(&mut byte).unwrap();
        channel.write_all(&byte).unwrap();
        echo_one_byte(input, channel);
    });
    child.channel.write_all(b"a").unwrap();
    child.input.write_all(b"b").unwrap();
    let (sent, status) = child.finish();
    assert_eq!((&*sent, status.code()), ("ab", Some(0)));
}

#[test]
fn it_outlives_the_signals_meant_for_its_parent() {
    let mut child = Child::start(echo_one_byte);
    for number in [libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGUSR1] {
        child.signal(number);
    }
    child.input.write_all(b"a").unwrap();
    let (sent, status) = child.finish();
    assert_eq!((&*sent, status.code()), ("a", Some(0)));
}

#[test]
fn it_ends_at_a_fault() {
    let child = Child::start(echo_one_byte);
    child.signal(libc::SIGSEGV);
    assert_eq!(child.finish().1.signal(), Some(libc::SIGSEGV));

    // A release build aborts at a panic, though the sandbox may forbid raising SIGABRT.
    assert!(Child::start(|_, _| std::process::abort()).finish().1.signal().is_some());
}
