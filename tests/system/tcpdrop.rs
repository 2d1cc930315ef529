//! Ending failed connections beside pf. The stand-ins must be in /usr/sbin, so this needs a host.

use crate::lab::Lab;

const SPARED: &str = "198.51.100.1 22 203.0.113.7 40000 99
198.51.100.1 22 203.0.113.7 40001 gone
198.51.100.1 22 203.0.113.70 40002 103
198.51.100.1 22 203.0.113.7 40004 104
198.51.100.1 22 203.0.113.7 40005 104
";
const FAILED: &str = "198.51.100.1 22 203.0.113.7 40002 102
198.51.100.1 22 203.0.113.7 40003 103
";
const LOG: &str = "\
Mar  5 01:02:03 gate sshd[101]: Failed password for root from 203.0.113.7 port 40001 ssh2
Mar  5 01:02:03 gate sshd[102]: Failed password for root from 203.0.113.7 port 40002 ssh2
Mar  5 01:02:03 gate sshd[103]: error: PAM: Authentication error for alice from 203.0.113.7
Mar  5 01:02:03 gate sshd[104]: error: PAM: Authentication error for alice from 203.0.113.7
Mar  5 01:02:03 gate sshd[102]: Failed password for root from 203.0.113.7 port 40002 ssh2
";

#[test]
#[ignore = "needs root"]
fn ends_the_failed_connections_and_no_other() {
    let lab = Lab::new();
    let host = lab.host("server");
    host.install_stand_ins("pfctl", "/usr/sbin");
    host.sh("touch /usr/sbin/table.lockout");
    let check = || host.check("rlockout -pf lockout -ban 1h -check");
    assert!(
        check().contains("warn  guessers keep their open connections: tcpdrop is not installed; ")
    );

    host.install_stand_ins("tcpdrop procstat", "/usr/sbin");
    host.write("/usr/sbin/sockets", &format!("{SPARED}{FAILED}"));
    assert!(check().contains("ok    a block ends failed connections with tcpdrop\n"));
    host.write("/run/log", LOG);
    host.sh("rlockout -pf lockout -ban 1h </run/log");
    assert_eq!(host.read("/usr/sbin/sockets"), SPARED);
}
