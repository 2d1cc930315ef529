//! Counting, rules, configuration and usage, through `-n`, `-replay` and `-explain`.

mod bans;
mod cases;
mod configuration;
mod decisions;
mod failregex;
mod hostile_names;
mod input_formats;
mod json_rules;
mod program;
#[path = "../common/random.rs"]
mod random;
mod replay;
mod replay_clock;
#[allow(dead_code, reason = "shared with the other tests")]
#[path = "../common/scratch.rs"]
mod scratch;
mod uncounted_lines;
mod usage;
mod wrappers;
