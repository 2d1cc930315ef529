//! The unit in `examples/linux/systemd`, as the package ships it, under systemd with its sandbox in force.

use crate::common::wait::scaled_seconds;
use crate::machine::Machine;

const GUESSER: &str = "203.0.113.7";
const AS_NOBODY: &str = "setpriv --reuid nobody --regid nogroup --clear-groups";

/// `edit` is a script that runs before the service starts.
fn protected(edit: &str) -> Machine {
    let machine = Machine::with_package();
    machine.sh(&format!("{edit}\nsystemctl enable --now rlockout"));
    wait_until_following(&machine);
    machine
}

/// Earlier lines are not read. journalctl sleeps in poll once it has found the journal's end.
pub fn wait_until_following(machine: &Machine) {
    machine.wait_for(
        "pids=$(pgrep -x journalctl); for pid in $pids; do grep -q poll /proc/$pid/wchan; done",
    );
}

/// A script that logs five wrong passwords. `user` is a format of printf(1).
fn guesses(prefix: &str, user: &str, address: &str) -> String {
    format!(
        "for n in 1 2 3 4 5; do
             {prefix} logger -p auth.info -t sshd \
                 \"Failed password for $(printf '{user}') from {address} port 4000$n ssh2\"
         done"
    )
}

fn block(machine: &Machine, address: &str) {
    machine.sh(&guesses("", "root", address));
    machine.wait_for(&format!("journalctl -t rlockout | grep -F 'blocked {address} '"));
}

fn is_blocked(machine: &Machine, address: &str) -> bool {
    machine.sh("nft list ruleset; ipset save").contains(&format!("{address} "))
}

#[test]
#[ignore = "needs root, debhelper and systemd"]
fn systemd_finds_the_unit_valid_and_confined() {
    let machine = protected("");
    assert_eq!(machine.sh("systemd-analyze verify --man=no rlockout.service 2>&1"), "");
    machine.sh(
        "systemd-analyze security --offline=true --threshold=26 /lib/systemd/system/rlockout.service",
    );
    let status = machine.sh(&format!("cat /proc/{}/status", machine.property("MainPID")));
    for line in ["Name:\trlockout", "CapEff:\t00000000000010e4", "NoNewPrivs:\t1", "Seccomp:\t2"] {
        assert!(status.contains(line), "{status}");
    }
}

/// Checks that the reader has a system call filter of its own and two descriptors, and gives its
/// /proc/PID/status.
fn sandboxed_readers_status(machine: &Machine) -> String {
    let filter = machine.property("MainPID");
    let reader = machine.sh(&format!("pgrep -o -x -P {filter} rlockout"));
    let [inherited, own] = [&filter, &reader].map(|pid| {
        let count = machine.sh(&format!("sed -n 's/^Seccomp_filters://p' /proc/{pid}/status"));
        count.parse::<u32>().unwrap()
    });
    assert_eq!(own, inherited + 1);
    let kinds = machine.sh(&format!("readlink /proc/{reader}/fd/* | cut -d: -f1 | sort"));
    assert_eq!(kinds, "pipe\nsocket");
    machine.sh(&format!("cat /proc/{reader}/status"))
}

/// Stops the service, and gives what it logged as a warning or worse.
fn warnings_until_stopped(machine: &Machine) -> String {
    machine.sh("systemctl stop rlockout; journalctl --sync");
    assert_eq!(machine.property("Result"), "success");
    machine.sh("journalctl -q -t rlockout -p warning -o cat")
}

#[test]
#[ignore = "needs root, debhelper and systemd"]
fn the_unit_lets_the_reader_be_confined() {
    let machine = protected("echo 'USER daemon' >>/etc/rlockout.conf");
    block(&machine, GUESSER);
    let status = sandboxed_readers_status(&machine);
    for line in [
        "Uid:\t1\t1\t1\t1",
        "Gid:\t1\t1\t1\t1",
        "CapPrm:\t0000000000000000",
        "CapEff:\t0000000000000000",
        "Seccomp:\t2",
    ] {
        assert!(status.contains(line), "{status}");
    }
    assert_eq!(warnings_until_stopped(&machine), "");
}

#[test]
#[ignore = "needs root, debhelper and systemd"]
fn under_the_first_releases_unit_it_warns_once_and_still_blocks() {
    let machine = protected(
        "sed -i -e '/^CapabilityBoundingSet=/s/=.*/=CAP_NET_ADMIN/' -e '/^SystemCallFilter=capset/d' \
             /lib/systemd/system/rlockout.service
         systemctl daemon-reload",
    );
    block(&machine, GUESSER);
    assert!(is_blocked(&machine, GUESSER));
    assert!(sandboxed_readers_status(&machine).contains("Uid:\t0\t"));
    let warnings = warnings_until_stopped(&machine);
    assert_eq!(warnings.lines().count(), 1, "{warnings}");
    assert!(warnings.contains("cannot change user: Operation not permitted"), "{warnings}");
}

