//! Every case under `tests/dry_run/cases` gives its counts.

use crate::program::{failures, run};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::path::PathBuf;

#[derive(Default)]
pub struct Case {
    pub title: String,
    pub flags: String,
    pub expected: BTreeMap<String, RangeInclusive<i64>>,
    pub log: Vec<u8>,
    /// The numbers of the lines that give no row.
    pub without_row: BTreeSet<usize>,
}

pub fn counting_cases() -> Vec<Case> {
    read("cases", "cases", 1538)
}

/// The files `FOLDER/*.KIND` beside this one. `count` is exact, since a lower bound goes stale and
/// then lets cases drop out unnoticed.
pub fn read(folder: &str, kind: &str, count: usize) -> Vec<Case> {
    let folder = format!("{}/tests/dry_run/{folder}", env!("CARGO_MANIFEST_DIR"));
    let folder = std::fs::read_dir(folder).unwrap();
    let mut paths: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| !path.ends_with("README.md"));
    paths.sort();
    let cases_of = |path: &PathBuf| {
        let name = path.file_name().unwrap().to_string_lossy();
        // An editor's own files are no cases, but a misspelt ending must not hide any.
        if name.starts_with('.') || name.ends_with('~') {
            return Vec::new();
        }
        let stem = name.strip_suffix(&format!(".{kind}"));
        parse(stem.unwrap_or_else(|| panic!("{name} is no .{kind}")), &std::fs::read(path).unwrap())
    };
    let cases: Vec<_> = paths.iter().flat_map(cases_of).collect();
    assert_eq!(cases.len(), count, "the number of cases in *.{kind}; if it is meant, update it");
    cases
}

fn parse(name: &str, file: &[u8]) -> Vec<Case> {
    let mut cases: Vec<Case> = Vec::new();
    // Each text of a `#~`, and whether a line has held it.
    let mut file_marks: Vec<(String, bool)> = Vec::new();
    for line in file.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
        let text = String::from_utf8_lossy(line);
        if let Some(title) = text.strip_prefix("## ") {
            cases.push(Case { title: format!("{name}: {title}"), ..Case::default() });
            continue;
        }
        let Some(case) = cases.last_mut() else {
            assert!(text.starts_with('#'), "{name}: a line before the first case: {text}");
            file_marks.extend(text.strip_prefix("#~ ").map(|it| (it.to_owned(), false)));
            continue;
        };
        if let Some(flags) = text.strip_prefix("#! ") {
            assert!(case.flags.is_empty(), "{} has flags twice", case.title);
            case.flags = flags.to_owned();
        } else if let Some(client) = text.strip_prefix("#= ") {
            let (address, count) = client.split_once(' ').unwrap();
            let (low, high) = count.split_once("..").unwrap_or((count, count));
            let range = low.parse().unwrap()..=high.parse().unwrap();
            let earlier = case.expected.insert(address.to_owned(), range);
            assert!(earlier.is_none(), "{} has {address} twice", case.title);
        } else if let Some(numbers) = text.strip_prefix("#- ") {
            case.without_row.extend(numbers.split(' ').map(|it| it.parse::<usize>().unwrap()));
        } else {
            case.log.extend([line, b"\n"].concat());
            for (_, is_used) in file_marks.iter_mut().filter(|(it, _)| text.contains(it)) {
                *is_used = true;
                case.without_row.insert(line_count(&case.log));
            }
        }
    }
    assert!(!cases.is_empty(), "{name} has no case");
    cases.iter().for_each(|case| assert!(!case.log.is_empty(), "{} has no line", case.title));
    file_marks.iter().for_each(|(text, is_used)| assert!(is_used, "{name}: no line has {text}"));
    cases
}

fn line_count(log: &[u8]) -> usize {
    log.iter().filter(|&&byte| byte == b'\n').count()
}

struct Row {
    line: usize,
    address: String,
    failures: i64,
    rule: String,
}

impl Row {
    fn set(&self) -> &str {
        self.rule.split('.').next().unwrap()
    }
}

