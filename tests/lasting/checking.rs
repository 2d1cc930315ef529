//! `-check`, and the same checks when the filter starts.

use crate::common::filter::Filter;
use crate::common::site::Site;
use crate::common::stand_in::StandIn;

/// The exit status, and the lines that are not `ok`. With -spare, whether this machine has tcpdrop
/// does not matter.
fn check(site: &Site, ssh_connection: &str) -> (i32, Vec<String>) {
    let output =
        site.command("-check -spare").env("SSH_CONNECTION", ssh_connection).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(text.starts_with("ok    the configuration parses"), "{text}");
    (
        output.status.code().unwrap(),
        text.lines().filter(|line| !line.starts_with("ok")).map(String::from).collect(),
    )
}

fn sound_site(flags: &str) -> Site {
    let site = Site::new(flags);
    site.empty_the_table();
    site
}

#[test]
fn a_sound_installation_passes_and_nothing_is_changed() {
    let site = sound_site("-ban 1d -ignore 203.0.113.0/24");
    assert_eq!(check(&site, "203.0.113.4 40001 198.51.100.1 22"), (0, Vec::new()));
    assert!(site.firewall.add_calls() == 0 && site.log.messages().is_empty());
    assert!(!site.scratch.path("folder").exists());
}

#[test]
fn each_fault_fails_with_its_fix() {
    let fails_with = |site: &Site, fix: &str| {
        let (status, faults) = check(site, "");
        assert!(
            status == 69
                && faults.len() == 1
                && faults[0].starts_with("FAIL")
                && faults[0].contains(fix),
            "{faults:?}"
        );
    };
    fails_with(&Site::new("-ban 1d"), "table <lockout> persist");
    for (file, text, fix) in
        [("disabled", "", "pfctl -e"), ("down", "/dev/pf: Permission denied", "needs root")]
    {
        let site = sound_site("-ban 1d");
        site.firewall.lay(file, text);
        fails_with(&site, fix);
    }
    let site = sound_site("-ban 1d");
    site.lay_state("rlockout state 9\n");
    fails_with(&site, "newer rlockout");
    let site = sound_site("-ban 1d");
    std::fs::write(site.scratch.path("folder"), "").unwrap();
    fails_with(&site, "is not writable");
}

#[test]
fn an_own_address_that_can_be_blocked_is_a_warning() {
    let warning = "warn  your own address can be blocked; add -ignore 2001:db8::4".to_owned();
    assert_eq!(
        check(&sound_site("-ban 1d"), "2001:db8::4 40001 2001:db8:1::1 22"),
        (0, vec![warning])
    );
}

#[test]
fn the_filter_warns_at_start_of_a_table_that_no_rule_uses() {
    for (firewall, flag) in [(StandIn::pf(), "-pf"), (StandIn::npf(), "-npf")] {
        for (table, warnings) in [("lockout", 0), ("lockuot", 1)] {
            firewall.create_table(table, &[]);
            let mut filter = Filter::start(&firewall, &format!("{flag} {table}"));
            assert_eq!(filter.finish(), 0);
            let messages = filter.log.messages();
            assert_eq!(messages.len(), warnings, "{messages:?}");
            for message in messages {
                assert!(
                    message.text.starts_with("not protecting: no rule blocks <lockuot>"),
                    "{message:?}"
                );
                assert_eq!(message.priority, libc::LOG_DAEMON | libc::LOG_WARNING);
            }
        }
    }
}

#[test]
fn the_filter_warns_once_of_lines_without_headers() {
    let site = sound_site("");
    site.filter(&"Failed password for root from 203.0.113.5 port 1 ssh2\n".repeat(20_000));
    assert_eq!(site.messages_with("no line has a syslog header"), 1);
}
