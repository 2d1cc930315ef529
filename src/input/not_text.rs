//! Tells from its first bytes that some input is not a log in plain text, and what to do about it.

use memchr::{memchr, memmem};

/// How a format starts, the command that unpacks it, and the program that does so for a named file.
const COMPRESSED: [(&[u8], &str, Option<&str>); 8] = [
    (b"\x1f\x8b\x08", "zcat", Some("gzip")),
    (b"\x1f\x9d\x90", "zcat", Some("gzip")),
    (BZIP2, "bzcat", Some("bzip2")),
    (b"\xfd7zXZ\0", "xzcat", Some("xz")),
    (b"\x28\xb5\x2f\xfd", "zstdcat", Some("zstd")),
    // pzstd starts with a frame that holds no data.
    (b"\x50\x2a\x4d\x18", "zstdcat", Some("zstd")),
    (b"\x04\x22\x4d\x18", "lz4cat", None),
    (b"PK\x03\x04", "funzip", None),
];
const BZIP2: &[u8] = b"BZh";

pub fn decompressor(head: &[u8]) -> Option<&'static str> {
    COMPRESSED.iter().find(|(magic, ..)| head.starts_with(magic))?.2
}

/// Where a compressed file starts among lines of text.
pub fn find_compressed(block: &[u8]) -> Option<usize> {
    // Each format has a NUL in or soon after its header, and one byte is quick to search for.
    memchr(0, block)?;
    let starts = COMPRESSED.iter().filter_map(|&(magic, ..)| {
        // Three letters may well be text, so the mark of bzip2's first block must follow.
        let is_sure = |at: &usize| magic != BZIP2 || block.get(at + 4..at + 10) == Some(b"1AY&SY");
        memmem::find_iter(block, magic).find(is_sure)
    });
    starts.min()
}

pub fn complaint(head: &[u8]) -> Option<String> {
    if let Some((_, tool, _)) = COMPRESSED.iter().find(|(magic, ..)| head.starts_with(magic)) {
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
