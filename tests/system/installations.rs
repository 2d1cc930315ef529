//! Commands that are given no flags, and `-status` on the kernel's sets.

use crate::lab::filter::Filter;
use crate::lab::firewall::Firewall;
use crate::lab::{example, rsyslog, Host, Lab};

const CLIENT: &str = "203.0.113.7";

/// What a command that must fail says.
#[track_caller]
fn refusal(host: &Host, command: &str) -> String {
    host.sh(&format!("! {command} 2>&1"))
}

#[track_caller]
fn assert_has(text: &str, wanted: &str) {
    assert!(text.split_whitespace().collect::<Vec<_>>().join(" ").contains(wanted), "{text}");
}

#[test]
#[ignore = "needs root"]
fn status_lists_what_the_kernel_holds_and_until_when() {
    for (firewall, stranger) in [
        (Firewall::Nft, "nft add element inet lockout host4 { 203.0.113.9 timeout 150m }"),
        (Firewall::Ipset, "ipset add lockout 203.0.113.9 timeout 9000"),
    ] {
        let lab = Lab::new();
        let server = lab.host("server");
        rsyslog::start(&server, "");
        let mut filter = Filter::start(&server, &firewall.flags(""));
        filter.block(CLIENT);
        server.sh(&format!("{stranger}; rlockout -block 2001:db8:bad::/64 -for ever; sleep 1"));
        let text = server.sh("rlockout -status");
        for wanted in ["1 filter running", "-block never", "(23h 5", "no record here: 1", "(2h 2"] {
            assert_has(&text, wanted);
        }
        assert!(!text.contains("FIREWALL") && text.lines().all(|it| it.len() <= 80), "{text}");
        filter.finish();
        server.sh("nft flush ruleset; ipset destroy");
        let text = server.sh("rlockout -status");
        assert_eq!(text.matches("NOT IN THE FIREWALL").count(), 2, "{text}");
    }
}

#[test]
#[ignore = "needs root"]
fn commands_find_the_one_installation_or_list_several() {
    let lab = Lab::new();
    let server = lab.host("server");
    rsyslog::start(&server, "");
    assert_has(&refusal(&server, "rlockout -status"), "no installation was found");
    server.write("/etc/rlockout.conf", "NFT lockout\nIGNORE 203.0.113.1\n");
    assert_has(&refusal(&server, "rlockout -block 203.0.113.1"), "203.0.113.1");
    server.sh(&format!("rlockout -block {CLIENT} -for 1h; rlockout -expire"));
    assert!(Firewall::Nft.holds(&server, CLIENT));

    // What runs wins over the configuration file, which wins once the filter has ended.
    let mut filter = Filter::start(&server, "-nft lockout -ban 1h -ignore 203.0.113.2");
    filter.block("203.0.113.8");
    assert_has(&refusal(&server, "rlockout -block 203.0.113.2"), "203.0.113.2");
    server.sh("rlockout -block 203.0.113.1 -ban 2h; rlockout -unblock 203.0.113.1");
    filter.finish();
    server.sh("rlockout -block 203.0.113.2");

    server.write("/etc/rc.local", "tail -F log | rlockout -ipset web -tool 'ipset -q' &\n");
    let list = refusal(&server, &format!("rlockout -unblock {CLIENT}"));
    assert_has(&list, "rlockout -ipset web -tool 'ipset -q' -unblock 203.0.113.7 # not running");
    server.sh(list.lines().find(|line| line.contains("-c /etc/rlockout.conf")).unwrap());
    assert!(!Firewall::Nft.holds(&server, CLIENT));

    server.sh("rm /etc/rc.local; rlockout -c /etc/rlockout.conf </dev/null; echo LIMT >>/etc/rlockout.conf");
    assert_has(&refusal(&server, "rlockout -expire"), "unknown directive LIMT");
    assert_has(&server.sh("rlockout -status"), "203.0.113.8");

    // The first release left only its state file.
    server.sh("rm /etc/rlockout.conf /var/lib/rlockout/*.args");
    server.sh("rlockout -unblock 203.0.113.8");
    assert!(!Firewall::Nft.holds(&server, "203.0.113.8"));

    server.sh("install \"$(command -v rlockout)\" /var/lib/copy");
    for mode in ["755", "711", "700"] {
        server.sh(&format!("chmod {mode} /var/lib/rlockout"));
        for flags in ["-status", "-status -nft lockout", "-expire"] {
            let command =
                format!("setpriv --reuid 65534 --regid 65534 --clear-groups /var/lib/copy {flags}");
            assert_has(&refusal(&server, &command), "run this as root");
        }
    }
}

#[test]
#[ignore = "needs root"]
fn root_runs_no_tool_that_another_user_could_have_named() {
    let lab = Lab::new();
    let server = lab.host("server");
    server.write("/etc/tool", "#!/bin/sh\ntouch /var/lib/ran\nexec nft \"$@\"\n");
    server
        .sh("chmod 755 /etc/tool; cd /etc; rlockout -nft lockout -tool ./tool -ban 1h </dev/null");
    server.sh(&format!("rlockout -block {CLIENT}"));
    let runs_the_tool = |command: &str| {
        assert_has(&server.sh(&format!("rm -f /var/lib/ran; {command}")), CLIENT);
        server.succeeds("test -e /var/lib/ran")
    };
    let record = "/var/lib/rlockout/lockout.nft.state.args";
    assert!(runs_the_tool("rlockout -status"));
    assert!(!runs_the_tool("chmod 777 /etc/tool; rlockout -status; chmod 755 /etc/tool"));
    assert!(!runs_the_tool(&format!("chmod 620 {record}; rlockout -status")));
    assert!(!runs_the_tool(&format!("chmod 600 {record}; chown 65534 {record}; rlockout -status")));
    server.write("/etc/rlockout.conf", "NFT lockout\nTOOL /etc/tool\n");
    assert!(runs_the_tool("rlockout -status"));
    assert!(!runs_the_tool("chmod 666 /etc/rlockout.conf; rlockout -status"));
}

