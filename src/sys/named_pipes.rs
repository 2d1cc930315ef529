//! DragonFly's poll(2) never reports the end of a named pipe, but it does report a kqueue that has
//! seen it.

use super::io::checked;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

/// Runs `poll` with a kqueue in place of each named pipe that is to be read. The kqueues are new
/// each time, since an old one still looks ready after its pipe has been emptied.
pub(super) fn with_kqueues(entries: &mut [libc::pollfd], poll: impl FnOnce(&mut [libc::pollfd])) {
    let mut replaced: Vec<(usize, RawFd, OwnedFd)> = Vec::new();
    for (index, entry) in entries.iter_mut().enumerate() {
        if entry.events == libc::POLLIN && is_named_pipe(entry.fd) {
            if let Some(queue) = watch(entry.fd) {
                let pipe = std::mem::replace(&mut entry.fd, queue.as_raw_fd());
                replaced.push((index, pipe, queue));
            }
        }
    }
    poll(entries);
    for (index, pipe, _queue) in replaced {
        entries[index].fd = pipe;
    }
}

fn is_named_pipe(fd: RawFd) -> bool {
    // SAFETY: zeros are valid in the structure, and the call writes only to it.
    let (result, status) = unsafe {
        let mut status: libc::stat = std::mem::zeroed();
        (libc::fstat(fd, &mut status), status)
    };
    // A pipe without a name is on no device.
    result == 0 && status.st_mode & libc::S_IFMT == libc::S_IFIFO && status.st_dev != 0
}

fn watch(pipe: RawFd) -> Option<OwnedFd> {
    let change = libc::kevent {
        ident: pipe.try_into().ok()?,
        filter: libc::EVFILT_READ,
        flags: libc::EV_ADD,
        fflags: 0,
        data: 0,
        udata: std::ptr::null_mut(),
    };
    // SAFETY: nothing else owns the new descriptor. kevent reads one change, and returns no event.
    unsafe {
        let queue = libc::kqueue();
        checked(queue).ok()?;
        let queue = OwnedFd::from_raw_fd(queue);
        let (no_events, no_limit) = (std::ptr::null_mut(), std::ptr::null());
        checked(libc::kevent(queue.as_raw_fd(), &change, 1, no_events, 0, no_limit)).ok()?;
        Some(queue)
    }
}