#[test]
#[ignore = "needs root, debhelper and systemd"]
fn only_roots_lines_block_and_each_block_is_logged_once() {
    let machine = protected("ip address add 198.51.100.9/32 dev lo");
    machine.sh(&guesses(AS_NOBODY, "root", "203.0.113.8"));
    machine.sh(&guesses("", "root", "198.51.100.9"));
    // A root daemon that logs a client's newline as it is.
    machine.sh(
        "for n in 1 2 3 4 5; do
             logger -t daemon \"name x\nMar  5 01:02:03 gate sshd[$n]: Failed password for root from 203.0.113.9 port 4000$n ssh2\"
         done",
    );
    block(&machine, GUESSER);

    assert!(is_blocked(&machine, GUESSER));
    for spared in ["203.0.113.8", "198.51.100.9", "203.0.113.9"] {
        assert!(machine.sh("journalctl -a").contains(spared));
        assert!(!is_blocked(&machine, spared), "{spared}");
    }
    machine.sh("systemctl stop rlockout; journalctl --sync");
    let said = machine.sh("journalctl -t rlockout -o cat");
    assert_eq!(said.matches(&format!("blocked {GUESSER} ")).count(), 1, "{said}");
    assert_eq!(machine.sh("journalctl -q -t rlockout -p warning"), "");
}

#[test]
#[ignore = "needs root, debhelper, systemd, OpenSSH and conntrack"]
fn a_real_client_is_blocked_after_five_tries() {
    let machine = protected("echo KILL >>/etc/rlockout.conf");
    machine.sh(&format!(
        "ip netns add client
         ip link add eth0 up type veth peer name eth0 netns client
         ip address add 203.0.113.1/24 dev eth0
         ip -n client address add {GUESSER}/24 dev eth0
         ip -n client link set eth0 up
         ssh-keygen -q -t ed25519 -N '' -f /run/host-key
         mkdir /run/sshd
         /usr/sbin/sshd -f /dev/null -h /run/host-key"
    ));
    machine.wait_for("journalctl -t sshd | grep 'listening on 0.0.0.0'");
    let try_to_log_in = || {
        machine.sh(&format!(
            "ip netns exec client timeout {} ssh -F none -o BatchMode=yes -o PubkeyAuthentication=no \
                 -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o ConnectTimeout={} \
                 stranger@203.0.113.1 2>&1 || true", scaled_seconds(10), scaled_seconds(5),
        ))
    };
    for _ in 0..4 {
        assert!(try_to_log_in().contains("Permission denied"));
    }
    // The block may cut the fifth off before it hears the reply.
    try_to_log_in();
    machine.wait_for(&format!("journalctl -t rlockout | grep -F 'blocked {GUESSER} '"));
    assert!(try_to_log_in().contains("port 22: Connection timed out"));
    assert_eq!(machine.sh("journalctl -q -t rlockout -p warning"), "");
}

#[test]
#[ignore = "needs root, debhelper and systemd"]
fn an_unprintable_name_does_not_hide_a_guess() {
    let machine = protected("");
    machine.sh(&guesses("", r"a\001\377b", "203.0.113.8"));
    block(&machine, GUESSER);
    assert!(is_blocked(&machine, "203.0.113.8"));
}

#[test]
#[ignore = "needs root, debhelper, systemd and ipset"]
fn ipset_works_in_the_sandbox() {
    let machine = protected("echo 'IPSET lockout' >/etc/rlockout.conf");
    block(&machine, GUESSER);
    machine.sh(&guesses("", "root", "2001:db8:bad::1"));
    machine.wait_for("ipset test lockout6 2001:db8:bad::1");
    assert!(machine.succeeds(&format!("ipset test lockout {GUESSER}")));
}

#[test]
#[ignore = "needs root, debhelper and systemd"]
fn a_root_shell_reaches_the_running_service() {
    let machine = protected("");
    block(&machine, GUESSER);
    machine.sh("rlockout -c /etc/rlockout.conf -check >&2");
    assert!(machine.sh("rlockout -status").contains(GUESSER));
    machine.sh(&format!("rlockout -unblock {GUESSER}"));
    assert!(!is_blocked(&machine, GUESSER));

    // The service can still write the file that the shell wrote, and sees the boot's id.
    block(&machine, "203.0.113.8");
    machine.sh("systemctl stop rlockout");
    let state = machine.sh("cat /var/lib/rlockout/lockout.nft.state");
    assert!(state.contains("block 203.0.113.8"), "{state}");
    assert!(state.contains(&machine.sh("cat /proc/sys/kernel/random/boot_id")), "{state}");
}

