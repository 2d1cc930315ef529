//! Every `unsafe` block and every difference between operating systems.
#![allow(unsafe_code)]

mod host;
mod io;
#[cfg(target_os = "dragonfly")]
mod named_pipes;
mod permissions;
mod process;
mod sandbox;
mod signals;
mod users;

pub use host::*;
pub use io::*;
pub use permissions::*;
pub use process::*;
pub use sandbox::*;
pub use signals::*;
pub use users::*;
