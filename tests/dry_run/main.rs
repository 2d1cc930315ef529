//! The program as a user meets it without a firewall: `-n`, `-replay`, `-explain` and bad usage.

mod bans;
mod cases;
mod configuration;
mod decisions;
#[path = "../common/dice.rs"]
mod dice;
mod failregex;
mod foreign_input;
mod hostile_names;
mod json_rules;
mod program;
mod replay;
mod replay_clock;
#[allow(dead_code, reason = "shared with the other tests")]
#[path = "../common/scratch.rs"]
mod scratch;
mod unread;
mod usage;
mod wrappers;
