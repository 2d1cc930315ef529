//! `-status` for people.

use super::summary::{self, minute};
use super::tally::{Ranking, Tally};
use crate::ledger::blocks::{Block, Phase};
use crate::ledger::listing::Listing;
use crate::text::counted;
use crate::time::{brief, Millis};
use std::path::PathBuf;

const COLUMNS: [&str; 4] = ["ADDRESS", "FAILURES", "RULE", "UNTIL"];

pub struct Status {
    pub state: PathBuf,
    pub running: usize,
    pub listing: Listing,
    pub totals: Tally,
    pub now: Millis,
}

impl Status {
    /// Each list is cut to `most_rows`.
    pub fn text(&self, most_rows: usize) -> String {
        let running = match self.running {
            0 => "No filter is running".to_owned(),
            count => format!("{} running", counted(count, "filter")),
        };
        let Listing { pending, blocked, trusted } = &self.listing;
        let mut ranking = Ranking::default();
        blocked.iter().for_each(|(network, block)| ranking.count(*network, block.failures.into()));
        pending.iter().for_each(|it| ranking.count(it.network, it.failures as i64));
        let blocked = blocked.iter().map(|(network, block)| {
            [
                network.to_string(),
                block.failures.to_string(),
                block.rule.to_owned(),
                self.fate(block),
            ]
        });
        let pending = pending.iter().map(|it| {
            [
                it.network.to_string(),
                it.failures.to_string(),
                it.rule.to_owned(),
                self.until(it.until),
            ]
        });
        let trusted: Vec<[String; 4]> = trusted
            .iter()
            .map(|(network, it)| {
                [network.to_string(), String::new(), minute(it.login), self.until(it.until)]
            })
            .collect();
        [
            format!(
                "{running}; state in {}\nIn all: {}\n",
                self.state.display(),
                summary::totals(&self.totals)
            ),
            table("Blocked", COLUMNS, blocked.collect(), most_rows),
            table("Pending", COLUMNS, pending.collect(), most_rows),
            if trusted.is_empty() {
                String::new()
            } else {
                table("Trusted", ["ADDRESS", "", "LAST LOGIN", "UNTIL"], trusted, most_rows)
            },
            summary::tables(&self.totals, &ranking),
        ]
        .concat()
    }

    fn until(&self, end: Millis) -> String {
        format!("{} ({} left)", minute(end), brief(end - self.now))
    }

    fn fate(&self, block: &Block) -> String {
        let fate = match block.phase {
            Phase::Untimed => format!("the firewall expires it (since {})", minute(block.since)),
            Phase::Banned if block.until > self.now => self.until(block.until),
            Phase::Banned | Phase::Over => return "over, but not yet taken out".to_owned(),
        };
        if block.is_delivered() {
            fate
        } else {
            fate + ", NOT YET IN THE FIREWALL"
        }
    }
}

fn table(title: &str, columns: [&str; 4], mut rows: Vec<[String; 4]>, most_rows: usize) -> String {
    let heading = format!("\n{title}: {}\n", rows.len());
    let footing = match rows.len().saturating_sub(most_rows) {
        0 => String::new(),
        more => format!("  and {more} more; all are listed when the output is not a terminal\n"),
    };
    rows.truncate(most_rows);
    if !rows.is_empty() {
        rows.insert(0, columns.map(str::to_owned));
    }
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let (address_width, rule_width) = (width(0), width(2));
    let line = |[address, failures, rule, until]: &[String; 4]| {
        format!("  {address:address_width$}  {failures:>8}  {rule:rule_width$}  {until}\n")
    };
    heading + &rows.iter().map(line).collect::<String>() + &footing
}
