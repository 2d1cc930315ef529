//! The system calls that a confined process may make on Linux. Any other fails with EPERM.

use super::io::checked;
use super::sandbox::Sandbox;
use libc::{c_long, sock_filter, BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
use std::io;
use std::mem::offset_of;

/// The ELF machine number. Calls are numbered differently on each, and one kernel may run several.
const MACHINE: Option<u32> = match () {
    () if cfg!(all(target_arch = "x86_64", target_pointer_width = "64")) => Some(62),
    () if cfg!(all(target_arch = "aarch64", target_pointer_width = "64")) => Some(183),
    () if cfg!(target_arch = "x86") => Some(3),
    () if cfg!(target_arch = "arm") => Some(40),
    () if cfg!(target_arch = "powerpc64") => Some(21),
    () if cfg!(target_arch = "riscv64") => Some(243),
    () if cfg!(target_arch = "loongarch64") => Some(258),
    () => None,
};
/// What the kernel adds to the machine number to name an architecture.
const MACHINE_FLAGS: u32 = (cfg!(target_pointer_width = "64") as u32) << 31
    | (cfg!(target_endian = "little") as u32) << 30;

enum Allow {
    Always(c_long),
    /// If the argument at `index`, under `mask`, is `value`.
    If {
        call: c_long,
        index: usize,
        mask: u32,
        value: u32,
    },
}

/// Empty on an architecture that has no `MACHINE`, where some of these names do not exist.
#[allow(unused_variables, unused_mut)]
fn allowed(sandbox: Sandbox) -> Vec<Allow> {
    use Allow::{Always, If};
    let with_first = |call, value| If { call, index: 0, mask: u32::MAX, value };
    let without_exec = |call| If { call, index: 2, mask: libc::PROT_EXEC as u32, value: 0 };
    let mut list = Vec::new();
    #[cfg(any(
        target_arch = "x86_64",
        target_arch = "aarch64",
        target_arch = "x86",
        target_arch = "arm",
        target_arch = "powerpc64",
        target_arch = "riscv64",
        target_arch = "loongarch64"
    ))]
    {
        list.extend([
            Always(libc::SYS_read),
            Always(libc::SYS_write),
            Always(libc::SYS_recvfrom),
            Always(libc::SYS_close),
            Always(libc::SYS_ppoll),
            #[cfg(any(
                target_arch = "x86_64",
                target_arch = "x86",
                target_arch = "arm",
                target_arch = "powerpc64"
            ))]
            Always(libc::SYS_poll),
            // The kernel resumes a poll with this, after the process was stopped or frozen.
            Always(libc::SYS_restart_syscall),
            Always(libc::SYS_brk),
            #[cfg(not(any(target_arch = "x86", target_arch = "arm")))]
            without_exec(libc::SYS_mmap),
            #[cfg(any(target_arch = "x86", target_arch = "arm"))]
            without_exec(libc::SYS_mmap2),
            without_exec(libc::SYS_mprotect),
            Always(libc::SYS_munmap),
            Always(libc::SYS_mremap),
            Always(libc::SYS_madvise),
            Always(libc::SYS_clock_gettime),
            Always(libc::SYS_getrandom),
            Always(libc::SYS_futex),
            Always(libc::SYS_exit),
            Always(libc::SYS_exit_group),
        ]);
        match sandbox {
            // The input may be a datagram socket, on which this call could name any destination.
            Sandbox::Reader(channel) => list.push(with_first(libc::SYS_sendto, channel as u32)),
            Sandbox::DryRun => list.extend([
                Always(libc::SYS_pread64),
                Always(libc::SYS_lseek),
                #[cfg(any(target_arch = "x86", target_arch = "arm", target_arch = "powerpc64"))]
                Always(libc::SYS__llseek),
                Always(libc::SYS_wait4),
                Always(libc::SYS_rt_sigreturn),
                #[cfg(any(target_arch = "x86", target_arch = "arm"))]
                Always(libc::SYS_sigreturn),
            ]),
        }
    }
    #[cfg(any(target_arch = "arm", target_arch = "powerpc64"))]
    list.extend([Always(libc::SYS_send), Always(libc::SYS_recv)]);
    // socketcall's numbers for send, recv, sendto and recvfrom.
    #[cfg(any(target_arch = "x86", target_arch = "powerpc64"))]
    list.extend([9, 10, 11, 12].map(|number| with_first(libc::SYS_socketcall, number)));
    // clock_gettime, ppoll and futex with 64-bit times, which the libc crate does not name.
    #[cfg(any(target_arch = "x86", target_arch = "arm"))]
    list.extend([403, 414, 422].map(Always));
    list
}

fn statement(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

fn load(offset: usize) -> sock_filter {
    statement(BPF_LD | BPF_ABS, offset as u32)
}

/// Skips `count` instructions unless the loaded word is `value`.
fn skip_unless(value: u32, count: u8) -> sock_filter {
    sock_filter { jf: count, ..statement(BPF_JMP | BPF_JEQ, value) }
}

fn program(architecture: u32, allowed: Vec<Allow>) -> Vec<sock_filter> {
    let allow = statement(BPF_RET, libc::SECCOMP_RET_ALLOW);
    let deny = statement(BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32);
    let load_call = load(offset_of!(libc::seccomp_data, nr));
    let low_half = offset_of!(libc::seccomp_data, args) + 4 * cfg!(target_endian = "big") as usize;
    let mut program = vec![
        load(offset_of!(libc::seccomp_data, arch)),
        sock_filter { jt: 1, ..skip_unless(architecture, 0) },
        deny,
        load_call,
    ];
    for entry in allowed {
        match entry {
            Allow::Always(call) => program.extend([skip_unless(call as u32, 1), allow]),
            Allow::If { call, index, mask, value } => program.extend([
                skip_unless(call as u32, 5),
                load(low_half + 8 * index),
                statement(BPF_ALU | BPF_AND, mask),
                skip_unless(value, 1),
                allow,
                load_call,
            ]),
        }
    }
    program.push(deny);
    program
}

/// Filters the calling thread's system calls for good. It must have forbidden new privileges.
pub fn install(sandbox: Sandbox) -> io::Result<()> {
    let machine = MACHINE.ok_or(io::Error::from_raw_os_error(libc::ENOSYS))?;
    let mut filter = program(machine | MACHINE_FLAGS, allowed(sandbox));
    let header = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
    // SAFETY: the header describes one live array, which the kernel copies.
    checked(unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const header) })
}
