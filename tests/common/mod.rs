//! What the black-box tests share.

#![allow(dead_code, reason = "each test binary uses only a part")]

pub mod configured;
pub mod filter;
pub mod log_socket;
pub mod process;
pub mod random;
pub mod scratch;
pub mod setup;
pub mod sshd_log;
pub mod stand_in;
pub mod state_file;
pub mod status;
pub mod syslogd;
pub mod wait;

pub const RLOCKOUT: &str = env!("CARGO_BIN_EXE_rlockout");
pub const PROJECT: &str = env!("CARGO_MANIFEST_DIR");
