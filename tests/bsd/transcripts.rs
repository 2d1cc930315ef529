//! The stand-ins answer as FreeBSD 15.1's tools did: the same stdout, stderr and exit status for
//! each command in `tests/bsd/transcripts`.

use crate::common::stand_in::StandIn;
use crate::common::PROJECT;
use std::process::{Command, Stdio};

/// What the transcripts use besides the tools. Their `wc` is FreeBSD's, which pads its number.
const SHELL_FUNCTIONS: &str = r#"
many() { awk -v n="$1" 'BEGIN { for (i = 0; i < n; i++) printf "198.%d.%d.%d\n", 18 + i / 65536, i / 256 % 256, i % 256 }'; }
su() { : >not-root; sh -c "$4"; set -- $?; rm not-root; return "$1"; }
wc() { awk 'END { printf "%8d\n", NR }'; }
"#;

#[derive(Debug, Default, PartialEq)]
struct Answer {
    stdout: String,
    stderr: String,
    status: Option<i32>,
}

/// Each command with its line number and its answer.
fn transcript(name: &str) -> Vec<(usize, String, Answer)> {
    let text = std::fs::read_to_string(format!("{PROJECT}/tests/bsd/transcripts/{name}")).unwrap();
    let mut commands: Vec<(usize, String, Answer)> = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        if let Some(command) = line.strip_prefix("$ ") {
            commands.push((number, command.to_owned(), Answer::default()));
        } else if let Some((.., answer)) = commands.last_mut() {
            if let Some(said) = line.strip_prefix("  stdout| ") {
                answer.stdout += &format!("{said}\n");
            } else if let Some(said) = line.strip_prefix("  stderr| ") {
                answer.stderr += &format!("{said}\n");
            } else if let Some(status) = line.strip_prefix("  exit ") {
                answer.status = status.parse().ok();
            }
        }
    }
    commands
}

/// Runs in the stand-in's folder, where its files are.
fn run(firewall: &StandIn, script: &str) -> Answer {
    let folder = firewall.path().parent().unwrap().to_owned();
    let output = Command::new("sh")
        .args(["-c", &format!("{SHELL_FUNCTIONS}{script}")])
        .env("PATH", format!("{}:{}", folder.display(), std::env::var("PATH").unwrap()))
        .current_dir(folder)
        .stdin(Stdio::null())
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Answer {
        stdout: text(output.stdout),
        stderr: text(output.stderr),
        status: output.status.code(),
    }
}

/// `changes` are what happened to the kernel before the command of a line, unrecorded or by a
/// command that is not modelled. `misuses` is how many of the commands no correct caller makes.
fn replay(
    name: &str,
    firewall: &StandIn,
    changes: &[(usize, &str)],
    not_modelled: &[(usize, &str)],
    misuses: usize,
) {
    let commands = transcript(name);
    let command_at = |line| commands.iter().find(|it| it.0 == line).map(|it| it.1.as_str());
    for &(line, command) in not_modelled {
        assert_eq!(command_at(line), Some(command), "{name}:{line}");
    }
    assert!(changes.iter().all(|&(line, _)| command_at(line).is_some()));
    assert!(commands.len() > 4 * not_modelled.len(), "{name} has too few commands");
    for (line, command, answer) in &commands {
        for (_, change) in changes.iter().filter(|it| it.0 == *line) {
            assert_eq!(run(firewall, change).status, Some(0), "{change}");
        }
        if not_modelled.iter().all(|it| it.0 != *line) {
            assert_eq!(&run(firewall, command), answer, "{name}:{line}: {command}");
        }
    }
    assert_eq!(firewall.sorted("misuse").len(), misuses, "{:#?}", firewall.sorted("misuse"));
    firewall.write("misuse", "");
}

#[test]
fn pfctl() {
    let changes = [
        (5, ": >disabled; : >rules"),
        (68, "rm disabled; : >table.lockout"),
        (95, "echo 'block drop in quick proto tcp from <lockout> to any port = ssh' >rules"),
        (122, r"printf '192.0.2.10\n203.0.113.0/24\n::ffff:192.0.2.12\n' >>table.lockout"),
        (146, "echo 192.0.2.7 | tee aged >table.lockout"),
        (179, r"printf '192.0.2.7\n2001:db8:7::/64\n2001:db8:7::/64\n' >states"),
        (201, ": >table.lockout"),
        (222, ": >table.lockout"),
        (230, ": >table.fixed; : >const.fixed"),
        (251, ": >full"),
    ];
    let not_modelled = [
        // Refused on purpose: rlockout must pass neither host bits nor a mapped address.
        (112, r"printf '192.0.2.10\n203.0.113.7/24\n' | pfctl -t lockout -T add -f -"),
        (119, r"printf '::ffff:192.0.2.12\n' | pfctl -t lockout -T add -f -"),
        // rlockout does not run these.
        (51, "pfctl -t lockout -T flush"),
        (149, "pfctl -v -t lockout -T show"),
        (190, "pfctl -s memory"),
        (240, "pfctl -p /dev/pf-absent -s info"),
        // Anchors, and another tool.
        (243, "pfctl -a '*' -s rules"),
        (198, "sysctl net.pf.request_maxcount"),
    ];
    replay("pfctl.txt", &StandIn::pf(), &changes, &not_modelled, 2);
}

#[test]
fn pfctl_questions() {
    let entries = r"printf '192.0.2.7\n203.0.113.0/24\n2001:db8:7::/64\n' >table.asked";
    let changes = [(17, entries), (17, "echo '!203.0.113.16/28' >negated"), (48, ": >full")];
    replay("pfctl-questions.txt", &StandIn::pf(), &changes, &[], 0);
}

#[test]
fn ipfw() {
    let changes = [
        (4, ": >no-rules"),
        (60, r"printf '192.0.2.20 3221226005\n192.0.2.22\n192.0.2.23\n' >>table.lockout"),
        (146, ": >locked.locked"),
        (171, ": >table.hash; echo 2001:db8:7::/64 >refuse"),
        (182, ": >table.ports"),
    ];
    let not_modelled = [
        // Refused on purpose: FreeBSD and DragonFly read a list of addresses differently.
        (53, "ipfw table lockout add 192.0.2.20 192.0.2.21"),
        (56, "ipfw table lockout add 192.0.2.22 0 192.0.2.23 0"),
        // Types of table, and another tool.
        (46, "ipfw table six info"),
        (169, "ipfw table hash create type addr algo addr:hash"),
        (177, "ipfw table ports create type number"),
        (179, "ipfw -q table ports add 192.0.2.7"),
        (8, "sysctl -n net.inet.ip.fw.enable"),
        (11, "sysctl -n net.inet6.ip6.fw.enable"),
    ];
    replay("ipfw.txt", &StandIn::freebsd_ipfw(), &changes, &not_modelled, 5);
}

#[test]
fn tcpdrop_and_procstat() {
    let firewall = StandIn::pf();
    firewall.write(
        "sockets",
        "192.0.2.1 22 192.0.2.7 40001 1\n\
         2001:db8::1 2222 2001:db8:7::7 40002 2\n\
         192.0.2.1 23 192.0.2.7 40003 3\n",
    );
    let changes = [(32, "echo 192.0.2.1 22 192.0.2.7 11862 100 >sockets")];
    replay("tcpdrop.txt", &firewall, &changes, &[], 0);
}
