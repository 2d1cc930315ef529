//! What outlasts a line of input or the filter itself: timed bans, the state file, lockout's
//! helpers and files, and the commands that work on an installation.

#[path = "../common/mod.rs"]
mod common;

mod bans;
mod by_hand;
mod cautions;
mod checking;
mod exporting;
mod following;
mod journal;
mod listing;
mod lockout;
mod notifying;
mod operating;
mod reloading;
mod repair;
mod service_list;
mod several_filters;
mod sources;
mod state;
mod takeover;
mod trust;
