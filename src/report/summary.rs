//! Totals and tables for people, in plain text that fits a terminal or a mail.

use super::totals::{increase, Ranking, Totals};
use crate::base::calendar::Date;
use crate::base::text::counted;
use crate::base::time::{Millis, HOUR};
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// No line is wider than this, however long its parts are.
pub const WIDTH: usize = 80;
const WORST_SHOWN: usize = 10;
const BAR_WIDTH: u64 = 40;
/// With more hours than this, they are added up by the time of day.
const HOURS_SHOWN: usize = 48;

/// A local time to the minute, as in `2026-03-05 01:02`.
pub fn minute(moment: Millis) -> String {
    let date = Date::local(moment);
    format!("{} {}", date.iso_day(), &date.time_of_day()[..5])
}

pub fn totals(totals: &Totals) -> String {
    let mut text =
        format!("{}, {}", counted(totals.lines, "line"), counted(totals.failures(), "failure"));
    if totals.forgiven > 0 {
        text += &format!(" ({} forgiven)", totals.forgiven);
    }
    text += &format!(", {}", counted(totals.blocks, "block"));
    for (count, noun) in [
        (totals.unblocks, "unblock"),
        (totals.evictions, "eviction"),
        (totals.firewall_errors, "firewall error"),
        (totals.not_protecting, "leaked connection"),
    ] {
        if count > 0 {
            text += &format!(", {}", counted(count, noun));
        }
    }
    text
}

pub fn tables(totals: &Totals, ranking: &Ranking) -> String {
    let largest_first = |mut rows: Vec<(String, u64)>| {
        rows.sort_by_cached_key(|(label, count)| (Reverse(*count), label.clone()));
        rows
    };
    let worst = ranking.worst(WORST_SHOWN).map(|(who, count)| (who.to_string(), count)).collect();
    let by_rule = totals.by_rule.iter().map(|&(rule, count)| (rule.to_owned(), count)).collect();
    let worst_title =
        if ranking.has_forgotten { "Worst offenders (at least)" } else { "Worst offenders" };
    chart(worst_title, largest_first(worst))
        + &chart("Failures by rule", largest_first(by_rule))
        + &by_hour(totals)
}

fn by_hour(totals: &Totals) -> String {
    if totals.by_hour.len() <= HOURS_SHOWN {
        let rows = totals.by_hour.iter().map(|(hour, &count)| (minute(hour * HOUR), count));
        return chart("Failures by hour", rows.collect());
    }
    let mut by_time_of_day: BTreeMap<String, u64> = BTreeMap::new();
    for (hour, count) in &totals.by_hour {
        let time = Date::local(hour * HOUR).time_of_day()[..5].to_owned();
        increase(by_time_of_day.entry(time).or_default(), *count);
    }
    chart("Failures by hour of the day", by_time_of_day.into_iter().collect())
}

fn chart(title: &str, mut rows: Vec<(String, u64)>) -> String {
    rows.retain(|&(_, count)| count > 0);
    let Some(largest) = rows.iter().map(|&(_, count)| count).max() else {
        return String::new();
    };
    let count_width = largest.to_string().len().max(4);
    let longest_label = rows.iter().map(|(label, _)| label.len()).max().unwrap_or(0);
    let label_width = longest_label.max(20).min(73 - count_width);
    let bar_width = BAR_WIDTH.min(72usize.saturating_sub(label_width + count_width) as u64).max(1);
    let row = |(label, count): &(String, u64)| {
        let bar = "#".repeat(count.saturating_mul(bar_width).div_ceil(largest) as usize);
        columns(&[(2, label), (label_width + 4, &format!("{count:count_width$}  {bar}"))])
    };
    format!("\n{title}\n{}", rows.iter().map(row).collect::<String>())
}

/// Puts each cell of ASCII text at its column, on a further line if the cell before is in its way.
pub fn columns(cells: &[(usize, &str)]) -> String {
    let (mut text, mut used) = (String::new(), 0);
    for &(column, cell) in cells.iter().filter(|(_, cell)| !cell.is_empty()) {
        let column = column.min(WIDTH.saturating_sub(cell.len()));
        if used > 0 && used + 2 > column {
            text.push('\n');
            used = 0;
        }
        text += &" ".repeat(column - used);
        text += cell;
        used = column + cell.len();
    }
    text + "\n"
}
