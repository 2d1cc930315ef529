//! `-check` on BSD rules that a stand-in lists. Those that depend on the host's interfaces are in
//! `rulesets`.

use crate::common::setup::Setup;
use crate::common::stand_in::StandIn;
use std::process::Stdio;

const BLOCK: &str = "block drop in quick proto tcp from <lockout> to any port = ssh\n";
const PASS: &str = "proto tcp from any to any port = ssh flags S/SA keep state\n";
const PASS_OTHERS: &str =
    "pass in proto tcp from ! <lockout> to any port = ssh flags S/SA keep state\n";

/// The rows of `-check`.
fn check(setup: &Setup, files: &[(&str, &str)]) -> String {
    setup.empty_the_table();
    files.iter().for_each(|(name, text)| setup.firewall.write(name, text));
    let output = setup.command("-check").stdin(Stdio::null()).output().unwrap();
    String::from_utf8(output.stdout).unwrap()
}

fn check_pf(files: &[(&str, &str)]) -> String {
    check(&Setup::new(""), files)
}

#[track_caller]
fn assert_row(report: &str, grade: &str, words: &str) {
    let is_it = |row: &str| row.starts_with(grade) && row.contains(words);
    assert!(report.lines().any(is_it), "no {grade} with {words}:\n{report}");
}

fn in_anchor(name: &str) -> [String; 2] {
    [format!("anchor \"{name}\" all\n"), format!("anchor \"{name}\" all {{\n  {BLOCK}}}\n")]
}

#[test]
fn pf_rules_that_kept_the_client_out_pass() {
    let [anchor, contents] = in_anchor("ssh");
    let wildcard = format!("anchor \"local/*\" all {{\n{contents}}}\n");
    for (rules, all_rules) in [
        (BLOCK, BLOCK),
        (&anchor, &contents),
        ("anchor \"local/*\" all\n", &wildcard),
        (&format!("anchor all {{\n  {BLOCK}}}\n"), &format!("anchor all {{\n  {BLOCK}}}\n")),
    ] {
        let report = check_pf(&[("rules", rules), ("all-rules", all_rules)]);
        assert_row(&report, "ok", "a rule blocks <lockout>");
        assert!(!report.contains("no rule") && !report.contains("whether a rule"), "{report}");
    }
}

#[test]
fn pf_rules_that_let_the_client_in_fail_with_a_rule_that_spares_open_sessions() {
    for rules in [
        "pass all flags S/SA keep state\n",
        &BLOCK.replace("lockout", "lockuot"),
        &format!("{}pass in {PASS}", BLOCK.replace("quick ", "")),
        &format!("pass in quick {PASS}{BLOCK}"),
        "block drop out quick from <lockout> to any\n",
        "block drop in quick proto udp from <lockout> to any\n",
        PASS_OTHERS,
    ] {
        let report = check_pf(&[("rules", rules)]);
        assert_row(&report, "FAIL", "block in quick proto tcp from <lockout> to any port");
        assert_eq!(report.contains("port 22 flags S/SA"), !cfg!(target_os = "dragonfly"));
        assert!(!report.contains("a rule blocks") && !report.contains("rules cover"), "{report}");
    }
}

#[test]
fn a_rule_for_one_family_does_not_cover_the_other() {
    let report = check_pf(&[("rules", &BLOCK.replace("quick", "quick inet"))]);
    assert_row(&report, "ok", "rules cover IPv4");
    assert_row(&report, "", "no rule covers IPv6");
}

#[test]
fn an_anchors_own_table_is_not_the_one_that_is_filled() {
    let [anchor, contents] = in_anchor("ssh4");
    let files = [("rules", &*anchor), ("all-rules", &contents), ("tables-of.ssh4", "lockout\n")];
    assert_row(&check_pf(&files), "FAIL", "the anchor ssh4 has its own <lockout>");
}

#[test]
fn a_rule_that_would_freeze_open_sessions_is_warned_of() {
    assert_row(&check_pf(&[("rules", BLOCK)]), "warn", "a block freezes open sessions");
    for rules in [BLOCK.replace('\n', " flags S/SA\n"), format!("{BLOCK}pass in {PASS}")] {
        assert!(!check_pf(&[("rules", &rules)]).contains("freezes"), "{rules}");
    }
}

#[test]
fn a_const_table_fails() {
    assert_row(&check_pf(&[("const.lockout", "")]), "FAIL", "the table <lockout> is const");
}

#[test]
fn a_pf_at_its_limit_fails_and_the_trial_adds_nothing() {
    assert_row(&check_pf(&[("full", "")]), "FAIL", "raise `set limit table-entries`");
    let setup = Setup::new("");
    assert!(!check(&setup, &[]).contains("takes no new entry") && setup.table().is_empty());
}

#[test]
fn skipping_every_interface_fails() {
    assert_row(&check_pf(&[("skipped", "all\n")]), "FAIL", "`all (skip)` lets it in");
}

