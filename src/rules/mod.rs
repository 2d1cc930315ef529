//! Lines into events. Nothing here knows any daemon: that is all in the data files under `sets/`.

mod addresses;
pub mod bits;
pub mod builtin;
pub mod classifier;
mod compiler;
mod details;
mod failregex;
mod json_rule;
mod matcher;
mod nearest;
mod pattern;
mod prefilter;
pub mod programs;
mod python_regex;
mod quirks;
mod recogniser;
pub mod regex_rule;
pub mod scanner;
pub mod selection;
pub mod set;
mod steps;
pub mod unread;
