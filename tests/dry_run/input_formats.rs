//! Input that is not a log in plain text is named as such.

use crate::program::{failures, run};

#[test]
fn compressed_and_recoded_logs_are_named() {
    let log = failures("203.0.113.5", 0..5);
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    for (input, advice) in [
        (b"\x1f\x8b\x08\0 and so on".to_vec(), "zcat"),
        (b"\x28\xb5\x2f\xfd\n".to_vec(), "zstdcat"),
        (utf16(&format!("\u{feff}{log}")), "iconv -f UTF-16 "),
        (utf16(&log), "iconv -f UTF-16LE "),
        (log.replace('\n', "\r").into_bytes(), "CR alone"),
    ] {
        for flags in ["-replay", "-explain -tag sshd"] {
            let outcome = run(flags, &input);
            assert_eq!(outcome.status, 65, "{advice}");
            assert!(outcome.stderr.contains(advice), "{}", outcome.stderr);
        }
    }
}

#[test]
fn a_log_with_no_known_header_is_remarked_on() {
    let bare = "Failed password for root from 203.0.113.5 port 1 ssh2\n";
    assert!(run("-explain", bare).stderr.contains("no line has a syslog header"));
    assert_eq!(run("-explain -tag sshd", bare).stderr, "");
    assert!(run("-replay -tag sshd", bare).stderr.contains("no line has a time stamp"));
    assert_eq!(run("-explain", "").stderr, "");
}

#[test]
fn stray_bytes_change_nothing() {
    let log =
        failures("203.0.113.5", 0..5).replace("2026-01-01T", "Mar  5 ").replace("Z gate", " gate");
    let clean = run("-replay", &log).columns(&[0, 2]);
    assert_eq!(clean.len(), 1);
    for form in [
        format!("\u{feff}{log}"),
        format!("\0\0\0\0{log}"),
        log.replace('\n', " \r\n\r\n"),
        log.trim_end().to_owned(),
    ] {
        assert_eq!(run("-replay", form).columns(&[0, 2]), clean);
    }
}

#[test]
fn a_compressed_file_among_the_lines_is_named() {
    let (before, after) = (failures("203.0.113.5", 0..3), failures("203.0.113.5", 3..5));
    let headers: [&[u8]; 4] =
        [b"\x1f\x8b\x08\0", b"BZh91AY&SYabcd\0", b"\xfd7zXZ\0", b"\x28\xb5\x2f\xfd\x04\0"];
    for header in headers {
        for (before, line) in [("", 1), (&*before, 4), (before.trim_end(), 3)] {
            let input = [before.as_bytes(), header, b"\n", after.as_bytes()].concat();
            let outcome = run("-replay", input);
            assert_eq!(outcome.status, 65);
            let message = format!("compressed data at line {line} was not read");
            assert!(outcome.stderr.contains(&message), "{}", outcome.stderr);
        }
    }
    assert_eq!(
        run("-replay", format!("{before}\0\0BZh is text\n{after}")).columns(&[1]),
        ["block"]
    );
}
