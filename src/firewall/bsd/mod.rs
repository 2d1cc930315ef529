//! The back ends for the BSDs' firewalls, and the reading of their rules for `-check`.

pub mod first_match;
pub mod ipfw;
pub mod ipfw_rules;
pub mod npf;
pub mod pf;
pub mod pf_inspection;
pub mod pf_rules;
#[cfg(test)]
mod recorded_tests;
