//! The README's set-up for systemd, pasted into a root shell as it stands.

use crate::machine::Machine;
use crate::service::wait_until_following;

const README: &str = include_str!("../../README.md");
const ADMINISTRATOR: &str = "198.51.100.9";
const GUESSER: &str = "203.0.113.7";
const LIST_ENTRIES: &str = "nft list set inet lockout host4";
const ROOTS_PATH: &str = "PATH=/usr/local/sbin:$PATH";

fn systemd_block() -> &'static str {
    let blocks = README.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let [block] = blocks.filter(|it| it.contains("systemctl")).collect::<Vec<_>>()[..] else {
        panic!("the README should have one block for systemd");
    };
    block
}

/// The README's block is in /run/block. The package only brings the files that `make install`
/// would, and is then purged, so that its own unit and configuration take no part.
fn installed_under_usr_local() -> Machine {
    let block = systemd_block();
    let machine = Machine::with_package();
    machine.sh(&format!(
        "install /usr/sbin/rlockout /usr/local/sbin
         mkdir -p /usr/local/share/examples
         cp -R /usr/share/doc/rlockout/examples /usr/local/share/examples/rlockout
         dpkg --purge rlockout
         cat >/run/block <<'END'\n{block}END"
    ));
    machine
}

/// Logs five wrong passwords from the administrator and then from the guesser, and waits for the
/// guesser's block. Returns the table's entries.
fn entries_after_guesses(machine: &Machine) -> String {
    wait_until_following(machine);
    machine.sh(&format!(
        "for address in {ADMINISTRATOR} {GUESSER}; do for n in 1 2 3 4 5; do
             logger -p auth.info -t sshd \"Failed password for root from $address port 4000$n ssh2\"
         done; done"
    ));
    machine.wait_for(&format!("{LIST_ENTRIES} | grep -F {GUESSER}"));
    machine.sh(LIST_ENTRIES)
}

#[test]
fn the_services_own_page_has_the_same_block() {
    assert!(include_str!("../../examples/linux/systemd/README.md").contains(systemd_block()));
}

#[test]
#[ignore = "needs root, debhelper and systemd"]
fn the_block_protects_an_administrator_who_came_through_sudo() {
    let machine = installed_under_usr_local();
    // As under sudo, only a parent process has the variable. "exit" keeps that process alive.
    let paste = format!(
        "{ROOTS_PATH} SSH_CONNECTION='{ADMINISTRATOR} 50000 192.0.2.1 22' \
             sh -c 'env -u SSH_CONNECTION sh -e /run/block; exit'"
    );
    let last_line = format!("ok    your own address, {ADMINISTRATOR}, is ignored");
    for _ in ["once", "again"] {
        let report = machine.sh(&paste);
        assert!(report.ends_with(&last_line), "{report}");
    }
    assert!(!entries_after_guesses(&machine).contains(ADMINISTRATOR));
}

#[test]
#[ignore = "needs root, debhelper and systemd"]
fn at_a_console_the_block_ignores_nobody_and_still_works() {
    let machine = installed_under_usr_local();
    let report = machine.sh(&format!("{ROOTS_PATH} sh -e /run/block"));
    assert!(!report.contains("your own address"), "{report}");
    entries_after_guesses(&machine);
    machine.wait_for(&format!("{LIST_ENTRIES} | grep -F {ADMINISTRATOR}"));
}
