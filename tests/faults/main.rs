//! Input that is meant to exhaust the filter, and surroundings that fail under it.
//!
//! None of these tests needs root. The slow ones are ignored: `cargo test -- --ignored`.

#[path = "../common/mod.rs"]
mod common;

mod cap;
mod floods;
mod kills;
mod model;
mod oversized_files;
mod random_histories;
mod reader;
mod syslog_faults;
mod tool_faults;
