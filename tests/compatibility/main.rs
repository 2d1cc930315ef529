//! The two promises: what the first release documented goes on working, and every state file that
//! an earlier release wrote opens whole.

#[path = "../common/mod.rs"]
mod common;

mod comparison;
mod first_release;
mod state_files;
mod workspace;
