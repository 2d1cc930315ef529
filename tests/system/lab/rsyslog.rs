//! Debian's rsyslog, with its stock configuration, on a lab host.

use super::sender::Sender;
use super::{example, Host};
use crate::common::wait::wait_until;

pub const AUTH_LOG: &str = "/var/log/auth.log";

/// A snippet from `examples/`, with `more_flags` on the filter's command line.
pub fn example_with_flags(name: &str, more_flags: &str) -> String {
    // Many tests log in from the address that then guesses five times.
    let snippet = example(name).replace(" -trust 30d", "");
    let program = "binary=\"/usr/local/sbin/rlockout";
    assert!(snippet.contains(program), "{snippet}");
    snippet.replace(program, format!("{program} {more_flags}").trim_end())
}

/// `snippet` goes into /etc/rsyslog.d.
pub fn start(host: &Host, snippet: &str) {
    host.write("/etc/rsyslog.d/rlockout.conf", snippet);
    // The kernel's log has no namespaces: it is the machine's.
    host.sh("sed -i /imklog/d /etc/rsyslog.conf");
    // The change that the snippet's own comment asks for.
    let mut comments = snippet.lines().filter_map(|line| line.strip_prefix('#')).map(str::trim);
    if let Some(line) = comments.find(|line| line.starts_with(r#"module(load="imuxsock""#)) {
        host.sh(&format!(r#"sed -i 's/^module(load="imuxsock".*/{line}/' /etc/rsyslog.conf"#));
    }
    resume(host);
}

/// Starts it with the configuration that is in place.
pub fn resume(host: &Host) {
    host.sh("rsyslogd -N1; rsyslogd >/dev/null 2>&1");
    wait_until("rsyslog's socket", || host.succeeds("test -S /dev/log"));
}

pub fn stop(host: &Host) {
    let pid = host.read("/run/rsyslogd.pid");
    host.sh(&format!("kill {pid}"));
    wait_until("rsyslog to exit", || !host.succeeds(&format!("ps -o state= {pid} | grep -v Z")));
    host.sh("rm -f /dev/log /run/rsyslogd.pid");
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
    Sender::Root.logs_guesses(host, &absent, 5);
    wait_for_block(host, &absent);
}
