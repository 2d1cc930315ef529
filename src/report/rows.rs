//! The tab-separated rows of `-n`, `-replay` and `-explain`.

use crate::calendar;
use crate::ledger::{Action, Charge, Order};
use crate::rules::RuleName;
use crate::time::{whole_seconds, Millis};
use std::io::{self, Write};

/// `drift` turns the order's time into the wall clock's.
pub fn decision(out: &mut impl Write, order: &Order, drift: Millis) -> io::Result<()> {
    let (time, network, rule) = (calendar::iso(order.at + drift), order.network, order.rule);
    match order.action {
        Action::Block => writeln!(out, "{time}\tblock\t{network}\t-\t{rule}"),
        Action::Ban { length, .. } => {
            writeln!(out, "{time}\tblock\t{network}\t{}\t{rule}", whole_seconds(length))
        }
        Action::Unblock => writeln!(out, "{time}\tunblock\t{network}\t-\t{rule}"),
    }
}

pub fn explanation(
    out: &mut impl Write,
    line_number: u64,
    charge: &Charge,
    rule: RuleName,
) -> io::Result<()> {
    match charge.address {
        Some(address) => writeln!(out, "{line_number}\t{address}\t{}\t{rule}", charge.failures),
        None => writeln!(out, "{line_number}\t-\t{}\t{rule}", charge.failures),
    }
}
