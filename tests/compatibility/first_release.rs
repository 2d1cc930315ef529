//! Today's build does what the first release did with each command in `first-release/transcripts`.
//! The README of `first-release` has the format.

use crate::comparison::is_compatible;
use crate::workspace::Workspace;
use std::fs;
use std::path::PathBuf;

pub const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/compatibility/first-release");

/// Recorded rows that were wrong, and that today's build must no longer print.
const CORRECTED: [&str; 1] = [
    // Many FTP clients try an anonymous login before they ask their user for a password.
    "| 27\t198.51.100.7\t1\tftpd.anonymous",
];

struct Case {
    title: String,
    /// Each command, and the lines of its recorded result.
    steps: Vec<(String, Vec<String>)>,
}

fn parse(transcript: &str) -> Vec<Case> {
    let mut cases: Vec<Case> = Vec::new();
    for line in transcript.lines().filter(|line| !line.is_empty()) {
        if let Some(title) = line.strip_prefix("## ") {
            cases.push(Case { title: title.to_owned(), steps: Vec::new() });
            continue;
        }
        let steps = &mut cases.last_mut().expect("a title first").steps;
        match line.strip_prefix("$ ") {
            Some(command) => steps.push((command.to_owned(), Vec::new())),
            None => steps.last_mut().expect("a command first").1.push(line.to_owned()),
        }
    }
    cases
}

/// The stand-in for FreeBSD's ipfw took IPv6. DragonFly's ipfw never did, so a program that was built
/// there does not offer it any.
fn leave_out_ipv6(case: &mut Case) {
    for (command, recorded) in &mut case.steps {
        *command = command.replace("-ipfwtbl 0", "-ipfwtbl 0 -ignore 2001:db8::/32");
        recorded.retain(|line| !line.contains("2001:db8:"));
    }
}

/// The transcripts never change, so the number of their commands is known.
fn check(name: &str, command_count: usize) {
    let path = format!("{FOLDER}/transcripts/{name}.txt");
    let mut text = fs::read_to_string(&path).unwrap();
    if text.contains("-old.state") {
        text = crate::state_files::off_the_machines_network(&text);
    }
    let mut cases = parse(&text);
    if cfg!(target_os = "dragonfly") {
        cases.iter_mut().filter(|it| it.title.contains("ipfw")).for_each(leave_out_ipv6);
    }
    if let Some(program) = std::env::var_os("RLOCKOUT_RECORD_FROM").map(PathBuf::from) {
        let record = |case: &Case| {
            let mut workspace = Workspace::new(Some(&program));
            let step = |(command, _): &(String, _)| {
                format!("$ {command}\n{}\n", workspace.run(command).join("\n"))
            };
            format!("## {}\n{}", case.title, String::from_iter(case.steps.iter().map(step)))
        };
        fs::write(&path, Vec::from_iter(cases.iter().map(record)).join("\n")).unwrap();
        panic!("{path} is recorded, and nothing is checked");
    }

    let mut breaks = Vec::new();
    for Case { title, steps } in &cases {
        let mut workspace = Workspace::new(None);
        for (command, recorded) in steps {
            let mut recorded = recorded.clone();
            recorded.retain(|line| !CORRECTED.contains(&line.as_str()));
            let today = workspace.run(command);
            if !is_compatible(command, &recorded, &today) {
                let [recorded, today, stderr] =
                    [recorded, today, workspace.stderr()].map(|lines| lines.join("\n"));
                breaks.push(format!(
                    "## {title}\n$ {command}\n--- first release\n{recorded}\n--- today\n{today}\n\
                     --- today's standard error\n{stderr}"
                ));
            }
        }
    }
    assert!(breaks.is_empty(), "{}", breaks.join("\n\n"));
    assert_eq!(cases.iter().map(|case| case.steps.len()).sum::<usize>(), command_count);
}

#[test]
fn dry_runs_print_the_same_rows() {
    check("dry-runs", 20);
}

#[test]
fn command_lines_block_the_same_addresses_with_the_same_messages() {
    check("firewalls", 33);
}

#[test]
fn configuration_files_act_the_same() {
    check("configuration", 36);
}

#[test]
fn commands_give_the_same_status_reports_and_exit_statuses() {
    check("operating", 37);
}

#[test]
fn every_documented_flag_and_directive_is_used() {
    let texts_in = |folder: &str| {
        let entries = fs::read_dir(format!("{FOLDER}/{folder}")).unwrap();
        entries.map(|entry| fs::read_to_string(entry.unwrap().path()).unwrap())
    };
    let steps = texts_in("transcripts").flat_map(|it| parse(&it)).flat_map(|case| case.steps);
    let text = Vec::from_iter(steps.map(|(command, _)| command).chain(texts_in("files")))
        .join("\n")
        .replace("\\n", " ")
        .replace('\'', " ");
    let lines = text.lines().filter(|line| !line.starts_with('#'));
    let used = Vec::from_iter(lines.flat_map(str::split_whitespace));
    let documented = fs::read_to_string(format!("{FOLDER}/documented.txt")).unwrap();
    let (found, unused): (Vec<_>, Vec<_>) =
        documented.split_whitespace().partition(|word| used.contains(word));
    assert_eq!((unused, found.len()), (vec![], 88));
}
