//! The tab-separated rows of `-n`, `-replay` and `-explain`.

use crate::calendar;
use crate::ledger::blocks::{Block, Phase};
use crate::ledger::Charge;
use crate::network::Network;
use crate::rules::RuleName;
use crate::time::{whole_seconds, Millis};
use std::io::{self, Write};

/// `drift` turns the block's time into the wall clock's.
pub fn decision(
    out: &mut impl Write,
    network: Network,
    block: &Block,
    drift: Millis,
) -> io::Result<()> {
    let (time, rule) = (calendar::iso(block.changed + drift), block.rule);
    match block.phase {
        Phase::Untimed => writeln!(out, "{time}\tblock\t{network}\t-\t{rule}"),
        Phase::Banned => {
            writeln!(out, "{time}\tblock\t{network}\t{}\t{rule}", whole_seconds(block.length))
        }
        Phase::Over => writeln!(out, "{time}\tunblock\t{network}\t-\t{rule}"),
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
