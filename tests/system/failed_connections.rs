//! A block ends the connections on which a login has failed, and no others.

use crate::common::process::Process;
use crate::common::sshd_log::attacks;
use crate::common::wait::wait_until;
use crate::lab::filter::Filter;
use crate::lab::firewall::Firewall;
use crate::lab::rsyslog::{self, AUTH_LOG};
use crate::lab::ssh::{self, Guessers, Session};
use crate::lab::{Family, Host, Lab};

/// By default sshd turns away some connections beyond the tenth, and asks only for passwords.
fn guard_sshd(firewall: Firewall, server: &Host, flags: &str) {
    server.write(
        "/etc/ssh/sshd_config.d/lab.conf",
        "MaxStartups 50\nKbdInteractiveAuthentication yes\n",
    );
    firewall.guard_sshd(server, flags);
}

/// The second guesses wait for the filter, as they do for PAM's delay on a machine that is not busy.
fn sixteen_connections_get_few_guesses(firewall: Firewall, family: Family, method: &str) {
    let lab = Lab::new();
    let [server, client] = ["server", "client"].map(|name| lab.host(name));
    guard_sshd(firewall, &server, "");
    let lacks_ss = matches!((firewall, family), (Firewall::Nft, Family::V6));
    if lacks_ss {
        // The filter looks in /usr/sbin first.
        server.sh("install /bin/false /usr/sbin/ss");
    }
    let target = server.address(family);
    let mut old_session = Session::open(&client, &target);
    rsyslog::stop(&server);
    server.sh("rm -rf /var/lib/rlockout");
    rsyslog::resume(&server);
    let mut session = Session::open(&client, &target);

    let guessers = Guessers::connect(&client, &target, method, 16);
    guessers.guess_once();
    if lacks_ss {
        let cut = format!("{} . ", client.address(family));
        wait_until("sixteen cuts", || firewall.listing(&server).matches(&cut).count() == 16);
    } else {
        wait_until("sshd's sockets to close", || peers(&server).lines().count() == 2);
        // Each holds one of sshd's MaxStartups slots. Their last lines must not count again.
        wait_until("sshd to end them", || !server.succeeds("pgrep -f 'sshd.*[[]net]'"));
    }
    let answered = guessers.finish();
    rsyslog::wait_for_filter(&server);
    let log = server.read(AUTH_LOG);
    let checked = log.matches("for labuser from").count() - 2;
    assert!(answered <= 16 && checked == 16, "{answered} answered, {checked} logged");
    assert!(session.is_alive() && old_session.is_alive());
    assert_eq!(log.matches(&format!("blocked {} ", client.network(family))).count(), 1);
    assert!(!log.contains("guessers keep") && !log.contains("not protecting"));
}

#[test]
#[ignore = "needs root"]
fn a_client_that_sshd_logs_by_name_is_found_by_its_socket() {
    let lab = Lab::new();
    let [server, client] = ["server", "client"].map(|name| lab.host(name));
    server.sh(&format!("echo {} client.example >>/etc/hosts", client.address(Family::V4)));
    server.write("/etc/ssh/sshd_config.d/names.conf", "UseDNS yes\n");
    guard_sshd(Firewall::Ipset, &server, "");
    let target = server.address(Family::V4);
    let mut session = Session::open(&client, &target);

    let guessers = Guessers::connect(&client, &target, "keyboard-interactive", 8);
    guessers.guess_once();
    wait_until("sshd's sockets to close", || peers(&server).lines().count() == 1);
    assert!(guessers.finish() <= 8 && session.is_alive());
    let log = server.read(AUTH_LOG);
    assert!(log.contains("for labuser from client.example"), "{log}");
    assert!(log.contains(&format!("blocked {} by sshd.pam", client.address(Family::V4))), "{log}");

    assert!(!server.check("rlockout -check").contains("UseDNS"));
    let report = server.check("setpriv --bounding-set -sys_ptrace rlockout -check");
    assert!(report.contains("write in sshd_config: UseDNS no"), "{report}");
}

#[test]
#[ignore = "needs root"]
fn a_link_local_guesser_is_cut() {
    for firewall in [Firewall::Ipset, Firewall::Nft] {
        let lab = Lab::new();
        let [server, client] = ["server", "client"].map(|name| lab.host(name));
        server.sh("ip address add fe80::1/64 dev eth0");
        guard_sshd(firewall, &server, "");
        let mut session = Session::open(&client, "fe80::1%eth0");
        let guessers = Guessers::connect(&client, "fe80::1%eth0", "password", 6);
        guessers.guess_once();
        wait_until("sshd's sockets to close", || peers(&server).lines().count() == 1);
        assert!(guessers.finish() <= 6 && session.is_alive());
    }
}

