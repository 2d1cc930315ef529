//! `-check`, and the same checks when the filter starts.

use crate::common::filter::Filter;
use crate::common::setup::{Running, Setup};
use crate::common::stand_in::StandIn;
use crate::common::wait::wait_until;
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::UNIX_EPOCH;

const FLAGS: &str = "-service dovecot";
const LINE: &str = "Mar  5 01:02:03 gate dovecot: imap-login: Login: user=<ann>, method=PLAIN, rip=203.0.113.9, lip=198.51.100.1, mpid=7, TLS, session=<a>\n";

/// The exit status, and the lines that are not `ok`.
fn check_with(setup: &Setup, flags: &str, ssh_connection: &str) -> (i32, Vec<String>) {
    let mut command = setup.command(&format!("-check {FLAGS} {flags}"));
    let output = command.env("SSH_CONNECTION", ssh_connection).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(text.starts_with("ok    the configuration parses"), "{text}");
    (
        output.status.code().unwrap(),
        text.lines().filter(|line| !line.starts_with("ok")).map(String::from).collect(),
    )
}

fn check(setup: &Setup, ssh_connection: &str) -> (i32, Vec<String>) {
    check_with(setup, "", ssh_connection)
}

/// A filter that has had a line.
fn busy_filter(setup: &Setup, flags: &str) -> Running {
    let mut filter = setup.join(&format!("{FLAGS} {flags}"));
    filter.feed(LINE);
    wait_until("the line", || !check_with(setup, flags, "").1.concat().contains("has come yet"));
    filter
}

fn configure(setup: &Setup, text: &str) -> String {
    let path = setup.scratch.path("conf");
    std::fs::write(&path, text).unwrap();
    std::fs::set_permissions(&path, Permissions::from_mode(0o644)).unwrap();
    format!("-c {}", path.display())
}

#[track_caller]
fn assert_one((status, faults): (i32, Vec<String>), grade: &str, words: &str) {
    assert!(
        faults.len() == 1 && faults[0].starts_with(grade) && faults[0].contains(words),
        "{faults:?}"
    );
    assert_eq!(status, if grade == "FAIL" { 69 } else { 0 });
}

fn working_site(flags: &str) -> Setup {
    let setup = Setup::new(flags);
    setup.empty_the_table();
    setup
}

#[test]
fn a_working_installation_passes() {
    let setup = working_site("-ban 1d -ignore 203.0.113.0/24");
    let _filter = busy_filter(&setup, "-trust 30d");
    assert_eq!(check(&setup, "203.0.113.4 40001 198.51.100.1 22"), (0, Vec::new()));
}

#[test]
fn no_filter_is_not_ok_and_nothing_is_changed() {
    let setup = working_site("-ban 1d");
    assert!(check(&setup, "").1[0].contains("no filter is running"));
    assert!(setup.table().is_empty() && setup.log.messages().is_empty());
    assert_eq!(std::fs::read_dir(setup.scratch.path("")).unwrap().count(), 0);
}

#[test]
fn a_ledger_that_is_full_of_live_bans_fails() {
    let setup = working_site("-ban 1d");
    setup.run_command("-block 198.18.0.0 -for 1d");
    let state = std::fs::read_to_string(setup.state()).unwrap();
    let ban = state.lines().rfind(|line| line.contains("198.18.0.0")).unwrap();
    let another = |n: u32| {
        ban.replace("198.18.0.0", &std::net::Ipv4Addr::from_bits(0xc612_0000 + n).to_string())
            + "\n"
    };
    let is_full = || check(&setup, "").1.concat().contains("FAIL  200000 bans are live");
    assert!(!is_full());
    setup.write_state(state.clone() + &String::from_iter((1..200_000).map(another)));
    assert!(is_full());
}

#[test]
fn a_service_without_a_line_yet_is_a_warning() {
    let setup = working_site("-ban 1d");
    let _filter = setup.join(FLAGS);
    assert_one(check(&setup, ""), "warn", "no line of dovecot has come yet");
}

#[test]
fn all_services_share_one_line_while_they_are_silent() {
    let setup = working_site("-ban 1d -service all");
    let _filter = setup.join(FLAGS);
    assert_eq!(check(&setup, "").1.iter().filter(|it| it.contains("no line of")).count(), 1);
}

#[test]
fn a_changed_file_fails_until_the_advised_reload() {
    let setup = working_site("-ban 1d");
    let flags = configure(&setup, "LIMIT 5/1h\n");
    let filter = busy_filter(&setup, &flags);
    configure(&setup, "LIMIT 5/1h\nIGNORE 203.0.113.4\n");
    assert_one(check(&setup, ""), "FAIL", &format!("run kill -HUP {}", filter.0.pid()));
    let (status, faults) = check_with(&setup, &flags, "203.0.113.4 1 ::1 22");
    assert!(status == 69 && faults[1].contains("your own address can be blocked"), "{faults:?}");

    assert!(Command::new("sh")
        .args(["-c", "kill -HUP $0", &filter.0.pid()])
        .status()
        .unwrap()
        .success());
    wait_until("the reload", || {
        check_with(&setup, &flags, "203.0.113.4 1 ::1 22") == (0, Vec::new())
    });
}

