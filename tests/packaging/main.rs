//! The ways to install the program: make, cargo, the FreeBSD port and the Debian package.
//!
//! Most of these need root, a git checkout or the packages that `.ci/run` installs:
//! `cargo test --test packaging -- --ignored`. They install nothing on the machine itself.

#![cfg(target_os = "linux")]

#[path = "../common/mod.rs"]
mod common;
mod installed;
mod machine;

mod cargo;
mod completions;
mod debian;
mod ipset;
mod makefile;
mod notify;
mod port;
mod readme;
mod service;
mod whole_host;
