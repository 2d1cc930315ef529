//! What outlasts a line of input or the filter itself: timed bans, the state file, lockout's
//! helpers and files, and the commands that work on an installation.

#[path = "../common/mod.rs"]
mod common;

mod bans;
mod checking;
mod exporting;
mod following;
mod journal;
mod lockout;
mod operating;
mod repair;
mod several_filters;
mod state;
mod takeover;
mod trust;