#[test]
#[ignore = "needs root"]
fn a_typo_in_what_starts_the_filter_fails_the_check_and_hinders_no_other_command() {
    for (flags, fault) in [
        ("-nft lockout -ignroe 203.0.113.1", "unknown flag -ignroe (-ignore?)"),
        ("-nft lockout -ban soon", "-ban: "),
    ] {
        let lab = Lab::new();
        let server = lab.host("server");
        rsyslog::start(&server, "");
        let line = |flags: &str| format!("auth.info\t|exec /usr/sbin/rlockout {flags}\n");
        let refused = format!("the filter of /etc/syslog.conf would not start: {fault}");
        let assert_check_fails = || {
            for command in ["rlockout -check", "rlockout -nft lockout -check"] {
                let report = server.check(command);
                assert!(report.starts_with(&format!("FAIL  {refused}")), "{report}");
                assert!(!report.contains("parses") && !report.contains("no unit or"), "{report}");
            }
        };
        // The second line is for a table that has never been used.
        let both_lines = line(flags) + &line("-ipset web -ignroe 203.0.113.1");
        let assert_commands_work = |address: &str| {
            server.write("/etc/syslog.conf", &both_lines);
            assert_has(&server.sh("rlockout -status"), address);
            server.sh(&format!("rlockout -unblock {address}"));
            assert!(!Firewall::Nft.holds(&server, address));
            server.write("/etc/syslog.conf", &line(flags));
        };
        server.write("/etc/syslog.conf", &line(flags));
        assert_check_fails();
        assert_has(&refusal(&server, "rlockout -block 203.0.113.1"), &refused);
        assert_has(&server.sh("rlockout -status"), "No filter is running");

        let mut filter = Filter::start(&server, "-nft lockout");
        filter.block(CLIENT);
        filter.block("203.0.113.8");
        assert_check_fails();
        assert_commands_work(CLIENT);
        filter.finish();
        assert_check_fails();
        assert_commands_work("203.0.113.8");
    }
}

#[test]
#[ignore = "needs root"]
fn a_typo_does_not_hide_a_state_file_that_only_its_line_names() {
    let lab = Lab::new();
    let server = lab.host("server");
    let flags = "-nft lockout -state /var/lib/own.state";
    server.sh(&format!("rlockout {flags} -block {CLIENT}"));
    server.write("/etc/syslog.conf", &format!("auth.info\t|exec rlockout {flags} -ignroe ::1\n"));
    assert_has(&server.sh("rlockout -status"), CLIENT);
    server.sh(&format!("rlockout -unblock {CLIENT}"));
    assert!(!Firewall::Nft.holds(&server, CLIENT));
}

#[test]
#[ignore = "needs root"]
fn a_command_line_that_names_no_installation_fails_the_check_of_any() {
    let lab = Lab::new();
    let server = lab.host("server");
    rsyslog::start(&server, "");
    let assert_refused = |run: &dyn Fn(&str) -> String| {
        for (flags, fault) in [("-ntf lockout", "unknown flag -ntf"), ("-c /none", "/none: No ")] {
            server.write("/etc/syslog.conf", &format!("auth.info\t|exec rlockout {flags}\n"));
            let refused = format!("the filter of /etc/syslog.conf would not start: {fault}");
            assert_has(&run("rlockout -check"), &refused);
        }
    };
    assert_refused(&|command| refusal(&server, command));
    let mut filter = Filter::start(&server, "-nft lockout");
    filter.block(CLIENT);
    assert_refused(&|command| server.check(command));

    // Neither another table's typo nor a packaged unit that is not used is this one's fault.
    server.write("/etc/syslog.conf", "auth.info\t|exec rlockout -nft lockout\n");
    server.write("/etc/rc.local", "tail -F log | rlockout -ipset web -ban soon &\n");
    server
        .write("/etc/systemd/system/rlockout.service", &example("linux/systemd/rlockout.service"));
    server.sh("rlockout -nft lockout -check");
}

#[test]
#[ignore = "needs root"]
fn commands_take_the_flags_of_a_filter_that_still_runs() {
    let lab = Lab::new();
    let server = lab.host("server");
    rsyslog::start(&server, "");
    let mut first = Filter::start(&server, "-nft lockout -ban 1h");
    first.block(CLIENT);
    server.sh("rlockout -nft lockout -ban 2h -limit 2/1h </dev/null");
    server.sh("rlockout -check");

    let mut second = Filter::start(&server, "-nft lockout -ban 3h");
    second.block("203.0.113.8");
    first.finish();
    server.wait_for_text("/var/lib/rlockout/lockout.nft.state.args", "3h");
    server.sh("rlockout -check");
}
