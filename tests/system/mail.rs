//! Postfix, Dovecot and PAM behind one filter. Each wrong password is logged several times.

use crate::common::process::{run, Process};
use crate::common::wait::{scaled_seconds, wait_until};
use crate::lab::firewall::Firewall;
use crate::lab::{rsyslog, Connection, Family, Host, Lab};
use std::process::{Command, Stdio};

const SMTP: u16 = 25;
const IMAP: u16 = 143;
const MAIL_LOG: &str = "/var/log/mail.log";

/// Added to Debian's configuration, which checks passwords with PAM.
const DOVECOT_SETTINGS: &str = "
disable_plaintext_auth = no
auth_verbose = yes
auth_failure_delay = 0
service auth {
  unix_listener /var/spool/postfix/private/auth {
    user = postfix
  }
}
# No growing delay after each failure.
service anvil {
  unix_listener anvil-auth-penalty {
    mode = 0
  }
}
";

fn start_servers(host: &Host) {
    host.write("/etc/dovecot/local.conf", DOVECOT_SETTINGS);
    host.sh("useradd --no-create-home --home-dir / labuser
         echo labuser:right-password | chpasswd
         postconf myhostname=server.example.org inet_interfaces=all smtpd_peername_lookup=no
         postconf smtpd_sasl_auth_enable=yes smtpd_sasl_type=dovecot smtpd_sasl_path=private/auth
         postfix start >/dev/null 2>&1
         dovecot >/dev/null 2>&1");
    host.wait_for_text(MAIL_LOG, "daemon started");
    host.wait_for_text(MAIL_LOG, "starting up for imap");
}

/// A client that tries one password, prints the reply and hangs up.
fn attempt(client: &Host, address: &str, port: u16, password: &str) -> Command {
    let dialogue = match port {
        SMTP => r#"ask "EHLO client" "250 "; ask "AUTH PLAIN $plain" "[0-9]""#,
        _ => r#"ask "a AUTHENTICATE PLAIN $plain" "a ""#,
    };
    let script = format!(
        r#"ask() {{
               printf '%s\r\n' "$1" >&3
               reply=
               until [[ $reply =~ ^$2 ]]; do read -r reply <&3; done
           }}
           plain=$(printf '\0labuser\0{password}' | base64)
           exec 3<>/dev/tcp/{address}/{port}
           read -r greeting <&3
           {dialogue}
           echo "$reply""#
    );
    let mut command = client.command("timeout");
    command.args([&scaled_seconds(60), "bash", "-ec", &script]);
    command
}

#[test]
#[ignore = "needs root"]
fn the_fifth_wrong_password_over_smtp_and_imap_blocks_both_ports() {
    let lab = Lab::new();
    let [server, guesser, bystander] =
        ["server", "guesser", "bystander"].map(|name| lab.host(name));
    let snippet = Firewall::Nft.rsyslog_snippet("-service all");
    let senders = format!(r#"["0", "{}"]"#, server.sh("id -u postfix").trim());
    let snippet = snippet.replace("auth,authpriv.info", "auth,authpriv,mail.info");
    rsyslog::start(&server, &snippet.replace(r#"["0"]"#, &senders));
    start_servers(&server);
    let target = server.address(Family::V4);

    for (port, refusal) in [(SMTP, "535 "), (SMTP, "535 "), (IMAP, "a NO "), (IMAP, "a NO ")] {
        let reply = run(&mut attempt(&guesser, &target, port, "wrong-password"));
        assert!(reply.starts_with(refusal), "{reply}");
    }
    wait_until("both servers to sum up their connections", || {
        let log = server.read(MAIL_LOG);
        log.matches(" auth=0/1 ").count() == 2 && log.matches("(auth failed, 1 ").count() == 2
    });
    rsyslog::wait_for_filter(&server);
    assert_eq!(guesser.connect(&target, SMTP), Connection::Answered);

    // The client is not waited for, since the block may cut it off before it hears the reply.
    let _client =
        Process::spawn(attempt(&guesser, &target, SMTP, "wrong-password").stdout(Stdio::null()));
    rsyslog::wait_for_block(&server, &guesser.network(Family::V4));
    assert_eq!(guesser.connect(&target, SMTP), Connection::Dropped);
    assert_eq!(guesser.connect(&target, IMAP), Connection::Dropped);
    assert!(run(&mut attempt(&bystander, &target, SMTP, "right-password")).starts_with("235 "));
}
