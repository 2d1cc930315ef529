//! sshd, Postfix, Dovecot and nginx under systemd, guarded by the shipped unit and configuration.

use crate::common::wait::scaled_seconds;
use crate::machine::Machine;
use crate::service::wait_until_following;

const ERROR_LOG: &str = "/var/log/nginx/error.log";
/// Every forged line names this address.
const VICTIM: &str = "203.0.113.19";
const CURL: &str = "ip netns exec client curl --silent";

#[derive(Clone, Copy)]
struct Daemon {
    service: &'static str,
    scheme: &'static str,
    port: u16,
}

const SSH: Daemon = Daemon { service: "sshd", scheme: "ssh", port: 22 };
const SMTP: Daemon = Daemon { service: "postfix", scheme: "smtp", port: 25 };
const IMAP: Daemon = Daemon { service: "dovecot", scheme: "imap", port: 143 };
const WEB: Daemon = Daemon { service: "nginx", scheme: "http", port: 80 };
const WEB_WITH_FILE: Daemon = Daemon { port: 8080, ..WEB };

impl Daemon {
    /// Five failed logins at once. The block may cut the last off before it hears the reply.
    fn guess(self, machine: &Machine, from: &str) {
        let Self { scheme, port, .. } = self;
        let client = match scheme {
            "ssh" => format!(
                "ip netns exec client ssh -F none -b {from} -o BatchMode=yes \
                     -o PubkeyAuthentication=no -o StrictHostKeyChecking=no \
                     -o UserKnownHostsFile=/dev/null stranger@203.0.113.1"
            ),
            _ => {
                format!("{CURL} --interface {from} -u admin:wrong$n {scheme}://203.0.113.1:{port}")
            }
        };
        let limit = scaled_seconds(60);
        machine
            .sh(&format!("for n in 1 2 3 4 5; do timeout {limit} {client} >/dev/null 2>&1 & done"));
    }

    fn answers(self, machine: &Machine, from: &str, seconds: u32) -> bool {
        let connect = format!(
            "IO::Socket::INET->new(PeerAddr => \"203.0.113.1:{}\", LocalAddr => \"{from}\", \
                 Timeout => {seconds}) and print \"yes\" or print $!",
            self.port
        );
        let said = machine.sh(&format!("ip netns exec client perl -MIO::Socket -e '{connect}'"));
        assert!(["yes", "Connection timed out"].contains(&&*said), "{said}");
        said == "yes"
    }

    fn assert_blocks(self, machine: &Machine, guesser: &str) {
        assert!(self.answers(machine, guesser, 30));
        self.guess(machine, guesser);
        wait_for_log(machine, &format!("blocked {guesser} .*by {}\\.", self.service));
        assert!(!self.answers(machine, guesser, 1));
    }
}

fn wait_for_log(machine: &Machine, pattern: &str) {
    machine.wait_for(&format!("journalctl -t rlockout | grep '{pattern}'"));
}

/// In French, whose months journalctl's default format would print.
fn start() -> Machine {
    let machine = Machine::with_package();
    machine.sh(include_str!("daemons.sh"));
    machine.sh(&format!(
        "localedef -i fr_FR -f ISO-8859-1 fr_FR
         systemctl set-environment LANG=fr_FR
         sed -i -E 's/^#(FOLLOW|NOTIFY)/\\1/' /etc/rlockout.conf
         echo 'FOLLOW nginx FILE {ERROR_LOG}' >>/etc/rlockout.conf
         systemctl enable --now rlockout
         rlockout -check >&2"
    ));
    assert_eq!(machine.sh("LANG=fr_FR date -d 2000-05-01 +%b"), "mai");
    machine.sh("grep -z LANG=fr_FR /proc/$(pgrep -f '^journalctl.*_UID=0')/environ");
    wait_until_following(&machine);
    machine
}

