//! Debian's ulogd with the example's configuration. The kernel's own packet log is silent in a
//! namespace.

use super::{example, Host};
use crate::common::wait::wait_until;

/// Needs a syslog daemon.
pub fn start(host: &Host) {
    host.write("/etc/ulogd.conf", &example("timed-bans/ulogd/ulogd.conf"));
    host.sh("ulogd --daemon --uid ulog >/dev/null 2>&1");
    wait_until("ulogd to listen", || !host.read("/proc/net/netfilter/nfnetlink_log").is_empty());
}
