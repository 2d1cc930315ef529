//! What `-status` has found out, and its text for people.

use super::summary::{self, columns, minute, WIDTH};
use super::totals::{Ranking, Totals};
use crate::base::fault::Fault;
use crate::base::network::Network;
use crate::base::text::counted;
use crate::base::time::{brief, Millis};
use crate::firewall::Contents;
use crate::ledger::block::{Block, BlockState};
use crate::ledger::change::Listing;
use std::fmt::Display;
use std::path::PathBuf;

const COLUMNS: [&str; 4] = ["ADDRESS", "FAILURES", "RULE", "UNTIL"];
/// The width of the address and the rule together. It leaves room for a date and the time left.
const NAMES_WIDTH: usize = 32;

pub struct Status {
    pub state: PathBuf,
    pub running: usize,
    pub faults: Vec<Fault>,
    pub listing: Listing,
    /// What the firewall holds, or why that is not known.
    pub firewall: Result<Contents, String>,
    /// Whether an entry without a timeout stays until cron or a person takes it out.
    pub needs_cron: bool,
    pub totals: Totals,
    pub now: Millis,
}

/// The four columns, and a remark below the last.
type Row = [String; 5];

fn row(address: impl Display, failures: impl Display, rule: &str, end: &str, remark: &str) -> Row {
    [address.to_string(), failures.to_string(), rule.into(), end.into(), remark.into()]
}

impl Status {
    /// If the firewall could not be asked, the answer comes from the ledger's record.
    pub fn is_in_firewall(&self, network: &Network, block: &Block) -> bool {
        match &self.firewall {
            Ok(contents) => contents.holds(network),
            Err(_) => block.is_delivered() != (block.state == BlockState::Over),
        }
    }

    /// When the kernel will take the entry out.
    pub fn timeout_of(&self, network: &Network) -> Option<Millis> {
        let time_left = &self.firewall.as_ref().ok()?.time_left;
        let left = time_left.get(network).or(time_left.get(&Network::host(network.address())))?;
        Some(self.now.saturating_add(*left))
    }

    /// The firewall's entries of which the ledger has no record.
    pub fn unrecorded(&self) -> Vec<Network> {
        let Ok(contents) = &self.firewall else { return Vec::new() };
        let mut entries = contents.entries.clone();
        for (network, _) in &self.listing.blocked {
            if !entries.remove(network) {
                entries.remove(&Network::host(network.address()));
            }
        }
        entries.into_iter().collect()
    }

    /// Each list is cut to `most_rows`.
    pub fn text(&self, most_rows: usize) -> String {
        let running = match self.running {
            0 => "No filter is running".to_owned(),
            count => format!("{} running", counted(count, "filter")),
        };
        let mut text = wrapped(&format!("{running}; state in {}", self.state.display()));
        text += &wrapped(&format!("In all: {}", summary::totals(&self.totals)));
        for fault in &self.faults {
            let grade = if fault.is_warning() { "Warning" } else { "FAULT" };
            text += &wrapped(&format!("{grade}: {fault}"));
        }
        if let Err(cause) = &self.firewall {
            text += &wrapped(&format!(
                "These are only rlockout's records, since the firewall cannot be asked: {cause}"
            ));
        }
        let (Listing { blocked, pending, trusted }, mut ranking) =
            (&self.listing, Ranking::default());
        let rows = blocked.iter().map(|(network, it)| {
            ranking.count(*network, it.failures.into());
            row(network, it.failures, it.rule, &self.end(network, it), self.remark(network, it))
        });
        text += &table("Blocked", COLUMNS, rows.collect(), most_rows);
        let unrecorded = self.unrecorded();
        if !unrecorded.is_empty() {
            let rows = unrecorded.iter().map(|network| {
                let end = self.timeout_of(network).map(|end| self.until(end));
                row(network, "", "", end.as_deref().unwrap_or(self.no_end()), "")
            });
            let title = "Also in the firewall, with no record here";
            text += &table(title, ["ADDRESS", "", "", "UNTIL"], rows.collect(), most_rows);
        }
        let rows = pending.iter().map(|it| {
            ranking.count(it.network, it.failures as i64);
            row(it.network, it.failures, it.rule, &self.until(it.until), "")
        });
        text += &table("Pending", COLUMNS, rows.collect(), most_rows);
        if !trusted.is_empty() {
            let rows = trusted.iter().map(|(network, it)| {
                row(network, "", &minute(it.login), &self.until(it.until), "")
            });
            let headings = ["ADDRESS", "", "LAST LOGIN", "UNTIL"];
            text += &table("Trusted", headings, rows.collect(), most_rows);
        }
        text + &summary::tables(&self.totals, &ranking)
    }

    fn until(&self, end: Millis) -> String {
        format!("{} ({} left)", minute(end), brief(end - self.now))
    }

