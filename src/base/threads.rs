//! Threads for slow work, so that the main loop waits for no disk or tool, and their locks.

use std::io;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

const STACK_SIZE: usize = 512 << 10;

pub fn spawn(work: Box<dyn FnOnce() + Send>) -> io::Result<()> {
    std::thread::Builder::new().stack_size(STACK_SIZE).spawn(work).map(drop)
}

/// A panic aborts the process, so no lock is ever found poisoned.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Waits until `ready` holds or the time is up.
pub fn wait_until<'a, T>(
    changed: &Condvar,
    guard: MutexGuard<'a, T>,
    limit: Option<Duration>,
    mut ready: impl FnMut(&T) -> bool,
) -> MutexGuard<'a, T> {
    let waiting = |value: &mut T| !ready(value);
    match limit {
        None => changed.wait_while(guard, waiting).unwrap_or_else(PoisonError::into_inner),
        Some(limit) => {
            changed
                .wait_timeout_while(guard, limit, waiting)
                .unwrap_or_else(PoisonError::into_inner)
                .0
        }
    }
}
