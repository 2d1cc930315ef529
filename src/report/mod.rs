//! All that the program says: to syslog and stderr, and as rows and summaries.

pub mod export;
pub mod lockout_log;
pub mod log;
pub mod messages;
pub mod notify;
pub mod rows;
pub mod status;
pub mod summary;
pub mod totals;
pub mod unread;

pub use log::{remark, report_fatal};
