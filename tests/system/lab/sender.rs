//! Lines written straight to a host's log socket.

use super::Host;
use std::sync::atomic::{AtomicU16, Ordering};

#[derive(Clone, Copy)]
pub enum Sender {
    Root,
    Nobody,
}

impl Sender {
    /// `message` is a word of the shell.
    pub fn logs(self, host: &Host, priority: &str, tag: &str, message: &str) {
        let user = match self {
            Self::Root => "",
            Self::Nobody => "setpriv --reuid nobody --regid nogroup --clear-groups",
        };
        host.sh(&format!("{user} logger --socket-errors=on -p {priority} -t '{tag}' {message}"));
    }

    /// What sshd logs for one wrong password on each of `count` connections.
    pub fn logs_guesses(self, host: &Host, address: &str, count: usize) {
        static CONNECTION: AtomicU16 = AtomicU16::new(40000);
        for _ in 0..count {
            let number = CONNECTION.fetch_add(1, Ordering::Relaxed);
            let message = format!("'Failed password for root from {address} port {number} ssh2'");
            self.logs(host, "auth.info", &format!("sshd[{number}]"), &message);
        }
    }
}
