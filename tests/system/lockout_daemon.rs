//! `examples/timed-bans/lockout`: a named pipe, regex rules and helper scripts.

use crate::common::wait::wait_until;
use crate::lab::filter::Filter;
use crate::lab::{example, install_example, rsyslog, ssh, ulogd, Connection, Family, Host, Lab};

const LOG: &str = "/var/log/lockout.log";
const TELNET: u16 = 23;

fn start<'a>(server: &'a Host, more_flags: &str) -> Filter<'a> {
    server.sh("/etc/rlockout/iptables_setup.sh");
    let filter = Filter::start(server, &format!("-c /etc/rlockout/lockout.conf {more_flags}"));
    wait_until("the pipe", || server.succeeds("test -p /var/lib/rlockout/lockout.pipe"));
    rsyslog::start(server, &example("timed-bans/lockout/rsyslog.conf"));
    filter
}

fn offenders(server: &Host) -> Vec<String> {
    let rules = server.sh("iptables -S offenders; ip6tables -S offenders");
    rules.lines().filter_map(|rule| rule.split(' ').nth(3)).map(String::from).collect()
}

fn the_third_wrong_password_earns_a_ban_that_ends(family: Family) {
    let lab = Lab::new();
    let [server, guesser, bystander] =
        ["server", "guesser", "bystander"].map(|name| lab.host(name));
    let (target, network) = (server.address(family), guesser.network(family));
    install_example(&server, "timed-bans/lockout");
    let _filter = start(&server, "-ban 10");
    ssh::start_server(&server);

    ssh::guess(&guesser, &server, &target, 2);
    server.wait_for_text(LOG, &format!("Added {network} to pending (matched password)"));
    assert_eq!(guesser.connect(&target, ssh::PORT), Connection::Answered);

    ssh::guess(&guesser, &server, &target, 1);
    server.wait_for_text(LOG, &format!("Moved {network} to blocked (matched password)"));
    assert_eq!(guesser.connect(&target, ssh::PORT), Connection::Dropped);
    assert!(ssh::logs_in(&bystander, &target));

    server.wait_for_text(LOG, &format!("Expired {network} from blocked"));
    assert_eq!(guesser.connect(&target, ssh::PORT), Connection::Answered);
}

#[test]
#[ignore = "needs root"]
fn wrong_passwords_ipv4() {
    the_third_wrong_password_earns_a_ban_that_ends(Family::V4);
}

#[test]
#[ignore = "needs root"]
fn wrong_passwords_ipv6() {
    the_third_wrong_password_earns_a_ban_that_ends(Family::V6);
}

#[test]
#[ignore = "needs root"]
fn closed_ports_earn_a_ban_that_outlives_the_flush_at_a_restart() {
    let lab = Lab::new();
    let [server, scanner] = ["server", "scanner"].map(|name| lab.host(name));
    install_example(&server, "timed-bans/lockout");
    let filter = start(&server, "");
    ulogd::start(&server);

    for family in [Family::V4, Family::V6] {
        let (target, network) = (server.address(family), scanner.network(family));
        for _ in 0..3 {
            assert_eq!(scanner.connect(&target, TELNET), Connection::Refused);
        }
        server.wait_for_text(LOG, &format!("Moved {network} to blocked (matched closed-port)"));
        assert_eq!(scanner.connect(&target, ssh::PORT), Connection::Dropped);
    }

    let banned = offenders(&server);
    filter.kill();
    server.sh("/etc/rlockout/iptables_block.sh 203.0.113.9");
    let _filter = Filter::start(&server, "-c /etc/rlockout/lockout.conf");
    wait_until("only the live bans", || offenders(&server) == banned);
}

#[test]
#[ignore = "needs root"]
fn the_helpers_can_be_run_twice() {
    let lab = Lab::new();
    let server = lab.host("server");
    install_example(&server, "timed-bans/lockout");
    server.sh("/etc/rlockout/iptables_setup.sh");
    let run_twice = |helper: &str| {
        server.sh(&format!("for _ in 1 2; do /etc/rlockout/iptables_{helper}; done"));
        offenders(&server)
    };

    assert_eq!(
        run_twice("block.sh 203.0.113.1 2001:db8:a::/64 203.0.113.2 2001:db8:b::1"),
        ["203.0.113.1/32", "203.0.113.2/32", "2001:db8:a::/64", "2001:db8:b::1/128"]
    );
    assert_eq!(
        run_twice("unblock.sh 203.0.113.1 2001:db8:a::/64"),
        ["203.0.113.2/32", "2001:db8:b::1/128"]
    );
    assert_eq!(run_twice("flush.sh"), [""; 0]);
}
