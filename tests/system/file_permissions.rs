//! A state file that cannot be written, and configuration files and programs that others can.

use crate::common::filter::EX_CONFIG;
use crate::common::filter::EX_USAGE;
use crate::common::sshd_log::attacks;
use crate::common::wait::wait_until;
use crate::lab::filter::Filter;
use crate::lab::firewall::Firewall;
use crate::lab::rsyslog;
use crate::lab::{Connection, Family, Host, Lab};

const SYSLOG: &str = "/var/log/syslog";

/// `damage` is a script that makes /run/state unfit for writing.
fn warns_once_and_still_blocks(damage: &str, cause: &str) {
    let lab = Lab::new();
    let [server, guesser] = ["server", "guesser"].map(|name| lab.host(name));
    server.sh(&format!("mkdir /run/state; {damage}"));
    rsyslog::start(&server, "");
    let mut filter = Filter::start(&server, "-nft lockout -ban 1h -state /run/state/lockout.state");

    // Each ban tries to save, and so does the exit.
    for address in ["203.0.113.7", "203.0.113.8", &guesser.address(Family::V4)] {
        filter.block(address);
    }
    assert_eq!(guesser.connect(&server.address(Family::V4), 22), Connection::Dropped);
    filter.finish();

    server.sh("logger the filter has exited");
    server.wait_for_text(SYSLOG, "the filter has exited");
    let log = server.read(SYSLOG);
    let warnings: Vec<&str> = log.lines().filter(|line| line.contains("rlockout[")).collect();
    assert!(matches!(warnings[..], [only] if only.contains(cause)), "{warnings:#?}");
}

#[test]
#[ignore = "needs root"]
fn a_full_disk() {
    warns_once_and_still_blocks(
        "mount -t tmpfs -o size=16k,mode=755 tmpfs /run/state; head -c 16k /dev/zero >/run/state/filler",
        "No space left on device",
    );
}

#[test]
#[ignore = "needs root"]
fn a_read_only_state_directory() {
    warns_once_and_still_blocks(
        "mount -t tmpfs -o ro,mode=755 tmpfs /run/state",
        "Read-only file system",
    );
}

#[test]
#[ignore = "needs root"]
fn root_refuses_a_configuration_that_others_can_write() {
    const FILE: &str = "/etc/rlockout.conf";
    let lab = Lab::new();
    let server = lab.host("server");
    server.write(FILE, "NFT lockout\n");
    let run_after = |change: &str| {
        server.sh(&format!("chown root {FILE}; chmod 644 {FILE}; {change} {FILE}"));
        server.command("rlockout").args(["-c", FILE]).output().unwrap()
    };

    for change in ["chmod o+w", "chmod g+w", "chown nobody"] {
        let output = run_after(change);
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(EX_CONFIG), "{change}: {complaint}");
        assert!(complaint.contains(FILE) && complaint.contains("can write it"), "{complaint}");
        assert_eq!(Firewall::Nft.listing(&server), "");
    }
    assert!(run_after("chmod go-w").status.success());
    assert!(Firewall::Nft.listing(&server).contains("table inet lockout"));
}

/// Makes /run/own/bin/tool anew, which notes its arguments in /run/calls, and then runs `change`.
fn install_tool(host: &Host, change: &str) {
    host.sh(&format!(
        r#"umask 022; rm -rf /run/own /run/calls; mkdir -p /run/own/bin; cd /run/own
           printf '#!/bin/sh\necho "$@" $(cat) >>/run/calls\n' >bin/tool; chmod +x bin/tool
           {change}"#
    ));
}

/// Runs a filter on no input, and gives its exit status and what it printed.
fn start_and_end(host: &Host, flags: &[&str]) -> (Option<i32>, String) {
    let output = host.command("rlockout").args(["-state", "none"]).args(flags).output().unwrap();
    (output.status.code(), String::from_utf8_lossy(&output.stderr).into_owned())
}

