//! `-status` against what the firewall really holds.

use crate::common::setup::{Setup, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, wrong_passwords};
use crate::common::state_file::MINUTE;
use std::os::unix::fs::PermissionsExt;

fn words(setup: &Setup) -> String {
    let text = setup.run_command("-status");
    assert!(text.lines().all(|line| line.len() <= 80), "{text}");
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn missing_blocks_are_marked_and_unrecorded_entries_are_listed() {
    for setup in Setup::on_each_firewall("-ban 1h") {
        setup.filter(&attacks(&[CLIENT]));
        assert!(setup.status().is_applied() && !words(&setup).contains("FIREWALL"));
        setup.write_table(&[OTHER]);
        let text = words(&setup);
        let wanted = "left) NOT IN THE FIREWALL Also in the firewall, with no record here: 1 \
            ADDRESS UNTIL 203.0.113.6 only cron ends it";
        assert!(text.contains(wanted), "{text}");
        let status = setup.status();
        assert!(!status.is_applied());
        assert!(status.0.contains(r#"{"address": "203.0.113.6", "until": null}"#));
        let metrics = setup.run_command("-status -prometheus");
        assert!(metrics.contains("\nrlockout_missing 1\n") && metrics.ends_with("unrecorded 1\n"));
    }
}

#[test]
fn a_block_without_an_end_says_why() {
    let setup = Setup::new("");
    setup.filter(&attacks(&[CLIENT]));
    setup.run_command("-block 203.0.113.6 -for ever");
    let text = words(&setup);
    assert!(text.contains("-block never") && text.contains("password only cron ends it"), "{text}");
    let json = setup.status().0;
    assert_eq!(json.matches(r#""until": null, "ban_seconds": null"#).count(), 2, "{json}");
    assert_eq!(json.matches(r#""for_ever": true"#).count(), 1);
}

#[test]
fn the_ledger_is_shown_when_the_firewall_cannot_be_asked() {
    let setup = Setup::new("-ban 1h");
    setup.filter(&attacks(&[CLIENT]));
    let mut command = std::process::Command::new(crate::common::RLOCKOUT);
    let tool = setup.scratch.path("no-program");
    std::fs::write(&tool, "").unwrap();
    std::fs::set_permissions(&tool, PermissionsExt::from_mode(0o600)).unwrap();
    command.args(["-status", "-pf", "lockout", "-tool"]).arg(tool).arg("-state").arg(setup.state());
    let text = String::from_utf8(command.output().unwrap().stdout).unwrap();
    assert!(text.contains("the firewall cannot be asked") && text.contains(CLIENT), "{text}");
    assert!(!text.contains("FIREWALL"), "{text}");
}

#[test]
fn pending_addresses_are_judged_as_the_running_filter_judges_them() {
    let mut setup = Setup::new("-limit 9/1d");
    setup.filter(&(wrong_passwords(CLIENT, 7) + &wrong_passwords(OTHER, 2)));
    setup.pass_time(120 * MINUTE);
    setup.flags.clear();
    let filter = setup.join("-limit 9/1d -ignore 203.0.113.6");
    let text = words(&setup);
    assert!(text.contains("Pending: 1 ADDRESS FAILURES RULE UNTIL 203.0.113.5 7 "), "{text}");
    assert_eq!(filter.finish(), 0);
}

/// What a command prints if this script stands in for nft.
fn with_nft(script: &str, flags: &str) -> String {
    let scratch = crate::common::scratch::Scratch::new();
    let nft = scratch.path("nft");
    std::fs::write(&nft, script).unwrap();
    std::fs::set_permissions(&nft, PermissionsExt::from_mode(0o600)).unwrap();
    let mut command = std::process::Command::new(crate::common::RLOCKOUT);
    command.args([flags, "-nft", "lockout", "-tool", &format!("sh {}", nft.display()), "-state"]);
    let text = String::from_utf8(command.arg(scratch.path("state")).output().unwrap().stdout);
    text.unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn an_nft_listing_that_never_ends_is_given_up() {
    let text = with_nft("exec sleep 600", "-status");
    assert!(text.contains("no listing in 3 seconds, as when the table is large"), "{text}");
}

#[test]
fn a_crash_of_nft_gets_its_known_cause() {
    for flags in ["-status", "-check"] {
        let text = with_nft("ulimit -c 0; echo table inet lockout; kill -SEGV $$", flags);
        assert!(text.contains("SIGSEGV") && text.contains("install a newer nft"), "{text}");
    }
}
