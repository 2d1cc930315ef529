//! The tab-separated rows of `-n`, `-replay` and `-explain`.

use crate::base::calendar;
use crate::base::event::RuleName;
use crate::base::network::Network;
use crate::base::time::{whole_seconds, Millis};
use crate::ledger::block::{Block, BlockState};
use crate::ledger::change::Effect;
use std::io::{self, Write};

/// `drift` turns the block's time into the wall clock's.
pub fn decision(
    out: &mut impl Write,
    network: Network,
    block: &Block,
    drift: Millis,
) -> io::Result<()> {
    let (time, rule) = (calendar::iso(block.changed + drift), block.rule);
    match block.state {
        BlockState::Untimed => writeln!(out, "{time}\tblock\t{network}\t-\t{rule}"),
        BlockState::Banned => {
            writeln!(out, "{time}\tblock\t{network}\t{}\t{rule}", whole_seconds(block.length))
        }
        BlockState::Over => writeln!(out, "{time}\tunblock\t{network}\t-\t{rule}"),
    }
}

pub fn explanation(
    out: &mut impl Write,
    line_number: u64,
    effect: &Effect,
    rule: RuleName,
) -> io::Result<()> {
    match effect.address {
        Some(address) => writeln!(out, "{line_number}\t{address}\t{}\t{rule}", effect.failures),
        None => writeln!(out, "{line_number}\t-\t{}\t{rule}", effect.failures),
    }
}
