//! Open connections beside pf: which a block ends, and whose failures a name in the log stands for.

use crate::common::process::{run, Process};
use crate::common::setup::Setup;
use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::wait::wait_until;
use std::process::{Command, Stdio};

const GUESSER: &str = "203.0.113.7";
const SESSION: &str = "198.51.100.1 22 203.0.113.7 40000 99";
const BYSTANDER: &str = "198.51.100.1 22 203.0.113.70 40002 103";

fn with_sockets(flags: &str, sockets: &[&str]) -> Setup {
    let setup = Setup::new(flags);
    setup.empty_the_table();
    setup.firewall.write("sockets", &(sockets.join("\n") + "\n"));
    setup
}

fn password(pid: u32, address: &str, port: u16) -> String {
    format!("Mar  5 01:02:03 gate sshd[{pid}]: Failed password for root from {address} port {port} ssh2\n")
}

fn pam(host: &str, pid: u32, client: &str) -> String {
    format!("Mar  5 01:02:03 {host} sshd-session[{pid}]: error: PAM: Authentication error for alice from {client}\n")
}

fn this_host() -> String {
    run(Command::new("uname").arg("-n")).trim().to_owned()
}

#[test]
fn a_block_ends_the_failed_connections_and_no_other() {
    let spared = [
        SESSION,
        "198.51.100.1 22 203.0.113.7 40001 gone",
        "198.51.100.1 22 203.0.113.7 40004 104",
        "198.51.100.1 22 203.0.113.7 40005 104",
        BYSTANDER,
    ];
    let failed = ["198.51.100.1 22 203.0.113.7 40002 102", "198.51.100.1 22 203.0.113.7 40003 103"];
    let setup = with_sockets("", &[&spared[..], &failed].concat());
    let by_port = password(101, GUESSER, 40001) + &password(102, GUESSER, 40002).repeat(2);
    setup.filter(&(by_port + &pam("gate", 103, GUESSER) + &pam("gate", 104, GUESSER)));
    assert_eq!(setup.firewall.sorted("sockets"), spared);
}

#[test]
fn a_session_from_the_same_port_to_another_is_spared() {
    let session = "198.51.100.1 2222 203.0.113.7 40001 99";
    let failed = "198.51.100.1 22 203.0.113.7 40001 101";
    // Only the pid tells the two apart, and one from a jail or a container may hold neither.
    for (pid, left) in [(101, vec![session]), (7, vec![failed, session])] {
        let setup = with_sockets("", &[session, failed]);
        setup.filter(&password(pid, GUESSER, 40001).repeat(5));
        assert_eq!(setup.firewall.sorted("sockets"), left);
    }
}

#[test]
fn a_guesser_that_is_never_done_being_cut_holds_up_no_other_bans_end() {
    let setup = with_sockets("-ban 1h", &[BYSTANDER]);
    setup.firewall.write("slow", "");
    setup.run_command("-block 203.0.113.9 -for 1h");
    let mut filter = setup.join("");
    filter.feed(&attacks(&[GUESSER]));
    setup.wait_for_table(&[GUESSER, "203.0.113.9"]);
    let mut unblock = Process::spawn(&mut setup.command("-unblock 203.0.113.9"));
    wait_until("the other ban to end", || {
        filter.feed(&wrong_passwords(GUESSER, 1));
        setup.table() == [GUESSER]
    });
    unblock.wait();
    assert_eq!(filter.finish(), 0);
}

#[test]
fn kill_ends_every_connection_of_the_address_and_those_that_fail_later() {
    let setup = with_sockets("-kill", &[SESSION, BYSTANDER, "198.51.100.1 22 203.0.113.7 1 100"]);
    let mut filter = setup.start();
    filter.feed(&password(100, GUESSER, 1).repeat(5));
    wait_until("the kill", || setup.firewall.sorted("killed") == [GUESSER]);
    assert_eq!(setup.firewall.sorted("sockets"), [BYSTANDER]);

    setup.firewall.write("sockets", "198.51.100.1 22 203.0.113.7 2 101\n");
    filter.feed(&password(101, GUESSER, 2));
    assert_eq!(filter.finish(), 0);
    assert_eq!(setup.firewall.sorted("sockets"), [""; 0]);
}

