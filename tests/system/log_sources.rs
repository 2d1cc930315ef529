//! The set-ups in `examples/linux/rsyslog` and `examples/linux/syslog-ng` block guessers, and nobody
//! whom a local user's forged line names.

use crate::common::process::Process;
use crate::common::wait::wait_until;
use crate::common::PROJECT;
use crate::lab::firewall::Firewall;
use crate::lab::rsyslog::{self, AUTH_LOG};
use crate::lab::sender::Sender;
use crate::lab::{example, ssh, syslog_ng, Connection, Family, Host, Lab};
use std::process::Stdio;

fn only_sshds_own_lines_block(lab: &Lab, server: &Host) {
    let client = lab.host("client");
    let (target, address) = (server.address(Family::V4), client.address(Family::V4));
    ssh::start_server(server);

    Sender::Nobody.logs_guesses(server, &address, 5);
    wait_until("the forged lines", || server.read(AUTH_LOG).matches(&address).count() == 5);
    // A daemon of root's that logs a client's newlines.
    let line = format!("Mar  5 01:02:03 server sshd[%d]: Failed password for root from {address}");
    let text = format!(r#""$(printf 'name\n{line} port 4000 ssh2\n' 1 2 3 4 5)""#);
    Sender::Root.logs(server, "auth.info", "daemon", &text);
    rsyslog::wait_for_filter(server);
    assert_eq!(client.connect(&target, ssh::PORT), Connection::Answered);

    ssh::guess(&client, server, &target, 5);
    rsyslog::wait_for_block(server, &address);
    assert_eq!(client.connect(&target, ssh::PORT), Connection::Dropped);
}

fn through_omprog(firewall: Firewall) {
    let lab = Lab::new();
    let server = lab.host("server");
    firewall.load_rules(&server);
    rsyslog::start(&server, &firewall.rsyslog_snippet(""));
    only_sshds_own_lines_block(&lab, &server);
}

#[test]
#[ignore = "needs root"]
fn rsyslog_with_nft() {
    through_omprog(Firewall::Nft);
}

#[test]
#[ignore = "needs root"]
fn rsyslog_with_ipset() {
    through_omprog(Firewall::Ipset);
}

#[test]
#[ignore = "needs root"]
fn rsyslog_without_privileges_through_a_named_pipe() {
    let lab = Lab::new();
    let server = lab.host("server");
    // As on Ubuntu.
    server.sh(r#"id syslog || useradd --system --user-group syslog
         chown syslog /var/log
         sed -i 's/^$FileOwner.*/$PrivDropToUser syslog\n$PrivDropToGroup syslog/; /^$FileGroup/d' /etc/rsyslog.conf"#);
    rsyslog::start(&server, &example("linux/rsyslog/pipe.conf"));
    let mut reader = server.command(&format!("{PROJECT}/examples/linux/rsyslog/pipe-reader.sh"));
    let _reader = Process::spawn(reader.args(["syslog", "-nft", "lockout"]).stderr(Stdio::null()));

    only_sshds_own_lines_block(&lab, &server);
    assert_eq!(server.sh("ps -o user= -C rsyslogd").trim(), "syslog");
    assert_eq!(server.sh("stat -c '%a %U %G' /run/rlockout.pipe").trim(), "660 root syslog");
}

#[test]
#[ignore = "needs root"]
fn syslog_ng() {
    let lab = Lab::new();
    let server = lab.host("server");
    syslog_ng::start(&server, &example("linux/syslog-ng/rlockout.conf"));
    only_sshds_own_lines_block(&lab, &server);
}

#[test]
#[ignore = "needs root"]
fn rsyslog_protects_even_if_its_socket_was_left_as_it_came() {
    let lab = Lab::new();
    let server = lab.host("server");
    let snippet = Firewall::Nft.rsyslog_snippet("");
    let without_advice: Vec<&str> = snippet.lines().filter(|line| !line.starts_with('#')).collect();
    rsyslog::start(&server, &without_advice.join("\n"));
    assert!(!server.read("/etc/rsyslog.conf").contains("Annotate"));
    Sender::Root.logs_guesses(&server, "203.0.113.5", 5);
    rsyslog::wait_for_block(&server, "203.0.113.5");
}