#[test]
#[ignore = "needs root"]
fn root_refuses_a_tool_or_helper_that_others_can_replace() {
    let lab = Lab::new();
    let host = lab.host("server");
    for (change, command, fix) in [
        ("chmod o+w bin/tool", "/run/own/bin/tool", "chmod go-w /run/own/bin/tool"),
        ("chown nobody bin/tool", "/run/own/bin/tool", "chown root /run/own/bin/tool"),
        ("chmod o+w bin", "/run/own/bin/tool", "chmod go-w /run/own/bin"),
        ("chmod +t,o+w bin", "/run/own/bin/tool", "root's own for /run/own/bin/tool"),
        ("chown nobody .", "/run/own/bin/tool", "chown root /run/own"),
        ("chgrp staff .; chmod g+w .", "/run/own/bin/tool", "chmod go-w /run/own"),
        ("chmod 1777 .; ln -s bin a; chown -h nobody a", "/run/own/a/tool", "for /run/own/a"),
        ("chmod o+w bin; ln -s bin/tool link", "/run/own/link", "chmod go-w /run/own/bin"),
        ("chmod o+w bin/tool", "sh /run/own/bin/tool", "chmod go-w /run/own/bin/tool"),
    ] {
        install_tool(&host, change);
        host.write("/run/tool.conf", &format!("PF lockout\nTOOL \"{command}\"\n"));
        host.write("/run/helper.conf", &format!("BLOCK \"{command}\"\n"));
        for (flags, expected) in [
            (&["-pf", "lockout", "-tool", command][..], EX_USAGE),
            (&["-c", "/run/tool.conf"], EX_CONFIG),
            (&["-c", "/run/helper.conf"], EX_CONFIG),
        ] {
            let (status, complaint) = start_and_end(&host, flags);
            assert_eq!(status, Some(expected), "{change}, {flags:?}: {complaint}");
            assert!(complaint.trim_end().ends_with(fix), "{change}: {complaint}");
            assert_eq!(start_and_end(&host, &[flags, &["-n"]].concat()).0, Some(0));
        }
        assert_eq!(host.read("/run/calls"), "");
    }
}

#[test]
#[ignore = "needs root"]
fn root_accepts_the_folders_that_systems_share_among_administrators() {
    let lab = Lab::new();
    let host = lab.host("server");
    let debians_local = "cp -r /usr/local/sbin .; mount -t tmpfs tmpfs /usr/local; cp -r bin sbin /usr/local
                         chgrp staff /usr/local /usr/local/bin; chmod 2775 /usr/local /usr/local/bin";
    for (change, command) in [
        ("chmod 1777 .", "/run/own/bin/tool"),
        ("chmod g+w . bin", "/run/own/bin/tool"),
        ("true", "sh /run/own/bin/tool /dev/null /tmp /run/missing"),
        (debians_local, "/usr/local/bin/tool"),
    ] {
        install_tool(&host, change);
        let mut filter =
            Filter::start(&host, &format!("-pf lockout -state none -tool '{command}'"));
        filter.feed(&attacks(&["203.0.113.7"]));
        filter.finish();
        assert!(host.read("/run/calls").contains("203.0.113.7"), "{change}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_tool_that_appears_later_is_checked_before_it_runs() {
    let lab = Lab::new();
    let host = lab.host("server");
    rsyslog::start(&host, "");
    let mut filter = Filter::start(&host, "-pf lockout -state none -tool /run/own/tool");
    filter.feed(&attacks(&["203.0.113.7"]));
    let wait_for_log = |words: &str| {
        wait_until(words, || host.succeeds(&format!("grep -rqF '{words}' /var/log")));
    };
    wait_for_log("is not installed");

    install_tool(&host, "chmod o+w bin/tool; mv bin/tool .");
    wait_for_log("chmod go-w /run/own/tool");
    assert_eq!(host.read("/run/calls"), "");

    host.sh("chmod go-w /run/own/tool");
    host.wait_for_text("/run/calls", "203.0.113.7");
    filter.finish();
}

#[test]
#[ignore = "needs root"]
fn root_refuses_a_configuration_that_others_can_replace_but_takes_one_from_a_pipe() {
    let lab = Lab::new();
    let host = lab.host("server");
    host.sh("install -d -o nobody /run/theirs; echo NFT lockout >/run/theirs/conf");
    let (status, complaint) = start_and_end(&host, &["-c", "/run/theirs/conf"]);
    assert_eq!(status, Some(EX_CONFIG), "{complaint}");
    assert!(complaint.trim_end().ends_with("chown root /run/theirs"), "{complaint}");
    assert_eq!(Firewall::Nft.listing(&host), "");

    host.sh("bash -c 'rlockout -c <(echo NFT lockout)'");
    assert!(Firewall::Nft.listing(&host).contains("table inet lockout"));
}

#[test]
#[ignore = "needs root"]
fn root_can_operate_on_the_state_of_a_filter_that_is_not_root() {
    let lab = Lab::new();
    let host = lab.host("server");
    let flags = "-pf lockout -tool true -state /var/lib/guard/state";
    let guess = format!("echo 'Mar  5 01:02:03 gate sshd[1]: Invalid user a from 203.0.113.5' | setpriv --reuid nobody rlockout {flags}");
    host.sh(&format!(
        "install -d -o nobody /var/lib/guard; rlockout {flags} -unblock 203.0.113.9; {guess}"
    ));
    host.sh(&format!("rlockout {flags} -unblock 203.0.113.9; {guess}"));
    assert!(host.sh(&format!("rlockout {flags} -status")).contains("2 lines, 2 failures"));
    assert_eq!(host.sh("stat -c %U:%a /var/lib/guard/state").trim(), "nobody:600");
}
