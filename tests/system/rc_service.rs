//! The FreeBSD port's rc.d script, with stand-ins for rc.subr, daemon(8) and pfctl.

use crate::common::sshd_log::{harmless_lines, wrong_passwords};
use crate::common::status::Status;
use crate::common::wait::wait_until;
use crate::common::PROJECT;
use crate::lab::{example, Host, Lab};

const SERVICE: &str = "/etc/rc.d/rlockout";
const CLIENT: &str = "203.0.113.7";

fn install(lab: &Lab, rc_conf: &str) -> Host {
    let host = lab.host("server");
    host.install_stand_ins("pfctl", "/usr/sbin");
    host.sh(&format!(
        "cd '{PROJECT}/tests/system/lab'; install daemon.sh /usr/sbin/daemon; install rc-subr.sh /etc/rc.subr
         mkdir -p /etc/rc.d; touch /usr/sbin/table.lockout /var/log/auth.log"
    ));
    let script = example("packaging/freebsd-port/files/rlockout.in");
    host.write(SERVICE, &script.replace("%%PREFIX%%", "/usr/local"));
    host.write("/etc/rc.conf", rc_conf);
    host.sh(&format!("chmod 555 {SERVICE}"));
    host
}

fn log(host: &Host, lines: &str) {
    host.sh(&format!("printf %s '{lines}' >>/var/log/auth.log"));
}

fn total(host: &Host, name: &str) -> usize {
    Status(host.sh("rlockout -status -json")).number(name)
}

/// Returns once tail has found the end of the log.
fn start(host: &Host, command: &str) {
    host.sh(&format!("{SERVICE} {command}; {SERVICE} status"));
    let before = total(host, "lines");
    wait_until("a line to come", || {
        log(host, &harmless_lines(100));
        total(host, "lines") > before
    });
}

fn is_anything_left(host: &Host) -> bool {
    host.succeeds("pgrep -x 'tail|rlockout'") || host.succeeds("ls /run/rlockout*")
}

#[test]
#[ignore = "needs root"]
fn each_line_counts_once_across_a_rotation_and_a_restart() {
    let lab = Lab::new();
    let host = install(&lab, "rlockout_enable=YES\n");
    let fail = |count, expected| {
        log(&host, &wrong_passwords(CLIENT, count));
        wait_until("the failures", || total(&host, "failures") >= expected);
        assert_eq!(total(&host, "failures"), expected);
    };
    log(&host, &wrong_passwords("203.0.113.8", 5));
    start(&host, "start");
    fail(2, 2);
    host.sh("mv /var/log/auth.log /var/log/auth.log.0; touch /var/log/auth.log");
    fail(2, 4);
    start(&host, "restart");
    fail(1, 5);
    wait_until("the block", || host.read("/usr/sbin/table.lockout") == format!("{CLIENT}\n"));

    host.sh(&format!("{SERVICE} stop; ! {SERVICE} status"));
    assert!(!is_anything_left(&host));

    start(&host, "start");
    host.sh(&format!("kill -KILL $(cat /run/rlockout.pid); {SERVICE} stop"));
    wait_until("the reader to end", || !is_anything_left(&host));
}

#[test]
#[ignore = "needs root"]
fn a_bare_check_finds_the_service_running_or_stopped() {
    let lab = Lab::new();
    let flags = "-c /etc/own.conf -tool '/bin/sh /usr/sbin/pfctl'";
    let host = install(&lab, &format!("rlockout_enable=YES\nrlockout_flags=\"{flags}\"\n"));
    let assert_check_says = |words: &str| {
        let text = host.check("rlockout -check");
        assert!(text.contains(words), "{text}");
        text
    };
    host.write("/etc/own.conf", "PF lockout\nLIMT 3/1h\n");
    assert!(host.sh(&format!("! {SERVICE} start 2>&1")).contains("unknown directive LIMT"));
    assert!(!is_anything_left(&host));

    host.write("/etc/own.conf", "PF lockout\nBAN 1d\n");
    assert_check_says("FAIL  no filter is running; run service rlockout start\n");
    start(&host, "start");
    assert!(!host.sh("rlockout -check").contains("second filter"));
    assert_check_says("ok    rlockout ends blocks when");

    host.write("/etc/own.conf", "PF lockout\nBAN 2d\n");
    assert_check_says("run service rlockout reload\n");
    host.sh(&format!("{SERVICE} reload"));
    wait_until("the reload", || host.succeeds("rlockout -check"));

    host.write("/etc/syslog.conf", &example("bsd/syslog.conf"));
    assert_check_says("warn  /etc/syslog.conf starts a second filter");
    host.sh(&format!("{SERVICE} stop; echo rlockout_enable=NO >>/etc/rc.conf"));
    assert!(!assert_check_says("/etc/syslog.conf").contains("second filter"));
}

#[test]
#[ignore = "needs root"]
fn a_restart_that_would_fail_leaves_the_filter_running() {
    let lab = Lab::new();
    let host = install(&lab, "rlockout_enable=YES\n");
    start(&host, "start");
    let running = host.sh(&format!("{SERVICE} status"));
    host.write("/etc/typo.conf", "PF lockout\nLIMT 3/1h\n");
    host.sh("echo PF lockout >/etc/open.conf; chmod 666 /etc/open.conf");
    for (setting, fault) in [
        ("flags='-pf lockout -ignroe 203.0.113.1'", "unknown flag -ignroe"),
        ("flags='-pf lockout -ban soon'", "-ban: "),
        ("flags='-trust 30d'", "no firewall is named"),
        ("flags='-c /etc/typo.conf'", "unknown directive LIMT"),
        ("flags='-c /etc/open.conf'", "others can write it"),
        ("logfile=/var/log/atuh.log", "atuh.log is not readable"),
    ] {
        host.write("/etc/rc.conf", &format!("rlockout_enable=YES\nrlockout_{setting}\n"));
        let complaint = host.sh(&format!("! {SERVICE} restart 2>&1"));
        assert!(complaint.contains(fault), "{complaint}");
        assert_eq!(host.sh(&format!("{SERVICE} status")), running, "{setting}");
    }

    // A fault of the host's is not one of the settings.
    host.sh("touch /usr/sbin/disabled; ! rlockout -pf lockout -check");
    let flags = "-pf lockout -state /var/lib/rlockout/lockout.pf.state";
    host.write("/etc/rc.conf", &format!("rlockout_enable=YES\nrlockout_flags='{flags}'\n"));
    start(&host, "restart");
    assert_ne!(host.sh(&format!("{SERVICE} status")), running);
}
