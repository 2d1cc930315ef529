//! Every `unsafe` block and every difference between operating systems.
#![allow(unsafe_code)]

mod confined;
mod host;
mod io;
mod refused;
#[cfg_attr(target_os = "linux", path = "sandbox_linux.rs")]
#[cfg_attr(not(target_os = "linux"), path = "sandbox_bsd.rs")]
mod sandbox;
#[cfg(target_os = "linux")]
mod seccomp;
mod signals;
mod trusted;
mod users;

pub use confined::*;
pub use host::*;
pub use io::*;
pub use refused::Refused;
pub use signals::*;
pub use trusted::*;
pub use users::*;
