//! The filter among real daemons and firewalls, on hosts made of Linux namespaces.
//!
//! These tests need root and the packages that `.ci/run` installs: `cargo test -- --ignored`.
//! They leave the machine's own network, firewall, accounts and logs alone.

#![cfg(target_os = "linux")]

#[path = "../common/mod.rs"]
mod common;
mod lab;

mod blocking;
mod burst;
mod check;
mod commands;
mod confinement;
mod containers;
mod cron;
mod doas;
mod escalation;
mod failed_connections;
mod faults;
mod file_permissions;
mod fleet;
mod gateways_and_names;
mod ignoring;
mod installations;
mod lockout_daemon;
mod log_sources;
mod mail;
mod many_offenders;
mod not_protecting;
mod open_connections;
mod own_sets;
mod peers;
mod rc_service;
mod recent;
mod repairs;
mod restoring;
mod timeouts;