#[test]
fn a_flag_that_the_running_filter_lacks_fails() {
    let setup = working_site("-ban 1d");
    let _filter = busy_filter(&setup, "");
    assert_one(check_with(&setup, "-ignore 203.0.113.4", ""), "FAIL", "than these: ignore;");
    assert_one(check_with(&setup, "-service postfix", ""), "FAIL", "than these: service;");
}

#[test]
fn a_followed_file_must_exist() {
    let setup = working_site("-ban 1d");
    let log = setup.scratch.path("mail.log");
    let flags = configure(&setup, &format!("FOLLOW dovecot FILE {}\n", log.display()));
    assert!(check_with(&setup, &flags, "").1.concat().contains("mail.log gives no lines"));
    let mut filter = setup.join(&format!("{FLAGS} {flags}"));
    drop(filter.0 .0.stdin.take());
    let (status, faults) = check_with(&setup, &flags, "");
    let is_about_it = |row: &&String| row.contains("mail.log gives no lines");
    assert!(status == 69 && faults.iter().filter(is_about_it).count() == 1, "{faults:?}");
    std::fs::write(log, "").unwrap();
    assert_one(check_with(&setup, &flags, ""), "warn", "has come yet");
}

#[test]
fn an_ended_stdin_fails_for_a_service_that_has_no_other_source() {
    let setup = working_site("-ban 1d");
    let log = setup.scratch.path("mail.log");
    std::fs::write(&log, "").unwrap();
    let flags = configure(&setup, &format!("FOLLOW postfix FILE {}\n", log.display()));
    let mut filter = setup.join(&format!("{FLAGS} {flags}"));
    drop(filter.0 .0.stdin.take());
    let fault = "FAIL  no line of dovecot can come: the filter's stdin has ended";
    wait_until(fault, || check_with(&setup, &flags, "").1.concat().contains(fault));
    // After a rotation, syslogd starts another filter on the same lines.
    let _second = setup.join(&format!("{FLAGS} {flags}"));
    wait_until("the fault to clear", || !check_with(&setup, &flags, "").1.concat().contains(fault));
    assert!(setup.status().0.contains("\"faults\": []"));
}

#[test]
fn a_leak_counts_for_less_as_it_grows_old() {
    let now = UNIX_EPOCH.elapsed().unwrap().as_millis();
    for (minutes, grade) in [(0, Some("FAIL")), (60, Some("warn")), (2000, None)] {
        let setup = working_site("-ban 1d");
        let at = now - minutes * 60_000;
        setup.write_state(format!("rlockout state 2\nkey 1 2\nclock {now} {now} 0 -\nleak {at}\n"));
        let (_, faults) = check(&setup, "");
        let leak = faults.iter().find(|it| it.contains("went on connecting"));
        assert_eq!(leak.map(|it| &it[..4]), grade);
    }
}

#[test]
fn each_fault_fails_with_its_fix() {
    let fails_with = |setup: &Setup, fix: &str| {
        let (status, mut faults) = check(setup, "");
        faults.retain(|it| !it.contains("no filter is running") && !it.contains("has come yet"));
        assert_one((status, faults), "FAIL", fix);
    };
    fails_with(&Setup::new("-ban 1d"), "table <lockout> persist");
    for (file, text, fix) in
        [("disabled", "", "pfctl -e"), ("down", "/dev/pf: Permission denied", "needs root")]
    {
        let setup = working_site("-ban 1d");
        setup.firewall.write(file, text);
        fails_with(&setup, fix);
    }
    let setup = working_site("-ban 1d");
    setup.write_state("rlockout state 9\n");
    fails_with(&setup, "newer rlockout");
    let setup = working_site("-ban 1d");
    std::fs::write(setup.scratch.path("folder"), "").unwrap();
    fails_with(&setup, "is not writable");
}

#[test]
fn an_own_address_that_can_be_blocked_is_a_warning() {
    let warning = "warn  your own address can be blocked; add -ignore 2001:db8:f::4".to_owned();
    let setup = working_site("-ban 1d");
    let _filter = busy_filter(&setup, "");
    assert_eq!(check(&setup, "2001:db8:f::4 40001 2001:db8:1::1 22"), (0, vec![warning]));
}

#[test]
fn the_filter_warns_at_start_of_a_table_that_no_rule_uses() {
    for (firewall, flag) in [(StandIn::pf(), "-pf"), (StandIn::npf(), "-npf")] {
        for (table, warnings) in [("lockout", 0), ("lockuot", 1)] {
            firewall.create_table(table, &[]);
            let mut filter = Filter::start(&firewall, &format!("{flag} {table}"));
            assert_eq!(filter.finish(), 0);
            let messages = filter.log.messages();
            assert_eq!(messages.len(), warnings, "{messages:?}");
            for message in messages {
                assert!(
                    message.text.starts_with("not protecting: no rule blocks <lockuot>"),
                    "{message:?}"
                );
                assert_eq!(message.priority, libc::LOG_DAEMON | libc::LOG_WARNING);
            }
        }
    }
}

#[test]
fn the_filter_warns_once_of_lines_without_headers() {
    let setup = working_site("");
    setup.filter(&"Failed password for root from 203.0.113.5 port 1 ssh2\n".repeat(20_000));
    assert_eq!(setup.messages_with("no line has a syslog header"), 1);
}
