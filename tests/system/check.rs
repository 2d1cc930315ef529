//! `-check` against the real tools: it fails on a bare host, and its own advice makes it pass.

use crate::lab::Lab;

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
        for fault in report.lines().filter(|line| line.starts_with("FAIL")) {
            let (_, advice) = fault.split_once("; ").unwrap();
            host.sh(advice.strip_prefix("run ").unwrap_or_else(|| advice.split_once(": ").unwrap().1));
        }
        assert!(host.succeeds(&format!("rlockout {flags} -check")), "{flags}, {damage}:\n{report}");
    }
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
    assert!(host
        .sh("rlockout -ipset lockout -check")
        .contains("ok    a job in /var/spool/cron/crontabs/root ends blocks"));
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
