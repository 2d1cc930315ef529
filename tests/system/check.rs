//! `-check` against the real tools: it fails on a bare host, and its own advice makes it pass.

use crate::lab::filter::Filter;
use crate::lab::firewall::Firewall;
use crate::lab::{example, rsyslog, ssh, Host, Lab};

fn check(host: &Host, flags: &str) -> String {
    host.check(&format!("rlockout {flags} -check"))
}

/// For a host on which no filter is set up.
fn other_failures(report: &str) -> Vec<&str> {
    let failures = report.lines().filter(|line| line.starts_with("FAIL"));
    failures.filter(|line| !line.contains("no filter is running")).collect()
}

#[track_caller]
fn expect(report: &str, grade: &str, words: &str) {
    let has = |line: &str| line.starts_with(grade) && line.contains(words);
    assert!(report.lines().any(has), "no {grade} with {words:?} in:\n{report}");
}

fn install_pf(host: &Host) {
    host.install_stand_ins("pfctl", "/usr/sbin");
    host.sh("touch /usr/sbin/table.lockout");
}

#[test]
#[ignore = "needs root"]
fn following_the_advice_makes_each_check_pass() {
    for (flags, damage) in [
        ("-nft lockout", "true"),
        ("-nft lockout", "rlockout -nft lockout </dev/null; nft flush table inet lockout"),
        ("-nft lockout", "rlockout -nft lockout </dev/null; nft delete chain inet lockout rlockout"),
        ("-nft lockout", "rlockout -nft lockout </dev/null; nft flush chain inet lockout rlockout"),
        ("-nft lockout", "rlockout -nft lockout </dev/null; nft flush chain inet lockout rlockout_forward"),
        ("-ipset lockout", "rlockout -ipset lockout </dev/null; iptables -t mangle -A FORWARD -m conntrack --ctstate DNAT -m set --match-set lockout src -j DROP"),
        ("-nft lockout", "rlockout -nft lockout </dev/null; nft 'add table inet lockout { flags dormant; }'"),
        ("-ipset lockout", "true"),
        ("-ipset lockout", "rlockout -ipset lockout </dev/null; iptables -A INPUT -m set --match-set lockout src -j LOG"),
        ("-recent lockout", "true"),
    ] {
        let lab = Lab::new();
        let host = lab.host("server");
        host.sh(damage);
        let firewall = || host.sh("nft list ruleset; ipset list -n");
        let before = firewall();
        let report = host.sh(&format!("! rlockout {flags} -check"));
        assert_eq!(firewall(), before);
        assert!(!other_failures(&report).is_empty(), "{flags}, {damage}:\n{report}");
        for fault in other_failures(&report) {
            let (_, advice) = fault.split_once("; ").unwrap();
            host.sh(advice.strip_prefix("run ").unwrap_or_else(|| advice.split_once(": ").unwrap().1));
        }
        let after = check(&host, flags);
        assert!(other_failures(&after).is_empty() && !after.contains("cannot tell"), "{flags}, {damage}:\n{report}{after}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_full_set_fails() {
    let lab = Lab::new();
    let host = lab.host("server");
    host.sh("ipset create lockout hash:net maxelem 2 timeout 86400
             nft 'add table inet lockout; add set inet lockout host4 { type ipv4_addr; timeout 1d; size 2; }'");
    for (flags, set) in [("-ipset lockout", "lockout"), ("-nft lockout", "host4")] {
        host.sh(&format!("rlockout {flags} -block 203.0.113.1 -for 1h"));
        assert!(!check(&host, flags).contains("is full"));
        host.sh(&format!("rlockout {flags} -block 203.0.113.2 -for 1h"));
        expect(&check(&host, flags), "FAIL", &format!("the set {set} is full"));
    }
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_fails() {
    let lab = Lab::new();
    let host = lab.host("server");
    host.sh(
        "mkdir -p /var/lib/rlockout; mount -t tmpfs -o size=64k,mode=755 tmpfs /var/lib/rlockout",
    );
    expect(&check(&host, "-nft lockout"), "ok", "the state directory");
    host.sh("! cat /dev/zero >/var/lib/rlockout/filler");
    expect(&check(&host, "-nft lockout"), "FAIL", "No space left on device");
    assert_eq!(host.sh("ls -A /var/lib/rlockout"), "filler\n");
}

#[test]
#[ignore = "needs root"]
fn a_set_without_a_timeout_needs_a_cron_job() {
    let lab = Lab::new();
    let host = lab.host("server");
    host.sh("ipset create lockout hash:net; rlockout -ipset lockout </dev/null
             iptables -A INPUT -m set --match-set lockout src -j DROP
             ip6tables -A INPUT -m set --match-set lockout6 src -j DROP");
    let report = host.sh("! rlockout -ipset lockout -check");
    let (_, job) = report.split_once("FAIL  nothing ends blocks; add to root's crontab: ").unwrap();
    host.sh("mkdir -p /var/spool/cron/crontabs");
    host.write("/var/spool/cron/crontabs/root", job.lines().next().unwrap());
    expect(
        &check(&host, "-ipset lockout"),
        "ok",
        "a job in /var/spool/cron/crontabs/root ends blocks",
    );

    host.sh("rm /var/spool/cron/crontabs/root; mkdir -p /etc/cron.d /etc/cron.daily");
    for (file, text, grade, words) in [
        ("cron.d/job", "3 3 * * * root ipset flush lockout", "FAIL", "not in cron's PATH"),
        ("cron.d/job", "PATH=/usr/sbin\n@daily root ipset flush lockout", "ok", "a job in"),
        ("cron.d/job", "3 3 * * * /usr/sbin/ipset flush lockout", "FAIL", "names no user"),
        ("cron.d/job", "3 3 * * * root /opt/ipset flush lockout", "FAIL", "no /opt/ipset"),
        ("cron.daily/job", "#!/bin/sh\nipset flush lockout", "FAIL", "not executable"),
    ] {
        host.write(&format!("/etc/{file}"), &format!("{text}\n"));
        expect(&check(&host, "-ipset lockout"), grade, words);
    }
    host.sh("chmod +x /etc/cron.daily/job");
    expect(&check(&host, "-ipset lockout"), "ok", "a job in /etc/cron.daily/job");
    host.sh("touch /etc/debian_version; mv /etc/cron.daily/job /etc/cron.daily/job.sh");
    expect(&check(&host, "-ipset lockout"), "FAIL", "rename it");
}

#[test]
#[ignore = "needs root"]
fn something_must_run_or_start_a_filter() {
    let lab = Lab::new();
    let host = lab.host("server");
    host.sh("rlockout -nft lockout </dev/null");
    expect(&check(&host, "-nft lockout"), "FAIL", "no unit or syslog configuration would start");

    host.write("/etc/rlockout.conf", "NFT lockout\nSERVICE sshd postfix\n");
    host.write("/etc/systemd/system/rlockout.service", &example("linux/systemd/rlockout.service"));
    let report = check(&host, "-c /etc/rlockout.conf");
    expect(&report, "FAIL", "run systemctl enable --now rlockout");
    expect(&report, "FAIL", "no line of postfix can come");
    expect(&report, "warn", "no line of sshd has come yet");

    let mut filter = Filter::start(&host, "-c /etc/rlockout.conf");
    filter.feed("Mar  5 01:02:03 gate sshd[7]: Server listening on :: port 22.\n");
    crate::common::wait::wait_until("the filter", || {
        check(&host, "-nft lockout").contains("the last line of sshd came")
    });
    host.sh("echo BAN 1h >>/etc/rlockout.conf");
    expect(&check(&host, "-nft lockout"), "FAIL", "run systemctl reload rlockout");
    filter.finish();

    host.sh("rm /etc/systemd/system/rlockout.service");
    rsyslog::start(&host, &example("linux/rsyslog/nft.conf"));
    assert!(host.succeeds("rlockout -nft lockout -check"), "{}", check(&host, "-nft lockout"));
    rsyslog::stop(&host);
    expect(&check(&host, "-nft lockout"), "FAIL", "nor is rsyslogd");
}

#[test]
#[ignore = "needs root"]
fn syslog_must_name_a_program_that_exists() {
    let lab = Lab::new();
    let host = lab.host("server");
    host.write("/etc/syslog.conf", "auth.info\t|exec /opt/none/rlockout -nft lockout\n");
    expect(&check(&host, "-nft lockout"), "FAIL", "there is no /opt/none/rlockout");
}

#[test]
#[ignore = "needs root"]
fn a_selector_must_carry_the_service_and_a_unit_must_exist() {
    let lab = Lab::new();
    let host = lab.host("server");
    install_pf(&host);
    host.write("/etc/syslog.conf", "auth.info\t|exec rlockout -pf lockout -service postfix\n");
    expect(&check(&host, "-pf lockout -service postfix"), "FAIL", "add mail.info");

    // No systemd runs on a lab host.
    host.write("/etc/rlockout.conf", "PF lockout\nFOLLOW nginx UNIT absent\n");
    expect(&check(&host, "-c /etc/rlockout.conf"), "warn", "cannot tell whether UNIT absent");
    host.write("/usr/sbin/systemctl", "#!/bin/sh\n[ $1 = show ] && echo LoadState=not-found\n");
    host.sh("chmod 755 /usr/sbin/systemctl");
    expect(&check(&host, "-c /etc/rlockout.conf"), "FAIL", "there is no such unit");
}

#[test]
#[ignore = "needs root"]
fn the_rules_must_cover_sshds_ports_in_both_families() {
    let lab = Lab::new();
    let host = lab.host("server");
    install_pf(&host);
    Firewall::OwnNftTable.load_rules(&host);
    host.sh("rlockout -ipset lockout </dev/null
             iptables -A INPUT -p tcp --dport 22 --syn -m set --match-set lockout src -j DROP
             ip6tables -A INPUT -p tcp --dport 22 -m set --match-set lockout6 src -j DROP
             iptables -A INPUT -p tcp --dport 22 -m recent --name lockout --rcheck --seconds 9 -j DROP");
    expect(&check(&host, "-recent lockout"), "FAIL", "no rule covers IPv6 to sshd's port 22;");
    let expect_of_all = |grade: &str, words: &str| {
        for flags in ["-nft lockout", "-ipset lockout", "-pf lockout"] {
            expect(&check(&host, flags), grade, words);
        }
    };
    expect_of_all("ok", "rules cover IPv4 to sshd's port 22, IPv6 to sshd's port 22");
    host.write("/etc/ssh/sshd_config.d/port.conf", "Port 22\nPort 2222\n");
    expect_of_all("FAIL", "no rule covers IPv4 to sshd's port 2222;");
    assert!(!check(&host, "-nft lockout -service postfix").contains("2222"));
    // Nobody writes to this, so a reader would wait for ever.
    host.sh("mkfifo /etc/ssh/sshd_config.d/pipe.conf");
    expect(&host.check("timeout 60 rlockout -nft lockout -check"), "FAIL", "port 2222;");
    host.sh("rm /etc/ssh/sshd_config.d/pipe.conf");

    // The sockets outweigh the configuration.
    rsyslog::start(&host, "");
    ssh::start_server(&host);
    host.sh("rm /etc/ssh/sshd_config.d/port.conf");
    expect_of_all("FAIL", "no rule covers IPv6 to sshd's port 2222;");

    host.sh("nft add rule inet lockout input meta mark 1 jump offenders");
    expect(&check(&host, "-nft lockout"), "warn", "cannot tell whether a rule covers IPv4");
}

#[test]
#[ignore = "needs root"]
fn a_rule_that_accepts_first_fails_the_check() {
    let lab = Lab::new();
    let host = lab.host("server");
    Firewall::OwnNftTable.load_rules(&host);
    host.sh("rlockout -ipset lockout </dev/null
             iptables -A INPUT -i lo -j ACCEPT
             iptables -A INPUT -p icmp -j ACCEPT
             iptables -A INPUT -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT
             iptables -A INPUT -m set --match-set lockout src -j DROP
             iptables -A INPUT -m recent --name lockout --rcheck --seconds 9 -j DROP
             nft insert rule inet lockout input iif lo accept
             nft insert rule inet lockout input icmp type echo-request accept
             nft insert rule inet lockout input ct state vmap { established : accept }");
    let all = ["-nft lockout", "-ipset lockout", "-recent lockout"];
    let covered = "rules cover IPv4 to sshd's port 22";
    all.iter().for_each(|flags| expect(&check(&host, flags), "ok", covered));

    host.sh("iptables -I INPUT -p tcp --dport 22 -j ACCEPT
             nft insert rule inet lockout input tcp dport 22 accept");
    for flags in all {
        let report = check(&host, flags);
        expect(&report, "FAIL", "no rule covers IPv4 to sshd's port 22; a rule accepts it first;");
        if let Some((_, advice)) = report.split_once("accepts it first; run ") {
            host.sh(advice.lines().next().unwrap());
            expect(&check(&host, flags), "ok", covered);
        }
    }
}

#[test]
#[ignore = "needs root"]
fn with_no_filter_running_the_syslog_lines_say_who_is_ignored() {
    let lab = Lab::new();
    let host = lab.host("server");
    let (ignoring, plain) = ("-nft lockout -ignore 203.0.113.4", "-nft lockout");
    for (lines, given, grade, words) in [
        (&[ignoring][..], plain, "ok", "your own address, 203.0.113.4, is ignored"),
        (&[plain], ignoring, "warn", "since the filter of /etc/syslog.conf does not ignore"),
        (&[ignoring, plain], ignoring, "warn", "does not ignore 203.0.113.4; add -ignore"),
        (&[], ignoring, "ok", "is ignored"),
    ] {
        let line = |flags: &&str| format!("auth.info\t|exec /usr/sbin/rlockout {flags}\n");
        host.write("/etc/syslog.conf", &lines.iter().map(line).collect::<String>());
        let command = format!("env SSH_CONNECTION=203.0.113.4 rlockout {given} -check");
        expect(&host.check(&command), grade, words);
    }
}

#[test]
#[ignore = "needs root"]
fn the_own_address_is_found_after_sudo_has_dropped_it() {
    let lab = Lab::new();
    let host = lab.host("server");
    let report = host.sh("SSH_CONNECTION='203.0.113.4 40001 198.51.100.1 22' sh -c 'env -i /usr/sbin/rlockout -nft lockout -check; true'");
    expect(&report, "warn", "add -ignore 203.0.113.4");
}

#[test]
#[ignore = "needs root"]
fn another_user_is_told_to_use_root_unless_the_filter_runs_as_that_user() {
    let lab = Lab::new();
    let host = lab.host("server");
    let as_nobody = "setpriv --reuid 65534 --regid 65534 --clear-groups rlockout";
    let report = host.sh(&format!("! {as_nobody} -nft lockout -check 2>&1"));
    assert!(report.contains("run -check as root") && !report.contains("install -d"), "{report}");

    // As OpenBSD's _syslogd, which can drive the firewall but not read root's crontab.
    host.sh("mkdir /var/lib/pf");
    host.install_stand_ins("pfctl", "/var/lib/pf");
    host.sh("touch /var/lib/pf/table.lockout; chown -R 65534 /var/lib/pf
             install -d -m 700 /var/spool/cron/crontabs");
    let report = host.check(&format!("{as_nobody} -pf lockout -tool /var/lib/pf/pfctl -check"));
    expect(&report, "FAIL", "install -d -o 65534 /var/lib/rlockout");
    expect(&report, "warn", "cannot tell whether anything ends blocks");
}

#[test]
#[ignore = "needs root"]
fn lacking_privilege_is_named() {
    let lab = Lab::new();
    let host = lab.host("server");
    for flags in ["-nft lockout", "-ipset lockout"] {
        let report =
            host.sh(&format!("! setpriv --bounding-set -net_admin rlockout {flags} -check"));
        assert!(
            report.contains("FAIL  cannot ask the firewall") && report.contains("CAP_NET_ADMIN"),
            "{report}"
        );
    }
}

#[test]
#[ignore = "needs root"]
fn a_replay_shows_progress_on_a_terminal_and_only_there() {
    let lab = Lab::new();
    let host = lab.host("server");
    host.sh("mkdir -p /dev/pts; mount -t devpts devpts /dev/pts; ln -sf pts/ptmx /dev/ptmx");
    let slow_replay =
        "for n in 1 2 3 4; do echo Mar 5 01:02:03 gate cron: x; sleep 0.3; done | rlockout -replay";
    assert!(host.sh(&format!("script -qec '{slow_replay}' /dev/null")).contains("replaying: "));
    assert!(!host.sh(&format!("{slow_replay} 2>&1")).contains("replaying: "));
}

#[test]
#[ignore = "needs root"]
fn syslog_must_name_a_configuration_that_the_filter_would_accept() {
    let lab = Lab::new();
    let host = lab.host("server");
    host.write("/etc/syslog.conf", "auth.info\t|exec /usr/sbin/rlockout -c /etc/own.conf\n");
    host.write("/etc/own.conf", "NFT lockout\n");
    assert!(!check(&host, "-nft lockout").contains("would not start"));
    host.sh("chmod 666 /etc/own.conf");
    expect(&check(&host, "-nft lockout"), "FAIL", "would not start: /etc/own.conf");
}

#[test]
#[ignore = "needs root"]
fn rules_are_judged_for_the_default_route_and_the_callers_session() {
    let lab = Lab::new();
    let host = lab.host("server");
    install_pf(&host);
    host.sh("ip route add default via 198.51.100.254
         ip link add lan0 up type veth peer name lan1; ip link set lan1 up
         ip address add 10.0.0.1/24 dev lan0
         rlockout -ipset lockout </dev/null");
    let pf = |passed: &str, blocked: &str| {
        let rules = format!(
            "pass in quick on {passed} all flags S/SA keep state
             block drop in quick on {blocked} proto tcp from <lockout> to any flags S/SA\n"
        );
        host.write("/usr/sbin/rules", &rules);
        "-pf lockout"
    };
    let iptables = |passed: &str, blocked: &str| {
        host.sh(&format!(
            "iptables -F; iptables -A INPUT -i {passed} -j ACCEPT
             iptables -A INPUT -i {blocked} -m set --match-set lockout src -j DROP"
        ));
        "-ipset lockout"
    };
    for load in [&pf as &dyn Fn(&str, &str) -> &'static str, &iptables] {
        for (passed, blocked) in [("eth0", "eth0"), ("wg0", "lan0"), ("wg0", "em0")] {
            expect(&check(&host, load(passed, blocked)), "FAIL", "no rule covers IPv4");
        }
        let flags = load("lan0", "eth0");
        expect(&check(&host, flags), "ok", "rules cover IPv4");
        let from_the_lan =
            format!("SSH_CONNECTION='10.0.0.9 1 10.0.0.1 22' rlockout {flags} -check");
        expect(&host.check(&from_the_lan), "FAIL", "port 22 on lan0 at 10.0.0.1; ");
    }
}
