//! Finds the installation that a command means when no flag names one.

pub use crate::settings::installations::{check_readable, complete};
pub use crate::settings::{invocations, shell};
