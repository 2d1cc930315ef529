//! Finds what must never be blocked: this host's addresses, its gateways, and ignored names.

pub mod lookup;
pub mod own_addresses;
pub mod routes;