    fn no_end(&self) -> &'static str {
        if self.needs_cron {
            "only cron ends it"
        } else {
            "the firewall ends it"
        }
    }

    fn end(&self, network: &Network, block: &Block) -> String {
        let is_in_firewall = self.is_in_firewall(network, block);
        match block.state {
            BlockState::Untimed => match self.timeout_of(network) {
                Some(end) => self.until(end),
                None => {
                    let end = if is_in_firewall { self.no_end() } else { "no ban time" };
                    format!("{end} ({} old)", brief((self.now - block.since).max(0)))
                }
            },
            BlockState::Banned if block.is_for_ever() => "never".to_owned(),
            BlockState::Banned if block.until > self.now => self.until(block.until),
            _ if is_in_firewall => "over, but not yet taken out".to_owned(),
            _ => "over".to_owned(),
        }
    }

    fn remark(&self, network: &Network, block: &Block) -> &'static str {
        if block.state == BlockState::Over || self.is_in_firewall(network, block) {
            ""
        } else if block.is_delivered() {
            "NOT IN THE FIREWALL"
        } else {
            "NOT YET IN THE FIREWALL"
        }
    }
}

fn table(title: &str, headings: [&str; 4], mut rows: Vec<Row>, most_rows: usize) -> String {
    let mut text = format!("\n{title}: {}\n", rows.len());
    let more = rows.len().saturating_sub(most_rows);
    rows.truncate(most_rows);
    if !rows.is_empty() {
        let [address, failures, rule, until] = headings;
        rows.insert(0, row(address, failures, rule, until, ""));
    }
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let count_width = width(1);
    let room = NAMES_WIDTH + COLUMNS[1].len() - count_width.min(NAMES_WIDTH);
    let address_width = width(0).min(room.saturating_sub(width(2)).max(15));
    let rule_column = address_width + count_width + 6;
    let end_column = rule_column + width(2).min(room.saturating_sub(address_width)) + 2;
    for [address, failures, rule, end, remark] in rows {
        text += &columns(&[
            (2, &address),
            (rule_column - 2 - failures.len(), &failures),
            (rule_column, &rule),
            (end_column, &end),
            (end_column, &remark),
        ]);
    }
    if more > 0 {
        text += &format!("  and {more} more; all are listed when the output is not a terminal\n");
    }
    text
}

/// Breaks a paragraph at spaces, and within a word only if that is longer than a line.
fn wrapped(paragraph: &str) -> String {
    let (mut text, mut used) = (String::new(), 0);
    for word in paragraph.split(' ') {
        if used > 0 {
            let fits = used + 1 + word.chars().count() <= WIDTH;
            text += if fits { " " } else { "\n  " };
            used = if fits { used + 1 } else { 2 };
        }
        for character in word.chars() {
            if used == WIDTH {
                text += "\n  ";
                used = 2;
            }
            text.push(character);
            used += 1;
        }
    }
    text + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::LONGEST;
    use crate::ledger::change::Pending;
    use crate::ledger::trusted::Trust;

    #[test]
    fn the_longest_of_everything_fits_80_columns() {
        let rule: &str = "r".repeat(64).leak();
        let network: Network = "2001:db8a:aaaa:bbbb:cccc:dddd:eeee:fff0/127".parse().unwrap();
        let other: Network = "2001:db8a:aaaa:bbbb:cccc:dddd:eeee:ffff".parse().unwrap();
        let until = LONGEST - 1000;
        let untimed =
            Block { failures: u32::MAX, ..Block::after(None, rule, Default::default(), 0) };
        let mut totals = Totals::default();
        (totals.lines, totals.blocks, totals.unblocks) = (u64::MAX, u64::MAX, u64::MAX);
        totals.by_rule.push((rule, u64::MAX));
        let mut status = Status {
            state: "/long".repeat(40).into(),
            running: 1,
            faults: vec![Fault::new("state", &"word; ".repeat(30))],
            listing: Listing {
                blocked: vec![
                    (network, untimed),
                    (network, Block { state: BlockState::Banned, until, ..untimed }),
                ],
                pending: vec![Pending { network, rule, failures: 255, last_seen: 0, until }],
                trusted: vec![(network, Trust { login: 0, until })],
            },
            firewall: Err("words ".repeat(30)),
            needs_cron: true,
            totals,
            now: 0,
        };
        let unasked = status.text(20);
        status.firewall = Ok(Contents { entries: [other].into(), ..Contents::default() });
        let text = unasked + &status.text(20);
        assert!(text.lines().all(|line| line.len() <= WIDTH), "{text}");
        assert!(text.contains("  no ban time (0s old)\n"), "{text}");
        assert_eq!((text.matches(rule).count(), text.matches(":ffff").count()), (8, 1), "{text}");
    }
}
