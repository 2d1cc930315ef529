//! Floods, oversized files, kills, and a firewall tool or syslog daemon that fails.
//!
//! None of these tests needs root. The slow ones are ignored: `cargo test -- --ignored`.

#[path = "../common/mod.rs"]
mod common;

mod floods;
mod kills;
mod memory_limit;
mod model;
mod oversized_files;
mod random_histories;
mod reader;
mod syslog_faults;
mod tool_faults;
