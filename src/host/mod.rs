//! What must never be blocked on this host: its addresses, its gateways, and the names that it is given.

pub mod lookup;
pub mod own_addresses;