fn explain(flags: &str, log: &[u8]) -> Vec<Row> {
    let row = |text: &String| {
        let cells: Vec<&str> = text.splitn(4, ' ').collect();
        let (line, failures) = (cells[0].parse().unwrap(), cells[2].parse().unwrap());
        Row { line, address: cells[1].to_owned(), failures, rule: cells[3].to_owned() }
    };
    let outcome = run(&format!("-explain -limit 100/1h {flags}"), log);
    outcome.columns(&[0, 1, 2, 3]).iter().map(row).collect()
}

pub fn faults(case: &Case, flags: &str, log: &[u8]) -> Vec<String> {
    wrong_counts(case, &explain(flags, log))
}

fn wrong_counts(case: &Case, rows: &[Row]) -> Vec<String> {
    let mut totals: BTreeMap<&str, i64> = BTreeMap::new();
    let mut faults = Vec::new();
    for Row { address, failures, .. } in rows {
        *totals.entry(address).or_default() += failures;
        if *failures > 0 && !case.expected.contains_key(address) {
            faults
                .push(format!("{}: counts against {address}, which is not the client", case.title));
        }
    }
    for (address, right) in &case.expected {
        let total = totals.get(address.as_str()).copied().unwrap_or(0);
        if !right.contains(&total) {
            faults.push(format!("{}: {address} has {total}, not {right:?}", case.title));
        }
    }
    faults
}

/// A count can be right though a line is unknown, as when a summary makes up for it.
fn wrong_lines(case: &Case, rows: &[Row]) -> Vec<String> {
    let known: BTreeSet<usize> = rows.iter().map(|row| row.line).collect();
    let unknown: BTreeSet<usize> =
        (1..=line_count(&case.log)).filter(|line| !known.contains(line)).collect();
    let fault = |line: &usize| match unknown.contains(line) {
        true => format!("{}: line {line} is not recognised, and has no mark", case.title),
        false => format!("{}: line {line} is marked, but gives a row or is missing", case.title),
    };
    unknown.symmetric_difference(&case.without_row).map(fault).collect()
}

pub fn built_in_sets() -> BTreeSet<String> {
    let listing = run("-service list", "").stdout;
    let mut sets: BTreeSet<_> =
        listing.lines().filter_map(|it| it.split(' ').next().map(String::from)).collect();
    assert!(sets.remove("") && sets.contains("sshd"));
    sets
}

/// The sets that have a rule for a line of this log.
pub fn sets_that_read(flags: &str, log: &[u8]) -> BTreeSet<String> {
    explain(flags, log).iter().map(|row| row.set().to_owned()).collect()
}

