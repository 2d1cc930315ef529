//! `-status` for programs: JSON, and Prometheus's text format.
//!
//! Rule names were checked to hold only printable ASCII without quotes or backslashes, so neither
//! form has to escape them.

use super::status::Status;
use super::totals::Totals;
use crate::base::calendar::iso;
use crate::base::fault::Fault;
use crate::base::network::Network;
use crate::base::time::{whole_seconds, Millis, HOUR};
use crate::ledger::block::{Block, BlockState, FOR_EVER};
use crate::ledger::change::Pending;
use crate::ledger::trusted::Trust;
use std::collections::BTreeSet;
use std::fmt::Display;

fn counters(totals: &Totals) -> [(&'static str, u64, &'static str); 7] {
    [
        ("lines", totals.lines, "Log lines read."),
        ("forgiven", totals.forgiven, "Failures forgiven by a login."),
        ("blocks", totals.blocks, "Blocks that the firewall took."),
        ("unblocks", totals.unblocks, "Blocks that rlockout ended."),
        ("firewall_errors", totals.firewall_errors, "Refusals by the firewall."),
        ("evictions", totals.evictions, "Addresses whose counts were dropped for lack of room."),
        ("not_protecting", totals.not_protecting, "Connections that blocked addresses opened."),
    ]
}

fn enclosed(open: char, items: impl Iterator<Item = String>, close: char) -> String {
    let items: Vec<String> = items.map(|item| format!("\n    {item}")).collect();
    format!("{open}{}{}{close}", items.join(","), if items.is_empty() { "" } else { "\n  " })
}

fn array(items: impl Iterator<Item = String>) -> String {
    enclosed('[', items, ']')
}

fn counts_object(counts: impl Iterator<Item = (impl Display, u64)>) -> String {
    enclosed('{', counts.map(|(name, count)| format!("\"{name}\": {count}")), '}')
}

fn moment_json(moment: Option<Millis>) -> String {
    moment.map_or("null".to_owned(), |moment| format!("\"{}\"", iso(moment)))
}

fn blocked_json(status: &Status, (network, block): &(Network, Block)) -> String {
    let length = whole_seconds(block.length).to_string();
    let (until, seconds) = match block.state {
        BlockState::Untimed => (status.timeout_of(network), "null"),
        BlockState::Banned if block.is_for_ever() => (None, "null"),
        BlockState::Over if block.length == FOR_EVER => (Some(block.changed), "null"),
        BlockState::Banned => (Some(block.until), &*length),
        BlockState::Over => (Some(block.changed), &*length),
    };
    let (until, for_ever) = (moment_json(until), block.is_for_ever());
    let (rule, failures, since) = (block.rule, block.failures, iso(block.since));
    let in_firewall = status.is_in_firewall(network, block);
    format!(
        r#"{{"address": "{network}", "rule": "{rule}", "failures": {failures}, "since": "{since}", "until": {until}, "ban_seconds": {seconds}, "in_firewall": {in_firewall}, "for_ever": {for_ever}}}"#
    )
}

fn string_json(text: &str) -> String {
    let escaped = |character: char| match character {
        '"' | '\\' => format!("\\{character}"),
        '\0'..' ' => format!("\\u{:04x}", u32::from(character)),
        _ => character.to_string(),
    };
    format!("\"{}\"", String::from_iter(text.chars().map(escaped)))
}

