//! Every case under `tests/cases` gives its counts.

use crate::program::run;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

#[derive(Default)]
pub struct Case {
    pub title: String,
    pub flags: String,
    pub expected: BTreeMap<String, RangeInclusive<i64>>,
    pub log: Vec<u8>,
}

/// The files `tests/KIND/*.KIND`.
pub fn read(kind: &str) -> Vec<Case> {
    let mut cases: Vec<Case> = Vec::new();
    let folder = std::fs::read_dir(format!("{}/tests/{kind}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let mut paths: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    for path in paths.iter().filter(|path| path.extension().is_some_and(|it| it == kind)) {
        for line in std::fs::read(path).unwrap().split(|&byte| byte == b'\n') {
            let text = String::from_utf8_lossy(line);
            if let Some(title) = text.strip_prefix("## ") {
                let title = format!("{}: {title}", path.file_stem().unwrap().to_string_lossy());
                cases.push(Case { title, ..Case::default() });
            } else if let Some(flags) = text.strip_prefix("#! ") {
                cases.last_mut().unwrap().flags = flags.to_owned();
            } else if let Some(client) = text.strip_prefix("#= ") {
                let (address, count) = client.split_once(' ').unwrap();
                let (low, high) = count.split_once("..").unwrap_or((count, count));
                let right = low.parse().unwrap()..=high.parse().unwrap();
                cases.last_mut().unwrap().expected.insert(address.to_owned(), right);
            } else if !line.is_empty() {
                cases.last_mut().unwrap().log.extend([line, b"\n"].concat());
            }
        }
    }
    cases
}

pub fn faults(case: &Case, flags: &str, log: &[u8]) -> Vec<String> {
    let mut charged: BTreeMap<String, i64> = BTreeMap::new();
    let mut faults = Vec::new();
    for row in run(&format!("-explain -limit 100/1h {flags}"), log).columns(&[1, 2]) {
        let (address, failures) = row.split_once(' ').unwrap();
        let failures: i64 = failures.parse().unwrap();
        *charged.entry(address.to_owned()).or_default() += failures;
        if failures > 0 && !case.expected.contains_key(address) {
            faults.push(format!("{}: charges {address}, which is not the client", case.title));
        }
    }
    for (address, right) in &case.expected {
        let total = charged.get(address).copied().unwrap_or(0);
        if !right.contains(&total) {
            faults.push(format!("{}: {address} has {total}, not {right:?}", case.title));
        }
    }
    faults
}

#[test]
fn every_case_gives_its_counts() {
    let cases = read("cases");
    assert!(cases.len() >= 448);
    let wrong: Vec<String> =
        cases.iter().flat_map(|case| faults(case, &case.flags, &case.log)).collect();
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn selecting_every_service_changes_no_count() {
    let listing = run("-service list", "").stdout;
    let is_in_all = |name: &str| {
        listing
            .lines()
            .any(|line| line.starts_with(&format!("{name} ")) && !line.ends_with("(not in all)"))
    };
    let mut wrong = Vec::new();
    for case in read("cases") {
        let mut flags: Vec<&str> = case.flags.split_whitespace().collect();
        let named = flags
            .iter()
            .position(|flag| *flag == "-service")
            .map(|at| flags.drain(at..at + 2).nth(1).unwrap());
        if named.is_none_or(|names| names.split(',').all(|name| name == "all" || is_in_all(name))) {
            wrong.extend(faults(&case, &format!("-service all {}", flags.join(" ")), &case.log));
        }
    }
    assert!(is_in_all("postfix") && !is_in_all("named"));
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn recorded_sshd_logs_give_their_counts_without_headers() {
    let mut checked = 0;
    for case in read("cases")
        .iter()
        .filter(|case| case.title.starts_with("openssh-") && !case.title.contains("protocol23"))
    {
        let log = String::from_utf8(case.log.clone()).unwrap();
        let bare: String =
            log.lines().map(|line| format!("{}\n", line.split_once("]: ").unwrap().1)).collect();
        assert_eq!(faults(case, "-tag sshd", bare.as_bytes()), [""; 0]);
        checked += 1;
    }
    assert!(checked > 300);
}
