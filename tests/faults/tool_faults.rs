//! A firewall tool that is missing, hangs or fails.

use crate::common::process::run;
use crate::common::setup::{Running, Setup, CLIENT};
use crate::common::sshd_log::{attacks, many_addresses};
use crate::common::stand_in::StandIn;
use crate::common::state_file::bans_of_a_day;
use crate::common::wait::wait_until;
use std::fs::{self, File};
use std::process::Command;
use std::time::Duration;

/// Each offender must reach the table and be announced once, with no further input.
#[track_caller]
fn recovers(setup: &Setup, filter: Running, mut offenders: Vec<String>) {
    offenders.sort();
    wait_until("every block", || setup.log.blocked().len() >= offenders.len());
    setup.firewall.wait_until_reaped();
    assert_eq!(filter.finish(), 0);
    assert_eq!(setup.table(), offenders);
    assert_eq!(setup.log.blocked(), offenders);
}

#[test]
fn a_missing_tool_is_used_once_it_is_installed() {
    let setup = Setup::new("-ban 1h");
    let elsewhere = setup.scratch.path("pfctl");
    fs::rename(setup.firewall.path(), &elsewhere).unwrap();
    let mut filter = setup.start();
    filter.feed(&attacks(&many_addresses(0..3)));
    setup.log.wait_for("pfctl is not installed; install it");
    assert!(setup.log.blocked().is_empty());
    fs::rename(&elsewhere, setup.firewall.path()).unwrap();
    recovers(&setup, filter, many_addresses(0..3));
}

#[test]
#[ignore = "waits for the tool's deadline"]
fn a_hung_tool_is_killed_with_its_children() {
    let setup = Setup::new("-ban 1h");
    let lifeline = setup.firewall.path().with_file_name("lifeline");
    run(Command::new("mkfifo").arg(&lifeline));
    setup.firewall.hold();
    let child = std::thread::spawn(move || {
        let mut pipe = File::open(&lifeline).unwrap();
        fs::remove_file(&lifeline).unwrap();
        std::io::copy(&mut pipe, &mut std::io::sink()).unwrap();
    });
    let mut filter = setup.start();
    filter.feed(&attacks(&[CLIENT]));
    setup.firewall.wait_until_held();
    filter.feed(&attacks(&["203.0.113.6"]));

    setup.log.wait_for("cannot block 203.0.113.5: pfctl: no answer in 10 seconds");
    wait_until("the tool's child to end", || child.is_finished());
    child.join().unwrap();
    assert!(setup.log.blocked().is_empty());
    setup.firewall.release();
    recovers(&setup, filter, vec![CLIENT.into(), "203.0.113.6".into()]);
}

#[test]
#[ignore = "takes over a minute"]
fn no_block_is_lost_in_a_minute_of_refusals() {
    let setup = Setup::new("-ban 1h");
    setup.firewall.write("down", "/dev/pf: Device busy");
    let mut filter = setup.start();
    let offenders = many_addresses(0..62);
    for offender in &offenders {
        filter.feed(&attacks(&[offender]));
        std::thread::sleep(Duration::from_secs(1));
    }
    // Once a minute.
    wait_until("a second complaint", || setup.messages_with("cannot block") >= 2);
    assert_eq!(setup.messages_with("cannot block"), 2);
    assert!(setup.log.blocked().is_empty());
    setup.firewall.remove("down");
    recovers(&setup, filter, offenders);
}

#[test]
#[ignore = "waits for the tool's deadline"]
fn a_batch_that_times_out_is_split() {
    let setup = Setup::new("-ban 1d");
    setup.write_state(bans_of_a_day(&many_addresses(0..8)));
    setup.firewall.write("largest-batch", "4");
    let filter = setup.start();
    wait_until("every ban", || setup.table() == many_addresses(0..8));
    assert_eq!(filter.finish(), 0);
}

#[test]
fn a_new_block_does_not_wait_for_old_ones_to_be_restored() {
    const BANS: usize = 5000;
    let setup = Setup::on(StandIn::npf(), ["-npf", "lockout"], "-ban 1d");
    setup.write_state(bans_of_a_day(&many_addresses(0..BANS as u32)));
    setup.empty_the_table();
    setup.firewall.hold();
    let mut filter = setup.start();
    setup.firewall.wait_until_held();
    setup.feed(&mut filter, &attacks(&[CLIENT]));
    setup.firewall.release();
    setup.log.wait_for("blocked 203.0.113.5");
    let place = setup.firewall.calls().iter().position(|call| call.ends_with(CLIENT)).unwrap();
    assert!(place < BANS / 20, "it came after {place} other calls");
}
