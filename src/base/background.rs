//! Threads for slow work, so that the main loop waits for no disk or tool.

use std::io;

const STACK_SIZE: usize = 512 << 10;

pub fn spawn(work: Box<dyn FnOnce() + Send>) -> io::Result<()> {
    std::thread::Builder::new().stack_size(STACK_SIZE).spawn(work).map(drop)
}
