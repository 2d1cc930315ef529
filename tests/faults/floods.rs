//! Hostile input under a memory cap.

use crate::common::random::Random;
use crate::common::setup::{Setup, CLIENT, OTHER};
use crate::common::sshd_log::wrong_passwords;
use crate::memory_limit::{assert_blocks_after, MEMORY_LIMIT};
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

const HEADER: &str = "Mar  5 01:02:03 gate";
/// Four times as many as are counted at once.
const ADDRESSES: u32 = 1 << 18;

/// How much address space the C library reserves differs from system to system.
#[test]
#[cfg(target_os = "linux")]
fn the_filter_works_in_32_mb_of_address_space() {
    let setup = Setup::new("-ban 1h");
    assert_blocks_after(&setup, "-v 32768", |input| {
        input.write_all(crate::common::sshd_log::attacks(&[OTHER]).as_bytes())
    });
    assert_eq!(setup.table(), [CLIENT, OTHER]);
}

#[test]
fn a_line_of_512_mb_is_dropped_whole() {
    let setup = Setup::new("");
    assert_blocks_after(&setup, MEMORY_LIMIT, |input| {
        // Both ends of the line would be a fifth failure, if either were taken for a line.
        input.write_all(wrong_passwords(OTHER, 5).trim_end().as_bytes())?;
        let megabyte = vec![b' '; 1 << 20];
        (0..512).try_for_each(|_| input.write_all(&megabyte))?;
        input.write_all(wrong_passwords(OTHER, 1).as_bytes())
    });
    assert_eq!(setup.table(), [CLIENT]);
    setup.log.wait_for("longer than");
}

#[test]
fn random_bytes_count_for_nothing() {
    let setup = Setup::new("-service all");
    assert_blocks_after(&setup, MEMORY_LIMIT, |input| {
        let mut random = Random::new(1);
        for piece in 0..1 << 20 {
            // Without a header, few bytes would get as far as a rule.
            if piece % 4 == 0 {
                write!(input, "\n{HEADER} sshd[1]: Failed password for ")?;
            }
            (0..10).try_for_each(|_| input.write_all(&random.next_u64().to_le_bytes()))?;
        }
        writeln!(input)
    });
    assert_eq!(setup.table(), [CLIENT]);
    assert!(setup.run_command("-status").contains("Pending: 0\n"));
}

#[test]
fn a_repeat_count_of_four_billion_counts_as_a_thousand() {
    for count in ["4000000000", "4294967296", "99999999999999999999999999"] {
        let failure = format!("Failed password for root from {OTHER} port 1 ssh2");
        let bsd =
            format!("{HEADER} sshd[1]: {failure}\n{HEADER} last message repeated {count} times\n");
        let rsyslog = format!("{HEADER} sshd[1]: message repeated {count} times: [ {failure}]\n");
        for (lines, failures) in [(bsd, 1001), (rsyslog, 1000)] {
            let setup = Setup::new("-ban 1h");
            assert_blocks_after(&setup, MEMORY_LIMIT, move |input| {
                input.write_all(lines.as_bytes())
            });
            assert_eq!(setup.table(), [CLIENT, OTHER]);
            let status = setup.run_command("-status");
            assert!(status.contains(&format!(" {} failures", failures + 5)), "{status}");
        }
    }
}

#[test]
fn millions_of_connections_that_never_end_are_forgotten() {
    let setup = Setup::new("");
    assert_blocks_after(&setup, MEMORY_LIMIT, |input| {
        (0..3_000_000).try_for_each(|pid| {
            let message = match pid % 3 {
                0 => format!("Invalid user u{pid} from {OTHER} port 1"),
                1 => format!("Failed password for u{pid} from {OTHER} port 1 ssh2"),
                // This one waits for a line that has the address.
                _ => format!("error: PAM: Authentication failure for root from h{pid}.example"),
            };
            writeln!(input, "{HEADER} sshd[{}]: {message}", 100_000 + pid)
        })
    });
    assert_eq!(setup.table(), [CLIENT, OTHER]);
}

fn one_failure_each(address: fn(u32) -> IpAddr) -> impl FnOnce(&mut dyn Write) -> io::Result<()> {
    move |input| {
        (0..ADDRESSES).try_for_each(|n| {
            input.write_all(wrong_passwords(&address(n).to_string(), 1).as_bytes())
        })
    }
}

fn ipv6(low_bits: u128) -> IpAddr {
    Ipv6Addr::from_bits(0x2001_0db8_8000 << 80 | low_bits).into()
}

/// A table that put these into one bucket would need billions of steps.
fn are_counted_apart(flags: &str, address: fn(u32) -> IpAddr) {
    let setup = Setup::new(flags);
    assert_blocks_after(&setup, MEMORY_LIMIT, one_failure_each(address));
    assert_eq!(setup.table(), [CLIENT]);
    let status = setup.run_command("-status");
    assert!(status.contains(&format!(" {} failures", ADDRESSES + 5)), "{status:.500}");
}

#[test]
fn addresses_with_the_same_low_bits() {
    are_counted_apart("", |n| ipv6(u128::from(n) << 77 | 1));
}

#[test]
fn addresses_with_the_same_high_bits() {
    are_counted_apart("-prefix6 128", |n| ipv6(n.into()));
}

#[test]
fn addresses_whose_halves_cancel_out() {
    are_counted_apart("-prefix6 128", |n| ipv6(u128::from(n) << 64 | u128::from(n)));
}

#[test]
fn addresses_at_a_stride() {
    are_counted_apart("", |n| {
        Ipv4Addr::from_bits(Ipv4Addr::new(100, 64, 0, 0).to_bits() + n * 16).into()
    });
    are_counted_apart("-prefix6 128", |n| ipv6(u128::from(n) << 32));
}

#[test]
fn the_addresses_of_one_64_are_one_offender() {
    let setup = Setup::new("");
    assert_blocks_after(&setup, MEMORY_LIMIT, one_failure_each(|n| ipv6(u128::from(n) << 20)));
    assert_eq!(setup.table(), ["2001:db8:8000::/64", CLIENT]);
}