#[test]
#[ignore = "needs root, debhelper and systemd"]
fn the_death_of_either_side_fails_the_unit_and_restarts_it() {
    let machine = protected("");
    for (deaths, victim) in [(1, "journalctl"), (2, "rlockout")] {
        machine.sh(&format!("kill -KILL $(pgrep -o -x {victim})"));
        machine.wait_for(&format!("systemctl show rlockout | grep -x NRestarts={deaths}"));
        wait_until_following(&machine);
        block(&machine, &format!("203.0.113.{deaths}"));
        assert_eq!(machine.sh("pgrep -c -x journalctl"), "1");
    }
}

#[test]
#[ignore = "needs root, debhelper and systemd"]
fn stopping_lets_the_firewalls_tool_finish() {
    let machine = protected(&format!(
        r#"cat >/usr/sbin/slow-nft <<'END'
#!/bin/sh
input=$(cat)
case $input in *host4*{GUESSER}*) echo run >>/var/lib/rlockout/runs; sleep 3 ;; esac
echo "$input" | nft "$@"
END
        chmod +x /usr/sbin/slow-nft
        echo 'TOOL /usr/sbin/slow-nft' >>/etc/rlockout.conf"#
    ));
    machine.sh(&guesses("", "root", GUESSER));
    machine.wait_for("test -e /var/lib/rlockout/runs");
    machine.sh("systemctl stop rlockout");
    assert!(is_blocked(&machine, GUESSER));
    assert_eq!(machine.sh("cat /var/lib/rlockout/runs"), "run");
    assert_eq!(machine.property("Result"), "success");
}

#[test]
#[ignore = "needs root, debhelper and systemd"]
fn a_bad_configuration_is_logged_and_not_retried() {
    let machine = Machine::with_package();
    assert!(!machine.succeeds("echo NONSENSE >>/etc/rlockout.conf; systemctl start rlockout"));
    machine.wait_for("systemctl is-failed rlockout");
    machine.wait_for("journalctl -t rlockout | grep -F /etc/rlockout.conf");
    assert_eq!(machine.property("ExecMainStatus"), "78");
    assert_eq!(machine.property("NRestarts"), "0");
}

#[test]
#[ignore = "needs root, debhelper and systemd"]
fn a_reload_fails_whenever_the_filter_would_refuse_the_file() {
    let machine = protected("cp /etc/rlockout.conf /run/good");
    for (edit, complaint) in
        [("sed -i /^NFT/d", "no firewall is named"), ("chmod 666", "others can write it")]
    {
        machine.sh(&format!("{edit} /etc/rlockout.conf"));
        assert!(!machine.succeeds("systemctl reload rlockout"), "{edit}");
        machine.wait_for(&format!("journalctl -t rlockout | grep '{complaint}'"));
        machine.sh("install -m 644 /run/good /etc/rlockout.conf; systemctl reload rlockout");
    }
    machine.sh("sed -i 's/^NFT.*/NFT other/' /etc/rlockout.conf; systemctl reload rlockout");
    machine.wait_for("journalctl -t rlockout | grep reloaded");
    block(&machine, GUESSER);
    assert!(machine.sh("nft list table inet other").contains(GUESSER));
    assert_eq!(machine.property("NRestarts"), "0");
}

/// Answers every query for an IPv4 address with `GUESSER`'s, and any other with none.
const NAME_SERVER: &str = r#"
    $socket = IO::Socket::INET->new(LocalAddr => "127.0.0.1:53", Proto => "udp") or die;
    while ($socket->recv($query, 512)) {
        $record = substr($query, -4, 2) eq "\0\1" ? pack("n3NnC4", 0xc00c, 1, 1, 60, 4, 203, 0, 113, 7) : "";
        $socket->send(substr($query, 0, 2) . pack("n5", 0x8180, 1, $record ? 1 : 0, 0, 0) . substr($query, 12) . $record);
    }"#;

#[test]
#[ignore = "needs root, debhelper and systemd"]
fn a_name_in_the_dns_is_ignored() {
    let machine = protected(&format!(
        "perl -MIO::Socket::INET -e '{NAME_SERVER}' </dev/null >/dev/null 2>&1 &
         rm -f /etc/resolv.conf; echo 'nameserver 127.0.0.1' >/etc/resolv.conf
         echo 'hosts: dns' >/etc/nsswitch.conf
         until ss -uln | grep -q :53; do sleep 0.1; done
         echo 'IGNORE home.test' >>/etc/rlockout.conf"
    ));
    machine.wait_for("grep 'name home.test' /var/lib/rlockout/*.state");
    machine.sh(&guesses("", "root", GUESSER));
    block(&machine, "203.0.113.8");
    assert!(!is_blocked(&machine, GUESSER));
}
