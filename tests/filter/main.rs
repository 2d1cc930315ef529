//! Running filters and the commands beside them, on a stand-in for the firewall: bans, the state
//! file, sources, several filters at once, and repairs of the table.

#[path = "../common/mod.rs"]
mod common;

mod bans;
mod by_hand;
mod cautions;
mod check;
mod commands;
mod health;
mod journal;
mod lockout_daemon;
mod notify;
mod one_owner;
mod reload;
mod remote_decisions;
mod repair;
mod service_list;
mod several_filters;
mod sources;
mod state;
mod status_formats;
mod status_of_table;
mod takeover;
mod trust;