#[test]
fn every_case_gives_its_counts_and_every_set_has_a_case() {
    let mut unseen = built_in_sets();
    let mut wrong = Vec::new();
    for case in counting_cases() {
        let rows = explain(&case.flags, &case.log);
        wrong.extend([wrong_counts(&case, &rows), wrong_lines(&case, &rows)].concat());
        unseen.retain(|set| rows.iter().all(|row| row.set() != set));
    }
    wrong.extend(unseen.iter().map(|set| format!("no case has a line of the set {set}")));
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn a_case_fails_if_its_unknown_lines_are_not_the_marked_ones() {
    let log = failures("203.0.113.7", [1]) + "2026-01-01T00:00:02Z gate sshd[2]: New words\n";
    for (for_file, for_case, faults) in [
        ("", "", 1),
        ("", "#- 2", 0),
        ("#~ New words", "", 0),
        ("", "#- 1 2", 1),
        ("", "#- 2 3", 1),
        ("#~ sshd", "", 1),
    ] {
        let file = format!("{for_file}\n## title\n{for_case}\n{log}");
        let case = &parse("name", file.as_bytes())[0];
        assert_eq!(wrong_lines(case, &explain("", &case.log)).len(), faults, "{file}");
    }
}

#[test]
fn selecting_every_service_changes_no_count() {
    let listing = run("-service list", "").stdout;
    let is_in_all = |name: &str| {
        listing
            .lines()
            .any(|line| line.starts_with(&format!("{name} ")) && !line.ends_with("(not in all)"))
    };
    let (cases, mut checked, mut wrong) = (counting_cases(), 0, Vec::new());
    for case in &cases {
        let mut flags: Vec<&str> = case.flags.split_whitespace().collect();
        let named = flags
            .iter()
            .position(|flag| *flag == "-service")
            .map(|at| flags.drain(at..at + 2).nth(1).unwrap());
        if named.is_none_or(|names| names.split(',').all(|name| name == "all" || is_in_all(name))) {
            wrong.extend(faults(case, &format!("-service all {}", flags.join(" ")), &case.log));
            checked += 1;
        }
    }
    assert!(is_in_all("postfix") && !is_in_all("named"));
    assert!(checked > cases.len() * 3 / 4, "only {checked} cases use the sets of `all`");
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn recorded_sshd_logs_give_their_counts_without_headers() {
    let mut checked = 0;
    for case in counting_cases()
        .iter()
        .filter(|case| case.title.starts_with("openssh-") && !case.title.contains("protocol23"))
    {
        let log = String::from_utf8(case.log.clone()).unwrap();
        let bare: String =
            log.lines().map(|line| format!("{}\n", line.split_once("]: ").unwrap().1)).collect();
        assert_eq!(faults(case, "-tag sshd", bare.as_bytes()), [""; 0]);
        checked += 1;
    }
    assert!(checked > 0);
}

#[test]
fn sshds_rules_hold_for_alpines_tags_freebsds_functions_and_standard_error() {
    let is_of_sshd = |case: &Case| {
        ["openssh-", "sshd-", "field"].iter().any(|name| case.title.starts_with(name))
    };
    let log: Vec<u8> =
        counting_cases().into_iter().filter(is_of_sshd).flat_map(|it| it.log).collect();
    // A line of another length would no longer end where a syslog daemon cuts it.
    let log = String::from_utf8_lossy(&log);
    let log: String = log.split_inclusive('\n').filter(|line| line.len() < 200).collect();
    let rows = |log: &str| run("-explain -service sshd,sshd-probes", log).columns(&[0, 1, 2, 3]);
    let plain = rows(&log);
    assert!(plain.len() > log.lines().count() / 2, "only {} rows", plain.len());
    let with_suffix = |suffix: &str| {
        log.replace(" sshd[", &format!(" sshd{suffix}["))
            .replace(" sshd-session[", &format!(" sshd-session{suffix}["))
    };
    for variant in [
        with_suffix(".pam"),
        with_suffix(".krb5"),
        log.replace(": ssh_", ": Fssh_ssh_").replace(": kex_", ": Fssh_kex_"),
        log.replace("]: error: ", "]: ").replace("]: fatal: ", "]: "),
    ] {
        assert!(variant != log && rows(&variant) == plain);
    }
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
    let mismatch = "auth: sql(bob,203.0.113.42,<ID>): Password mismatch";
    let pam = "auth: pam(bob,203.0.113.42,<ID>): pam_authenticate() failed: Authentication failure";
    let fields = "user=<bob>, method=PLAIN, rip=203.0.113.42, lip=203.0.113.1, session=<ID>";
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
        let log = format!("2026-01-01T00:00:00Z gate {line}\n{}", failures("203.0.113.7", 1..6));
        run("-replay -trust 30d -service all", log).columns(&[0]).len()
    };
    assert_eq!(blocks("sshd[9]: Accepted password for bob from 203.0.113.7 port 9 ssh2"), 0);
    for line in [
        "sshd[9]: Accepted none for anoncvs from 203.0.113.7 port 9 ssh2",
        "dropbear[9]: Auth succeeded with blank password for 'guest' from 203.0.113.7:9",
        "ftpd[9]: ANONYMOUS FTP LOGIN FROM 203.0.113.7, a@example.org",
        "vsftpd[9]: [ftp] OK LOGIN: Client \"203.0.113.7\", anon password \"?\"",
        "proftpd[9]: gate (a[203.0.113.7]) - ANON ftp: Login successful.",
        "pure-ftpd: (?@203.0.113.7) [INFO] Anonymous user logged in",
        "imap[9]: login: a [203.0.113.7] anonymous User logged in",
        "dovecot: imap-login: Login: user=<guest>, method=ANONYMOUS, rip=203.0.113.7, session=<a>",
        "postfix/smtpd[9]: A1: client=a[203.0.113.7], sasl_method=Anonymous, sasl_username=anonymous",
        "sm-mta[9]: AUTH=server, relay=[203.0.113.7], authid=anonymous, mech=ANONYMOUS, bits=0",
    ] {
        assert_eq!(blocks(line), 1, "{line}");
    }
}