#[test]
fn a_link_local_guesser_is_cut() {
    let session = "fe80:3::1 22 fe80:3::7 40000 99";
    let failed = ["fe80:3::1 22 fe80:3::7 40001 101", "fe80:3::1 22 fe80:3::7 40002 102"];
    let setup = with_sockets("", &[session, failed[0], failed[1]]);
    setup.filter(
        &(password(101, "fe80::7%em0", 40001).repeat(4) + &pam("gate", 102, "fe80::7%em0")),
    );
    assert_eq!(setup.firewall.sorted("sockets"), [session]);
}

#[test]
fn a_client_that_is_logged_by_name_is_found_by_its_socket() {
    let sockets: Vec<String> =
        (101..=112).map(|pid| format!("198.51.100.1 22 {GUESSER} 40{pid} {pid}")).collect();
    let setup = with_sockets("", &[SESSION, &sockets.join("\n")]);
    let host = this_host();
    setup.filter(&String::from_iter((101..=112).map(|pid| pam(&host, pid, "localhost"))));
    assert_eq!(setup.log.blocked(), [GUESSER]);
    assert_eq!(setup.status().number("failures"), 12);
    assert_eq!(setup.firewall.sorted("sockets"), [SESSION]);
    assert_eq!(setup.messages_with("without an address"), 0);
}

#[test]
fn failures_that_were_counted_by_the_socket_count_once_and_a_login_forgives_them() {
    let setup = with_sockets("-spare", &["198.51.100.1 22 203.0.113.7 40001 101", SESSION]);
    let (mut filter, host) = (setup.join(""), this_host());
    filter.feed(&pam(&host, 101, "a.example").repeat(2));
    setup.wait_for_number("failures", 2);
    let closed = format!(
        "Mar  5 01:02:03 {host} sshd-session[101]: \
         Connection closed by authenticating user alice {GUESSER} port 40001 [preauth]\n"
    );
    setup.feed(&mut filter, &(pam(&host, 101, "a.example") + &closed));
    assert_eq!(setup.status().number("failures"), 3);

    filter.feed(&pam(&host, 99, "a.example"));
    setup.wait_for_number("failures", 4);
    filter.feed(&format!(
        "Mar  5 01:02:03 {host} sshd-session[99]: \
         Accepted keyboard-interactive/pam for alice from {GUESSER} port 40000 ssh2\n"
    ));
    setup.wait_for_number("forgiven", 4);
}

#[test]
fn a_pid_that_may_be_anothers_gives_no_address() {
    let two_clients = "198.51.100.1 22 203.0.113.8 40001 99";
    for (host, sockets, program) in [
        ("another-host".to_owned(), vec![SESSION], "sshd-session"),
        (this_host(), vec![SESSION], "nginx"),
        (this_host(), vec![SESSION, two_clients], "sshd-session"),
        (this_host(), vec!["198.51.100.1 50000 203.0.113.9 389 99"], "sshd-session"),
    ] {
        let setup = with_sockets("", &sockets);
        setup.firewall.write("program", program);
        setup.filter(&pam(&host, 99, "a.example").repeat(12));
        assert_eq!(setup.status().number("failures"), 0, "{host} {sockets:?} {program}");
        assert_eq!(setup.firewall.sorted("sockets").len(), sockets.len());
    }
}

#[test]
fn names_that_no_socket_explains_are_warned_of() {
    let setup = with_sockets("", &[SESSION]);
    let host = this_host();
    setup.filter(&String::from_iter((200..212).map(|pid| pam(&host, pid, "a.example"))));
    assert_eq!(setup.messages_with("UseDNS"), 1);
}

#[test]
fn check_tries_whether_tcpdrop_may_drop() {
    let setup = with_sockets("", &[SESSION]);
    let check = || {
        let output = setup.command("-check").stdin(Stdio::null()).output().unwrap();
        String::from_utf8(output.stdout).unwrap()
    };
    assert!(check().contains("ok    a block ends failed connections with tcpdrop\n"));
    setup.firewall.write("no-drop", "");
    assert!(check().contains("warn  guessers keep their open connections: tcpdrop: "));
    assert_eq!(setup.firewall.sorted("sockets"), [SESSION]);
}
