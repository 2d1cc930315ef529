//! The owner's list of what is wrong now, as `-check`, `-status`, the JSON, the metrics and the log
//! show it.

use crate::common::filter::EX_UNAVAILABLE;
use crate::common::setup::{Setup, CLIENT};
use crate::common::sshd_log::{attacks, many_addresses};
use crate::common::state_file::bans_of_a_day;
use crate::common::wait::wait_until;
use std::fs;

const RULE: &str = "block drop in quick proto tcp from <lockout> to any flags S/SA\n";

fn protecting() -> Setup {
    let setup = Setup::new("-ban 1h -spare");
    setup.firewall.write("rules", RULE);
    setup.empty_the_table();
    setup
}

fn check(setup: &Setup) -> (Option<i32>, String) {
    let output = setup.command("-check").output().unwrap();
    (output.status.code(), String::from_utf8(output.stdout).unwrap())
}

/// The fault's message is the one in the log that has these words.
#[track_caller]
fn assert_shown(setup: &Setup, kind: &str, words: &str) {
    let message = setup.log.wait_for(words).text;
    let (status, rows) = check(setup);
    assert_eq!(status, Some(EX_UNAVAILABLE));
    assert_eq!(rows.matches(&format!("FAIL  {message}\n")).count(), 1, "{message}\n{rows}");

    let without_spaces = |text: &str| String::from_iter(text.split_whitespace());
    let text = setup.run_command("-status");
    assert!(
        without_spaces(&text).contains(&without_spaces(&format!("FAULT: {message}"))),
        "{text}"
    );
    let json = setup.status().0;
    let start = format!(r#"{{"kind": "{kind}", "warning": false, "cause": ""#);
    let joined = json.replace(r#"", "fix": ""#, "; ");
    assert!(joined.contains(&format!("{start}{message}\"}}")), "{json}");
    let metrics = setup.run_command("-status -prometheus");
    assert!(metrics.contains(&format!("\nrlockout_fault{{kind=\"{kind}\"}} 1\n")), "{metrics}");
    assert!(metrics.contains("\nrlockout_faults 1\n"), "{metrics}");
}

#[track_caller]
fn assert_cleared(setup: &Setup, kind: &str) {
    wait_until("-check to pass", || check(setup).0 == Some(0));
    setup.log.wait_for(&format!("the fault \"{kind}\" has cleared"));
    assert!(!setup.run_command("-status").contains("FAULT"));
    assert!(setup.status().0.contains("\"faults\": []"));
    assert!(setup.run_command("-status -prometheus").contains("\nrlockout_faults 0\n"));
}

#[test]
fn a_table_that_refuses_blocks() {
    let setup = protecting();
    let mut filter = setup.join("");
    setup.firewall.write("full", "");
    filter.feed(&attacks(&[CLIENT]));
    assert_shown(&setup, "refused", "cannot block 203.0.113.5");
    setup.firewall.remove("full");
    assert_cleared(&setup, "refused");
    assert_eq!(setup.table(), [CLIENT]);
}

#[test]
fn a_state_that_cannot_be_saved() {
    let setup = protecting();
    fs::create_dir_all(setup.scratch.path("folder/state.new/in the way")).unwrap();
    let mut filter = setup.join("");
    filter.feed(&attacks(&[CLIENT]));
    assert_shown(&setup, "state", "cannot save the state");
    fs::remove_dir_all(setup.scratch.path("folder/state.new")).unwrap();
    assert_cleared(&setup, "state");
    setup.log.wait_for("folder/state: the state is being saved again");
    filter.kill();
    assert_eq!(setup.status().blocked(), [(CLIENT.into(), Some(3600))]);
}

#[test]
fn a_second_filters_source_that_has_ended() {
    let setup = protecting();
    setup.write_script("source", "[ -e mended ] || exit 3\nexec sleep 600");
    setup.configure("FOLLOW sshd COMMAND @source\n");
    let _owner = setup.join("");
    let _second = setup.join(&format!("-c {}", setup.scratch.path("conf").display()));
    setup.log.wait_for("its program has ended");
    setup.wait_for_status("FAULT: COMMAND");
    assert!(setup.run_command("-status -prometheus").contains("_fault{kind=\"source\"} 1\n"));
    assert_eq!(check(&setup).0, Some(EX_UNAVAILABLE));
    setup.append("mended", "");
    assert_cleared(&setup, "source");
}

#[test]
fn a_second_filter_that_is_suspended() {
    let setup = protecting();
    let (_owner, second) = (setup.join(""), setup.join(""));
    second.0.signal("STOP");
    assert_eq!(check(&setup).0, Some(EX_UNAVAILABLE));
    assert_shown(&setup, "filter", &format!("pid {} does not answer", second.0.pid()));
    second.0.signal("CONT");
    assert_cleared(&setup, "filter");
}

#[test]
#[ignore = "fills the ledger, which takes some seconds for each command"]
fn a_full_ledger() {
    let setup = protecting();
    let addresses = many_addresses(0..200_000);
    setup.write_state(bans_of_a_day(&addresses));
    setup.write_table(&Vec::from_iter(addresses.iter().map(String::as_str)));
    let refuses_a_block = || {
        let output = setup.command("-block 203.0.113.5").output().unwrap();
        assert_eq!(output.status.code(), Some(EX_UNAVAILABLE));
        assert!(String::from_utf8_lossy(&output.stderr).contains("200000 bans are live"));
        let (status, rows) = check(&setup);
        let is_the_row = |row: &str| row.starts_with("FAIL") && row.contains("200000 bans");
        assert!(status == Some(EX_UNAVAILABLE) && rows.lines().any(is_the_row), "{rows}");
    };
    refuses_a_block();
    let _filter = setup.join("");
    refuses_a_block();
}
