//! The program as a user meets it without a firewall: `-n`, `-replay`, `-explain` and bad usage.

mod cases;
mod decisions;
mod program;
mod usage;
