//! A filter without root that runs pfctl and tcpdrop through doas, as on OpenBSD. All three are
//! stand-ins.

use crate::lab::{example, Host, Lab};

const FLAGS: &str = "-pf lockout -ban 1h -tool 'doas -n /usr/sbin/pfctl'";
const AS_NOBODY: &str = "setpriv --reuid nobody --regid nogroup --clear-groups";
const FAILURE: &str =
    "Mar  5 01:02:03 gate sshd[102]: Failed password for root from 203.0.113.7 port 40002 ssh2\n";

/// The stand-ins keep their files in /run/kernel, which everyone may write. Only through doas do
/// they answer a user other than root.
fn set_up(host: &Host, permitted: &[&str]) {
    host.sh("mkdir -m 777 /run/kernel; install -d -o nobody -g nogroup -m 700 /var/lib/rlockout");
    host.install_stand_ins("pfctl tcpdrop doas", "/run/kernel");
    for name in ["pfctl", "tcpdrop", "doas"] {
        let privilege = "[ $(id -u) = 0 ] || [ -n \"${THROUGH_DOAS-}\" ] || exit 1";
        let guard = if name == "doas" { "" } else { privilege };
        let path = format!("/usr/sbin/{name}");
        host.write(
            &path,
            &format!("#!/bin/sh\n{guard}\numask 0\nexec /run/kernel/{name} \"$@\"\n"),
        );
        host.sh(&format!("chmod 755 {path}"));
    }
    let rules: String = permitted.iter().map(|program| format!("65534 {program}\n")).collect();
    host.write("/run/kernel/doas.conf", &rules);
    host.write("/run/kernel/sockets", "198.51.100.1 22 203.0.113.7 40002 102\n");
    host.sh("touch /run/kernel/table.lockout; chmod a+w /run/kernel/sockets /run/kernel/table.*");
    host.write("/run/log", &FAILURE.repeat(5));
}

#[test]
#[ignore = "needs root"]
fn the_filter_cuts_and_roots_commands_need_no_rule() {
    let lab = Lab::new();
    let host = lab.host("server");
    set_up(&host, &["pfctl", "tcpdrop"]);
    host.sh(&format!("{AS_NOBODY} rlockout {FLAGS} </run/log"));
    assert_eq!(host.read("/run/kernel/table.lockout"), "203.0.113.7\n");
    assert_eq!(host.read("/run/kernel/sockets"), "");

    let report = host.check(&format!("rlockout {FLAGS} -check"));
    assert!(report.contains("ok    a block ends failed connections with tcpdrop"), "{report}");
    assert!(!host.sh(&format!("rlockout {FLAGS} -status")).contains("cannot be asked"));
    host.sh(&format!("rlockout {FLAGS} -unblock 203.0.113.7"));
    assert_eq!(host.read("/run/kernel/table.lockout"), "");
}

#[test]
#[ignore = "needs root"]
fn check_finds_each_missing_rule_whoever_runs_it() {
    for (permitted, row) in [
        (&["pfctl"][..], "warn  guessers keep their open connections: tcpdrop: doas: "),
        (&["tcpdrop"], "FAIL  cannot ask the firewall: doas: "),
    ] {
        let lab = Lab::new();
        let host = lab.host("server");
        set_up(&host, permitted);
        for user in ["", AS_NOBODY] {
            let report = host.check(&format!("{user} rlockout {FLAGS} -check"));
            assert!(report.contains(row) && report.contains("nopass rule"), "{user}: {report}");
        }
    }
}

/// Root's `-check` finds the flags in syslog.conf, and can read root's crontab, as the filter cannot.
#[test]
#[ignore = "needs root"]
fn openbsds_documented_files_lack_only_a_running_syslogd() {
    let lab = Lab::new();
    let host = lab.host("server");
    set_up(&host, &["pfctl", "tcpdrop"]);
    host.write("/etc/syslog.conf", &example("bsd/openbsd/syslog.conf"));
    host.sh("install -d -m 700 /var/spool/cron/crontabs");
    host.write("/var/spool/cron/crontabs/root", &example("bsd/crontab"));
    let report = host.check("rlockout -check");
    let mut failures = report.lines().filter(|row| row.starts_with("FAIL"));
    assert!(failures.all(|row| row.ends_with("start syslogd")), "{report}");
    for row in ["a rule blocks <lockout>", "a job in", "a block ends failed connections"] {
        assert!(report.contains(&format!("ok    {row}")), "{report}");
    }
}