#[test]
#[ignore = "needs root"]
fn nft_ipv4() {
    sixteen_connections_get_few_guesses(Firewall::Nft, Family::V4, "password");
}

#[test]
#[ignore = "needs root"]
fn nft_ipv6() {
    sixteen_connections_get_few_guesses(Firewall::Nft, Family::V6, "password");
}

#[test]
#[ignore = "needs root"]
fn ipset_ipv4() {
    sixteen_connections_get_few_guesses(Firewall::Ipset, Family::V4, "password");
}

#[test]
#[ignore = "needs root"]
fn ipset_ipv6() {
    sixteen_connections_get_few_guesses(Firewall::Ipset, Family::V6, "password");
}

#[test]
#[ignore = "needs root"]
fn lines_without_a_port() {
    sixteen_connections_get_few_guesses(Firewall::Nft, Family::V4, "keyboard-interactive");
}

fn answers_after_a_block(flags: &str) -> usize {
    let lab = Lab::new();
    let [server, client] = ["server", "client"].map(|name| lab.host(name));
    guard_sshd(Firewall::OwnNftTable, &server, &format!("-limit 1/1h {flags}"));
    let target = server.address(Family::V4);
    let guessers = Guessers::connect(&client, &target, "password", 1);
    ssh::guess(&client, &server, &target, 1);
    rsyslog::wait_for_block(&server, &client.network(Family::V4));
    guessers.guess_once();
    if flags != "-spare" {
        wait_until("sshd's sockets to close", || peers(&server).is_empty());
    }
    let answered = guessers.finish();
    assert!(!Firewall::OwnNftTable.listing(&server).contains("chain rlockout"));
    answered
}

#[test]
#[ignore = "needs root"]
fn one_that_first_fails_after_the_block_is_ended() {
    assert!(answers_after_a_block("") <= 1);
}

#[test]
#[ignore = "needs root"]
fn spare_leaves_it_open() {
    assert_eq!(answers_after_a_block("-spare"), 5);
}

/// Connections from 203.0.113.1 and .2, port 40001, to a socket that takes both families.
fn open_mapped_sockets(host: &Host) -> Process {
    host.sh("ip address add 203.0.113.1/32 dev lo; ip address add 203.0.113.2/32 dev lo");
    let script = "import socket, time
server = socket.create_server(('', 22), family=socket.AF_INET6, dualstack_ipv6=True)
held = [(socket.create_connection(('198.51.100.1', 22), None, (f'203.0.113.{n}', 40001)), server.accept()) for n in (1, 2)]
time.sleep(600)";
    let holder = Process::spawn(host.command("python3").args(["-c", script]));
    wait_until("two connections", || peers(host).lines().count() == 2);
    // Or the filter would take them for its own.
    host.sh("ip address del 203.0.113.1/32 dev lo; ip address del 203.0.113.2/32 dev lo");
    holder
}

fn peers(host: &Host) -> String {
    host.sh("/usr/bin/ss -Hnt state established sport 22")
}

pub fn failures(address: &str, port: &str) -> String {
    format!(
        "Mar  5 01:02:03 gate sshd[7]: Failed password for root from {address} port {port} ssh2\n"
    )
    .repeat(5)
}

#[test]
#[ignore = "needs root"]
fn a_mapped_socket_is_ended_but_not_its_neighbour() {
    let lab = Lab::new();
    let host = lab.host("server");
    let _sockets = open_mapped_sockets(&host);
    host.write("/run/log", &failures("203.0.113.1", "40001"));
    host.sh("rlockout -ipset lockout </run/log");
    let left = peers(&host);
    assert!(left.contains("203.0.113.2]") && !left.contains("203.0.113.1]"), "{left}");
}

