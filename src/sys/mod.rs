//! Every `unsafe` block and every difference between operating systems.
#![allow(unsafe_code)]

mod host;
mod io;
mod signals;

pub use host::*;
pub use io::*;
pub use signals::*;
