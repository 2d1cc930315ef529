//! Tells from its first bytes that some input is not a log in plain text, and what to do about it.

const COMPRESSED: [(&[u8], &str); 6] = [
    (b"\x1f\x8b", "zcat"),
    (b"BZh", "bzcat"),
    (b"\xfd7zXZ\0", "xzcat"),
    (b"\x28\xb5\x2f\xfd", "zstdcat"),
    (b"\x04\x22\x4d\x18", "lz4cat"),
    (b"PK\x03\x04", "funzip"),
];

pub fn complaint(head: &[u8]) -> Option<String> {
    if let Some((_, tool)) = COMPRESSED.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Some(format!("the input is compressed: pipe it through {tool}"));
    }
    let recode = |from: &str| {
        Some(format!("the input is in {from}: pipe it through iconv -f {from} -t UTF-8"))
    };
    match head {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => recode("UTF-32"),
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => recode("UTF-16"),
        [1..=127, 0, 1..=127, 0, 1..=127, 0, 1..=127, 0, ..] => recode("UTF-16LE"),
        [0, 1..=127, 0, 1..=127, 0, 1..=127, 0, 1..=127, ..] => recode("UTF-16BE"),
        _ if head.starts_with(b"LPKSHHRH") => {
            Some("the input is a journal file: pipe journalctl --file FILE instead".to_owned())
        }
        _ => None,
    }
}

/// Such input is read as one line, of which only the header means anything.
pub fn ends_lines_in_cr(head: &[u8]) -> bool {
    head.is_ascii() && !head.contains(&b'\n') && head.trim_ascii_end().contains(&b'\r')
}