#[test]
#[ignore = "needs root"]
fn a_session_from_the_same_port_to_another_is_spared() {
    for firewall in [Firewall::Ipset, Firewall::Nft] {
        let lab = Lab::new();
        let [server, client] = ["server", "client"].map(|name| lab.host(name));
        server.write("/etc/ssh/sshd_config.d/ports.conf", "Port 22\nPort 2222\n");
        rsyslog::start(&server, "");
        ssh::start_server(&server);
        let _twins = [22, 2222].map(|port| connect_from_40001(&client, port));
        let to = |port: u16| server.sh(&format!("ss -Hntp state established sport {port}"));
        wait_until("sshd to take both", || to(22).contains("pid=") && to(2222).contains("pid="));

        let lines = failures(&client.address(Family::V4), "40001");
        let pid = to(22).split("pid=").nth(1).unwrap().split(',').next().unwrap().to_owned();
        // A pid that holds neither does not tell the two apart.
        for (pid, is_cut) in [("1", false), (&*pid, true)] {
            server.write("/run/log", &lines.replace("[7]", &format!("[{pid}]")));
            server.sh(&format!("rlockout {} </run/log", firewall.flags("-state none")));
            assert_eq!((to(22).is_empty(), to(2222).is_empty()), (is_cut, false));
            assert!(!firewall.listing(&server).contains(" . 40001"));
        }
    }
}

/// An idle connection to the first host.
pub fn connect_from_40001(client: &Host, port: u16) -> Process {
    let script = format!(
        "import socket, time
held = socket.socket()
held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
held.bind(('', 40001))
held.connect(('198.51.100.1', {port}))
time.sleep(600)"
    );
    Process::spawn(client.command("python3").args(["-c", &script]))
}

#[test]
#[ignore = "needs root"]
fn each_filter_spares_or_cuts_by_its_own_flags_whichever_owns_the_state() {
    for (owner, peer) in [("-spare", ""), ("", "-spare")] {
        let lab = Lab::new();
        let host = lab.host("server");
        let _sockets = open_mapped_sockets(&host);
        let mut filter = Filter::start(&host, &format!("-ipset lockout {owner}"));
        filter.feed(&failures("203.0.113.1", "40001"));
        wait_until("the block", || host.succeeds("ipset test lockout 203.0.113.1"));
        host.write("/run/log", &failures("203.0.113.2", "40001").replace("[7]", "[8]"));
        host.sh(&format!("rlockout -ipset lockout {peer} </run/log"));
        filter.finish();
        let left = peers(&host);
        let is_open = ["203.0.113.1]", "203.0.113.2]"].map(|address| left.contains(address));
        assert_eq!(is_open, [owner == "-spare", peer == "-spare"], "{left}");
    }
}

#[test]
#[ignore = "needs root"]
fn kill_without_conntrack_goes_on_with_ss() {
    let lab = Lab::new();
    let host = lab.host("server");
    let _sockets = open_mapped_sockets(&host);
    host.write("/run/log", &attacks(&["203.0.113.1", "203.0.113.2"]));
    host.sh("rm /usr/sbin/conntrack; rlockout -ipset lockout -kill </run/log");
    assert_eq!(peers(&host), "");
}

#[test]
#[ignore = "needs root"]
fn check_notices_an_ss_that_ends_nothing() {
    let lab = Lab::new();
    let host = lab.host("server");
    Firewall::Ipset.load_rules(&host);
    let check = |flags: &str| host.check(&format!("rlockout -ipset lockout -check {flags}"));
    assert!(check("").contains("ok    a block ends failed connections with ss -K"));
    // As on a kernel without CONFIG_INET_DIAG_DESTROY.
    host.write(
        "/usr/sbin/ss",
        "#!/bin/sh\ncase $1 in *K*) exit ;; esac\nexec /usr/bin/ss \"$@\"\n",
    );
    host.sh("chmod 755 /usr/sbin/ss");
    assert!(check("").contains("warn  guessers keep their open connections: ss -K leaves"));
    assert!(!check("-spare").contains("connections"));
}

#[test]
#[ignore = "needs root"]
fn nft_repairs_its_cuts_and_a_later_unblock_takes_them_out() {
    let lab = Lab::new();
    let host = lab.host("server");
    let holds = |text: &str| Firewall::Nft.listing(&host).contains(text);
    let mut filter = Filter::start(&host, "-nft lockout");
    for (damage, address) in [
        ("true", "203.0.113.1"),
        ("nft flush ruleset", "203.0.113.2"),
        ("nft flush table inet lockout", "203.0.113.3"),
    ] {
        host.sh(damage);
        filter.feed(&failures(address, "443"));
        wait_until("the cut", || holds(&format!("{address} . 443")) && holds("@cut4"));
    }
    filter.finish();
    host.sh("rlockout -nft lockout -unblock 203.0.113.3");
    assert!(!holds("203.0.113.3") && holds("203.0.113.2 . 443"));
}