fn fault_json(fault: &Fault) -> String {
    let [kind, cause, fix] = [&fault.kind, &fault.cause, &fault.fix].map(|it| string_json(it));
    let is_warning = fault.is_warning();
    format!(r#"{{"kind": {kind}, "warning": {is_warning}, "cause": {cause}, "fix": {fix}}}"#)
}

fn pending_json(pending: &Pending) -> String {
    let Pending { network, rule, failures, .. } = pending;
    let (seen, until) = (iso(pending.last_seen), iso(pending.until));
    format!(
        r#"{{"address": "{network}", "rule": "{rule}", "failures": {failures}, "last_seen": "{seen}", "until": "{until}"}}"#
    )
}

fn trusted_json((network, trust): &(Network, Trust)) -> String {
    let (login, until) = (iso(trust.login), iso(trust.until));
    format!(r#"{{"address": "{network}", "last_login": "{login}", "until": "{until}"}}"#)
}

pub fn json(status: &Status) -> String {
    let Status { totals, listing, .. } = status;
    let sums = counters(totals).into_iter().map(|(name, count, _)| (name, count));
    let hours = totals.by_hour.iter().map(|(hour, &count)| (iso(hour * HOUR), count));
    let unrecorded_json = |network: Network| {
        let until = moment_json(status.timeout_of(&network));
        format!(r#"{{"address": "{network}", "until": {until}}}"#)
    };
    let members = [
        ("time", format!("\"{}\"", iso(status.now))),
        ("running", status.running.to_string()),
        ("totals", counts_object(sums.chain([("failures", totals.failures())]))),
        ("failures_by_rule", counts_object(totals.by_rule.iter().copied())),
        ("failures_by_hour", counts_object(hours)),
        ("blocked", array(listing.blocked.iter().map(|it| blocked_json(status, it)))),
        ("pending", array(listing.pending.iter().map(pending_json))),
        ("trusted", array(listing.trusted.iter().map(trusted_json))),
        ("firewall_listed", status.firewall.is_ok().to_string()),
        ("unrecorded", array(status.unrecorded().into_iter().map(unrecorded_json))),
        ("faults", array(status.faults.iter().map(fault_json))),
    ];
    let members = members.map(|(name, value)| format!("  \"{name}\": {value}"));
    format!("{{\n{}\n}}\n", members.join(",\n"))
}

pub fn prometheus(status: &Status) -> String {
    let heading = |name: &str, kind: &str, help: &str| {
        format!("# HELP rlockout_{name} {help}\n# TYPE rlockout_{name} {kind}\n")
    };
    let mut text = heading("failures_total", "counter", "Failures counted.");
    for (rule, count) in &status.totals.by_rule {
        text += &format!("rlockout_failures_total{{rule=\"{rule}\"}} {count}\n");
    }
    for (name, count, help) in counters(&status.totals) {
        text += &heading(&format!("{name}_total"), "counter", help);
        text += &format!("rlockout_{name}_total {count}\n");
    }
    text += &heading("fault", "gauge", "Things that are wrong now, by their kind.");
    for kind in BTreeSet::from_iter(status.faults.iter().map(|fault| &fault.kind)) {
        let count = status.faults.iter().filter(|fault| fault.kind == *kind).count();
        text += &format!("rlockout_fault{{kind=\"{kind}\"}} {count}\n");
    }
    let listing = &status.listing;
    let is_missing = |(network, block): &&(Network, Block)| {
        block.state != BlockState::Over && !status.is_in_firewall(network, block)
    };
    let missing = listing.blocked.iter().filter(is_missing).count();
    let unapplied = listing.blocked.iter().filter(|(_, block)| !block.is_delivered()).count();
    let (listed, unrecorded) = (status.firewall.is_ok().into(), status.unrecorded().len());
    let faults = status.faults.iter().filter(|fault| !fault.is_warning()).count();
    for (name, count, help) in [
        ("running", status.running, "Filters that are running."),
        ("faults", faults, "Things that are wrong now, without the warnings."),
        ("blocked", listing.blocked.len(), "Addresses that are blocked."),
        ("pending", listing.pending.len(), "Addresses that have failed, but not often enough."),
        ("unapplied", unapplied, "Changes that the firewall has yet to take."),
        ("trusted", listing.trusted.len(), "Addresses that have higher limits since a login."),
        ("firewall_listed", listed, "Whether the firewall could be asked what it holds."),
        ("missing", missing, "Blocks that are not in the firewall."),
        ("unrecorded", unrecorded, "Entries of the firewall that rlockout has no record of."),
    ] {
        text += &format!("{}rlockout_{name} {count}\n", heading(name, "gauge", help));
    }
    text
}
