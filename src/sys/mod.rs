//! Every `unsafe` block and every difference between operating systems.
#![allow(unsafe_code)]

mod host;
mod io;
mod permissions;
mod process;
mod sandbox;
#[cfg(test)]
mod sandbox_tests;
#[cfg(target_os = "linux")]
mod seccomp;
mod signals;
mod sockets;

pub use host::*;
pub use io::*;
pub use permissions::*;
pub use process::*;
pub use sandbox::*;
pub use signals::*;
pub use sockets::*;