#[test]
fn a_negated_entry_fails_unless_it_is_ignored_or_wider_than_a_block() {
    for (entry, flags, is_a_fault) in [
        ("!203.0.113.7", "", true),
        ("!2001:db8:7::7", "", true),
        ("!203.0.113.0/24", "-prefix4 24", true),
        ("!203.0.113.0/24", "", false),
        ("!203.0.113.7", "-ignore 203.0.113.7", false),
    ] {
        let report = check(&Setup::new(flags), &[("negated", &format!("{entry}\n"))]);
        let row = format!("FAIL  the table's entry {entry} lets that in");
        assert_eq!(report.contains(&row), is_a_fault, "{flags}: {report}");
    }
}

#[test]
fn dragonflys_wildcard_anchors_are_listed_one_by_one() {
    let report = check_pf(&[
        ("rules", &format!("anchor \"svc/*\" all\n{BLOCK}")),
        ("all-rules", &format!("anchor \"*\" all {{\n}}\n{BLOCK}")),
        ("anchors", "  other\n  svc\n  svc/one\n"),
        ("rules-of.svc.one", &format!("pass in quick {PASS}")),
    ]);
    assert_row(&report, "FAIL", "keep state` lets it in");
}

#[test]
fn a_starting_filter_warns_of_a_state_that_a_stray_packet_can_make() {
    let setup = Setup::new("");
    setup.empty_the_table();
    let pass = "pass all flags any keep state (pickups, sloppy)\n";
    setup.firewall.write("rules", &(BLOCK.replace('\n', " flags S/SA\n") + pass));
    setup.filter("");
    assert_eq!(setup.messages_with("write the table's rule without flags"), 1);
}

#[test]
fn a_start_runs_pfctl_twice_and_still_finds_that_pf_is_off() {
    let setup = Setup::new("");
    setup.empty_the_table();
    setup.firewall.write("disabled", "");
    setup.filter("");
    assert_eq!(setup.firewall.calls().len(), 2, "{:?}", setup.firewall.calls());
    assert_eq!(setup.messages_with("not protecting: pf is off"), 1);

    // One more run compares the table with the ledger and with what is ignored.
    setup.filter(&crate::common::sshd_log::attacks(&["203.0.113.5"]));
    setup.firewall.write("calls", "");
    assert_eq!(setup.start_with("-ignore 203.0.113.9").finish(), 0);
    assert_eq!(setup.firewall.calls().len(), 3, "{:?}", setup.firewall.calls());
}

#[test]
fn a_fault_that_the_filter_has_found_too_is_told_once_in_its_words() {
    let setup = Setup::new("");
    setup.empty_the_table();
    setup.firewall.write("disabled", "");
    let _filter = setup.join("");
    let logged = setup.log.wait_for("pf is off").text;
    let report = check(&setup, &[]);
    assert_row(&report, "FAIL", &logged);
    assert_eq!(report.matches("pf is off").count(), 1, "{report}");
    setup.firewall.remove("disabled");
    assert!(!check(&setup, &[]).contains("pf is off"));
}

#[test]
fn ipfw_can_be_off_for_one_family() {
    let setup = Setup::on(StandIn::freebsd_ipfw(), ["-ipfwtbl", "lockout"], "");
    let report = check(&setup, &[("sysctl.net.inet6.ip6.fw.enable", "0\n")]);
    assert_row(&report, "ok", "rules cover IPv4");
    assert_row(&report, "", "no rule covers IPv6");
}

#[test]
fn sources_that_an_earlier_rule_lets_in_are_named() {
    let report = check_pf(&[("rules", &format!("pass in quick from <office> to any\n{BLOCK}"))]);
    assert_row(&report, "ok", "rules cover IPv4");
    assert_row(&report, "warn", "another rule lets in <office>, blocked or not");
}

#[test]
fn ipfw_has_several_spellings_and_the_first_match_decides() {
    let check = |rules: &str| {
        let setup = Setup::on(StandIn::freebsd_ipfw(), ["-ipfwtbl", "lockout"], "");
        check(&setup, &[("no-rules", ""), ("rules", rules)])
    };
    for rule in ["from any to me 22 lookup src-ip lockout", "from table(lockout,0) to me 22"] {
        assert_row(&check(&format!("50 deny tcp {rule}\n")), "ok", "rules cover IPv4");
        let report = check(&format!("30 allow ip from any to any\n50 deny tcp {rule}\n"));
        assert_row(&report, "FAIL", "`00030 allow ip from any to any` lets it in; run ipfw add 29");
    }
}

#[test]
fn rules_of_a_number_come_too_late_after_one_that_allows() {
    let setup = Setup::on(StandIn::freebsd_ipfw(), ["-ipfw", "2200"], "");
    let report = check(&setup, &[("no-rules", ""), ("rules", "100 allow ip from any to any\n")]);
    assert_row(&report, "FAIL", "lets it in; give -ipfw 40");
}
