//! Filters that share a state file: each judges its own lines, and none undoes another's work.

use crate::common::filter::EX_UNAVAILABLE;
use crate::common::setup::{Running, Setup, CLIENT, OTHER};
use crate::common::sshd_log::{attacks, login, wrong_passwords, wrong_passwords_for};
use crate::common::state_file::{DAY, HOUR, WEEK};
use std::fs;

/// Ends them in the order given.
#[track_caller]
fn finish<const N: usize>(filters: [Running; N]) {
    assert_eq!(filters.map(Running::finish), [0; N]);
}

#[test]
fn a_failure_restarts_a_ban_for_its_own_length_whichever_filter_reads_it() {
    for flags in ["-ban 1h", "-ban 4w", ""] {
        let setup = Setup::new("");
        let (mut first, mut second) = (setup.join("-ban 1w"), setup.join(flags));
        first.feed(&attacks(&[CLIENT, OTHER]));
        setup.wait_for_table(&[CLIENT, OTHER]);
        second.feed(&attacks(&[CLIENT, OTHER]));
        finish([second, first]);

        setup.pass_time(DAY);
        let (first, mut second) = (setup.join("-ban 1w"), setup.join(flags));
        second.feed(&wrong_passwords(OTHER, 1));
        finish([second, first]);
        assert_eq!(setup.log.blocked(), [CLIENT, OTHER], "{flags}");
        setup.assert_ban_ends_in(CLIENT, WEEK - DAY);
        setup.assert_ban_ends_in(OTHER, DAY - HOUR / 6);
    }
}

#[test]
fn a_ban_does_not_shorten_a_block_without_a_ban_time() {
    let setup = Setup::new("");
    let (mut first, mut second) = (setup.join(""), setup.join("-ban 1h"));
    setup.feed(&mut first, &attacks(&[CLIENT]));
    second.feed(&attacks(&[CLIENT]));
    finish([second, first]);
    setup.pass_time(DAY - HOUR);
    setup.filter("");
    assert_eq!(setup.table(), [CLIENT]);
}

#[test]
fn an_address_that_any_of_three_ignores_is_blocked_by_none() {
    let setup = Setup::new("");
    let ignored = ["203.0.113.1", "203.0.113.2", "203.0.113.3"];
    let mut filters = ignored.map(|address| setup.join(&format!("-ignore {address}")));
    for filter in &mut filters {
        setup.feed(filter, &attacks(&ignored));
    }
    filters[2].feed(&attacks(&[CLIENT]));
    setup.log.wait_for("blocked 203.0.113.5");
    assert_eq!(setup.table(), [CLIENT]);
    assert_eq!(setup.firewall.sorted("stdin"), [CLIENT]);
}

#[test]
fn an_ignore_list_ends_with_its_filter() {
    let setup = Setup::new("");
    let (mut first, second) = (setup.join(""), setup.join("-ignore 203.0.113.5"));
    second.kill();
    setup.wait_for_number("running", 1);
    first.feed(&attacks(&[CLIENT]));
    finish([first]);
    assert_eq!(setup.table(), [CLIENT]);
}

#[test]
fn a_network_is_not_blocked_around_an_address_that_another_filter_ignores() {
    let setup = Setup::new("");
    let (first, mut second) = (setup.join("-ignore 203.0.113.6"), setup.join("-prefix4 24"));
    second.feed(&attacks(&[CLIENT, "198.51.100.7"]));
    finish([second, first]);
    assert_eq!(setup.table(), ["198.51.100.0/24", CLIENT]);
}

#[test]
fn a_login_after_a_restart_forgives_what_either_counted() {
    let setup = Setup::new("");
    let (mut first, mut second) = (setup.start(), setup.start());
    setup.wait_for_number("running", 2);
    first.feed(&wrong_passwords_for("alice", CLIENT, 4));
    second.feed(&wrong_passwords_for("alice", OTHER, 4));
    finish([first, second]);
    setup.filter(&[CLIENT, OTHER].map(|it| login("alice", it) + &wrong_passwords(it, 4)).concat());
    assert_eq!(setup.status().number("forgiven"), 8);
    assert!(setup.table().is_empty());
}

#[test]
fn an_unblock_is_counted_and_announced_once() {
    let setup = Setup::new("-ban 1h");
    setup.filter(&attacks(&[CLIENT]));
    let filters = [setup.join(""), setup.join("")];
    setup.run_command("-unblock 203.0.113.5");
    finish(filters);
    assert_eq!(setup.status().number("unblocks"), 1);
    assert_eq!(setup.messages_with("unblocked"), 1);
}

