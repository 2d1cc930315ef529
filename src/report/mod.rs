//! All that the program says: to syslog and stderr, and as rows and summaries.

mod columns;
pub mod export;
pub mod lockout_log;
pub mod log;
pub mod messages;
pub mod notify;
pub mod progress;
pub mod rows;
pub mod status;
pub mod summary;
mod syslog;
pub mod totals;
pub mod unread;

pub use log::report_fatal;
pub use syslog::remark;
