//! pf, ipfw, NPF and BSD syslogd, played by stand-ins that answer as the real ones did.

#[path = "../common/mod.rs"]
mod common;

mod check;
mod connections;
mod firewalls;
mod stand_ins;
mod syslogd;
mod tables;
mod transcripts;