#[test]
fn each_filters_limit_and_ladder_judge_its_own_lines_against_all_failures() {
    let setup = Setup::new("");
    let mut first = setup.join("-limit 3/1h -ban 1h");
    let mut second = setup.join("-limit 7/1h -ban 1d,1w");
    setup.feed(&mut first, &wrong_passwords(CLIENT, 2));
    setup.feed(&mut second, &(wrong_passwords(CLIENT, 4) + &wrong_passwords(OTHER, 2)));
    assert_eq!(setup.status().blocked(), []);
    setup.feed(&mut first, &wrong_passwords(OTHER, 1));
    second.feed(&wrong_passwords(CLIENT, 1));
    finish([second, first]);
    assert_eq!(setup.status().blocked(), [(CLIENT.into(), Some(DAY)), (OTHER.into(), Some(HOUR))]);
}

#[test]
fn a_short_window_does_not_drop_the_failures_that_a_longer_one_needs() {
    let setup = Setup::new("");
    let (mut first, mut second) = (setup.join("-limit 5/1"), setup.join("-limit 5/1h"));
    setup.feed(&mut second, &wrong_passwords(CLIENT, 3));
    std::thread::sleep(std::time::Duration::from_millis(1500));
    setup.feed(&mut first, &wrong_passwords(CLIENT, 1));
    second.feed(&wrong_passwords(CLIENT, 1));
    finish([second, first]);
    assert_eq!(setup.table(), [CLIENT]);
}

#[test]
fn the_second_reads_services_that_the_owner_does_not() {
    let setup = Setup::new("");
    let (first, mut second) = (setup.join(""), setup.join("-service rlockout"));
    second
        .feed("Mar  5 01:02:03 collector rlockout[7]: blocked 203.0.113.5 for 3600 seconds by x\n");
    finish([second, first]);
    assert_eq!(setup.status().blocked(), [(CLIENT.into(), Some(HOUR))]);
}

#[test]
fn only_the_lines_of_a_verbose_filter_are_logged() {
    for (flags, logged) in [(["-v", ""], CLIENT), (["", "-v"], OTHER)] {
        let setup = Setup::new("");
        let [mut first, mut second] = flags.map(|flags| setup.join(flags));
        first.feed(&wrong_passwords(CLIENT, 1));
        second.feed(&wrong_passwords(OTHER, 1));
        finish([second, first]);
        assert_eq!(setup.messages_with("counted"), 1);
        assert_eq!(setup.messages_with(&format!("counted 1 failure of {logged} ")), 1);
    }
}

#[test]
fn each_filters_log_file_tells_of_its_own_lines() {
    let setup = Setup::new("-v -limit 2/1h -ban 1h");
    let [mut first, mut second] = ["first", "second"].map(|name| {
        let configuration = setup.scratch.path(&format!("{name}.conf"));
        let text = format!("LOG \"{}\"\n", setup.scratch.path(name).display());
        fs::write(&configuration, text).unwrap();
        setup.join(&format!("-c {}", configuration.display()))
    });
    first.feed(&wrong_passwords(CLIENT, 2));
    second.feed(&wrong_passwords(OTHER, 2));
    finish([second, first]);
    for (name, address) in [("first", CLIENT), ("second", OTHER)] {
        let log = setup.scratch.lines(name);
        assert_eq!(
            log.iter().map(|line| &line[16..]).collect::<Vec<_>>(),
            [
                format!("Added {address} to pending (matched sshd.password)"),
                format!("Pending {address} (matched sshd.password)"),
                format!("Moved {address} to blocked (matched sshd.password)"),
            ]
        );
    }
}

#[test]
fn the_second_exits_only_once_its_lines_are_saved_and_its_blocks_applied() {
    let setup = Setup::new("");
    let first = setup.join("");
    setup.filter(&(attacks(&[CLIENT]) + &wrong_passwords(OTHER, 4)));
    first.kill();
    assert_eq!(setup.table(), [CLIENT]);
    assert_eq!(setup.status().number("failures"), 9);
}

#[test]
fn the_second_exits_with_a_complaint_if_its_block_is_refused() {
    let setup = Setup::new("");
    let _first = setup.join("");
    setup.firewall.write("refuse", "203.0.113.5\n");
    let mut second = setup.start();
    second.feed(&attacks(&[CLIENT]));
    assert_eq!(second.finish(), EX_UNAVAILABLE);
    setup.firewall.remove("refuse");
    setup.wait_for_table(&[CLIENT]);
}
