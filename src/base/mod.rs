//! The types that two stages share, so that neither imports the other, and small helpers.

pub mod bytes;
pub mod calendar;
pub mod directive;
pub mod error;
pub mod event;
pub mod fault;
pub mod hash;
pub mod lru_map;
pub mod network;
pub mod paths;
pub mod short_list;
pub mod text;
pub mod threads;
pub mod time;
