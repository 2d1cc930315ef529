//! The jobs in `examples/cron`.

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
    let mail = run_job(&server, "cron/report");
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

    assert_eq!(run_job(&server, "cron/prometheus"), "");
    assert_eq!(server.sh(&format!("ls {folder}")), "rlockout.prom\n");
    let metrics = server.read(&format!("{folder}/rlockout.prom"));
    assert!(metrics.contains("\nrlockout_blocks_total 1\n"), "{metrics}");
}
