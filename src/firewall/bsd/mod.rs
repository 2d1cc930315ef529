//! The back ends for the BSDs' firewalls, and the reading of their rules for `-check`.

mod first_match;
pub mod ipfw;
mod ipfw_rules;
pub mod npf;
pub mod pf;
mod pf_rules;
