//! Debian's rsyslog, with its stock configuration, on a lab host.

use super::{example, Host};
use crate::common::wait::wait_until;

pub const AUTH_LOG: &str = "/var/log/auth.log";

/// A snippet from `examples/`, with `more_flags` on the filter's command line.
pub fn example_with_flags(name: &str, more_flags: &str) -> String {
    let snippet = example(name);
    let program = "binary=\"/usr/sbin/rlockout";
    assert!(snippet.contains(program), "{snippet}");
    snippet.replace(program, format!("{program} {more_flags}").trim_end())
}

/// `snippet` goes into /etc/rsyslog.d.
pub fn start(host: &Host, snippet: &str) {
    host.write("/etc/rsyslog.d/rlockout.conf", snippet);
    // The kernel's log has no namespaces: it is the machine's.
    host.sh("sed -i /imklog/d /etc/rsyslog.conf; rsyslogd -N1; rsyslogd >/dev/null 2>&1");
    wait_until("rsyslog's socket", || host.succeeds("test -S /dev/log"));
}

#[track_caller]
pub fn wait_for_block(host: &Host, network: &str) {
    host.wait_for_text(AUTH_LOG, &format!("blocked {network} "));
}

#[track_caller]
pub fn wait_for_unblock(host: &Host, network: &str) {
    host.wait_for_text(AUTH_LOG, &format!("unblocked {network}\n"));
}

/// Gets an absent address blocked. Lines are handled in order, so the filter has then acted on
/// all earlier ones, and a block that has not happened is not merely late.
#[track_caller]
pub fn wait_for_filter(host: &Host) {
    let blocks = host.read(AUTH_LOG).matches("blocked ").count();
    let absent = format!("203.0.113.{}", blocks + 1);
    host.sh(&format!(
        "for n in 1 2 3 4 5; do
             logger -p auth.info -t sshd[9000$n] Failed password for root from {absent} port 4000$n ssh2
         done"
    ));
    wait_for_block(host, &absent);
}
