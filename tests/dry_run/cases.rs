//! Every case under `tests/cases` gives its counts.

use crate::program::{failures, run};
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

/// How often Dovecot's lines block. Each is given with its second, once for each of five sessions.
fn dovecot_blocks(messages: &[(u32, &str)]) -> usize {
    let mut log = String::new();
    for (second, message) in messages {
        for session in 0..5 {
            let message = message.replace("ID", &session.to_string());
            log += &format!("2026-03-05T01:02:{second:02}Z gate dovecot: {message}\n");
        }
    }
    run("-replay -service dovecot", log).columns(&[0]).len()
}

#[test]
fn a_failed_passdb_blocks_only_once_the_password_is_known_to_be_wrong() {
    let mismatch = "auth: sql(bob,192.0.2.42,<ID>): Password mismatch";
    let pam = "auth: pam(bob,192.0.2.42,<ID>): pam_authenticate() failed: Authentication failure";
    let fields = "user=<bob>, method=PLAIN, rip=192.0.2.42, lip=192.0.2.1, session=<ID>";
    let login = format!("imap-login: Login: {fields}");
    let closed = format!("imap-login: Disconnected (auth failed, 1 attempts in 2 secs): {fields}");
    assert_eq!(dovecot_blocks(&[(0, mismatch), (0, &login)]), 0);
    assert_eq!(dovecot_blocks(&[(0, mismatch), (0, mismatch), (2, pam), (2, &login)]), 0);
    assert_eq!(dovecot_blocks(&[(0, mismatch), (2, &closed)]), 1);
    assert_eq!(dovecot_blocks(&[(0, mismatch), (4, mismatch)]), 1);
    assert_eq!(dovecot_blocks(&[(0, mismatch), (4, &login.replace("bob", "eve"))]), 1);
    assert_eq!(dovecot_blocks(&[(0, pam), (4, &login.replace("PLAIN", "ANONYMOUS"))]), 1);
}

#[test]
fn a_login_that_anyone_can_make_earns_no_trust() {
    let blocks = |line: &str| {
        let log = format!("2026-01-01T00:00:00Z gate {line}\n{}", failures("192.0.2.7", 1..6));
        run("-replay -trust 30d -service all", log).columns(&[0]).len()
    };
    assert_eq!(blocks("sshd[9]: Accepted password for bob from 192.0.2.7 port 9 ssh2"), 0);
    for line in [
        "sshd[9]: Accepted none for anoncvs from 192.0.2.7 port 9 ssh2",
        "dropbear[9]: Auth succeeded with blank password for 'guest' from 192.0.2.7:9",
        "ftpd[9]: ANONYMOUS FTP LOGIN FROM 192.0.2.7, a@example.org",
        "vsftpd[9]: [ftp] OK LOGIN: Client \"192.0.2.7\", anon password \"?\"",
        "proftpd[9]: gate (a[192.0.2.7]) - ANON ftp: Login successful.",
        "pure-ftpd: (?@192.0.2.7) [INFO] Anonymous user logged in",
        "imap[9]: login: a [192.0.2.7] anonymous User logged in",
        "dovecot: imap-login: Login: user=<guest>, method=ANONYMOUS, rip=192.0.2.7, session=<a>",
        "postfix/smtpd[9]: A1: client=a[192.0.2.7], sasl_method=Anonymous, sasl_username=anonymous",
        "sm-mta[9]: AUTH=server, relay=[192.0.2.7], authid=anonymous, mech=ANONYMOUS, bits=0",
    ] {
        assert_eq!(blocks(line), 1, "{line}");
    }
}
