//! The jobs in `examples/reports`, and those that `-check` asks for on a BSD.

use crate::lab::firewall::Firewall;
use crate::lab::sender::Sender;
use crate::lab::{example, rsyslog, Host, Lab};

/// Runs a file's settings and job as cron would, and returns what the job printed.
fn run_job(host: &Host, name: &str) -> String {
    let table = example(name);
    let lines = table.lines().filter(|line| !line.starts_with('#'));
    let script: Vec<_> = lines.map(|line| line.rsplit("\troot\t").next().unwrap()).collect();
    let script = script.join("\n");
    assert!(!script.replace("\\%", "").contains('%'), "cron ends a command at a bare %");
    host.sh(&script.replace("\\%", "%"))
}

#[test]
#[ignore = "needs root"]
fn the_report_covers_yesterday_alone() {
    let lab = Lab::new();
    let server = lab.host("server");
    server.sh(r#"guesses() {
             for n in 1 2 3 4 5; do
                 echo "$(date -d "$1" -Iseconds) server sshd[$n]: Failed password for root from $2 port 400$n ssh2"
             done
         }
         { guesses '3 days ago' 203.0.113.3; guesses yesterday 203.0.113.1; } >/var/log/auth.log.1
         guesses now 203.0.113.2 >/var/log/auth.log"#);
    let mail = run_job(&server, "reports/report");
    assert!(mail.contains("203.0.113.1") && !mail.contains("\tblock\t"), "{mail}");
    assert!(!mail.contains("203.0.113.2") && !mail.contains("203.0.113.3"), "{mail}");
}

#[test]
#[ignore = "needs root"]
fn the_metrics_file_is_the_running_filters_and_nothing_is_mailed() {
    let lab = Lab::new();
    let server = lab.host("server");
    let folder = "/var/lib/prometheus/node-exporter";
    server.sh(&format!("rm -rf {folder}; mkdir -p {folder}"));
    rsyslog::start(&server, &Firewall::Nft.rsyslog_snippet(""));
    Sender::Root.logs_guesses(&server, "203.0.113.1", 5);
    rsyslog::wait_for_block(&server, "203.0.113.1");

    assert_eq!(run_job(&server, "reports/prometheus"), "");
    assert_eq!(server.sh(&format!("ls {folder}")), "rlockout.prom\n");
    let metrics = server.read(&format!("{folder}/rlockout.prom"));
    assert!(metrics.contains("\nrlockout_blocks_total 1\n"), "{metrics}");
}

fn check_with_crontab(host: &Host, flags: &str, job: &str) -> String {
    host.install_stand_ins("pfctl ipfw", "/usr/sbin");
    host.sh("touch /usr/sbin/table.lockout; mkdir -p /var/spool/cron/crontabs");
    host.write("/etc/syslog.conf", &format!("auth.info |exec /usr/sbin/rlockout {flags}\n"));
    host.write("/var/spool/cron/crontabs/root", job);
    host.check("rlockout -check")
}

#[test]
#[ignore = "needs root"]
fn bans_under_a_bsd_syslogd_need_the_expire_job() {
    let lab = Lab::new();
    let host = lab.host("server");
    let check = |job: &str| check_with_crontab(&host, "-pf lockout -ban 1h", job);
    let report = check("");
    let (_, advice) = report.split_once("warn  after a rotation").expect(&report);
    let (_, job) = advice.lines().next().unwrap().split_once("crontab: ").unwrap();
    assert!(check(job).contains("ok    rlockout ends bans, and a job in"));
    assert!(check("* * * * * /opt/rlockout -expire").contains("there is no /opt/rlockout"));
}

#[test]
#[ignore = "needs root"]
fn only_dragonflys_ipfw_can_expire() {
    let lab = Lab::new();
    let host = lab.host("server");
    let check = |job: &str| check_with_crontab(&host, "-ipfwtbl 0", job);
    let report = check("3 3 * * * /usr/sbin/ipfw -fq table 0 expire 86400");
    assert!(report.contains("cannot end blocks: only DragonFly's ipfw has expire"), "{report}");
    assert!(check("3 3 * * * /usr/sbin/ipfw -fq table 0 flush").contains("ok    a job in"));
}

#[test]
#[ignore = "needs root"]
fn ipfw_has_a_switch_for_each_family() {
    let lab = Lab::new();
    let host = lab.host("server");
    let check = |off: &str| {
        host.write("/usr/sbin/sysctl", &format!("#!/bin/sh\n[ $2 = {off} ] && echo 0 || echo 1\n"));
        check_with_crontab(&host, "-ipfwtbl lockout", "")
    };
    assert!(check("net.inet.ip.fw.enable").contains("FAIL  ipfw is off; run sysctl"));
    let report = check("net.inet6.ip6.fw.enable");
    assert!(report.contains("no rule covers IPv6 to sshd's port 22; ipfw is off for"), "{report}");
    assert!(check("none").contains("ok    rules cover IPv4 to sshd's port 22, IPv6 to"));
}
