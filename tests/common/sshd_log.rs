//! Made-up sshd lines, as BSD syslogd writes them to a pipe.
//!
//! The filter ignores the machine's own addresses, and virtual machines often have one in
//! 192.0.2.0/24 or 2001:db8::/64. So offenders come from elsewhere in the documentation ranges.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

/// One wrong password on each of `count` connections.
pub fn wrong_passwords(address: &str, count: usize) -> String {
    passwords("Failed", "root", address, count)
}

pub fn wrong_passwords_for(user: &str, address: &str, count: usize) -> String {
    passwords("Failed", user, address, count)
}

pub fn login(user: &str, address: &str) -> String {
    passwords("Accepted", user, address, 1)
}

fn passwords(outcome: &str, user: &str, address: &str, count: usize) -> String {
    static NEXT_PID: AtomicU32 = AtomicU32::new(2000);
    let line = |_| {
        let pid = NEXT_PID.fetch_add(1, Ordering::Relaxed);
        let port = 1024 + pid % 60_000;
        format!("Mar  5 01:02:03 gate sshd[{pid}]: {outcome} password for {user} from {address} port {port} ssh2\n")
    };
    (0..count).map(line).collect()
}

/// Just enough failures to block each address at the default limit.
pub fn attacks(addresses: &[impl AsRef<str>]) -> String {
    addresses.iter().map(|address| wrong_passwords(address.as_ref(), 5)).collect()
}

/// As many different addresses as are wanted, up to four million.
pub fn many_addresses(numbers: Range<u32>) -> Vec<String> {
    let first = Ipv4Addr::new(100, 64, 0, 0).to_bits();
    numbers.map(|number| Ipv4Addr::from_bits(first + number).to_string()).collect()
}

/// Whole lines that count for nothing, of at most `bytes` in all.
pub fn harmless_lines(bytes: usize) -> String {
    let line = "Mar  5 01:02:03 gate sshd[900]: Server listening on 0.0.0.0 port 22.\n";
    line.repeat(bytes / line.len())
}
