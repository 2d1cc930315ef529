//! Configuration and state files past their limits, under a memory cap.

use crate::common::filter::EX_CONFIG;
use crate::common::process::Process;
use crate::common::scratch::Scratch;
use crate::common::setup::{Setup, CLIENT};
use crate::common::sshd_log::{attacks, many_addresses, wrong_passwords};
use crate::common::{PROJECT, RLOCKOUT};
use crate::memory_limit::{assert_blocks_after, with_limit, MEMORY_LIMIT};
use std::fs::{self, File};
use std::io::{read_to_string, BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};

#[track_caller]
fn file_is_refused(path: &Path, words: &str) {
    let mut command = with_limit(MEMORY_LIMIT, Command::new(RLOCKOUT).args(["-n", "-c"]).arg(path));
    let mut process = Process::spawn(command.stdin(Stdio::null()).stderr(Stdio::piped()));
    let status = process.wait();
    let complaint = read_to_string(process.0.stderr.take().unwrap()).unwrap();
    assert_eq!(status.code(), Some(EX_CONFIG), "{status}: {complaint}");
    assert!(complaint.contains(path.to_str().unwrap()), "{complaint}");
    assert!(complaint.contains(words), "{complaint}");
}

#[track_caller]
fn is_refused(configuration: &str, words: &str) {
    let scratch = Scratch::new();
    fs::write(scratch.path("conf"), configuration).unwrap();
    file_is_refused(&scratch.path("conf"), words);
}

#[test]
fn a_configuration_past_a_limit_is_refused_with_that_limit() {
    let numbered = |count, line: fn(u32) -> String| (0..count).map(line).collect::<String>();
    file_is_refused(Path::new("/dev/zero"), "1048576");
    is_refused(&"#\n".repeat((1 << 19) + 1), "1048576");
    is_refused(&format!("TAG {}\n", "x".repeat(5000)), "4096");
    is_refused(&numbered(10_000, |n| format!("RULE \"r{n}:3:from{n} \"\n")), "128");
    is_refused(&numbered(10_000, |n| format!("RULESET s{n}\nFAILURE f \"from <addr>\"\n")), "64");
    let rules = numbered(10_000, |n| format!("FAILURE f{n} \"from <addr>\"\n"));
    is_refused(&format!("RULESET s\n{rules}"), "64");
}

#[test]
fn definitions_that_double_at_each_step_are_refused() {
    let doubling: String =
        (0..60).map(|n| format!("DEFINE d{} \"<d{n}><d{n}>\"\n", n + 1)).collect();
    is_refused(
        &format!("RULESET s\nDEFINE d0 \"x\"\n{doubling}FAILURE f \"<d60> <addr>\"\n"),
        "long",
    );
}

#[test]
fn a_regex_past_its_limit_is_refused() {
    let rule = |regex: &str| format!("RULE \"big:3:{regex}\"\n");
    is_refused(&rule("((a{1000}){1000}){1000}"), "limit of 1048576");
    is_refused(&rule("[a-z]{4000000000}"), "limit of 1048576");
    is_refused(&rule(&format!("{}a{}", "(".repeat(1000), ")".repeat(1000))), "nested");
}

/// The filter must set aside the file that `damage` makes of a good one, and go on.
fn is_set_aside(damage: impl FnOnce(&Path)) {
    let setup = Setup::new("-ban 1h");
    setup.filter(&(attacks(&["203.0.113.6"]) + &wrong_passwords("203.0.113.7", 1)));
    damage(&setup.state());
    let length = fs::metadata(setup.state()).unwrap().len();
    assert_blocks_after(&setup, MEMORY_LIMIT, |_| Ok(()));
    assert_eq!(setup.messages_with("is damaged, and is kept as"), 1);
    assert_eq!(fs::metadata(setup.scratch.path("folder/state.damaged")).unwrap().len(), length);
    assert!(setup.run_command("-status").contains(CLIENT));
}

#[test]
fn a_state_file_of_more_junk_than_fits_in_memory_is_set_aside() {
    // DragonFly's tmpfs counts a file's holes against its space.
    let length = if cfg!(target_os = "dragonfly") { 128 << 20 } else { 4 << 30 };
    for kept in [0, 200] {
        is_set_aside(|path| {
            let file = File::options().write(true).open(path).unwrap();
            file.set_len(kept).and_then(|()| file.set_len(length)).unwrap();
        });
    }
}

/// Appends a million copies of a `kind` of record, each for another address.
fn multiply(kind: &str, path: &Path) {
    let text = fs::read_to_string(path).unwrap();
    let record = text.lines().find_map(|line| line.strip_prefix(kind)).unwrap();
    let (_, fields) = record.trim_start().split_once(' ').unwrap();
    let mut file = BufWriter::new(File::create(path).unwrap());
    file.write_all(text.as_bytes()).unwrap();
    for address in many_addresses(0..1_000_000) {
        writeln!(file, "{kind} {address} {fields}").unwrap();
    }
    file.flush().unwrap();
}

#[test]
fn a_state_file_of_endless_blocks_is_set_aside() {
    is_set_aside(|path| multiply("block", path));
}

#[test]
fn a_state_file_of_format_1_with_endless_counts_is_set_aside() {
    is_set_aside(|path| {
        let sample =
            fs::read_to_string(format!("{PROJECT}/tests/compatibility/state-files/format-1.state"));
        // Only its shortest count is kept, or the copies would take up 230 MB. Its bans would outlive
        // the damage, and change the table.
        let is_kept = |line: &&str| {
            !["end", "block ", "count "].iter().any(|it| line.starts_with(it))
                || line.starts_with("count 203.0.113.9 ")
        };
        let kept: String = sample.unwrap().split_inclusive('\n').filter(is_kept).collect();
        fs::write(path, kept).unwrap();
        multiply("count", path);
    });
}

#[test]
fn of_more_counts_than_there_is_room_for_the_latest_are_kept() {
    let setup = Setup::new("");
    setup.filter(&wrong_passwords("203.0.113.7", 4));
    multiply("count", &setup.state());
    let latest = many_addresses(999_999..1_000_000).remove(0);
    let fifth = wrong_passwords("203.0.113.7", 1) + &wrong_passwords(&latest, 1);
    assert_blocks_after(&setup, MEMORY_LIMIT, move |input| input.write_all(fifth.as_bytes()));
    assert_eq!(setup.table(), [&latest, CLIENT]);
}
