//! `-status` for programs: JSON, and Prometheus's text format.
//!
//! Rule names were checked to hold only printable ASCII without quotes or backslashes, so neither
//! form has to escape them.

use super::status::Status;
use super::tally::Tally;
use crate::base::calendar::iso;
use crate::base::network::Network;
use crate::base::time::{whole_seconds, Millis, HOUR};
use crate::ledger::blocks::{Block, BlockState, FOR_EVER};
use crate::ledger::listing::Pending;
use crate::ledger::trusted::Trust;

fn counters(totals: &Tally) -> [(&'static str, u64, &'static str); 7] {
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
    let totals = &status.totals;
    let sums = counters(totals)
        .map(|(name, count, _)| (name, count))
        .into_iter()
        .chain([("failures", totals.failures())]);
    let unrecorded_json = |network: Network| {
        let until = moment_json(status.timeout_of(&network));
        format!(r#"{{"address": "{network}", "until": {until}}}"#)
    };
    let members = [
        ("time", format!("\"{}\"", iso(status.now))),
        ("running", status.running.to_string()),
        ("totals", enclosed('{', sums.map(|(name, count)| format!("\"{name}\": {count}")), '}')),
        (
            "failures_by_rule",
            enclosed(
                '{',
                totals.by_rule.iter().map(|(rule, count)| format!("\"{rule}\": {count}")),
                '}',
            ),
        ),
        (
            "failures_by_hour",
            enclosed(
                '{',
                totals
                    .by_hour
                    .iter()
                    .map(|(hour, count)| format!("\"{}\": {count}", iso(hour * HOUR))),
                '}',
            ),
        ),
        (
            "blocked",
            enclosed('[', status.listing.blocked.iter().map(|it| blocked_json(status, it)), ']'),
        ),
        ("pending", enclosed('[', status.listing.pending.iter().map(pending_json), ']')),
        ("trusted", enclosed('[', status.listing.trusted.iter().map(trusted_json), ']')),
        ("firewall_listed", status.firewall.is_ok().to_string()),
        ("unrecorded", enclosed('[', status.unrecorded().into_iter().map(unrecorded_json), ']')),
    ];
    format!(
        "{{\n{}\n}}\n",
        members.map(|(name, value)| format!("  \"{name}\": {value}")).join(",\n")
    )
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
        text += &format!(
            "{}rlockout_{name}_total {count}\n",
            heading(&format!("{name}_total"), "counter", help)
        );
    }
    let listing = &status.listing;
    let is_missing = |(network, block): &&(Network, Block)| {
        block.state != BlockState::Over && !status.is_in_firewall(network, block)
    };
    for (name, count, help) in [
        ("running", status.running, "Filters that are running."),
        ("blocked", listing.blocked.len(), "Addresses that are blocked."),
        ("pending", listing.pending.len(), "Addresses that have failed, but not often enough."),
        (
            "unapplied",
            listing.blocked.iter().filter(|(_, block)| !block.is_delivered()).count(),
            "Changes that the firewall has yet to take.",
        ),
        ("trusted", listing.trusted.len(), "Addresses that have higher limits since a login."),
        (
            "firewall_listed",
            status.firewall.is_ok().into(),
            "Whether the firewall could be asked what it holds.",
        ),
        (
            "missing",
            listing.blocked.iter().filter(is_missing).count(),
            "Blocks that are not in the firewall.",
        ),
        (
            "unrecorded",
            status.unrecorded().len(),
            "Entries of the firewall that rlockout has no record of.",
        ),
    ] {
        text += &format!("{}rlockout_{name} {count}\n", heading(name, "gauge", help));
    }
    text
}
