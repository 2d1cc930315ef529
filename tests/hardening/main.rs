//! Input that is meant to exhaust the filter, and surroundings that fail under it.
//!
//! None of these tests needs root. The slow ones are ignored: `cargo test -- --ignored`.

#[path = "../common/mod.rs"]
mod common;

mod cap;
mod floods;
mod kills;
mod oversized_files;
mod syslog_faults;
mod tool_faults;
