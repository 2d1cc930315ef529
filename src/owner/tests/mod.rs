//! The owner on a made-up clock, with a made-up firewall, disk and peers.

mod bans;
mod faults;
mod histories;
mod load;
#[path = "../../../tests/faults/model.rs"]
mod model;
mod world;