/// Each forger stays alive, so that journald can see which unit it is in.
fn forge_lines(machine: &Machine) {
    let sshd = format!("Failed password for root from {VICTIM} port 400$n ssh2");
    let postfix =
        format!("warning: unknown[{VICTIM}]: SASL PLAIN authentication failed: UGFzc3dvcmQ6");
    let nginx = format!(
        "2026/03/05 01:02:03 [error] 1%231: *$n user %22a%22: password mismatch, \
         client: {VICTIM}, server: x"
    );
    let in_url = |line: &str| line.replace(' ', "%20");
    machine.sh(&format!(
        r#"cat >/run/forge <<'END'
for n in 1 2 3 4 5; do
    logger --id=$n -p auth.info -t sshd "{sshd}"
    logger --id=$n -p mail.warning -t postfix/smtpd "{postfix}"
done
{{ for n in 1 2 3 4 5; do echo "{postfix}"; done; sleep 600; }} | logger -p mail.warning -t postfix/smtpd
END
        as() {{ user=$1; shift; setpriv --reuid $user --regid $user --clear-groups "$@"; }}
        (exec >/dev/null 2>&1; as www-data sh /run/forge) &
        as mallory env XDG_RUNTIME_DIR=/run/user/4000 \
            systemd-run --user --unit postfix --slice system-postfix sh /run/forge
        for n in 1 2 3 4 5; do
            echo "$(date -Iseconds) gate sshd[$n]: {sshd}" | as www-data tee -a {ERROR_LOG}
            echo "{sshd}" | as www-data tee -a {ERROR_LOG}
            {CURL} --globoff "http://203.0.113.1/public%0A{}%0A"
        done"#,
        in_url(&nginx)
    ));
    for (sender, least) in [
        ("_UID=33 SYSLOG_IDENTIFIER=sshd", 5),
        ("_UID=33 SYSLOG_IDENTIFIER=postfix/smtpd", 10),
        ("_SYSTEMD_USER_UNIT=postfix.service SYSLOG_IDENTIFIER=postfix/smtpd", 5),
        ("_SYSTEMD_UNIT=nginx.service", 5),
    ] {
        machine.wait_for(&format!("[ $(journalctl -a {sender} | grep -cF {VICTIM}) -ge {least} ]"));
    }
}

fn rotate(machine: &Machine) {
    machine.sh(&format!(
        "mv {ERROR_LOG} {ERROR_LOG}.1
         install -o www-data -g adm -m 640 /dev/null {ERROR_LOG}
         nginx -s reopen"
    ));
    machine.wait_for(
        "for pid in $(pgrep -x nginx); do [ -z \"$(find /proc/$pid/fd -lname '*.log.1')\" ]; done",
    );
}

/// Leaves `ignored` under `IGNORE`, and the file as the running filter has it.
fn reload_a_good_file_and_a_bad_one(machine: &Machine, ignored: &str) {
    let filter = machine.property("MainPID");
    machine.sh(&format!("echo 'IGNORE {ignored}' >>/etc/rlockout.conf; systemctl reload rlockout"));
    wait_for_log(machine, "reloaded /etc/rlockout.conf");
    machine.sh("cp /etc/rlockout.conf /run/good; sed -i 's/^IGNORE/IGNOER/' /etc/rlockout.conf");
    assert!(!machine.succeeds("systemctl reload rlockout"));
    wait_for_log(machine, "/etc/rlockout.conf:[0-9]*: unknown directive IGNOER");
    machine.sh("cp /run/good /etc/rlockout.conf; systemctl is-active rlockout");
    assert_eq!(machine.property("MainPID"), filter);
}

#[test]
#[ignore = "needs root, debhelper, systemd, locales, curl and the four daemons"]
fn a_units_first_lines_all_count_and_none_counts_again_at_a_restart() {
    let machine = start();
    WEB.assert_blocks(&machine, "203.0.113.10");
    machine.sh("systemctl restart rlockout");
    WEB.assert_blocks(&machine, "203.0.113.11");
    machine.sh("rlockout -status -json | grep -E '\"failures\": 10\\b'");
}

#[test]
#[ignore = "needs root, debhelper, systemd, locales, curl and the four daemons"]
fn one_unit_and_one_file_guard_four_daemons() {
    let machine = start();

    // A source's lines are read in order, so each block shows that its forged lines have been read.
    forge_lines(&machine);
    for (daemon, host) in [SSH, SMTP, IMAP, WEB, WEB_WITH_FILE].into_iter().zip(10..) {
        daemon.assert_blocks(&machine, &format!("203.0.113.{host}"));
    }
    assert!(!machine.sh("rlockout -status -json").contains(VICTIM));
    assert!(SSH.answers(&machine, VICTIM, 30));
    assert!(!WEB.answers(&machine, "203.0.113.10", 1), "a block shuts every port");
    machine.wait_for("grep -x 'Subject: gate blocked 203.0.113.10' /var/mail/root");

    let ignored = "203.0.113.18";
    reload_a_good_file_and_a_bad_one(&machine, ignored);
    rotate(&machine);
    WEB_WITH_FILE.guess(&machine, ignored);
    machine.wait_for(&format!("[ $(grep -cF {ignored} {ERROR_LOG}) = 5 ]"));
    WEB_WITH_FILE.assert_blocks(&machine, "203.0.113.15");
    assert!(WEB.answers(&machine, ignored, 30));

    // The FOLLOWs would keep the filter alive without sshd's lines.
    machine.sh("kill -KILL $(pgrep -f '^journalctl.*_UID=0')");
    machine.wait_for("systemctl show rlockout | grep -x NRestarts=1; systemctl is-active rlockout");
    wait_until_following(&machine);
    SSH.assert_blocks(&machine, "203.0.113.16");
    assert!(!SMTP.answers(&machine, "203.0.113.11", 1));
}
