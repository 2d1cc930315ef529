//! The Debian package, from installing to purging.

use crate::common::process::run;
use crate::common::PROJECT;
use crate::machine::{Machine, PACKAGE};
use std::fs;
use std::process::Command;

#[test]
#[ignore = "needs debhelper and lintian"]
fn lintian_has_no_error_or_warning() {
    let findings = run(Command::new("lintian").args(["--fail-on", "none", &PACKAGE]));
    assert_eq!(findings, "");
}

#[test]
#[ignore = "needs root, debhelper and systemd"]
fn installing_starts_nothing() {
    let machine = Machine::with_package();
    assert_eq!(machine.property("UnitFileState"), "disabled");
    assert_eq!(machine.property("InactiveExitTimestampMonotonic"), "0");
    assert_eq!(machine.sh("nft list ruleset"), "");

    machine.sh(
        "test -f /usr/share/man/man8/rlockout.8.gz -a -f /usr/share/man/man5/rlockout.conf.5.gz",
    );
    for path in ["/etc/rlockout.conf", "/lib/systemd/system/rlockout.service"] {
        let name = path.rsplit('/').next().unwrap();
        let example =
            fs::read_to_string(format!("{PROJECT}/examples/linux/systemd/{name}")).unwrap();
        let example = example
            .replace("/usr/local/share/examples/rlockout", "/usr/share/doc/rlockout/examples");
        assert_eq!(machine.sh(&format!("cat {path}")), example.trim());
    }
    machine.sh(
        "grep -F '\"/usr/sbin/rlockout ' /usr/share/doc/rlockout/examples/linux/rsyslog/nft.conf
         test -f /usr/share/bash-completion/completions/rlockout
         zsh -fc 'autoload compinit; compinit -D; [[ $_comps[rlockout] == _rlockout ]]'",
    );
}

#[test]
#[ignore = "needs root, debhelper and systemd"]
fn an_upgrade_restarts_and_a_purge_leaves_nothing() {
    let machine = Machine::with_package();
    machine.sh("echo 'BAN 1h' >>/etc/rlockout.conf; systemctl enable --now rlockout");
    let before = machine.property("InvocationID");
    machine.sh("dpkg -i /tmp/rlockout.deb; systemctl is-active rlockout");
    assert_ne!(machine.property("InvocationID"), before);

    machine.sh("dpkg --remove rlockout; grep -x 'BAN 1h' /etc/rlockout.conf");
    assert!(!machine.succeeds("pgrep -x 'rlockout|journalctl'"));
    machine.sh("test -d /var/lib/rlockout; dpkg --purge rlockout");
    let places = "/etc /lib/systemd /usr/sbin /usr/share /var/lib/systemd";
    assert_eq!(machine.sh(&format!("find {places} -name '*rlockout*'")), "");
    assert!(!machine.succeeds("test -e /var/lib/rlockout"));
}
