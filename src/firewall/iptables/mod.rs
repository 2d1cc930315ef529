//! The back ends whose entries take effect through a rule that the administrator gives to iptables.

pub mod ipset;
pub mod recent;
pub mod rules;
