//! The owner of a state file and its callers believe only root, their own user, and the owner of
//! the state directory.

use crate::common::process::Process;
use crate::common::sshd_log::attacks;
use crate::common::wait::{scaled_seconds, wait_until};
use crate::lab::filter::Filter;
use crate::lab::firewall::Firewall;
use crate::lab::TIMED_OUT;
use crate::lab::{rsyslog, Connection, Family, Host, Lab};
use std::io::Write;
use std::process::{Output, Stdio};

const FOLDER: &str = "/run/shared";
const STATE: &str = "/run/shared/state";
/// Not `nobody`, who runs the reader.
const AS_STRANGER: &str = "setpriv --reuid daemon --regid daemon --clear-groups";
const OFFENDER: &str = "203.0.113.5";
/// An address that only the stranger wants blocked.
const INNOCENT: &str = "203.0.113.66";

fn flags() -> String {
    Firewall::Nft.flags(&format!("-ban 1h -state {STATE}"))
}

#[track_caller]
fn output_of(host: &Host, script: &str) -> Output {
    let output =
        host.command("timeout").args([&scaled_seconds(40), "sh", "-c", script]).output().unwrap();
    assert_ne!(output.status.code(), Some(TIMED_OUT), "it does not end: {script}");
    output
}

/// A real filter, so that it would give valid answers if it were asked. Its tool does nothing.
fn start_strangers_filter(host: &Host, ignored: &str) -> Process {
    let script = format!("exec {AS_STRANGER} rlockout {} -tool true -ignore {ignored}", flags());
    let mut filter = Process::spawn(
        host.command("sh").args(["-c", &script]).stdin(Stdio::piped()).stderr(Stdio::null()),
    );
    filter.0.stdin.as_mut().unwrap().write_all(attacks(&[INNOCENT]).as_bytes()).unwrap();
    filter
}

/// The stranger gets to the folder first, and `removed` names those of their files that then go.
fn assert_stranger_is_not_trusted(removed: &[&str]) {
    for mode in ["1777", "777"] {
        let lab = Lab::new();
        let [server, guesser] = ["server", "guesser"].map(|name| lab.host(name));
        let (target, address) = (server.address(Family::V4), guesser.address(Family::V4));
        rsyslog::start(&server, "");
        server.sh(&format!("mkdir -m {mode} {FOLDER}"));
        let _stranger = start_strangers_filter(&server, &address);
        wait_until("the stranger's own status to list its block", || {
            server
                .succeeds(&format!("{AS_STRANGER} rlockout {} -status | grep {INNOCENT}", flags()))
        });
        server.sh(&format!("test -S {STATE}.sock; ! flock --nonblock {STATE}.lock true"));
        for suffix in removed {
            server.sh(&format!("rm {STATE}{suffix}"));
        }
        let assert_status_rejects_it = || {
            let status = output_of(&server, &format!("rlockout {} -status", flags()));
            assert!(!String::from_utf8_lossy(&status.stdout).contains(INNOCENT), "{status:?}");
        };
        assert_status_rejects_it();

        let mut filter = Filter::start(&server, &flags());
        filter.block(&address);
        assert_eq!(guesser.connect(&target, 22), Connection::Dropped);
        assert!(!Firewall::Nft.holds(&server, INNOCENT));
        assert_status_rejects_it();
        filter.finish();

        // The stranger would report success and leave the kernel as it is.
        let unblock = output_of(&server, &format!("rlockout {} -unblock {address}", flags()));
        let is_free = !Firewall::Nft.holds(&server, &address);
        let names_the_cause = String::from_utf8_lossy(&unblock.stderr).contains(STATE);
        assert!(if unblock.status.success() { is_free } else { names_the_cause }, "{unblock:?}");
        assert!(!Firewall::Nft.holds(&server, INNOCENT));
    }
}

#[test]
#[ignore = "needs root"]
fn another_users_filter_is_not_believed() {
    assert_stranger_is_not_trusted(&[]);
}

#[test]
#[ignore = "needs root"]
fn another_users_socket_is_not_believed() {
    assert_stranger_is_not_trusted(&["", ".lock"]);
}

#[test]
#[ignore = "needs root"]
fn another_users_lock_does_not_stop_the_filter() {
    assert_stranger_is_not_trusted(&["", ".sock"]);
}

/// Starts root's filter with one block, in a folder of `user`, and lets anyone reach its socket.
fn start_with_open_socket<'a>(server: &'a Host, user: &str) -> Filter<'a> {
    rsyslog::start(server, "");
    server.sh(&format!("install -d -o {user} {FOLDER}"));
    let mut filter = Filter::start(server, &flags());
    filter.block(OFFENDER);
    server.sh(&format!("chmod 666 {STATE}.sock {STATE}.lock"));
    filter
}

#[test]
#[ignore = "needs root"]
fn another_user_gets_nothing_through_an_open_socket() {
    let lab = Lab::new();
    let server = lab.host("server");
    let mut filter = start_with_open_socket(&server, "root");

    for command in [format!("-unblock {OFFENDER}"), "-status".into()] {
        let output = output_of(&server, &format!("{AS_STRANGER} rlockout {} {command}", flags()));
        assert!(!output.status.success() && output.stdout.is_empty(), "{command}: {output:?}");
    }
    let mut stranger = start_strangers_filter(&server, OFFENDER);
    drop(stranger.0.stdin.take());
    stranger.wait();

    filter.block("203.0.113.6");
    assert!(Firewall::Nft.holds(&server, OFFENDER) && !Firewall::Nft.holds(&server, INNOCENT));
    let status = server.sh(&format!("rlockout {} -status", flags()));
    assert!(status.contains(OFFENDER) && !status.contains(INNOCENT), "{status}");
    filter.finish();
}

/// The same command as above, so that there it is the user that is refused.
#[test]
#[ignore = "needs root"]
fn the_owner_of_the_state_directory_can_unblock() {
    let lab = Lab::new();
    let server = lab.host("server");
    let filter = start_with_open_socket(&server, "daemon");
    server.sh(&format!("{AS_STRANGER} rlockout {} -unblock {OFFENDER}", flags()));
    assert!(!Firewall::Nft.holds(&server, OFFENDER));
    filter.finish();
}
