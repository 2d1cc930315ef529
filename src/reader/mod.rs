//! The reader: a child process without privileges, and the only code of a filter that sees log
//! text. It can use two descriptors, the log and a socket to its filter, and nothing else.

mod child;
mod duplicates;
mod follow;
pub mod message;
mod process;
pub mod sources;

pub use process::{read_available, Input};
pub use sources::Sources;
